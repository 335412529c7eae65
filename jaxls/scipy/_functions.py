"""A SciPy program's functions as objectives. They run in the caller's thread, on NumPy arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxls._backend.numpy.stand_in import InPython, StandIn, StandInForSquares, outputs_of
from jaxls._problem.losses import LEAST_CURVATURE, NAMED_IN_NUMPY
from jaxls.scipy._differences import EPS, Differences, SecondDifferences

_NUMBER = outputs_of((jax.ShapeDtypeStruct((), np.float64), None))
# Central differences give a gradient about this well, so the check asks for no more of x than
# its square root.
_OF_DIFFERENCES = EPS**0.8


_REMEMBERED = 8  # Jacobians


class OutOfCalls(Exception):
    pass


class Counted:
    """A function of x that counts its calls, and remembers its last answer."""

    def __init__(self, function: Callable[[np.ndarray], Any], most: float | None = None) -> None:
        self.function, self.calls, self.most, self._settings = function, 0, most, np.geterr()
        self._last: tuple[bytes, Any] | None = None

    def __call__(self, x: np.ndarray) -> Any:
        if self._last is None or self._last[0] != x.tobytes():
            if self.most is not None and self.calls >= self.most:
                raise OutOfCalls
            self.calls += 1
            with np.errstate(**self._settings):
                self._last = x.tobytes(), self.function(x.copy())
        return self._last[1]


def as_matrix(matrix: Any) -> Any:
    """Sparse matrices and operators stay as they are."""
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.csr_array(matrix)
    return matrix if hasattr(matrix, "matvec") else np.array(matrix, float, ndmin=2)


def dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix @ np.eye(matrix.shape[1])


def shaped(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    if hasattr(array, "matvec") or scipy.sparse.issparse(array):
        found = array.shape
    else:
        found = np.squeeze(array := np.array(array, float)).shape
    if tuple(side for side in found if side != 1) != tuple(side for side in shape if side != 1):
        raise ValueError(
            f"The return value of `{name}` has wrong shape: expected {shape}, actual {array.shape}."
        )
    return array.reshape(shape) if isinstance(array, np.ndarray) else array


def number(value: Any) -> np.float64:
    if np.size(value) != 1:
        raise ValueError("The user-provided objective function must return a scalar value.")
    return np.float64(np.asarray(value).item())


class InPythonMethods:
    second: SecondDifferences

    def _objective(self, kind: Any, is_differenced: bool, *fields: Any) -> InPython:
        def answer(method: str, *inputs: Any, options: tuple[Any, ...] = ()) -> Any:
            return getattr(self, method)(*jax.tree.leaves(inputs), *options)

        precisions = _OF_DIFFERENCES * is_differenced, self.second.precision
        return InPython(kind(0, _NUMBER, None, *precisions, *fields), answer)

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def hessian(self, x: np.ndarray) -> np.ndarray:
        matrix = np.array([self.product(x, axis) for axis in np.eye(len(x))])
        return (matrix + matrix.T) / 2


class Scalar(InPythonMethods):
    def __init__(
        self, fun: Counted, given: dict[str, Any], x0: np.ndarray, box: Any, steps: Any
    ) -> None:
        jac, self.hessp = given["jac"], given["hessp"]
        self.value = lambda x: number(fun(x)[0] if jac is True else fun(x))
        first = Differences(self.value, x0, box, steps)

        def gradient(x: np.ndarray) -> np.ndarray:
            if jac is None:
                with np.errstate(all="ignore"):
                    return first(x, self.value(x))
            return shaped("jac", fun(x)[1] if jac is True else jac(x), x.shape)

        self.gradient, self.hess = Counted(gradient), given["hess"] and Counted(given["hess"])
        self.second = SecondDifferences(first, jac is not None)
        if self.hess or self.hessp:
            self.second.precision = EPS
        self.objective = self._objective(StandIn, jac is None)

    def evaluate(self, x: np.ndarray) -> Any:
        return self.value(x), self.gradient(x)

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if self.hess:
            return shaped("hess", as_matrix(self.hess(x)) @ v, x.shape)
        if self.hessp:
            return shaped("hessp", self.hessp(x.copy(), v.copy()), x.shape)
        return self.second.product(self.value, self.gradient, x, v)


class Squares(InPythonMethods):
    def __init__(self, fun: Any, jac: Any, first: Differences, loss: Any, f_scale: float) -> None:
        self.residuals, self.f_scale = fun, f_scale
        self.loss = loss if callable(loss) else NAMED_IN_NUMPY[loss]

        def jacobian(x: np.ndarray) -> Any:
            if jac is None:
                with np.errstate(all="ignore"):
                    return first(x, fun(x))
            return shaped("jac", as_matrix(jac(x)), (len(fun(x)), len(x)))

        self.jacobian, self.second = Counted(jacobian), SecondDifferences(first, jac is not None)
        # The solver returns to its best point after trials elsewhere.
        self._model = functools.lru_cache(_REMEMBERED)(self._model_at)
        self.objective = self._objective(StandInForSquares, jac is None, loss != "linear", False)

    def cost(self, r: np.ndarray) -> tuple[Any, ...]:
        """With each residual's weight and curvature."""
        z = (r / self.f_scale) ** 2
        values, slopes, bends = shaped("loss", self.loss(z), (3, len(r)))
        return (
            self.f_scale**2 * np.sum(values) / 2,
            slopes,
            slopes + 2 * np.where(z > 0, bends * z, 0),
        )

    def _model_at(self, key: bytes) -> tuple[Any, ...]:
        x = np.frombuffer(key)
        cost, *weights = self.cost(r := self.residuals(x))
        return cost, r, self.jacobian(x), *weights

    def model(self, x: np.ndarray) -> tuple[Any, ...]:
        """The cost, the residuals, their Jacobian, and each one's weight and curvature."""
        return self._model(x.tobytes())

    def evaluate(self, x: np.ndarray) -> Any:
        cost, r, jacobian, weights, _ = self.model(x)
        return np.float64(cost), jacobian.T @ (weights * r)

    def _weights(self, x: np.ndarray) -> np.ndarray:
        *_, weights, curvatures = self.model(x)
        return np.maximum(curvatures, LEAST_CURVATURE * weights)

    def columns(self, x: np.ndarray, weighted: bool) -> np.ndarray:
        return dense(self.model(x)[2]).T * np.sqrt(self._weights(x))

    mended_columns = columns

    def gram(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        jacobian = self.model(x)[2]
        return jacobian.T @ (self._weights(x) * (jacobian @ v))

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Only the residuals' own curvature is differenced again, so JᵀJ keeps its digits."""
        _, r, jacobian, weights, curvatures = self.model(x)
        pulls = weights * r
        value, gradient = lambda x: pulls @ self.residuals(x), lambda x: self.jacobian(x).T @ pulls
        return jacobian.T @ (curvatures * (jacobian @ v)) + self.second.product(
            value, gradient, x, v
        )
