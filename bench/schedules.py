"""Run an accelerator's schedule on the CPU, and watch its lanes."""

import contextlib
from unittest import mock

import jax

from jaxls._backend import primitive, stages


@contextlib.contextmanager
def as_on_an_accelerator(fewest_lanes=stages._FEWEST_LANES):
    """For programs lowered in this context. With `fewest_lanes`, a small batch narrows too."""
    target = primitive.Target(cpu=False, one_device=True)
    with (
        mock.patch.object(primitive, "Target", lambda **_: target),
        mock.patch.object(stages, "_FEWEST_LANES", fewest_lanes),
    ):
        yield


def counting_lanes(widths):
    """The identity. Each time that it runs side by side, it appends the number of lanes."""
    same = jax.custom_batching.custom_vmap(lambda x: x)

    @same.def_vmap
    def _(size, mapped, x):
        return jax.pure_callback(lambda x: widths.append(size) or x, x, x), mapped[0]

    counted = jax.custom_jvp(lambda x: same(x))
    counted.defjvp(lambda x, tangent: (counted(*x), *tangent))
    return counted
