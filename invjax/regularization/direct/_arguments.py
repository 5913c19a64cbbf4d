"""Checking the filter and the order. Traced values give a flag where known ones raise."""

import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks, safe
from invjax._core.checks import Shape
from invjax._core.precision import full_precision
from invjax.operators import (
    Diagonal,
    NoEntriesError,
    Operator,
    matrix_of,
)
from invjax.regularization._filters import Filter, IteratedTikhonov, Stochastic, Tikhonov
from invjax.regularization.engines.common._pattern import gram_work
from invjax.regularization.objective import Objective
from invjax.rules import StrengthRule

Flag = Bool[ArrayLike, ""]


def method(
    value: Any, order: Any, rule: StrengthRule | None, general: bool, count: int, dtype: DTypeLike
) -> tuple[Filter | None, Flag]:
    """The filter, or None if the rule is to choose the order; and whether the order is allowed."""
    if value is not None and not isinstance(value, Filter):
        raise TypeError(f"method must be a filter such as Tikhonov(), not {value!r}.")
    if value is None and order is None:
        chosen = rule is not None and "log_det" in rule.needs and not general
        return None if chosen else Tikhonov(), True
    if isinstance(value, Stochastic) and order is not None:
        raise ValueError("Give order or method=Stochastic(order=...), not both.")
    if count > 1 and not (value is None or value._has_likelihood):
        raise ValueError(f"{type(value).__name__} takes one penalty. Use operators.stack.")
    if isinstance(value, IteratedTikhonov) and value._stops and rule is not None:
        raise ValueError("The stopping rule of IteratedTikhonov needs a number as strength.")
    ordered = value if order is None else Stochastic(order=order)
    if not isinstance(ordered, Stochastic):
        return checks.cast_floats(value, dtype), True
    with jax.ensure_compile_time_eval():
        zero = ordered.order == 0
    if value is not ordered and value is not None:
        if checks.is_false(zero):
            raise ValueError(f"order does not apply to {type(value).__name__}. Leave out method.")
        return checks.cast_floats(value, dtype), zero
    if general and checks.is_false(zero):
        raise ValueError("An order above 0 takes the place of a penalty or a prior_covariance.")
    if general or (not checks.is_traced(ordered) and zero):
        return Tikhonov(), zero
    return checks.cast_floats(ordered, dtype), True


class _Factor(Operator):
    """A square matrix on arrays of one shape."""

    matrix: Float[Array, "n n"]
    in_shape: Shape = eqx.field(static=True)

    @property
    def out_shape(self) -> Shape:
        return self.in_shape

    def to_dense(self) -> Float[Array, "n n"]:
        return self.matrix

    @full_precision()
    def apply(self, x: Array) -> Array:
        return (self.matrix @ x.ravel()).reshape(self.in_shape)


def lift(objective: Objective, A: Operator, method: Filter | None) -> Operator | None:
    """The S of x = S w for a prior covariance, or for scaled columns of the whitened A."""
    if not getattr(method, "scale_columns", False):
        return None if objective.prior_root is None else _Factor(objective.prior_root, A.in_shape)
    if objective.penalty_operators or objective.prior_root is not None:
        raise ValueError("Give only one of penalty, prior_covariance and scale_columns=True.")
    lengths = _column_lengths(A, objective.y.dtype)
    return Diagonal(1 / jnp.where(lengths > 0, lengths, 1).reshape(A.in_shape))


def _column_lengths(A: Operator, dtype: DTypeLike) -> Float[Array, " n"]:
    """The norm of each column, from the entries alone if A is large and sparse."""
    n = A.in_size
    if n > 64 and gram_work(A) < A.out_size * (n / 8) ** 2:
        # Left to a caller's jit, XLA would fold these sums into constants, very slowly.
        with contextlib.suppress(NoEntriesError), jax.ensure_compile_time_eval():
            _, columns, values = A.to_sparse().entries()
            return _norms_by_column(jnp.asarray(columns, jnp.int32), values.astype(dtype), n)
    return jax.vmap(safe.norm, in_axes=1)(matrix_of(A, dtype))


@eqx.filter_jit
def _norms_by_column(columns: Array, values: Array, n: int) -> Array:
    """Each column is first divided by its largest entry, so that no square overflows."""
    largest = jax.ops.segment_max(jax.lax.stop_gradient(jnp.abs(values)), columns, n)
    largest = jnp.where(largest > 0, largest, 1)
    return largest * safe.sqrt(jax.ops.segment_sum((values / largest[columns]) ** 2, columns, n))
