"""States saved by each released format must load whole, and go on.

`python -m tests.solve.test_saved_states` writes the missing files of the current format.
"""

import io
from pathlib import Path

import chex
import flax.serialization
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose

import jaxls
from tests.problems import DIRECTIONS, METHODS, START, each_of, rosenbrock, train
from tests.saved import loops as saved_loops
from tests.saved import moments as saved_moments

FOLDER = Path(__file__).parents[1] / "saved"
SOLVERS = METHODS | {
    "nonmonotone": jaxls.lbfgs(jaxls.searches.nonmonotone(), infer_scale=True),
    "sphere": jaxls.lbfgs(manifold=jaxls.manifolds.Sphere()),
}
X0 = START / np.linalg.norm(START)


def contents(name, steps=3):
    solver = SOLVERS[name]
    x, state, _ = train(solver, rosenbrock, X0, steps)
    return {
        "optax": {"x": x, "state": state, "later": train(solver, rosenbrock, x, 2, state)[0]},
        "minimize": jaxls.minimize(rosenbrock, X0, method=solver, maxiter=steps).state,
    }


def read(name):
    return flax.serialization.msgpack_restore((FOLDER / f"{name}.msgpack").read_bytes())


def load(name, template):
    return restore(read(f"format1-{name}"), template)


def restore(saved, template):
    """The saved tree, after checking that it has exactly the template's leaves."""
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, flax.serialization.to_state_dict(template))
    return flax.serialization.from_state_dict(template, saved)


def halves():
    built = {name: getattr(jaxls, f"scale_by_{name}")() for name in [*DIRECTIONS, "linesearch"]}
    return {name: half.init(X0) for name, half in built.items()}


@pytest.mark.parametrize("name", SOLVERS)
def test_saved_states_load_whole_and_resume(name):
    saved = load(name, jax.eval_shape(lambda: contents(name)))
    loop = saved["optax"]
    assert_allclose(
        train(SOLVERS[name], rosenbrock, loop["x"], 2, loop["state"])[0], loop["later"], rtol=1e-9
    )
    assert_allclose(saved["minimize"].here.x[0], loop["x"], rtol=1e-6)


@each_of(SOLVERS, quick=["bfgs"])
def test_a_saved_solve_goes_on_with_the_same_steps(name):
    saved = load(name, jax.eval_shape(lambda: contents(name)))
    resume = lambda **given: jaxls.minimize(rosenbrock, X0, method=SOLVERS[name], **given)
    result, whole = resume(resume=saved["minimize"], maxiter=2), resume(maxiter=5)
    # Starting afresh from the saved point would cost an evaluation more.
    assert (result.nit, result.nfev) == (whole.nit, whole.nfev)
    # A method may magnify rounding, and a start that differs in its last digits shows how much.
    nudged = [
        jaxls.minimize(rosenbrock, X0 * (1 + k * 2e-16), method=SOLVERS[name], maxiter=5).x
        for k in (1, 2, 3)
    ]
    rounding = 10 * np.abs(np.subtract(nudged, whole.x)).max()
    assert rounding < 1e-7
    # The reference is where the release that saved the state went next.
    assert_allclose(result.x, saved["optax"]["later"], rtol=1e-9, atol=rounding)


@each_of(saved_moments.SOLVES, quick=["default", "gtol"])
def test_a_solve_saved_at_any_moment_finishes_at_the_same_minimum(name):
    template = saved_moments.solve(name, maxiter=0).state
    for version in range(1, int(template.version) + 1):
        saved = read(f"format{version}-moments-{name}")
        for moment, state in saved["states"].items():
            result = saved_moments.solve(name, resume=restore(state, template))
            # Whether a gradient under its own rounding error is met is a matter of luck.
            below_rounding = (
                saved_moments.SOLVES[name][2].get("gtol", 1) < np.finfo(result.x.dtype).eps
            )
            exhausted = result.status == jaxls.Status.PRECISION_EXHAUSTED
            assert result.success or (below_rounding and exhausted), moment
            rtol = np.finfo(result.x.dtype).eps ** 0.5
            assert_allclose(abs(result.x), abs(saved["x"]), rtol=rtol, atol=rtol, err_msg=moment)


@pytest.mark.exhaustive
def test_a_saved_batch_and_an_orbax_checkpoint():
    template = saved_moments.solve_batch(maxiter=0).state
    with ocp.StandardCheckpointer() as checkpointer:
        for version in range(1, int(template.version[0]) + 1):
            saved = restore(read(f"format{version}-moments-batch"), template)
            assert_allclose(saved_moments.solve_batch(resume=saved).x, 1, rtol=1e-8)
            path = FOLDER.resolve() / f"format{version}-orbax"
            state = checkpointer.restore(path, saved_moments.solve("default", maxiter=0).state)
            assert state.nfev == 20
            assert_allclose(saved_moments.solve("default", resume=state).x, 1, rtol=1e-8)


NAMED = {
    "default": {},
    "history": {"method": "lbfgs", "history": 60, "gtol": 1e-8},
    "primal_dual": {"constraints": jaxls.Constraint(lambda x: x @ x, upper=1)},
    "multipliers": {"constraints": jaxls.Constraint(lambda x: x @ x, upper=1), "method": "bfgs"},
}


def through_a_file(named):
    np.savez(file := io.BytesIO(), **named)
    return np.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("name", NAMED)
def test_a_named_state_goes_on_as_the_result_does(name):
    solve = lambda **given: jaxls.minimize(rosenbrock, START, **NAMED[name], **given)
    early = solve(maxiter=5)
    with through_a_file(jaxls.named_state(early)) as saved:
        assert saved["nit"] == 5 and ("outer.barrier" in saved) == (name == "primal_dual")
        for way in ("resume", "warm_start"):
            ours, theirs = solve(**{way: saved}), solve(**{way: early})
            assert ours.success and ours.nfev == theirs.nfev and np.all(ours.x == theirs.x)
    with np.load(FOLDER / f"named1-{name}.npz") as released:
        assert_allclose(solve(resume=released).x, ours.x, rtol=1e-6)


@pytest.mark.exhaustive
def test_named_states_of_batches_of_old_formats_and_of_other_calls():
    old = restore(read("format2-moments-batch"), saved_moments.solve_batch(maxiter=0).state)
    with through_a_file(jaxls.named_state(old)) as saved:
        assert_allclose(saved_moments.solve_batch(resume=saved).x, 1, rtol=1e-8)
    saved = jaxls.named_state(jaxls.minimize(rosenbrock, START, gtol=1))
    assert jaxls.minimize(rosenbrock, START, resume=saved).verified
    for other, words in (({"method": "lbfgs"}, "has no 'memory"), (NAMED["primal_dual"], "constr")):
        with pytest.raises(ValueError, match=words):
            jaxls.minimize(rosenbrock, START, resume=saved, **other)
    as_lists = {key: np.asarray(entries).tolist() for key, entries in saved.items()}
    assert jaxls.minimize(rosenbrock, START, resume=as_lists).verified
    with pytest.raises(ValueError, match=r"'point.x.0' of type float64\[3\]"):
        jaxls.minimize(rosenbrock, np.ones(3), resume=saved)
    with pytest.raises(ValueError, match="upgrade"):
        jaxls.minimize(rosenbrock, START, resume=saved | {"version": 2})


def test_a_later_format_is_refused():
    state = saved_moments.solve("default", maxiter=0).state
    with pytest.raises(ValueError, match="Upgrade"):
        saved_moments.solve("default", resume=state._replace(version=state.version + 1))


@each_of(saved_loops.LOOPS, quick=["lbfgs"])
def test_optax_states_of_every_release_go_on_with_the_same_steps(name):
    opt, files = saved_loops.LOOPS[name](), [read(f"format{k}-loops") for k in (1, 2, 3)]
    assert name in files[-1]  # the first release had no least squares
    for saved in (file[name] for file in files if name in file):
        state = restore(saved["state"], opt.init(saved_loops.START))
        later = saved_loops.go_on(opt, saved["x"], state)[0]
        chex.assert_trees_all_close(later, saved["later"], rtol=1e-8)


def test_the_halves_of_solvers():
    assert all(state.version == 1 for state in load("halves", halves()).values())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir(exist_ok=True)
    for name in [*SOLVERS, "halves"]:
        path = FOLDER / f"format{halves()['bfgs'].version}-{name}.msgpack"
        if not path.exists():
            path.write_bytes(
                flax.serialization.to_bytes(halves() if name == "halves" else contents(name))
            )
    for name, options in NAMED.items():
        named = jaxls.named_state(jaxls.minimize(rosenbrock, START, maxiter=5, **options))
        if not (path := FOLDER / f"named{named['version']}-{name}.npz").exists():
            np.savez_compressed(path, **named)
