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
from invjax._core.complex_parts import on_both_parts
from invjax._core.linear_map import linear_map
from invjax._core.traced import Traced, in_both_modes, trace
from invjax.operators._base import Operator
from invjax.operators._mismatch import TOLERANCE, mismatch

_NOT_COMPLEX_LINEAR = (
    "function must be linear over the complex numbers, so it cannot take a real part or a "
    "conjugate. If x is real, leave out dtype=complex and solve with real=True."
)


class Function(Operator):
    """A function, and perhaps its transpose, each a pytree whose leaves are the arrays it uses."""

    function: Callable[[Array], Array]
    transpose: Callable[[Array], Array] | None
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    # The only precision that the functions take, if they were traced for one.
    traced_dtype: np.dtype | None = eqx.field(static=True, default=None)
    takes_complex: bool = eqx.field(static=True, default=False)
    gives_complex: bool = eqx.field(static=True, default=False)

    @property
    def _complex(self) -> bool:
        return self.gives_complex

    @property
    def dtype(self) -> None:
        return None

    def astype(self, dtype: DTypeLike) -> Self:
        return self  # the trace fixes the dtypes of its leaves

    def apply(self, x: Array) -> Array:
        if jnp.iscomplexobj(x) and not self.takes_complex:
            return on_both_parts(self.apply, x)
        return self._call(self.function, self.transpose, x)

    def apply_transpose(self, y: Array) -> Array:
        # The transpose of a map from real to complex arrays gives only the real part of A.T y.
        # Differentiating `apply` calls it once for each part.
        if self.transpose is None or self.takes_complex != self.gives_complex:
            return super().apply_transpose(y)
        return self._call(self.transpose, self.function, y)

    def _call(self, function: Callable, transpose: Callable | None, x: Array) -> Array:
        dtype = x.dtype if self.traced_dtype is None else self.traced_dtype
        taken = x.astype(checks.complex_dtype(dtype) if self.takes_complex else dtype)
        result = function(taken) if transpose is None else linear_map(function, transpose, taken)
        return checks.cast_floats(result, x.dtype)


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
        dtype: the type of the arrays that it is given, by default JAX's default float. The result
            is given in the precision of the input. The operator is complex if the function returns
            complex arrays. With `dtype=complex` it is given a complex x whole, and otherwise once
            for each part.
        adjoint: the function `y -> A.H @ y`. By default it is derived. If it is given, neither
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
    dtype = checks.number_dtype(None if dtype is None else np.zeros((), dtype))
    x = jax.ShapeDtypeStruct(checks.as_shape(in_shape, "in_shape"), dtype)
    forward, y = _traced(function, x, "function")
    takes_complex, gives_complex = checks.is_complex(x), checks.is_complex(y)
    if takes_complex and not gives_complex:
        raise ValueError(_NOT_COMPLEX_LINEAR)
    backward = None
    if adjoint is not None:
        backward, image = _traced(adjoint, y, "adjoint", adjoint_to=dtype)
        checks.check_shape(image, x.shape, "The output of adjoint", "in_shape")
    precision = checks.working_dtype(x)
    operator = Function(
        forward, backward, x.shape, y.shape, precision, takes_complex, gives_complex
    )
    if not checks.is_traced(operator):
        remedy = "Code with its own adjoint can be a SciPy LinearOperator, or pass it as adjoint=."
        with in_both_modes(remedy):
            _check(operator)
    return operator


def _traced(
    function: Any, like: Any, name: str, adjoint_to: np.dtype | None = None
) -> tuple[Traced, jax.ShapeDtypeStruct]:
    """The function for inputs such as `like`, and what it returns.

    An adjoint, back to arrays of the type `adjoint_to`, becomes the transpose that JAX works with.
    """
    if not callable(function):
        raise TypeError(f"{name} must be callable, not {type(function).__name__}.")

    def checked(function: Callable, x: Array) -> Array:
        output = function(x if adjoint_to is None else jnp.conj(x))
        if not eqx.is_array(output):
            raise TypeError(f"{name} must return one array, not {type(output).__name__}.")
        check = checks.check_numbers
        if adjoint_to is not None and not jnp.iscomplexobj(x):
            check = checks.check_real
        check(output.dtype, f"The output of {name}")
        if adjoint_to is None:
            precision = checks.working_dtype(x)
            return output.astype(
                checks.complex_dtype(precision) if jnp.iscomplexobj(output) else precision
            )
        return (jnp.conj(output) if adjoint_to.kind == "c" else jnp.real(output)).astype(adjoint_to)

    traced = trace(checked, function, like)
    return traced, jax.eval_shape(traced, like)


@jit
def _value_and_linear_part(operator: Function, x: Any) -> tuple[Array, Array]:
    """Two arrays that are equal if the function is linear."""
    if operator.transpose is None:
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
    if not np.abs(value - linear).max() <= TOLERANCE * np.abs(value).max():
        raise ValueError(
            "function must be linear, but a trial on a random input shows that it is not. Move any "
            "constant term to the data, or use Estimator for a nonlinear model."
        )
    if operator.takes_complex:
        turned = np.asarray(_value_and_linear_part(operator, 1j * x)[0])
        if not np.abs(turned - 1j * value).max() <= TOLERANCE * np.abs(value).max():
            raise ValueError(_NOT_COMPLEX_LINEAR)
    if operator.transpose is not None and not (gap := mismatch(operator)) <= TOLERANCE:
        checks.warn(
            f"adjoint is not the adjoint of function: <A x, y> and <x, A.H y> differ by {gap:.2g} "
            "of their size, so solvers will not reach the least-squares solution. Mend it, or "
            "leave it out to have it derived."
        )
