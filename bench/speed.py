"""Race jaxls against optax, Optimistix, SciPy and Pymanopt. Ratios above 1 favour jaxls."""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxls
from bench import curved, peers, workloads
from bench.timing import machine, race, race_with_numpy, row, show, table
from bench.workloads import GTOL, rosenbrock

START = jnp.array([-1.2, 1.0])


def _ours(fun, **options):
    return lambda x, *args: (jaxls.minimize(fun, x, args, **{"gtol": GTOL} | options).x,)


def _vmapped(solve, load):
    compiled = jax.jit(jax.vmap(solve, (0, *load.in_axes)))
    return lambda: compiled(load.starts, *load.args)[0]


def _mapped(solve, load):
    compiled = jax.jit(lambda *rows: jax.lax.map(lambda one: solve(*one), rows))
    return lambda: compiled(load.starts, *load.args)[0]


def _solved(load, x):
    grads = jax.vmap(jax.grad(load.fun), (0, *load.in_axes))(x, *load.args)
    return float(jnp.mean(jnp.abs(grads).max(1) <= GTOL * 1.001))


def _qualified(load, contenders):
    """Times, infinite for a contender that solves under 99% of the problems."""
    times, found = race(contenders)
    return {k: t if _solved(load, found[k]) >= 0.99 else np.inf for k, t in times.items()}


def _scipy(fun, method, **options):
    """SciPy, given compiled derivatives."""
    value_and_grad = jax.jit(jax.value_and_grad(fun))
    hess = jax.jit(jax.hessian(fun))
    hessp = jax.jit(lambda x, v: jax.jvp(jax.grad(fun), (x,), (v,))[1])
    second = {
        "trust-exact": {"hess": lambda x: np.asarray(hess(x))},
        "Newton-CG": {"hessp": lambda x, v: np.asarray(hessp(x, v))},
    }.get(method, {})

    def first(x, *args):
        return tuple(map(np.asarray, value_and_grad(x, *args)))

    return lambda x0, *args: scipy.optimize.minimize(
        first, np.asarray(x0), args, method, jac=True, options=options, **second
    )


def batches():
    columns = "jaxls `vmap`", "peers' `vmap`", "ratio", "`minimize_batch`", "peers' best", "ratio"
    table("Batches", "workload", *columns)
    ratios = []
    for name, build in (workloads.BATCHES | {"shared": workloads.shared_logit}).items():
        load = build()
        rivals = peers.optax_lbfgs(load.fun, GTOL), peers.optimistix(load.fun, GTOL)
        contenders = {
            "vmap": _vmapped(_ours(load.fun), load),
            "batch": lambda load=load: (
                jaxls.minimize_batch(
                    load.fun, load.starts, load.args, in_axes=load.in_axes, gtol=GTOL
                ).x
            ),
        }
        contenders |= {f"peer vmap {k}": _vmapped(solve, load) for k, solve in enumerate(rivals)}
        if name != "shared":
            contenders |= {f"peer map {k}": _mapped(solve, load) for k, solve in enumerate(rivals)}
        times = _qualified(load, contenders)
        cells, pair = [], []
        for ours, prefix in (("vmap", "peer vmap"), ("batch", "peer")):
            peer = min(t for key, t in times.items() if key.startswith(prefix))
            pair.append(peer / times[ours])
            cells += show(times[ours]), show(peer), f"{pair[-1]:.1f}"
        row(name, *cells)
        ratios.append(pair)
    means = np.exp(np.log(ratios[:4]).mean(0))
    row("geometric mean of the first four", "", "", f"{means[0]:.1f}", "", "", f"{means[1]:.1f}")


def scaling():
    table("`minimize_batch` on rosen2", "problems", "time", "for each")
    for size in (10_000, 1_000_000):
        starts = workloads.rosen(2, size).starts
        run = functools.partial(jaxls.minimize_batch, rosenbrock, starts, gtol=GTOL)
        seconds = race({"": run})[0][""]
        row(f"{size:,}", show(seconds), show(seconds / size))


def large():
    table(
        "L-BFGS, time for each of 40 steps",
        "n",
        "jaxls",
        "optax",
        "ratio",
        "SciPy",
        "final f / optax's",
    )
    for n in (10**6, 10**7):
        fun, x0, args, _ = workloads.large(n)
        ours = jax.jit(_ours(fun, method="lbfgs", gtol=0, maxiter=40))
        theirs = jax.jit(peers.optax_lbfgs(fun, 0, 40))
        contenders = {"jaxls": functools.partial(ours, x0, *args)}
        if n > 10**6:
            row(f"{n:,}", show(race(contenders)[0]["jaxls"] / 40), "", "", "", "")
            continue
        scipy_solve = _scipy(fun, "L-BFGS-B", maxiter=40, ftol=0, gtol=0)
        contenders["optax"] = functools.partial(theirs, x0, *args)
        rivals = {"scipy": functools.partial(scipy_solve, x0, *args)}
        times, found = race_with_numpy(contenders, rivals, seconds=6)
        reached = fun(found["jaxls"][0], *args) / fun(found["optax"][0], *args)
        ratio = f"{times['optax'] / times['jaxls']:.1f}"
        row(
            f"{n:,}",
            show(times["jaxls"] / 40),
            show(times["optax"] / 40),
            ratio,
            show(times["scipy"] / 40),
            f"{reached:.4f}",
        )


def small():
    table("One solve of Rosenbrock's function, n = 2", "solver", "compile", "solve", "gradient")
    solvers = {
        "jaxls, `gtol`": _ours(rosenbrock),
        "jaxls, default rule": _ours(rosenbrock, gtol=None),
        "Optimistix BFGS": peers.optimistix(rosenbrock, GTOL),
        "optax L-BFGS": peers.optax_lbfgs(rosenbrock, GTOL),
    }
    contenders, compiling = {}, {}
    for name, solve in solvers.items():
        for _ in range(2):  # the first pass also pays for imports
            jax.clear_caches()
            start = time.perf_counter()
            program = jax.jit(lambda x, solve=solve: solve(x)[0]).lower(START).compile()
            compiling[name] = show(time.perf_counter() - start)
        contenders[name] = functools.partial(program, START)
    scipy_solve = _scipy(rosenbrock, "BFGS", gtol=GTOL)
    contenders["jaxls, `gtol`, no `jax.jit`"] = lambda: (
        jaxls.minimize(rosenbrock, START, gtol=GTOL).x
    )
    rivals = {"SciPy BFGS": lambda: scipy_solve(START).x}
    times, found = race_with_numpy(contenders, rivals, seconds=1)
    for name, seconds in times.items():
        size = jnp.abs(jax.grad(rosenbrock)(found[name])).max()
        row(name, compiling.get(name, ""), show(seconds), f"{size:.0e}")


def second_order():
    load = workloads.peak()
    methods = "bfgs", "newton", "trust_region"
    times = _qualified(load, {m: _vmapped(_ours(load.fun, method=m), load) for m in methods})
    table("10,000 peak fits under `vmap`", *(f"`{method}`" for method in methods))
    row(*map(show, times.values()))

    table(
        "One solve of the chained Rosenbrock function",
        "n",
        "jaxls",
        "time",
        "SciPy",
        "time",
        "ratio",
    )
    pairs = ("newton", "trust-exact"), ("trust_region", "trust-exact"), ("newton_cg", "Newton-CG")
    for n in (2, 10, 200):
        x0 = jnp.tile(START, n // 2)
        for ours, theirs in pairs:
            options = {"xtol": 1e-10} if theirs == "Newton-CG" else {"gtol": GTOL}
            scipy_solve = _scipy(rosenbrock, theirs, maxiter=10_000, **options)
            times, found = race_with_numpy(
                {"ours": functools.partial(jax.jit(_ours(rosenbrock, method=ours)), x0)},
                {"theirs": lambda solve=scipy_solve, x0=x0: (solve(x0).x,)},
                seconds=1,
            )
            reached = all(jnp.abs(jax.grad(rosenbrock)(x)).max() <= GTOL for (x,) in found.values())
            ratio = f"{times['theirs'] / times['ours']:.1f}" + " (unequal accuracy)" * (not reached)
            row(n, f"`{ours}`", show(times["ours"]), theirs, show(times["theirs"]), ratio)


PARTS = {
    part.__name__: part for part in (batches, scaling, large, small, second_order, curved.manifolds)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    print(machine())
    for name in parser.parse_args().only:
        PARTS[name]()
