"""Time the batches against Optimistix on the device that JAX finds."""

import functools
import time

import jax

from bench.devices import batches
from bench.results import Table, seconds
from bench.timing import race

if __name__ == "__main__":
    title = f"{batches.SIZE:,} peak fits on {jax.devices()[0].device_kind}"
    row = Table("devices", title, "solver", "compile", "time", "the peer's / it", "solved").row
    inputs, programs, compiling = batches.inputs(), {}, {}
    for name, (solve, _) in batches.JOBS.items():
        start = time.perf_counter()
        programs[name] = functools.partial(
            jax.jit(jax.vmap(solve)).lower(*inputs).compile(), *inputs
        )
        compiling[name] = time.perf_counter() - start
    times, found = race(programs)
    for name, (_, peer) in batches.JOBS.items():
        ratio, solved = times[peer] / times[name], batches.share_solved(found[name], inputs[1])
        row(name, seconds(compiling[name]), seconds(times[name]), ratio, solved)
