"""Constrained solves: a trajectory's evaluations, and the time to compile a layer."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxls
from bench.results import Table, seconds


def pendulum():
    """Swing up in five seconds with the least effort, from a straight line in the angle."""

    def dynamics(z):
        angle, speed, torque = z.reshape(3, -1)
        before, h = lambda a: jnp.r_[0, a[:-1]], 5 / len(angle)
        force, ends = torque - jnp.sin(before(angle)), (angle[-1] - np.pi, speed[-1])
        return jnp.r_[angle - before(angle) - h * speed, speed - before(speed) - h * force, *ends]

    table = Table("speed", "A pendulum's swing-up", "unknowns", "success", "evaluations", "effort")
    effort = lambda z: 5 * jnp.mean(z.reshape(3, -1)[2] ** 2)
    for steps in (33, 100, 333):
        start = np.r_[np.linspace(0, np.pi, steps), np.zeros(2 * steps)]
        with jax.enable_x64(True):
            found = jaxls.minimize(effort, start, constraints=jaxls.Constraint(dynamics, equals=0))
        table.row(3 * steps, bool(found.success), int(found.nfev), f"{float(found.fun):.6f}")


def layer():
    """Processor time to trace and compile a gradient through 32 solves of 8 unknowns."""
    simplex = {
        "bounds": jaxls.Bounds(0),
        "constraints": jaxls.Constraint(lambda z, v: jnp.sum(z), equals=1),
    }
    table = Table("speed", "Compiling a layer under jit, vmap and grad", "layer", "time")
    for name, given in (("onto the simplex", simplex), ("with no constraints", {})):

        def project(v, given=given):
            distance = lambda z, v: jnp.sum((z - v) ** 2)
            return jaxls.minimize(distance, jnp.full_like(v, 1 / 8), (v,), **given).x

        gradient = jax.jit(jax.grad(lambda vs, f=project: jnp.sum(jax.vmap(f)(vs) ** 2)))
        start = time.process_time()
        gradient.lower(np.ones((32, 8), np.float32)).compile()
        table.row(name, seconds(time.process_time() - start))


if __name__ == "__main__":
    layer()
    pendulum()
