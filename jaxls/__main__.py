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


def decay(t: Array, height: Array, rate: Array, floor: Array) -> Array:
    return height * jnp.exp(-rate * t) + floor


def compare_methods() -> None:
    print(f"\nRosenbrock's function from (-1.2, 1), to a gradient of {GTOL:g}")
    print(f"{'method':<20}{'status':<8}{'steps':>6}{'evaluations':>13}{'error in x':>12}")
    for method in METHODS:
        result = jaxls.minimize(rosenbrock, [-1.2, 1.0], method=method, gtol=GTOL)
        status, error = jaxls.Status(int(result.status)).name, np.abs(result.x - 1).max()
        print(f"{method:<20}{status:<8}{result.nit:>6}{result.nfev:>13}{error:>12.0e}", flush=True)


def fit_curves() -> None:
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 40)
    truth = rng.uniform([1, 0.5, 0], [3, 2, 1], (FITS, 3))
    height, rate, floor = truth.T[..., None]
    observed = height * np.exp(-rate * t) + floor + rng.normal(0, 0.02, (FITS, len(t)))

    def fit(y: Array) -> jaxls.Fit:
        return jaxls.curve_fit(decay, t, y, [1.0, 1.0, 0.0])

    print(f"\nOne noisy decay, whose true parameters are {truth[0].round(3)}")
    print(fit(observed[0]), flush=True)
    seconds, fit_all = [], jax.vmap(fit)
    for _ in range(2):
        start = time.perf_counter()
        fits = jax.block_until_ready(fit_all(observed))
        seconds.append(time.perf_counter() - start)
    covered = np.mean(np.abs(fits.x - truth) < 2 * fits.stderr)
    print(f"\n{FITS:,} such fits in one batch: {int(fits.success.sum()):,} succeeded")
    print(f"in {seconds[1] * 1e3:.0f} ms ({seconds[0]:.1f} s the first time, with compilation),")
    print(f"and {covered:.1%} of the values are within two standard errors of the truth")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(
        f"jaxls {jaxls.__version__}, JAX {jax.__version__}, device {jax.devices()[0].device_kind}"
    )
    fit_curves()
    compare_methods()


if __name__ == "__main__":
    main()
