"""A user's scalar function as an objective."""

from collections.abc import Callable, Collection
from typing import Any

from jax import Array

from jaxls._core.options import Options
from jaxls._core.parts import part, require_choice
from jaxls._inputs import outputs
from jaxls._inputs.arguments import Arguments, caller, require_function, trace_with
from jaxls._linalg import linalg
from jaxls._linalg import vectors as vec
from jaxls._linalg.vectors import Operator, Vector
from jaxls._problem import autodiff
from jaxls._problem.objective import Differentiated, Way, with_rules_applied
from jaxls._tracing.trace import Closure


@part
class Function(Differentiated):
    """Closures of (x, args). `fun` gives (value, aux), and the gradient too if it is given."""

    fun: Closure
    gradient: str  # "given", or the mode of autodiff to try first
    given_hessian: Closure | None
    given_product: Closure | None
    args: Any
    applied: Any = None

    @property
    def shapes(self) -> tuple[Any, Any]:
        return self.fun.shapes[:2]

    def value(self, x: Vector) -> Array:
        return self.fun(x, self.args)[0]

    def _as_given(self, x: Vector) -> tuple[Array, Vector, Any]:
        value, aux, grad = self.fun(x, self.args)
        return value, grad, aux

    def _by_matrix(self, x: Vector) -> Operator:
        matrix = linalg.symmetrize(self.given_hessian(x, self.args))  # type: ignore[misc]
        return lambda v: vec.unravel(vec.matmul(matrix, vec.ravel(v)), x)

    def ways(self, name: str) -> list[Way]:
        matrix, product = self.given_hessian, self.given_product
        if name == "evaluate":
            if self.gradient == "given":
                return [self._as_given]
            return autodiff.gradients(lambda x: self.fun(x, self.args), self.gradient)
        if name == "hessian":
            if matrix is not None:
                return [lambda x: linalg.symmetrize(matrix(x, self.args))]
            return autodiff.hessians(self.product)
        if product is not None:
            return [lambda x: lambda v: product(x, v, self.args)]
        if matrix is not None:
            return [self._by_matrix]
        return autodiff.products(lambda x: self.evaluate(x)[1])


def trace_function(
    fun: Callable[..., Any],
    treedef: Any,
    x: Any,
    args: tuple[Any, ...],
    options: Options,
    needs: Collection[str] = (),
    space: Any = None,
) -> Function:
    """`needs` names the derivatives that will be used, beyond the gradient."""
    if not callable(fun):
        raise TypeError(f"The objective is a {type(fun).__name__}. Pass a function fun(x, *args).")
    require_choice("autodiff", options.autodiff, ("reverse", "forward"))
    jac, hess, hessp = options.jac, options.hess, options.hessp
    for name, given in (("jac", jac is not True and jac), ("hess", hess), ("hessp", hessp)):
        if given:
            require_function(name, given)

    def build(arguments: Arguments, trace: Any) -> Function:
        call, args = caller(treedef, arguments), arguments.operands

        def value(x: Vector, args: Any) -> tuple[Any, ...]:
            output = call(fun, args, x)
            if not jac:
                return outputs.value_and_aux(output, options.has_aux)
            if jac is not True:
                output = output, call(jac, args, x)
            if not (isinstance(output, tuple | list) and len(output) == 2):
                raise TypeError("With jac=True, the objective must return (value, gradient).")
            grad = vec.conj(outputs.like_x("jac", output[1], x))
            return *outputs.value_and_aux(output[0], options.has_aux), grad

        def hessian(x: Vector, args: Any) -> Array:
            return outputs.as_matrix(call(hess, args, x), x)

        def product(x: Vector, v: Vector, args: Any) -> Vector:
            return vec.conj(outputs.like_x("hessp", call(hessp, args, x, v), x))

        return Function(
            fun=trace(value, x, args),
            gradient="given" if jac else options.autodiff,
            given_hessian=trace(hessian, x, args) if hess else None,
            given_product=trace(product, x, x, args) if hessp else None,
            args=args,
        )

    names = ["evaluate", *(name for name in ("product", "hessian") if name in needs)]
    return trace_with(args, lambda arguments: with_rules_applied(build, arguments, x, names))
