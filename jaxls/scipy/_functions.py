"""A SciPy program's functions as objectives. They run in the caller's thread, on NumPy arrays."""

import contextlib
import functools
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxls._backend.numpy.stand_in import InPython, StandIn, StandInForSquares, outputs_of
from jaxls._core.parts import is_array
from jaxls._inputs.data import as_array
from jaxls._problem.losses import LEAST_CURVATURE
from jaxls.scipy._differences import EPS, Differences, SecondDifferences, Steps, complex_steps

_NUMBER = outputs_of((jax.ShapeDtypeStruct((), np.float64), None))
# Central differences give a gradient to this power of ε, so the check asks for no more of x than
# the square root of that.
_OF_DIFFERENCES = 0.8
_REMEMBERED = 8  # Jacobians


# z ↦ (ρ, ρ′, ρ″), as SciPy's own losses give them.
NAMED_IN_NUMPY: dict[str, Callable[[Any], Any]] = {
    "linear": lambda z: (z, np.ones_like(z), np.zeros_like(z)),
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, -((1 + z) ** -1.5) / 2),
    "huber": lambda z: np.where(
        z <= 1,
        NAMED_IN_NUMPY["linear"](z),
        (2 * (root := np.sqrt(np.maximum(z, 1))) - 1, 1 / root, -0.5 / root**3),
    ),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}


def _asks_for_jax(error: Exception) -> bool:
    """Whether it is that of `x.at`, of a traced index, or of jax.numpy refusing a series."""
    if isinstance(error, AttributeError):
        return isinstance(error.obj, np.ndarray | np.generic) and hasattr(
            jax.Array, error.name or ""
        )
    modules = (f.f_globals.get("__name__", "") for f, _ in traceback.walk_tb(error.__traceback__))
    return "jax" in str(error).lower() or any(name.startswith("jax.") for name in modules)


def _in_jax(value: Any) -> Any:
    array = as_array(value, "An argument") if np.ndim(value) < 2 else value
    return jnp.asarray(array) if is_array(array) else value


class WithArgs:
    """A user's function with its further arguments. It gets JAX's arrays if it needs them."""

    def __init__(self, function: Any, args: Any = (), kwargs: Any = None) -> None:
        self.function, self.args, self.kwargs, self._needs_jax = function, args, kwargs or {}, False

    def __call__(self, *vectors: Any) -> Any:
        if not self._needs_jax:
            try:
                return self.function(*vectors, *self.args, **self.kwargs)
            except (AttributeError, TypeError) as error:
                if not _asks_for_jax(error):
                    raise
        args, kwargs = jax.tree.map(_in_jax, ((*vectors, *self.args), self.kwargs))
        found, self._needs_jax = self.function(*args, **kwargs), True
        return found


def with_args(function: Any, *rest: Any) -> Any:
    return WithArgs(function, *rest) if callable(function) else function


def epsilon_of(output: Any) -> float:
    dtype = getattr(output, "dtype", np.dtype(float))
    return max(float(jnp.finfo(dtype).eps), EPS) if jnp.issubdtype(dtype, jnp.inexact) else EPS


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
    is_too_deep = len(shape) == 2 < len(array.shape)
    if is_too_deep or tuple(side for side in found if side != 1) != tuple(
        side for side in shape if side != 1
    ):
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

        eps = self.second.first.eps
        precision = eps**_OF_DIFFERENCES if is_differenced else eps * (eps > EPS)
        precisions = precision, self.second.precision
        return InPython(kind(0, _NUMBER, None, *precisions, *fields), answer)

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def hessian(self, x: np.ndarray) -> np.ndarray:
        matrix = np.array([self.product(x, axis) for axis in np.eye(len(x))])
        return (matrix + matrix.T) / 2


class Scalar(InPythonMethods):
    def __init__(
        self, fun: Counted, given: dict[str, Any], x0: np.ndarray, box: Any, steps: Steps
    ) -> None:
        jac, self.hessp, self._products = given["jac"], given["hessp"], 0
        output = lambda x: fun(x)[0] if jac is True else fun(x)
        self.value, self.first_output = lambda x: number(output(x)), output(x0)
        first = Differences(self.value, x0, box, steps)
        first.eps, is_differenced = epsilon_of(self.first_output), not jac and steps.scheme != "cs"

        def gradient(x: np.ndarray) -> np.ndarray:
            if jac:
                return shaped("jac", fun(x)[1] if jac is True else jac(x), x.shape)
            with np.errstate(all="ignore"):
                return first(x, self.value(x)) if is_differenced else complex_steps(fun, x).ravel()

        self.gradient, self.hess = Counted(gradient), given["hess"] and Counted(given["hess"])
        self.both = Counted(lambda x: (self.value(x), self.gradient(x)))
        self._first, self._is_differenced = first, is_differenced

    def objective(self, x0: np.ndarray) -> InPython:
        with contextlib.suppress(OutOfCalls):
            self.evaluate(x0)  # which finds how precise the function is
        self.second = SecondDifferences(self._first, not self._is_differenced)
        if self.hess or self.hessp:
            self.second.precision = EPS
        return self._objective(StandIn, self._is_differenced)

    @property
    def hessian_calls(self) -> int:
        return self.hess.calls if self.hess else self._products

    def evaluate(self, x: np.ndarray) -> Any:
        return self.both(x)

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if self.hess:
            return shaped("hess", as_matrix(self.hess(x)) @ v, x.shape)
        if self.hessp:
            self._products += 1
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

        self.jacobian, self._first, self._is_differenced = Counted(jacobian), first, jac is None
        # The solver returns to its best point after trials elsewhere.
        self._model = functools.lru_cache(_REMEMBERED)(self._model_at)
        self._is_robust = loss != "linear"

    def objective(self, x0: np.ndarray) -> InPython:
        with contextlib.suppress(OutOfCalls), np.errstate(all="ignore"):
            self.model(x0)  # which finds how precise the function is
        self.second = SecondDifferences(self._first, not self._is_differenced)
        return self._objective(StandInForSquares, self._is_differenced, self._is_robust, False)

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
