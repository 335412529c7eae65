"""Compile every kind of program for an A100 and a TPU v5e."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxls
from bench.devices import batches
from bench.devices.compilers import compile_for

METHODS = """
steepest_descent conjugate_gradient bfgs dfp sr1 ssbroyden lbfgs newton newton_cg trust_region
""".split()  # noqa: SIM905


def _minimum(**options):
    return lambda x, y: jaxls.minimize(batches.misfit, x, (y,), **options).x


def _errors(x, y):
    return jaxls.curve_fit(lambda _, *p: batches.residuals(p, 0), np.zeros(64), y, x).stderr


def _update(x, y):
    opt, loss = jaxls.lbfgs(), lambda x: batches.misfit(x, y)
    value, grad = jax.value_and_grad(loss)(x)
    return opt.update(grad, opt.init(x), x, value=value, grad=grad, value_fn=loss)


AREA = jaxls.Constraint(lambda p, y: p[0] * jnp.exp(p[2]), upper=2)
PROGRAMS = {name: _minimum(method=name, gtol=batches.GTOL) for name in METHODS} | {
    "default": _minimum(bounds=jaxls.Bounds(-5, 5)),
    "gauss_newton": lambda x, y: (
        jaxls.least_squares(batches.residuals, x, (y,), method="gauss_newton", gtol=batches.GTOL).x
    ),
    "fit": _errors,
    "constrained": _minimum(constraints=AREA),
    "derivative": jax.grad(lambda x, y: _minimum(gtol=batches.GTOL)(x, y)[0], 1),
    "optax": _update,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--for", dest="platforms", nargs="+", default=["cuda", "tpu"])
    parser.add_argument("--only", nargs="+", choices=PROGRAMS, default=PROGRAMS)
    options = parser.parse_args()
    for platform in options.platforms:
        for name in options.only:
            start = time.perf_counter()
            compile_for(platform, jax.vmap(PROGRAMS[name]), *batches.inputs(1024))
            print(f"{platform} {name}: {time.perf_counter() - start:.0f} s", flush=True)
