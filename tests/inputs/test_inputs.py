"""Data as people hold it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxls

RNG = np.random.default_rng(0)
MATRIX, Y = RNG.normal(size=(12, 2)), RNG.normal(size=12)
ANSWER = np.linalg.lstsq(MATRIX, Y)[0]
FRAME = pd.DataFrame({"a": MATRIX[:, 0], "b": MATRIX[:, 1], "y": Y, "label": "text"})


def misfit(x, matrix, y):
    return jnp.sum((matrix @ x - y) ** 2)


@pytest.mark.parametrize(
    ("fun", "x0", "args"),
    [
        (misfit, pd.Series([0, 0]), (FRAME[["a", "b"]], FRAME.y)),
        (misfit, np.zeros(2, ">f8"), (MATRIX.astype(">f8"), Y.astype(">f8"))),
        (misfit, [0, 0], (MATRIX, np.ma.masked_invalid(Y))),
        (misfit, [0, 0], (scipy.sparse.csr_matrix(MATRIX), Y)),
        (lambda x, f: jnp.sum((x[0] * f["a"] + f.b * x[1] - f["y"]) ** 2), [0, 0], (FRAME,)),
        (lambda x, f: misfit(x, f[["a", "b"]].to_numpy(), f.y.values), [0, 0], (FRAME,)),
        (lambda x: misfit(x, MATRIX, Y)[None], [0, 0], ()),
    ],
)
def test_the_answer_is_that_of_plain_arrays(fun, x0, args):
    result = jaxls.minimize(fun, x0, args, gtol=1e-10)
    assert jaxls.Status(result.status) is jaxls.Status.GTOL
    assert_allclose(result.x, ANSWER)


def test_a_sparse_matrix_stays_sparse():
    n = 200_000
    matrix = scipy.sparse.diags_array([4.0, 1.0], offsets=[0, 1], shape=(n, n))
    result = jaxls.minimize(misfit, np.zeros(n), (matrix, matrix @ np.ones(n)), gtol=1e-6)
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "xdata", "ydata"),
    [
        (lambda f, a, b: a * f["a"] + b * f["b"], FRAME, FRAME.y),
        (lambda x, a, b: a * x[0] + b * x[1], (FRAME.a, FRAME.b), Y.tolist()),
        (lambda x, a, b: a * x[0] + b * x[1], MATRIX.T.astype(">f8"), Y.astype(">f8")),
    ],
)
def test_a_curves_data(model, xdata, ydata):
    assert_allclose(jaxls.curve_fit(model, xdata, ydata, [0, 0], gtol=1e-10).x, ANSWER)


@pytest.mark.parametrize(
    ("fun", "args", "words"),
    [
        (misfit, (MATRIX, np.ma.masked_less(Y, 0)), "masked array"),
        (lambda x: np.sum(np.exp(x)), (), "jax.numpy, or use jaxls.scipy"),
        (lambda x: x[0] if x[0] > 0 else -x[0], (), "jnp.where"),
        (misfit, (), r"args=\("),
    ],
)
def test_the_error_names_the_remedy(fun, args, words):
    with pytest.raises((TypeError, jax.errors.JAXTypeError), match=words):
        jaxls.minimize(fun, np.ones(2), args)
