"""Other libraries on `jaxls.scipy.minimize`: `python -m bench.hosted <model> <solver>`."""

import json
import sys
import time

import numpy as np
import scipy.optimize
import statsmodels.api as sm
from sklearn import gaussian_process, linear_model

import jaxls.scipy

RNG = np.random.default_rng(0)
X = RNG.normal(size=(500, 8))
SCORES = X @ RNG.normal(0, 0.5, 8)
Y, COUNTS = SCORES + RNG.normal(size=500), RNG.poisson(np.exp(SCORES / 2))
KERNEL = gaussian_process.kernels.RBF() + gaussian_process.kernels.WhiteKernel()
MODELS = {
    "logistic": lambda: linear_model.LogisticRegression().fit(X, Y > 0).coef_,
    "Huber": lambda: linear_model.HuberRegressor().fit(X, Y).coef_,
    "Poisson": lambda: linear_model.PoissonRegressor().fit(X, COUNTS).coef_,
    "Gaussian process": lambda: (
        gaussian_process.GaussianProcessRegressor(KERNEL)
        .fit(X[:100, :2], np.sin(X[:100, 0]) + Y[:100] / 10)
        .kernel_.theta
    ),
    "statsmodels' logit": lambda: sm.Logit(Y > 0, X).fit(method="minimize", disp=0).params,
}

if __name__ == "__main__":
    if sys.argv[2] == "jaxls":
        scipy.optimize.minimize = jaxls.scipy.minimize
    times = []
    for _ in range(2):
        start = time.perf_counter()
        answer = MODELS[sys.argv[1]]()
        times.append(time.perf_counter() - start)
    print(json.dumps([*times, answer.ravel().tolist()]))
