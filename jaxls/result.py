"""The result of a solve, and how it explains itself."""

import collections
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxls._core.printing import entry_names, is_concrete
from jaxls.status import Status

_MESSAGES = {
    Status.CONVERGED: "Converged after {steps}: {accuracy}.",
    Status.GTOL: "Converged after {steps}: the gradient, {grad}, is within gtol.",
    Status.FTOL: "Stopped after {steps}: f changed by less than ftol. The gradient is {grad}; if "
    "that is too large, lower ftol or leave it out.",
    Status.XTOL: "Stopped after {steps}: x changed by less than xtol. The gradient is {grad}; if "
    "that is too large, lower xtol or leave it out.",
    Status.MAXITER: "Not converged: maxiter was reached after {steps}, with f = {fun} and a "
    "gradient of {grad}. Raise maxiter, continue with resume=result, or rescale the variables.",
    Status.MAXFEV: "Not converged: maxfev was reached after {steps}, with f = {fun} and a "
    "gradient of {grad}. Raise maxfev, or continue with resume=result.",
    Status.PRECISION_EXHAUSTED: "Stuck after {steps}, short of a minimum or of your tolerance: "
    "rounding in {dtype}, or a kink, hides further progress at f = {fun} with a gradient of "
    "{grad}. x is the best point found. Loosen any tolerance you gave, or rescale the problem.",
    Status.SEARCH_FAILED: "The search failed after {steps}: f = {fun} does not fall where its "
    "gradient, of size {grad}, says it should. Check the gradient with jaxls.check_gradient, and "
    "look for kinks, jumps or randomness in the objective.",
    Status.UNBOUNDED: "The objective seems unbounded below: f = {fun} after {steps}, and still "
    "falling{runaway}. No finite minimum was found. Check its sign, or add bounds or a penalty.",
    Status.NONFINITE_START: "Not started: x0, the value there ({fun}) or the gradient there "
    "({grad}) is not finite. Start inside the objective's domain, and check the data for NaN.",
    Status.NONFINITE: "Stopped after {steps} at f = {fun}: further steps meet NaN or infinite "
    "values. If the minimum lies on the edge of the domain, give that edge as "
    "bounds=jaxls.Bounds(lower, upper). With a fixed step, shorten it.",
    Status.PLATEAU: "No finite minimum was found after {steps}: f levels off at {fun}{runaway}, "
    "so the small gradient, {grad}, proves nothing.{undetermined} If the best value lies at "
    "infinity, as with separable data, add bounds or a penalty. Otherwise this is a plateau: try "
    "another start.",
    Status.SADDLE: "Stopped at a saddle or maximum after {steps}: f = {fun} and the gradient is "
    "{grad}, but the curvature is negative. Perturb x, or use a search other than `fixed`.",
    Status.OFF_MANIFOLD: "Not started: x0 is not on the manifold. Call manifold.project(x0) first.",
    Status.STOPPED: "Stopped by the `stop` test after {steps}, with f = {fun} and a gradient of "
    "{grad}. Continue with resume=result.",
    Status.INTERRUPTED: "Interrupted after {steps}, with f = {fun} and a gradient of {grad}. "
    "Continue with resume=result.",
    Status.RUNNING: "Still running after {steps}. Continue with resume=result.",
    Status.INVALID_BOUNDS: "Not started: a lower bound or limit is above its upper one, or is NaN. "
    "Give lower <= upper, with an infinity for no bound.",
    Status.UNVERIFIED: "Not verified after {steps}: f = {fun} and the gradient is {grad}, but the "
    'check left doubt. After verify="quick", finish it by calling again with resume=result and '
    'verify="full"; a batch function needs keep_state=True for that. Otherwise the start is '
    "stationary, and may be a saddle: start from a slightly different point.",
    Status.INFEASIBLE: "No feasible point was found after {steps}: {violated} cannot be met near "
    "x. Look for constraints or bounds that contradict each other, or try another start.",
}
_STUCK_AT_A_CONSTRAINT = (
    "Stuck after {steps}, with f = {fun} and a violation of {violation}: {violated} can barely be "
    "met near x, or has a kink there. Look for limits that nearly contradict each other, write an "
    "absolute value or a maximum as several rows, or try another start."
)
_FLOAT64 = (
    ' For more digits, call jax.config.update("jax_enable_x64", True) at start-up and use float64 '
    "data and x0."
)
_UNMEASURED = (
    "f falls no further, but the check could not finish measuring the weakest curvature, so it "
    "claims no accuracy for x. The problem may be redundant or ill-conditioned"
)
_REDUNDANT = (
    "f is at its minimum, but some direction leaves it unchanged. The problem is redundant, so "
    "this x is one of many"
)
_POOR = 1e-5  # a relative error that deserves that advice


class Minima(NamedTuple):
    """Where the solve from each of the `starts` ended, lowest first.

    Attributes:
        x: The points, like `x0` with a leading axis.
        fun: The values there. For a fit, the costs.
        status: Why each solve ended.
        success: Whether it succeeded.
    """

    x: Any
    fun: Array
    status: Array
    success: Array


class Result(NamedTuple):
    """What `minimize` returns. In a batch, every array has a leading axis.

    Attributes:
        x: The solution, or the best point found, with the structure of `x0`.
        fun: The value at `x`.
        jac: The gradient at `x`: what `jax.grad` gives, or on a manifold the Riemannian one.
        aux: The objective's auxiliary output at `x`, or None.
        success: Whether the stopping rule that was asked for holds.
        status: Why the solve ended, as the number of a `Status`.
        nit: The steps taken.
        nfev: The points at which the objective was evaluated.
        nhev: The Hessians computed.
        nhvp: The Hessian-vector products computed.
        grad_norm: The projected gradient's largest absolute entry, or on a manifold its norm.
        accuracy: The default rule's estimate of the relative error in `x`, or NaN if it has none.
            It is infinite if some direction is redundant.
        hess_inv: A dense quasi-Newton method's inverse Hessian of the raveled `x`, or None.
        history: A `History` if one was asked for, or None.
        packed_state: The storage behind `state`.
        runaway: Booleans like `x`. With `PLATEAU` or `UNBOUNDED`, the entries that run away.
        active_mask: Integers like `x`: −1 on the lower bound, 1 on the upper, and otherwise 0.
        verified: Whether the default rule's check ran to its end and found a minimum.
        minima: With `starts`, the `Minima`.
        multipliers: With `constraints`, and in their structure, the derivative of the minimum by
            each limit: positive at a lower limit, and negative at an upper one.
        violation: With `constraints`, the most by which one of them is missed.
        violated: Booleans like `multipliers`. After a failure, the constraints that are missed,
            or at whose kinks the solve is stuck.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    nhvp: Array
    grad_norm: Array
    accuracy: Array
    hess_inv: Array | None
    history: Any
    packed_state: Any
    runaway: Any = None
    active_mask: Any = None
    verified: Any = None
    minima: Any = None
    multipliers: Any = None
    violation: Any = None
    violated: Any = None

    @property
    def state(self) -> Any:
        """The solver's whole state as a tree of arrays, to save and to pass as `resume=`."""
        return None if self.packed_state is None else self.packed_state.unpack()

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, the problems counted by status."""
        if not is_concrete(self.status):
            raise TypeError(
                "`message` needs values. Read it outside jit and vmap, or use `status`."
            )
        statuses = np.asarray(self.status)
        if statuses.ndim == 0:
            return self._explain(())
        lines = [f"{np.sum(np.asarray(self.success))} of {statuses.size} problems succeeded."]
        for status, number in collections.Counter(statuses.ravel().tolist()).most_common():
            index = tuple(np.argwhere(statuses == status)[0].tolist())
            first = ", ".join(map(str, index))
            lines.append(
                f"{Status(status).name}: {number}. Problem {first}: {self._explain(index)}"
            )
        return "\n".join(lines)

    def _explain(self, index: tuple[int, ...]) -> str:
        status, fun, grad, error, nit, nfev = (
            np.asarray(field)[index]
            for field in (self.status, self.fun, self.grad_norm, self.accuracy, self.nit, self.nfev)
        )
        dtypes = [leaf.dtype for leaf in (*jax.tree.leaves(self.x), self.fun)]
        coarsest = min((jax.numpy.finfo(dtype) for dtype in dtypes), key=lambda info: info.nmant)
        settled = f"x has settled, to about {error:.0e} relative, in {coarsest.dtype}"
        running = entry_names(jax.tree.map(lambda leaf: np.asarray(leaf)[index], self.runaway))
        flags = jax.tree.map(lambda leaf: np.asarray(leaf)[index], self.violated)
        violated, template = entry_names(flags, "constraints"), _MESSAGES[Status(int(status))]
        if violated and status == Status.PRECISION_EXHAUSTED:
            template = _STUCK_AT_A_CONSTRAINT
        message = template.format(
            steps=f"{nit} step{'s' * int(nit != 1)} and {nfev} evaluation{'s' * int(nfev != 1)}",
            fun=f"{float(fun):.6g}",
            grad=f"{grad:.2g}",
            dtype=coarsest.dtype,
            accuracy=settled if np.isfinite(error) else _REDUNDANT if error > 0 else _UNMEASURED,
            undetermined=running and " The data do not determine them.",
            violated=violated,
            violation=violated and f"{float(np.asarray(self.violation)[index]):.2g}",
            runaway=running and f" with {running} running away",
        )
        limited = status in (Status.PRECISION_EXHAUSTED, Status.SEARCH_FAILED, Status.PLATEAU)
        poor = limited or (status == Status.CONVERGED and _POOR < error < np.inf)
        return message + _FLOAT64 if poor and coarsest.bits < 64 else message

    def __repr__(self) -> str:
        if not is_concrete(self.status):
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.status!r}, ...)"
        statuses = np.asarray(self.status)
        if statuses.ndim > 0:
            counts = collections.Counter(statuses.ravel().tolist()).most_common()
            lines = [f"{Status(status).name}: {number}" for status, number in counts]
            head = (
                f"Result of {statuses.size} problems, {np.sum(np.asarray(self.success))} successful"
            )
            return "\n  ".join([head, *lines])
        leaves = jax.tree.leaves(self.x)
        with np.printoptions(threshold=8, edgeitems=2, precision=6):
            x = " ".join(str(jax.tree.map(_Plain, self.x)).split())
        if len(x) > 160:
            x = f"{sum(leaf.size for leaf in leaves)} numbers in {len(leaves)} arrays"
        head = f"Result: {Status(int(statuses)).name}, success={bool(self.success)}"
        return "\n  ".join([head, f"x = {x}", f"fun = {float(self.fun):.9g}", self.message])


class _Plain:
    def __init__(self, array: Any) -> None:
        self.text = str(np.asarray(array))

    def __repr__(self) -> str:
        return self.text
