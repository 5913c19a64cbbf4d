"""Functions of an operator's entries, for the weights and preconditioners of iterations."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax.operators._base import NoEntriesError, Operator, Sparse
from invjax.operators._dense import Dense
from invjax.operators._kernels.squares import squares
from invjax.operators.structured._convolution import without_faint_columns


def by_rows(A: Operator, user: str) -> Sparse:
    """`A.to_sparse()`, with an error that names the method that needs it."""
    try:
        return A if isinstance(A, Sparse) else A.to_sparse()
    except NoEntriesError as error:
        raise NoEntriesError(f"{user} needs the entries of A. {error}") from None


def with_entries(A: Operator, user: str) -> Dense | Sparse:
    """A in a form that holds its entries."""
    return A if isinstance(A, Dense) else by_rows(A, user)


def entrywise(A: Dense | Sparse, function: Callable[[Array], Array]) -> Operator:
    """The operator with entries `function(a_ij)`. The function must keep 0 at 0."""
    if isinstance(A, Dense):
        return Dense(function(A.matrix))
    return Sparse(A.matrix.with_values(function(A.matrix.values)), A.in_shape, A.out_shape)


def row_sums(A: Operator, like: Array) -> Float[Array, "..."]:
    """The sum of each row, in the dtype of `like`. For columns, pass `A.T`."""
    return without_faint_columns(A).apply(jnp.ones(A.in_shape, like.dtype))


def row_squares(A: Dense | Sparse, like: Array) -> Float[Array, "..."]:
    """The sum of the squares of each row, in the dtype of `like`."""
    if isinstance(A, Dense):
        return row_sums(entrywise(A, jnp.square), like)
    return squares(A.matrix.with_values(A.matrix.values.astype(like.dtype))).reshape(A.out_shape)
