"""The types that SciPy's functions take and return."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

try:  # so that a program's filters for SciPy's warning keep working
    from scipy.optimize import OptimizeWarning
except ImportError:

    class OptimizeWarning(UserWarning):  # type: ignore[no-redef]
        """A result that needs a second look."""


class OptimizeResult(dict[str, Any]):
    """A dictionary whose entries are also attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return list(self)

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        with np.printoptions(threshold=10, edgeitems=2):
            lines = [f"{name:>{width}}: {value}" for name, value in self.items()]
        return "\n".join(line.replace("\n", "\n" + " " * (width + 2)) for line in lines)


@dataclasses.dataclass
class Bounds:
    """lb ≤ x ≤ ub. Every point is kept feasible, whatever `keep_feasible` says."""

    lb: Any = -np.inf
    ub: Any = np.inf
    keep_feasible: Any = False


@dataclasses.dataclass(repr=False)
class Operator:
    """A matrix that is known by its products, as SciPy's `LinearOperator` is."""

    shape: tuple[int, int]
    matvec: Callable[[Any], np.ndarray]
    rmatvec: Callable[[Any], np.ndarray]
    dtype = np.dtype(float)

    def dot(self, other: Any) -> np.ndarray:
        other = np.asarray(other, float)
        return (
            self.matvec(other) if other.ndim == 1 else np.stack(list(map(self.matvec, other.T)), 1)
        )

    __matmul__ = __mul__ = __call__ = matmat = dot

    @property
    def T(self) -> "Operator":
        return Operator(self.shape[::-1], self.rmatvec, self.matvec)

    def todense(self) -> np.ndarray:
        return self.dot(np.eye(self.shape[1]))

    def __repr__(self) -> str:
        return f"<{self.shape[0]} × {self.shape[1]} operator>"
