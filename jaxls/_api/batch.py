"""`minimize_batch`: many problems, on every core or device."""

from collections.abc import Callable
from typing import Any

from jax.sharding import NamedSharding

from jaxls._api.calls import read_call, trace_call
from jaxls._backend.batch import one_problem, solve_batch
from jaxls._core.options import OF_FITS, read_options
from jaxls._inputs.batches import read_batch
from jaxls._problem.function import trace_function
from jaxls._solve.solve import with_structure
from jaxls.result import Result


def minimize_batch(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    schedule: str = "auto",
    lanes: int | None = None,
    threads: int | None = None,
    sharding: NamedSharding | None = None,
    keep_state: bool = False,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimize `fun(x, *args)` for every row of `x0s` and `args`, each as if it were alone.

    Args:
        fun: The objective of one problem.
        x0s: The starts: a pytree whose leaves have a leading batch axis.
        args: Further arguments of `fun`.
        in_axes: The batch axis of `args`, as in `jax.vmap`: one entry for all of them, or a tuple
            with one for each. None marks an argument that all problems share.
        schedule: `"map"` solves one problem after another, `"lanes"` solves some side by side and
            refills those that finish, and `"vmap"` solves all side by side. `"auto"` chooses.
        lanes: The number of lanes. The default is 128 on a CPU, and what 4 GiB hold elsewhere.
        threads: The CPU threads for a plain call. The default is one for each core.
        sharding: How the batch axis is spread over devices. A plain call reads it from `x0s` or
            `args`; under `jit`, name it here.
        keep_state: Keep each solver state in the result, for `resume` or `warm_start`.
        progress: Show a bar. On Ctrl-C, problems not yet begun get the status `INTERRUPTED`.
        **options: The keywords of `minimize`, shared by all problems. A bound with one axis more
            than its leaf of one problem has a row for each.

    Returns:
        A `Result` whose arrays have a leading batch axis.

    Examples:
        >>> fun = lambda x, centre, weight: weight * jnp.cosh(x - centre)
        >>> args = jnp.arange(3.0), 2.0
        >>> result = jaxls.minimize_batch(fun, jnp.zeros(3), args, in_axes=(0, None))
        >>> abs(result.x).round(3).tolist()
        [0.0, 1.0, 2.0]
    """
    given = read_options(
        options,
        OF_FITS,
        schedule=schedule,
        lanes=lanes,
        threads=threads,
        sharding=sharding,
        keep_state=keep_state,
        progress=progress,
    )
    x, treedef, args, given = read_batch(x0s, args, in_axes, given)
    with one_problem():
        call = trace_call(read_call(x, treedef, given), trace_function, fun, args, given)
    return solve_batch(call, with_structure, given)
