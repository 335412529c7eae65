"""Race jaxls against optax, Optimistix, SciPy and Pymanopt. Ratios above 1 favour jaxls."""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxls
from bench import cold, curved, peers, workloads
from bench.timing import draw_ratios, race, race_with_numpy, row, saved_as, show, table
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


def _scipy(fun, method, bounds=None, **options):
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

    return lambda x0, *args, callback=None: scipy.optimize.minimize(
        first,
        np.asarray(x0),
        args,
        method,
        True,
        bounds=bounds,
        callback=callback,
        options=options,
        **second,
    )


def batches():
    columns = "`vmap`, `gtol`", "`vmap`, default rule", "`minimize_batch`, `gtol`"
    table("Batches: time (ratio)", "workload", *columns, "peers' `vmap`", "peers' best")
    ratios = {}
    for name, build in (workloads.BATCHES | {"shared": workloads.shared_logit}).items():
        load = build()
        rivals = peers.optax_lbfgs(load.fun, GTOL), peers.optimistix(load.fun, GTOL)
        contenders = {
            "vmap": _vmapped(_ours(load.fun), load),
            "default": _vmapped(_ours(load.fun, gtol=None), load),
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
        side, best = (
            min(t for key, t in times.items() if key.startswith(p)) for p in ("peer vmap", "peer")
        )
        ratios[name] = side / times["vmap"], side / times["default"], best / times["batch"]
        ours = (f"{show(t)} ({r:.1f})" for t, r in zip(times.values(), ratios[name], strict=False))
        row(name, *ours, show(side), show(best))
    means = np.exp(np.log([ratios[name] for name in workloads.BATCHES]).mean(0))
    row("geometric mean of the first four", *(f"({mean:.1f})" for mean in means), "", "")
    return {f"batches: {c.replace('`', '')}": mean for c, mean in zip(columns, means, strict=True)}


def _peak_residuals(p, y):
    return workloads.peak_model(workloads.PEAK_TIMES, *p) - y


def fits():
    load, t = workloads.peak(), workloads.PEAK_TIMES
    rival, some = peers.optimistix_lm(_peak_residuals, 1e-8), 300
    numpy_model = lambda t, *p: workloads.peak_model(t, *p, exp=np.exp)
    with_errors = lambda p, y: (
        (fit := jaxls.curve_fit(workloads.peak_model, t, y, p)).x,
        fit.stderr,
    )
    errors = jax.jit(jax.vmap(with_errors))
    ours = {
        "`least_squares` under `vmap`": _vmapped(
            lambda p, y: (jaxls.least_squares(_peak_residuals, p, (y,)).x,), load
        ),
        "`curve_fit` under `vmap`, with errors": lambda: errors(load.starts, *load.args)[0],
        "`least_squares_batch`": lambda: (
            jaxls.least_squares_batch(_peak_residuals, load.starts, load.args).x
        ),
    }
    theirs = {
        "Optimistix under `vmap`": _vmapped(rival, load),
        "Optimistix under `lax.map`": _mapped(rival, load),
    }
    start, rows = np.asarray(load.starts[0]), np.asarray(load.args[0][:some])
    loop = {
        "a loop over SciPy's `curve_fit`": lambda: np.array(
            [scipy.optimize.curve_fit(numpy_model, t, y, start)[0] for y in rows]
        )
    }
    times, found = race_with_numpy(ours | theirs, loop)
    table(
        f"10,000 peak fits at default settings (SciPy's time is scaled from {some})",
        "solver",
        "time",
        "ratio",
        "fits within 1e-4",
    )
    base, best = next(iter(times.values())), next(iter(found.values()))
    ratios = {name: t * len(best) / len(found[name]) / base for name, t in times.items()}
    for name, x in found.items():
        agree = np.mean(np.abs(x - best[: len(x)]).max(1) < 1e-4)
        row(name, show(ratios[name] * base), f"{ratios[name]:.1f}", f"{agree:.1%}")
    return {f"fits: {name.replace('`', '')}": ratios[name] for name in theirs | loop}


def bounded():
    load, (lower, upper) = workloads.peak(), workloads.PEAK_BOUNDS
    box, inside = (
        jaxls.Bounds(lower, upper),
        load._replace(starts=jnp.clip(load.starts, lower, upper)),
    )
    contenders = {
        "jaxls": _vmapped(_ours(load.fun, bounds=box), inside),
        "jaxls without bounds": _vmapped(_ours(load.fun), inside),
    }
    if rival := peers.jaxopt_lbfgsb(load.fun, GTOL, lower, upper):
        contenders["JAXopt LBFGSB"] = _vmapped(rival, inside)
    times, found = race(contenders)
    table("10,000 bounded peak fits under `vmap`", "solver", "time", "ratio", "solved")
    for name, x in found.items():
        grads = jax.vmap(jax.grad(load.fun))(x, *load.args)
        if name != "jaxls without bounds":
            grads = x - jnp.clip(x - grads, lower, upper)
        solved = jnp.mean(jnp.abs(grads).max(1) <= GTOL * 1.001)
        row(name, show(times[name]), f"{times[name] / times['jaxls']:.2f}", f"{solved:.1%}")
    return {"bounded fits: JAXopt": times["JAXopt LBFGSB"] / times["jaxls"]} if rival else {}


def scaling():
    table("Ten times the size", "what grows", "from", "time", "memory")

    def problems(size):
        return jax.vmap(_ours(rosenbrock)), (workloads.rosen(2, size).starts,)

    def rows(size):
        t = jnp.linspace(-4, 4, size)
        y = workloads.peak_model(t, 2, 0.3, 0.1, 1) + 0.05 * jnp.sin(1e4 * t)
        solve = lambda t, y: jaxls.curve_fit(workloads.peak_model, t, y, [1.0, 0, 0, 0]).stderr
        return solve, (t, y)

    def unknowns(size):
        fun, x0, args, _ = workloads.large(size)
        return _ours(fun, method="lbfgs", gtol=0, maxiter=20), (x0, *args)

    for job, size in ((problems, 10**4), (rows, 10**5), (rows, 10**6), (unknowns, 10**6)):
        costs = []
        for function, inputs in (job(size), job(10 * size)):
            program = jax.jit(function).lower(*inputs).compile()
            memory, run = program.memory_analysis(), functools.partial(program, *inputs)
            used = memory.temp_size_in_bytes + memory.output_size_in_bytes
            costs.append((race({"": run}, 1)[0][""], used))
        row(job.__name__, f"{size:,}", *(f"× {ratio:.1f}" for ratio in np.divide(*costs[::-1])))


def large(n=10**6, steps=30):
    table(
        f"L-BFGS with {n:,} unknowns: one step",
        "problem",
        "jaxls",
        "peer",
        "time",
        "ratio",
        "final f / the peer's",
    )
    fun, x0, args, _ = workloads.large(n)
    upper = np.where(np.arange(n) % 2, 0.5, np.inf)
    options = {"method": "lbfgs", "gtol": 0, "maxiter": steps}
    free, rival = jax.jit(_ours(fun, **options)), jax.jit(peers.optax_lbfgs(fun, 0, steps))
    boxed = jax.jit(
        lambda x, upper, w: _ours(fun, bounds=jaxls.Bounds(None, upper), **options)(x, w)
    )
    scipy_solve = _scipy(
        fun, "L-BFGS-B", scipy.optimize.Bounds(-np.inf, upper), maxiter=steps, ftol=0, gtol=0
    )
    on_device = jnp.asarray(upper)
    contenders = {
        "no bounds": lambda: free(x0, *args),
        "optax": lambda: rival(x0, *args),
        "half the bounds active": lambda: boxed(x0, on_device, *args),
    }
    times, found = race(contenders, seconds=4)
    # SciPy's own set-up takes seconds at this size, so only its steps are timed.
    stamps = []
    found["SciPy"] = (
        scipy_solve(x0, *args, callback=lambda _: stamps.append(time.perf_counter())).x,
    )
    times["SciPy"] = steps * np.mean(np.diff(stamps))
    ratios = {}
    for ours, peer in (("no bounds", "optax"), ("half the bounds active", "SciPy")):
        ratio = ratios[f"a million unknowns, {ours}: {peer}"] = times[peer] / times[ours]
        reached = fun(found[ours][0], *args) / fun(found[peer][0], *args)
        row(
            ours,
            show(times[ours] / steps),
            peer,
            show(times[peer] / steps),
            f"{ratio:.1f}",
            f"{reached:.4f}",
        )
    return ratios


def first_call():
    table(
        "The first call in a new process", "job", *cold.SOLVERS, "default rule, from the disk cache"
    )

    def seconds(*words):
        command = [sys.executable, "-m", "bench.cold", *words]
        return show(float(subprocess.run(command, check=True, capture_output=True).stdout))

    for job in cold.JOBS:
        with tempfile.TemporaryDirectory() as cache:
            gtol, default, optax = cold.SOLVERS
            row(
                job,
                seconds(job, gtol),
                seconds(job, default, cache),
                seconds(job, optax),
                seconds(job, default, cache),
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
            compiling[name] = time.perf_counter() - start
        contenders[name] = functools.partial(program, START)
    scipy_solve = _scipy(rosenbrock, "BFGS", gtol=GTOL)
    contenders["jaxls, `gtol`, no `jax.jit`"] = lambda: (
        jaxls.minimize(rosenbrock, START, gtol=GTOL).x
    )
    rivals = {"SciPy BFGS": lambda: scipy_solve(START).x}
    times, found = race_with_numpy(contenders, rivals, seconds=1)
    for name, seconds in times.items():
        size = jnp.abs(jax.grad(rosenbrock)(found[name])).max()
        row(name, show(compiling[name]) if name in compiling else "", show(seconds), f"{size:.0e}")
    ours, default, *rivals = solvers
    ratios = {f"one small solve: {name}": times[name] / times[ours] for name in rivals}
    ratios["a plain call: SciPy BFGS"] = times["SciPy BFGS"] / times["jaxls, `gtol`, no `jax.jit`"]
    for rule, name in (("gtol", ours), ("default rule", default)):
        ratios[f"compiling, {rule}: optax"] = compiling["optax L-BFGS"] / compiling[name]
    return ratios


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
    for n in (10, 200):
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


PARTS = (batches, fits, bounded, large, small, first_call, scaling, second_order, curved.manifolds)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--page", type=Path, help="write the tables to this file")
    parser.add_argument("--picture", type=Path, help="draw the ratios in this file")
    options, ratios = parser.parse_args(), {}
    with saved_as(options.page, f"Speed on JAX {jax.__version__}"):
        for name in options.only:
            ratios |= parts[name]() or {}
    if options.picture:
        draw_ratios(options.picture, f"JAX {jax.__version__}, {jax.default_backend()}", ratios)
