"""States saved by each released format must load whole, and go on.

`python -m tests.test_saved_states` writes the files of the current format that do not exist yet.
"""

from pathlib import Path

import flax.serialization
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from tests.problems import DIRECTIONS, METHODS, START, rosenbrock, train

FOLDER = Path(__file__).parent / "saved"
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


def load(name, template):
    """The saved tree, after checking that it has exactly the template's leaves."""
    saved = flax.serialization.msgpack_restore((FOLDER / f"format1-{name}.msgpack").read_bytes())
    layout = lambda tree: jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)
    assert layout(saved) == layout(flax.serialization.to_state_dict(template))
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


def test_a_saved_solve_resumes():
    saved = load("bfgs", jax.eval_shape(lambda: contents("bfgs")))
    result = jaxls.minimize(rosenbrock, X0, resume=saved["minimize"], maxiter=2)
    assert result.nit == 5
    assert_allclose(result.x, saved["optax"]["later"], rtol=1e-9)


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
