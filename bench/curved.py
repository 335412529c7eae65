"""Manifold problems, against Pymanopt with NumPy derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt
from scipy.spatial.transform import Rotation

import jaxls
from bench.results import Table, seconds
from bench.timing import race_with_numpy
from bench.workloads import GTOL

OURS = "lbfgs", "newton_cg", "trust-ncg"


def _pymanopt(manifold, cost, grad, hessp):
    wrap = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold, wrap(cost), euclidean_gradient=wrap(grad), euclidean_hessian=wrap(hessp)
    )
    options = {
        "min_gradient_norm": GTOL,
        "min_step_size": 0,
        "max_iterations": 5000,
        "verbosity": 0,
    }
    return problem, {
        "trust regions": pymanopt.optimizers.TrustRegions(**options),
        "conjugate gradient": pymanopt.optimizers.ConjugateGradient(**options),
    }


def _report(name, contenders, rivals, gradient_norm):
    times, found = race_with_numpy(contenders, rivals, seconds=1)
    times = {key: t for key, t in times.items() if gradient_norm(found[key]) <= GTOL * 1.001}
    peer = min((key for key in times if key not in OURS), key=times.get)
    cells = [
        [seconds(times[m]), times[peer] / times[m]] if m in times else "unsolved" for m in OURS
    ]
    columns = "problem", "Pymanopt's fastest", "`lbfgs`", "`newton_cg`", "Steihaug"
    Table("speed", "Manifolds", *columns).row(name, [seconds(times[peer]), peer], *cells)


def _subspace(n, p):
    a = np.random.default_rng(0).normal(size=(n, n))
    a, space = (a + a.T) / 2, jaxls.manifolds.Grassmann()
    x0 = space.random(jax.random.key(0), (n, p))
    problem, rivals = _pymanopt(
        pymanopt.manifolds.Grassmann(n, p),
        lambda x: -np.sum(x * (a @ x)),
        lambda x: -2 * (a @ x),
        lambda x, v: -2 * (a @ v),
    )
    cost, args = lambda x, a: -jnp.sum(x * (a @ x)), (jnp.asarray(a),)

    def value_and_grad(x, a):
        image = a @ x
        return -jnp.sum(x * image), -2 * image

    def ours(fun, method, **given):
        options = {"method": method, "manifold": space, "gtol": GTOL} | given
        return functools.partial(jax.jit(lambda *a: jaxls.minimize(fun, *a, **options).x), x0, args)

    def theirs(rival):
        return rival.run(problem, initial_point=np.array(x0)).point

    # Written out, the derivatives use the symmetry of the matrix, which autodiff cannot know.
    written = {"jac": True, "hessp": lambda x, v, a: -2 * (a @ v)}
    for label, fun, given in (
        ("autodiff", cost, {}),
        ("given derivatives", value_and_grad, written),
    ):
        _report(
            f"subspace {n} × {p}, {label}",
            {method: ours(fun, method, **given) for method in OURS},
            {name: functools.partial(theirs, rival) for name, rival in rivals.items()},
            lambda x: np.linalg.norm(space.tangent(x, 2 * a @ x)),
        )


def _rotations(size=1000):
    rng, space = np.random.default_rng(0), jaxls.manifolds.SpecialOrthogonal()
    points = rng.normal(size=(size, 3, 20))
    targets = Rotation.random(size, rng=rng).as_matrix() @ points + rng.normal(
        0, 0.05, points.shape
    )
    starts = jnp.tile(jnp.eye(3), (size, 1, 1))
    cost, args = (
        lambda r, p, q: jnp.sum((r @ p - q) ** 2),
        (jnp.asarray(points), jnp.asarray(targets)),
    )

    def ours(method):
        return jaxls.minimize_batch(cost, starts, args, method=method, manifold=space, gtol=GTOL).x

    def fit(p, q):
        problem, rivals = _pymanopt(
            pymanopt.manifolds.SpecialOrthogonalGroup(3),
            lambda r: np.sum((r @ p - q) ** 2),
            lambda r: 2 * (r @ p - q) @ p.T,
            lambda r, v: 2 * v @ p @ p.T,
        )
        return rivals["trust regions"].run(problem, initial_point=np.eye(3)).point

    def worst_gradient(r):
        grads = space.tangent(r, 2 * (r @ points - targets) @ points.mT)
        return np.quantile(np.linalg.norm(grads, axis=(1, 2)), 0.99)

    contenders = {method: functools.partial(ours, method) for method in OURS}
    rivals = {"trust regions": lambda: np.array(list(map(fit, points, targets)))}
    _report(f"{size:,} rotation fits", contenders, rivals, worst_gradient)


def manifolds():
    _subspace(20, 3)
    _subspace(500, 10)
    _rotations()
