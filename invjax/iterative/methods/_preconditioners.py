"""Preconditioners for CGLS: approximate inverses of `A'A + damping^2 I`."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from invjax._core import checks, safe
from invjax.operators import (
    Operator,
    as_operator,
    by_rows,
    entrywise,
    from_function,
    identity,
    real_form,
    row_squares,
    row_sums,
    sweep,
    with_entries,
)


class Preconditioner(eqx.Module):
    """The user's own operator."""

    operator: Any

    squares_entries: ClassVar[bool] = False

    def ready(self, damping: Float[Array, ""]) -> "Preconditioner":
        """Do the work that all applications share."""
        return self

    def __call__(self, gradient: Array) -> Array:
        flat = gradient.reshape(self.operator.in_shape)
        return self.operator.apply(flat).reshape(gradient.shape)


class Jacobi(Preconditioner):
    """The inverse of the diagonal. `operator` holds the entries of A."""

    inverse_diagonal: Any = None

    squares_entries = True

    def ready(self, damping: Float[Array, ""]) -> Preconditioner:
        diagonal = self._column_squares(damping) + damping**2
        return type(self)(self.operator, safe.divide(1, diagonal))

    def _column_squares(self, like: Array) -> Array:
        return row_sums(entrywise(self.operator, jnp.square).T, like)

    def __call__(self, gradient: Array) -> Array:
        return self.inverse_diagonal * gradient


class GaussSeidel(Jacobi):
    """The inverse of `L D^-1 L'`, with L the lower triangle of A'A and D its diagonal.

    `operator` holds the columns of A as rows. Solving with L is a sweep over them that carries
    A u for the part u that is known so far, so A'A is never formed.
    """

    def _column_squares(self, like: Array) -> Array:
        return row_squares(self.operator, like)

    def __call__(self, gradient: Array) -> Array:
        matrix, gain = self.operator.matrix, self.inverse_diagonal.ravel()
        order, zero = jnp.arange(gain.size), jnp.zeros(matrix.columns, gain.dtype)
        u = gain * gradient.ravel()
        for columns in (order, order[::-1]):
            u -= gain * sweep(matrix, zero, gain, u, order=columns)[1]
        return u.reshape(gradient.shape)


def checked(choice: Any) -> Any:
    """The user's choice as None, a name, an operator or a function."""
    if isinstance(choice, str):
        checks.check_choice(choice, ("jacobi", "gauss-seidel"), "preconditioner, if a name,")
        return choice
    if choice is None or (callable(choice) and not hasattr(choice, "matvec")):
        return choice
    return as_operator(choice, name="preconditioner")


def gather(choice: Any, A: Operator, dtype: DTypeLike) -> Preconditioner:
    """What the choice needs of A, in a form that can be compiled."""
    if choice is None:
        return Preconditioner(identity(A.in_shape))
    if choice == "jacobi":
        return Jacobi(with_entries(A, "The Jacobi preconditioner").astype(dtype))
    if choice == "gauss-seidel":
        return GaussSeidel(by_rows(A.T, "The Gauss-Seidel preconditioner").astype(dtype))
    operator = _fitting(choice, A, dtype)
    checks.check_real(checks.number_dtype(operator), "preconditioner")
    return Preconditioner(operator.astype(dtype))


def on_both_parts(choice: Any, A: Operator, dtype: DTypeLike) -> Any:
    """The choice for a complex x, as one for its real and imaginary parts."""
    if choice is None or isinstance(choice, str):
        return choice
    return real_form(_fitting(choice, A, checks.complex_dtype(dtype)), real_input=False)


def _fitting(choice: Any, A: Operator, dtype: DTypeLike) -> Operator:
    """The user's own operator or function, as an operator on the unknowns."""
    operator = (
        choice if isinstance(choice, Operator) else from_function(choice, A.in_shape, dtype=dtype)
    )
    if not operator.in_size == operator.out_size == A.in_size:
        raise ValueError(
            f"preconditioner must map the {A.in_size} unknowns to themselves, but is {operator}."
        )
    return operator
