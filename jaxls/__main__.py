"""A short demonstration: `python -m jaxls`."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxls

METHODS = ("steepest_descent", "conjugate_gradient", "lbfgs", "bfgs", "newton", "trust_region")
FITS = 10_000
GTOL = 1e-6


def rosenbrock(x: Array) -> Array:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def decay(params: Array) -> Array:
    return params[0] * jnp.exp(-params[1] * jnp.linspace(0, 4, 40)) + params[2]


def misfit(params: Array, observed: Array) -> Array:
    return jnp.sum((decay(params) - observed) ** 2)


def compare_methods() -> None:
    print(f"\nRosenbrock's function from (-1.2, 1), to a gradient of {GTOL:g}")
    print(f"{'method':<20}{'status':<8}{'steps':>6}{'evaluations':>13}{'error in x':>12}")
    for method in METHODS:
        result = jaxls.minimize(rosenbrock, [-1.2, 1.0], method=method, gtol=GTOL)
        status, error = jaxls.Status(int(result.status)).name, np.abs(result.x - 1).max()
        print(f"{method:<20}{status:<8}{result.nit:>6}{result.nfev:>13}{error:>12.0e}", flush=True)


def fit_curves() -> None:
    rng = np.random.default_rng(0)
    clean = jax.vmap(decay)(jnp.asarray(rng.uniform([1, 0.5, 0], [3, 2, 1], (FITS, 3))))
    observed, starts = clean + rng.normal(0, 0.02, clean.shape), jnp.ones((FITS, 3))
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(jaxls.minimize_batch(misfit, starts, (observed,), gtol=GTOL))
        seconds.append(time.perf_counter() - start)
    print(
        f"\n{FITS:,} fits of a*exp(-b*t) + c in one batch: {int(result.success.sum()):,} succeeded"
    )
    print(f"in {seconds[1] * 1e3:.0f} ms ({seconds[0]:.1f} s the first time, with compilation)")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(
        f"jaxls {jaxls.__version__}, JAX {jax.__version__}, device {jax.devices()[0].device_kind}"
    )
    compare_methods()
    fit_curves()


if __name__ == "__main__":
    main()
