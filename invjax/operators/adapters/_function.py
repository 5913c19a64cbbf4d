"""An operator from a linear JAX function."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.compiling import jit
from invjax._core.traced import Traced, in_both_modes, trace
from invjax.operators._base import Operator


class Function(Operator):
    """A traced function. The arrays that it closed over are leaves, not constants."""

    function: Traced
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    traced_dtype: np.dtype = eqx.field(static=True)

    @property
    def dtype(self) -> None:
        return None

    def astype(self, dtype: DTypeLike) -> Self:
        return self  # the trace fixes the dtypes of its leaves

    def _absolute(self) -> Self:
        return self

    def _apply(self, x: Array) -> Array:
        return self.function(x.astype(self.traced_dtype)).astype(x.dtype)


def from_function(
    function: Callable[[Array], Array], in_shape: int | Shape, *, dtype: DTypeLike | None = None
) -> Operator:
    """The operator of a linear, pure JAX function of one array. Its adjoint is derived.

    Arrays that `function` closes over become leaves of the operator, so derivatives reach them.
    The function is evaluated in `dtype`, by default JAX's default float, and the result is given
    in the precision of the input. Outside `jit`, a function that is not linear is refused.
    """
    if not callable(function):
        raise TypeError(f"function must be callable, not {type(function).__name__}.")
    dtype = checks.working_dtype(None if dtype is None else np.zeros((), dtype))
    example = jax.ShapeDtypeStruct(checks.as_shape(in_shape, "in_shape"), dtype)
    traced = trace(lambda f, x: _one_real_array(f(x)), function, example)
    operator = Function(traced, example.shape, jax.eval_shape(traced, example).shape, dtype)
    if not checks.is_traced(operator):
        with in_both_modes("Code with its own adjoint can be a SciPy LinearOperator instead."):
            _check_linear(operator)
    return operator


def _one_real_array(output: Any) -> Array:
    if not eqx.is_array(output):
        raise TypeError(f"function must return one array, not {type(output).__name__}.")
    checks.check_real(output.dtype, "The output of function")
    return output


@jit
def _value_and_linear_part(operator: Function, x: Any) -> tuple[Array, Array]:
    return operator._apply(x), jax.jvp(operator._apply, (jnp.zeros_like(x),), (x,))[1]


def _check_linear(operator: Function) -> None:
    x = np.random.default_rng(0).standard_normal(operator.in_shape).astype(operator.traced_dtype)
    value, linear = map(checks.known_value, _value_and_linear_part(operator, x))
    if value is None or linear is None:
        return
    if not np.isfinite(value).all():
        raise ValueError("function must be linear, but gave NaN or infinity for a finite input.")
    # Loose enough for a function that works in float32 inside.
    if not np.abs(value - linear).max() <= 1e-3 * np.abs(value).max():
        raise ValueError(
            "function must be linear, but differs from its own derivative at 0. Move any constant "
            "term to the data, or use Estimator for a nonlinear model."
        )
