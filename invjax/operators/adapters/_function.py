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
from invjax._core.linear_map import linear_map
from invjax._core.traced import Traced, in_both_modes, trace
from invjax.operators._base import Operator
from invjax.operators._mismatch import mismatch

_TOLERANCE = 1e-3  # loose enough for a function that works in float32 inside


class Function(Operator):
    """A function, and perhaps its adjoint, each a pytree with the arrays that it uses as leaves."""

    function: Callable[[Array], Array]
    adjoint: Callable[[Array], Array] | None
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    # The only dtype that the functions take, if they were traced for one.
    traced_dtype: np.dtype | None = eqx.field(static=True, default=None)

    @property
    def dtype(self) -> None:
        return None

    def astype(self, dtype: DTypeLike) -> Self:
        return self  # the trace fixes the dtypes of its leaves

    def apply(self, x: Array) -> Array:
        return self._call(self.function, self.adjoint, x)

    def apply_transpose(self, y: Array) -> Array:
        if self.adjoint is None:
            return super().apply_transpose(y)
        return self._call(self.adjoint, self.function, y)

    def _call(self, function: Callable, adjoint: Callable | None, x: Array) -> Array:
        taken = x if self.traced_dtype is None else x.astype(self.traced_dtype)
        result = function(taken) if adjoint is None else linear_map(function, adjoint, taken)
        return result.astype(x.dtype)


def from_function(
    function: Callable[[Array], Array],
    in_shape: int | Shape,
    *,
    dtype: DTypeLike | None = None,
    adjoint: Callable[[Array], Array] | None = None,
) -> Operator:
    """The operator of a linear, pure JAX function of one array.

    Args:
        function: from an array of `in_shape` to one array. Arrays that it closes over become leaves
            of the operator, so derivatives reach them.
        in_shape: the shape of its input.
        dtype: the precision in which it is evaluated, by default JAX's default float. The result
            is given in the precision of the input.
        adjoint: the function of the adjoint map. By default it is derived. If it is given, neither
            function has to be differentiable, so each may call other code by `jax.pure_callback`.
            Give that a `vmap_method`, because the solvers apply operators to batches.

    Returns:
        An `Operator` without entries.

    Raises:
        ValueError: if `adjoint` gives the wrong shape or, outside `jit`, a function is not linear.
        TypeError: if the adjoint cannot be derived, as for a function with a `jax.custom_vjp`.

    Warns:
        UserWarning: outside `jit`, if `adjoint` is not the adjoint of `function`.

    Example:
        ```python
        import jax.numpy as jnp
        import invjax as ij

        A = ij.operators.from_function(jnp.cumsum, 3, adjoint=lambda y: jnp.cumsum(y[::-1])[::-1])
        assert (A.T @ jnp.ones(3)).tolist() == [3, 2, 1]
        ```
    """
    dtype = checks.working_dtype(None if dtype is None else np.zeros((), dtype))
    x = jax.ShapeDtypeStruct(checks.as_shape(in_shape, "in_shape"), dtype)
    forward, y = _traced(function, x, "function")
    backward = None
    if adjoint is not None:
        backward, image = _traced(adjoint, y, "adjoint")
        checks.check_shape(image, x.shape, "The output of adjoint", "in_shape")
    operator = Function(forward, backward, x.shape, y.shape, dtype)
    if not checks.is_traced(operator):
        remedy = "Code with its own adjoint can be a SciPy LinearOperator, or pass it as adjoint=."
        with in_both_modes(remedy):
            _check(operator)
    return operator


def _traced(function: Any, like: Any, name: str) -> tuple[Traced, jax.ShapeDtypeStruct]:
    """The function for inputs such as `like`, and what it returns."""
    if not callable(function):
        raise TypeError(f"{name} must be callable, not {type(function).__name__}.")

    def checked(function: Callable, x: Array) -> Array:
        output = function(x)
        if not eqx.is_array(output):
            raise TypeError(f"{name} must return one array, not {type(output).__name__}.")
        checks.check_real(output.dtype, f"The output of {name}")
        return output.astype(x.dtype)

    traced = trace(checked, function, like)
    return traced, jax.eval_shape(traced, like)


@jit
def _value_and_linear_part(operator: Function, x: Any) -> tuple[Array, Array]:
    """Two arrays that are equal if the function is linear."""
    if operator.adjoint is None:
        return operator.apply(x), jax.jvp(operator.apply, (jnp.zeros_like(x),), (x,))[1]
    other = jnp.flip(x) + 1
    return operator.apply(x), operator.apply(other) - operator.apply(other - x)


def _check(operator: Function) -> None:
    """Refuse a function that is not linear, and warn of a wrong adjoint."""
    x = np.random.default_rng(0).standard_normal(operator.in_shape).astype(operator.traced_dtype)
    value, linear = map(checks.known_value, _value_and_linear_part(operator, x))
    if value is None or linear is None:
        return
    if not np.isfinite(value).all():
        raise ValueError("function must be linear, but gave NaN or infinity for a finite input.")
    if not np.abs(value - linear).max() <= _TOLERANCE * np.abs(value).max():
        raise ValueError(
            "function must be linear, but a trial on a random input shows that it is not. Move any "
            "constant term to the data, or use Estimator for a nonlinear model."
        )
    if operator.adjoint is not None and not (gap := mismatch(operator)) <= _TOLERANCE:
        checks.warn(
            f"adjoint is not the adjoint of function: <A x, y> and <x, A.T y> differ by {gap:.2g} "
            "of their size, so solvers will not reach the least-squares solution. Mend it, or "
            "leave it out to have it derived."
        )
