"""The user's function and derivatives, checked and traced once."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxls._core import linalg
from jaxls._core import vectors as vec
from jaxls._core.parts import Number, Skeleton, hashable, is_array, part, require_choice, split
from jaxls._core.tracing import Closure, is_top_level, trace
from jaxls._core.vectors import Operator, Vector
from jaxls._problem.inputs import Batched, example

_CONCRETIZATION = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.TracerArrayConversionError,
    TypeError,
    IndexError,
    ValueError,
)


class Derivatives(NamedTuple):
    """How the user asked for the objective to be called and differentiated."""

    has_aux: bool = False
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    autodiff: str = "reverse"


@part
class Objective:
    """Traced functions of (x, args). Gradients are conjugated, so that they point uphill."""

    first_order: Closure
    dense_hessian: Closure | None
    hessian_product: Closure | None
    args: Any

    @property
    def shapes(self) -> tuple[Any, Any, Any]:
        return self.first_order.program.out_shapes

    def __call__(self, x: Vector) -> tuple[Array, Vector, Any]:
        return self.first_order(x, self.args)

    def linearize(self, x: Vector) -> Operator:
        if (product := self.hessian_product) is not None:
            return lambda v: product(x, v, self.args)
        if self.dense_hessian is not None:
            matrix = self.hessian(x)
            return lambda v: vec.unravel(vec.matmul(matrix, vec.ravel(v)), x)
        return jax.linearize(lambda x: self(x)[1], x)[1]

    def has_second_derivative(self, x: Vector) -> bool:
        try:
            jax.eval_shape(lambda x: self.linearize(x)(x), x)
        except Exception:  # a callback, a foreign call and a user's rule each raise their own
            return False
        return True

    def hessian(self, x: Vector) -> Array:
        if self.dense_hessian is not None:
            return linalg.symmetrize(self.dense_hessian(x, self.args))
        return linalg.symmetrize(vec.as_matrix(self.linearize(x), x))


def _checked_output(output: Any, has_aux: bool) -> tuple[Array, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, the objective must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if not is_array(value) and not isinstance(value, int | float):
        raise TypeError(
            f"The objective returned a {type(value).__name__}, not a real scalar. If it returns "
            "(value, aux), pass has_aux=True."
        )
    value = jnp.asarray(value)
    if value.shape != ():
        raise ValueError(
            f"The objective returned shape {value.shape}, not a scalar. Reduce it, for example "
            "with jnp.sum."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"The objective returned dtype {value.dtype}. Return a real floating-point value, for "
            "example with jnp.real or .astype(float)."
        )
    return value, aux


def _like_x(name: str, tree: Any, x: Vector) -> Vector:
    leaves = (
        [jnp.asarray(tree)]
        if len(x) == 1 and isinstance(tree, list) and len(tree) > 1
        else jax.tree.leaves(tree)
    )
    got, wanted = [jnp.shape(leaf) for leaf in leaves], [leaf.shape for leaf in x]
    if got != wanted:
        raise ValueError(f"`{name}` returned shapes {got}. Return those of x0: {wanted}.")
    return vec.each(lambda leaf, like: jnp.asarray(leaf).astype(like.dtype), tuple(leaves), x)


def _as_matrix(blocks: Any, x: Vector) -> Array:
    """One matrix from an n × n array, or from the nested blocks that `jax.hessian` returns."""
    n, leaves = vec.dimension(x), jax.tree.leaves(blocks)
    if len(leaves) == 1 and jnp.size(leaves[0]) == n * n:
        return jnp.reshape(leaves[0], (n, n)).astype(vec.scalar_dtype(x))
    if len(leaves) != len(x) ** 2 or sum(jnp.size(leaf) for leaf in leaves) != n * n:
        raise ValueError(
            f"`hess` returned shapes {[jnp.shape(leaf) for leaf in leaves]}. Return one {n} × {n} "
            "matrix, or blocks as jax.hessian does."
        )
    remaining, dtype = iter(leaves), vec.scalar_dtype(x)
    return jnp.block(
        [[next(remaining).reshape(a.size, b.size).astype(dtype) for b in x] for a in x]
    )


def _trace_all(
    fun: Callable[..., Any], how: Derivatives, treedef: Any, x: Any, skeleton: Skeleton, args: Any
) -> tuple[Closure, Closure | None, Closure | None]:
    def call(function: Callable[..., Any], operands: Any, *vs: Vector) -> Any:
        return function(*map(treedef.unflatten, vs), *skeleton.fill(operands))

    def value_and_aux(x: Vector, operands: Any) -> tuple[Array, Any]:
        return _checked_output(call(fun, operands, x), how.has_aux)

    def first_order(x: Vector, operands: Any) -> tuple[Array, Vector, Any]:
        if how.jac is True:
            output = call(fun, operands, x)
            if not (isinstance(output, tuple | list) and len(output) == 2):
                raise TypeError("With jac=True, the objective must return (value, gradient).")
            (value, aux), grad = _checked_output(output[0], how.has_aux), output[1]
        elif how.jac:
            (value, aux), grad = value_and_aux(x, operands), call(how.jac, operands, x)
        elif how.autodiff == "forward":

            def raveled(flat: Array) -> tuple[Array, Any]:
                value, aux = value_and_aux(vec.unravel(flat, x), operands)
                return value, (value, aux)

            flat_grad, (value, aux) = jax.jacfwd(raveled, has_aux=True)(vec.ravel(x))
            grad = vec.conj(vec.unravel(flat_grad.astype(vec.scalar_dtype(x)), x))
        else:
            (value, aux), grad = jax.value_and_grad(value_and_aux, has_aux=True)(x, operands)
        return value, vec.conj(_like_x("jac", grad, x)), aux

    def hessian(x: Vector, operands: Any) -> Array:
        return _as_matrix(call(how.hess, operands, x), x)

    def product(x: Vector, v: Vector, operands: Any) -> Vector:
        return vec.conj(_like_x("hessp", call(how.hessp, operands, x, v), x))

    try:
        traced = trace(first_order, x, args)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" in str(error):
            error.add_note('Pass autodiff="forward" to differentiate this objective.')
        raise
    return (
        traced,
        trace(hessian, x, args) if how.hess else None,
        trace(product, x, x, args) if how.hessp else None,
    )


# Plain calls reuse a trace as `jax.jit` does. Under a transformation, captured values may be
# tracers or have changed, so those calls always trace.
_TRACES: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()
_MAX_TRACES = 64  # for one function


def _traces_of(fun: Any) -> dict[Any, Any]:
    with contextlib.suppress(TypeError):
        if is_top_level():
            return _TRACES.setdefault(fun, {})
    return {}


def _signature(leaves: Any) -> tuple[Any, ...]:
    return tuple(
        (leaf.shape, leaf.dtype) if isinstance(leaf, Batched) else jax.typeof(leaf)
        for leaf in leaves
    )


def _as_operand(leaf: Any) -> Any:
    return Number(leaf) if isinstance(leaf, int | float | complex) and not is_array(leaf) else leaf


def build_objective(
    fun: Callable[..., Any],
    treedef: Any,
    x: Any,
    args: tuple[Any, ...],
    how: Derivatives = Derivatives(),  # noqa: B008
    reuse: bool = True,
) -> Objective:
    if not callable(fun):
        raise TypeError(f"The objective is a {type(fun).__name__}. Pass a function fun(x, *args).")
    require_choice("autodiff", how.autodiff, ("reverse", "forward"))
    for name, given in (
        ("jac", how.jac is not True and how.jac),
        ("hess", how.hess),
        ("hessp", how.hessp),
    ):
        if given and not callable(given):
            raise TypeError(f"Got {name}={given!r}. Pass a function, or leave it to autodiff.")
    known = _traces_of(fun) if reuse else {}
    context = (
        treedef,
        _signature(x),
        tuple(map(hashable, how)),
        jax.dtypes.canonicalize_dtype(np.float64),
        jax.sharding.get_abstract_mesh(),
    )

    def attempt(numbers: tuple[type, ...]) -> Objective:
        skeleton, operands = split(
            args, lambda a: is_array(a) or isinstance(a, (Batched, *numbers))
        )
        key = context, skeleton, _signature(operands)
        if key not in known:
            if len(known) >= _MAX_TRACES:
                known.clear()
            known[key] = _trace_all(fun, how, treedef, example(x), skeleton, example(operands))
        first_order, hessian, product = known[key]
        return Objective(first_order, hessian, product, tuple(map(_as_operand, operands)))

    # Python numbers are operands, so that new values do not recompile. Only if the objective
    # uses them as sizes or in Python control flow do they become constants.
    choices: tuple[tuple[type, ...], ...] = ((int, float, complex), (float, complex), ())
    kinds = {type(leaf) for leaf in jax.tree.leaves(args)}
    for level in range(known.get((context, "level"), 0), len(choices)):
        try:
            objective = attempt(choices[level])
        except _CONCRETIZATION:
            if not any(issubclass(kind, choices[level]) for kind in kinds):
                raise
        else:
            known[context, "level"] = level
            break
    return objective
