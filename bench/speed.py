"""Race jaxls against optax, Optimistix, SciPy and Pymanopt. Ratios above 1 favour jaxls."""

import argparse
import functools
import json
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxls
from bench import cold, curved, hosted, peers, workloads
from bench.results import Table, seconds
from bench.timing import race, race_with_numpy
from bench.workloads import GTOL, rosenbrock

START = np.array([-1.2, 1.0])
table = functools.partial(Table, "speed")
mean_of = lambda ratios: np.exp(np.mean(np.log(ratios), 0))


def _ours(fun, **options):
    return lambda x, *args: (jaxls.minimize(fun, x, args, **{"gtol": GTOL} | options).x,)


def _vmapped(solve, load):
    compiled = jax.jit(jax.vmap(solve, (0, *load.in_axes)))
    return lambda: compiled(load.starts, *load.args)[0]


def _mapped(solve, load):
    compiled = jax.jit(lambda *rows: jax.lax.map(lambda one: solve(*one), rows))
    return lambda: compiled(load.starts, *load.args)[0]


def _qualified(load, contenders, gtol=GTOL):
    """Times, infinite for a contender that solves under 99% of the problems."""
    times, found = race(contenders, seconds=1)
    gradients = jax.jit(jax.vmap(jax.grad(load.fun), (0, *load.in_axes)))
    solved = lambda x: np.mean(np.abs(gradients(x, *load.args)).max(1) <= gtol * 1.001) >= 0.99
    return {name: t if solved(found[name]) else np.inf for name, t in times.items()}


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


def _batches(dtype, gtol):
    columns = "`vmap`, `gtol`", "`vmap`, default rule", "`minimize_batch`, `gtol`"
    title = f"Batches in {dtype}: time (ratio to the peers' `vmap`, to their best schedule)"
    row, ratios = table(title, "workload", *columns, "peers' `vmap`", "peers' best").row, []
    for name, build in workloads.BATCHES.items():
        load = build()
        rivals = peers.optax_lbfgs(load.fun, gtol), peers.optimistix(load.fun, gtol)
        contenders = {
            "vmap": _vmapped(_ours(load.fun, gtol=gtol), load),
            "default": _vmapped(_ours(load.fun, gtol=None), load),
            "batch": lambda load=load: (
                jaxls.minimize_batch(
                    load.fun, load.starts, load.args, in_axes=load.in_axes, gtol=gtol
                ).x
            ),
        }
        contenders |= {f"peer vmap {k}": _vmapped(solve, load) for k, solve in enumerate(rivals)}
        contenders |= {f"peer map {k}": _mapped(solve, load) for k, solve in enumerate(rivals)}
        times = _qualified(load, contenders, gtol)
        peer = [
            min(t for key, t in times.items() if key.startswith(p)) for p in ("peer vmap", "peer")
        ]
        ours = [times[key] for key in ("vmap", "default", "batch")]
        ratios.append(np.divide.outer(peer, ours).T)
        row(
            name,
            *([seconds(t), *pair] for t, pair in zip(ours, ratios[-1], strict=True)),
            *map(seconds, peer),
        )
    means = mean_of(ratios)
    named = {
        f"batches, {column.replace('`', '')}: peers' {schedule}": means[j, k]
        for j, column in enumerate(columns)
        for k, schedule in enumerate(("vmap", "best"))
        if (j, k) != (2, 0)
    }
    row(
        "geometric mean",
        *(["", *pair] for pair in means),
        "",
        "",
        ratios=named if dtype == "float64" else {},
    )


def batches():
    _batches("float64", GTOL)


def batches_in_float32():
    with jax.enable_x64(False):
        _batches("float32", 1e-2)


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
    title = f"10,000 peak fits at default settings (SciPy's time is scaled from {some})"
    row = table(title, "solver", "time", "ratio", "fits within 1e-4").row
    base, best = next(iter(times.values())), next(iter(found.values()))
    for name, x in found.items():
        ratio, agree = (
            times[name] * len(best) / len(x) / base,
            np.mean(np.abs(x - best[: len(x)]).max(1) < 1e-4),
        )
        named = {} if name in ours else {f"fits: {name.replace('`', '')}": ratio}
        row(name, seconds(ratio * base), ratio, f"{agree:.1%}", ratios=named)


def portfolios(size=1000, assets=8):
    """The least variance for a given return, with weights that are positive and add to 1."""
    rng = np.random.default_rng(0)
    factors, means = rng.normal(size=(size, assets, 3)), rng.uniform(0, 0.2, (size, assets))
    risks, start = factors @ factors.mT / 30 + 0.02 * np.eye(assets), np.full(assets, 1 / assets)
    variance = lambda w, risk, mean: w @ risk @ w
    constraints = [
        jaxls.Constraint(lambda w, risk, mean: jnp.sum(w), equals=1),
        jaxls.Constraint(lambda w, risk, mean: (w - start) @ mean, lower=0.01),
    ]
    ours = jax.jit(
        jax.vmap(
            lambda *args: (
                jaxls.minimize(
                    variance, start, args, bounds=jaxls.Bounds(0), constraints=constraints
                ).x
            )
        )
    )

    def slsqp(risk, mean):
        rows = [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            {"type": "ineq", "fun": lambda w: (w - start) @ mean - 0.01, "jac": lambda w: mean},
        ]
        options = {
            "method": "SLSQP",
            "bounds": [(0, None)] * assets,
            "constraints": rows,
            "tol": 1e-12,
        }
        return scipy.optimize.minimize(
            variance, start, (risk, mean), jac=lambda w, *_: 2 * risk @ w, **options
        ).x

    times, found = race_with_numpy(
        {"jaxls under `vmap`": lambda: ours(risks, means)},
        {"a loop over SLSQP": lambda: np.array(list(map(slsqp, risks, means)))},
    )
    row = table(
        f"{size:,} portfolios of {assets} assets", "solver", "time", "ratio", "weights within 1e-4"
    ).row
    (base, _), (first, second) = times.values(), found.values()
    for name, took in times.items():
        agree, named = (
            np.mean(np.abs(first - second).max(1) < 1e-4),
            {f"portfolios: {name}": took / base},
        )
        row(
            name,
            seconds(took),
            took / base,
            f"{agree:.1%}",
            ratios=named if "SLSQP" in name else {},
        )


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
    row = table("10,000 bounded peak fits under `vmap`", "solver", "time", "ratio", "solved").row
    for name, x in found.items():
        grads = jax.vmap(jax.grad(load.fun))(x, *load.args)
        if name != "jaxls without bounds":
            grads = x - jnp.clip(x - grads, lower, upper)
        solved = jnp.mean(jnp.abs(grads).max(1) <= GTOL * 1.001)
        row(name, seconds(times[name]), times[name] / times["jaxls"], f"{solved:.1%}")


def scaling():
    row = table("Ten times the size", "what grows", "time", "memory").row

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
        row(
            f"{job.__name__}, from {size:,}",
            *(f"× {ratio:.1f}" for ratio in np.divide(*costs[::-1])),
        )


def large(n=10**6, steps=30):
    row = table(
        f"L-BFGS with {n:,} unknowns: one step",
        "problem",
        "jaxls",
        "peer",
        "time",
        "ratio",
        "final f / the peer's",
    ).row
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
    for ours, peer in (("no bounds", "optax"), ("half the bounds active", "SciPy")):
        ratio = times[peer] / times[ours]
        reached = fun(found[ours][0], *args) / fun(found[peer][0], *args)
        row(
            ours,
            seconds(times[ours] / steps),
            peer,
            seconds(times[peer] / steps),
            ratio,
            f"{reached:.4f}",
            ratios={f"a million unknowns, {ours}: {peer}": ratio},
        )


def _in_a_new_process(module, *words):
    command = [sys.executable, "-m", module.__name__, *words]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def first_answers():
    columns = "first answer", "another objective", "another length"
    row, ratios = (
        table("In a new process: time (share of optax's under `jit`)", "job", *columns).row,
        [],
    )
    for job in cold.JOBS:
        turns = [[_in_a_new_process(cold, job, s) for s in ("jaxls", "optax")] for _ in range(3)]
        ours, optax = np.min(turns, 0)
        cells = [[seconds(a), a / b] for a, b in zip(ours, optax, strict=True)]
        ratios.append(np.divide(ours, optax)[:2])
        row(job, *cells, *[""] * (len(columns) - len(cells)))
    means = mean_of(ratios)
    row(
        "geometric mean",
        *(["", mean] for mean in means),
        "",
        ratios={f"{c}: optax": 1 / m for c, m in zip(columns, means, strict=False)},
    )


def first_batches():
    title = "200 small fits in a new process: the first answer"
    row, names = table(title, "call", "time", "share of optax's under `jit`").row, cold.batches()[0]
    turns = [[_in_a_new_process(cold, "batch", name) for name in names] for _ in range(2)]
    times = dict(zip(names, np.min(turns, 0), strict=True))
    for name, took in times.items():
        row(name, seconds(took), took / times["optax"])


def warm_batches():
    row = table("10,000 peak fits by the default rule, once compiled", "call", "time").row
    fun, starts, (ys,), _ = workloads.peak()
    each = jax.vmap(lambda x, y: jaxls.minimize(fun, x, (y,)).x)
    calls = {
        "`minimize_batch`": lambda: jaxls.minimize_batch(fun, starts, (ys,)).x,
        "`vmap`": functools.partial(each, starts, ys),
        "`jit(vmap)`": functools.partial(jax.jit(each), starts, ys),
    }
    for name, took in race(calls, seconds=2)[0].items():
        row(name, seconds(took))


def other_libraries():
    title = "Other libraries on `jaxls.scipy`: time (multiple of SciPy's)"
    row, ratios = table(title, "model", "first call", "second call", "largest difference").row, []
    for model in hosted.MODELS:
        (*ours, x), (*theirs, y) = (
            _in_a_new_process(hosted, model, solver) for solver in ("jaxls", "SciPy")
        )
        ratios.append(np.divide(ours, theirs))
        row(
            model,
            *([seconds(t), r] for t, r in zip(ours, ratios[-1], strict=True)),
            np.abs(np.subtract(x, y)).max(),
        )
    row("geometric mean", *(["", mean] for mean in mean_of(ratios)), "")


def small():
    row = table(
        "One solve of Rosenbrock's function, n = 2",
        "solver",
        "compile",
        "fusions",
        "solve",
        "gradient",
    ).row
    solvers = {
        "jaxls, `gtol`": _ours(rosenbrock),
        "jaxls, default rule": _ours(rosenbrock, gtol=None),
        "Optimistix BFGS": peers.optimistix(rosenbrock, GTOL),
        "optax L-BFGS": peers.optax_lbfgs(rosenbrock, GTOL),
    }
    contenders, compiling, fusions = {}, {}, {}
    jax.jit(jnp.cosh)(1.0)  # the first compilation also pays for starting XLA
    for name, solve in solvers.items():
        start = time.perf_counter()
        program = jax.jit(lambda x, solve=solve: solve(x)[0]).lower(START).compile()
        compiling[name], fusions[name] = (
            time.perf_counter() - start,
            program.as_text().count(" fusion("),
        )
        contenders[name] = functools.partial(program, jnp.asarray(START))
    plain, scipy_solve = (
        "jaxls, a plain call after 1,500 calls",
        _scipy(rosenbrock, "BFGS", gtol=GTOL),
    )
    contenders[plain] = lambda: jaxls.minimize(rosenbrock, START).x
    for _ in range(1500):
        contenders[plain]()
    times, found = race_with_numpy(
        contenders, {"SciPy BFGS": lambda: scipy_solve(START).x}, seconds=1
    )
    ratios = {
        "jaxls, `gtol`": {
            "compiling, gtol: optax": compiling["optax L-BFGS"] / compiling["jaxls, `gtol`"]
        },
        "jaxls, default rule": {
            "compiling, default rule: optax": compiling["optax L-BFGS"]
            / compiling["jaxls, default rule"]
        },
        plain: {"a plain call: SciPy BFGS": times["SciPy BFGS"] / times[plain]},
    }
    for name, took in times.items():
        size = float(jnp.abs(jax.grad(rosenbrock)(found[name])).max())
        costs = (seconds(compiling[name]), fusions[name]) if name in compiling else ("", "")
        row(name, *costs, seconds(took), size, ratios=ratios.get(name, {}))


def second_order():
    load = workloads.peak()
    methods = "bfgs", "newton", "trust_region"
    times = _qualified(load, {m: _vmapped(_ours(load.fun, method=m), load) for m in methods})
    row = table("10,000 peak fits under `vmap`", "", *(f"`{method}`" for method in methods)).row
    row("time", *map(seconds, times.values()))

    row = table(
        "One solve of the chained Rosenbrock function",
        "jaxls, n",
        "time",
        "SciPy",
        "time",
        "ratio",
    ).row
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
            row(f"`{ours}`, {n}", seconds(times["ours"]), theirs, seconds(times["theirs"]), ratio)


PARTS = first_answers, first_batches, small, batches, batches_in_float32, warm_batches, fits
PARTS += portfolios, large, other_libraries
FURTHER = bounded, scaling, second_order, curved.manifolds

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS + FURTHER}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=[part.__name__ for part in PARTS]
    )
    for name in parser.parse_args().only:
        parts[name]()
