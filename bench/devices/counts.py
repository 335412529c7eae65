"""Count what batches would ask of an A100, and the evaluations that slow problems waste."""

import argparse

import jax
import numpy as np

import jaxls
from bench.devices import batches
from bench.devices.compilers import on_a_gpu
from bench.results import Table
from bench.schedules import as_on_an_accelerator, counting_lanes
from bench.workloads import rosenbrock


def launches():
    title = f"{batches.SIZE:,} peak fits compiled for an A100: counts (multiple of Optimistix's)"
    row = Table("devices", title, "solver", "launches", "waits", "cuSOLVER calls", "solved").row
    (starts, ys), costs = batches.inputs(), {}
    for name, (solve, peer) in batches.JOBS.items():
        x, costs[name] = on_a_gpu(jax.vmap(solve), starts, ys)
        cells = [
            [own, own / other] for own, other in zip(costs[name][:2], costs[peer], strict=False)
        ]
        row(name, *cells, costs[name].library_calls, batches.share_solved(x, ys))


def stragglers(size=100_000, slow=10):
    title = f"{size:,} Rosenbrock problems with {slow} far starts, by the accelerator's schedule"
    columns = "median evaluations", "most", "made over all lanes / needed", "solved"
    row = Table("devices", title, "rule", *columns).row
    starts = np.random.default_rng(0).uniform(-2, 2, (size, 2)).astype(np.float32)
    starts[:slow] *= 300
    for name, gtol in (("`gtol`", 1e-2), ("default", None)):
        lanes = []
        fun = lambda x, lanes=lanes: rosenbrock(counting_lanes(lanes)(x))
        with as_on_an_accelerator():
            found = jax.jit(jax.vmap(lambda x, f=fun, g=gtol: jaxls.minimize(f, x, gtol=g)))(starts)
        nfev = np.asarray(found.nfev)
        waste, solved = sum(lanes) / nfev.sum(), f"{np.mean(found.success):.2%}"
        row(name, int(np.median(nfev)), nfev.max(), waste, solved)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (launches, stragglers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().only:
        parts[name]()
