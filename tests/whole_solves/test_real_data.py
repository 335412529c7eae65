"""Logistic regression against scikit-learn, and curve fits against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import jaxls
from tests.problems import train

PENALTIES = np.array([1.0, 0.1, 10.0])


def loss(params, features, labels, penalty):
    scores = features @ params["w"].T + params["b"]
    if len(params["w"]) == 1:
        scores = jnp.pad(scores, ((0, 0), (1, 0)))
    misfit = optax.softmax_cross_entropy_with_integer_labels(scores, labels)
    return misfit.sum() + penalty * jnp.sum(params["w"] ** 2) / 2


@pytest.mark.parametrize(
    "load",
    [datasets.load_breast_cancer, datasets.load_wine],
)
@pytest.mark.exhaustive
def test_logistic_regression_agrees_with_scikit_learn(load):
    raw, labels = load(return_X_y=True)
    rows = 1 if labels.max() == 1 else 3
    start = {"w": np.zeros((rows, raw.shape[1])), "b": np.zeros(rows)}
    fit = lambda features, penalty: jaxls.minimize(loss, start, (features, labels, penalty))
    for features in (raw, (raw - raw.mean(0)) / raw.std(0)):
        reference = [
            LogisticRegression(solver="newton-cholesky", tol=1e-12, max_iter=1000)
            .fit(features, labels, sample_weight=np.full(len(labels), 1 / penalty))
            .coef_
            for penalty in PENALTIES
        ]
        single, batch = fit(features, 1.0), jax.vmap(fit, (None, 0))(features, PENALTIES)
        assert single.success
        assert batch.success.all()
        assert_allclose(single.x["w"], reference[0], atol=1e-6)
        assert_allclose(batch.x["w"], reference, atol=1e-6)
    trained = train(jaxls.lbfgs(), lambda p: loss(p, features, labels, 1.0), start, 150)[0]
    assert_allclose(trained["w"], reference[0], atol=1e-4)


T = np.linspace(0.1, 1, 25)
FITS = {
    "saturation in raw units": (
        lambda b: b[0] * (1 - jnp.exp(-b[1] * 900 * T)),
        [310, 6e-4],
        [600, 1e-4],
    ),
    "two decays": (
        lambda b: b[0] * jnp.exp(-b[1] * T) + b[2] * jnp.exp(-b[3] * T),
        [2, 1, 3, 6],
        [1, 0.5, 5, 9],
    ),
    "rational": (
        lambda b: (b[0] + b[1] * 400 * T) / (1 + b[2] * (400 * T) ** 2),
        [2, 0.1, 3e-5],
        [1, 1, 1e-4],
    ),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.exhaustive
def test_fits_are_right_to_six_digits_at_default_settings(name):
    model, truth, start = FITS[name]
    truth, rng = np.array(truth, float), np.random.default_rng(0)
    y = model(truth) * (1 + 1e-3 * rng.normal(size=T.shape))
    residual = lambda b: model(b) - y
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "x_scale": truth}
    reference = least_squares(residual, truth, jax.jacfwd(residual), **tight).x
    starts = start * rng.uniform(0.95, 1.05, (8, len(start)))
    result = jax.vmap(lambda b: jaxls.minimize(lambda b: jnp.sum(residual(b) ** 2), b))(starts)
    assert result.success.all()
    assert_allclose(result.x / reference, 1, rtol=1e-6)
