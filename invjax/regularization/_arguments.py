"""Checking the arguments of `regularize`. Traced values give a flag where known ones raise."""

import contextlib
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks, lapack
from invjax._core.checks import Shape
from invjax._core.precision import full_precision
from invjax._numerics import safe
from invjax.noise import Autoregressive
from invjax.operators import (
    Diagonal,
    NoEntriesError,
    Operator,
    as_operator,
    is_complex,
    matrix_of,
    real_form,
)
from invjax.penalties import Penalty
from invjax.regularization._filters import Filter, IteratedTikhonov, Stochastic, Tikhonov
from invjax.regularization._system import Strengths
from invjax.regularization.engines.common._pattern import gram_work
from invjax.rules import GML, BaseRule, RobustGCV, StrengthRule

Flag = Bool[ArrayLike, ""]


def penalties(
    penalty: Any, shape: Shape, dtype: DTypeLike, complex_x: bool
) -> tuple[tuple[Operator | Penalty, ...], bool]:
    """Each penalty, as a real operator if it is quadratic; and whether they came as a list.

    `shape` is that of the real form of x.
    """
    if penalty is None:
        return (), False
    if isinstance(penalty, list | tuple) and not penalty:
        raise ValueError("penalty is an empty list. Leave it out to penalize x itself.")
    # A matrix may be written as a list of rows.
    listed = isinstance(penalty, list | tuple) and not (
        isinstance(penalty[0], list | tuple) and np.ndim(penalty[0]) == 1
    )
    named = {f"penalty[{i}]": J for i, J in enumerate(penalty)} if listed else {"penalty": penalty}
    checked = (_penalty(J, name, shape[complex_x:], dtype, complex_x) for name, J in named.items())
    return tuple(checked), listed


def _penalty(value: Any, name: str, shape: Shape, dtype: DTypeLike, complex_x: bool) -> Any:
    if isinstance(value, type) and issubclass(value, Penalty):
        raise TypeError(f"{name} is the class {value.__name__}. Call it: {value.__name__}().")
    if isinstance(value, Penalty) and value._operator(shape) is None:
        return checks.cast_floats(value, dtype)
    given = value._operator(shape) if isinstance(value, Penalty) else value
    J = as_operator(given, name=name).astype(dtype)
    flat = min(len(J.in_shape), len(shape)) == 1
    if J.in_shape != shape and not (flat and J.in_size == math.prod(shape)):
        raise ValueError(f"{name} takes shape {J.in_shape}, but A takes shape {shape}.")
    return real_form(J, not complex_x) if complex_x or is_complex(J) else J


def is_quadratic(penalty: Any) -> bool:
    """Whether the argument holds only matrices, operators and other quadratic penalties."""
    items = penalty if isinstance(penalty, list | tuple) else [penalty]
    return all(not isinstance(item, Penalty) or item._degree == 2 for item in items)


def background(value: Any, y: Array) -> Array | None:
    """What is added to the model, shaped like y."""
    if value is None:
        return None
    array = checks.as_real(value, "background", y.dtype)
    if array.ndim > 0:
        checks.check_shape(array, y.shape, "background", "that of y")
    checks.check_finite(array, "background")
    with jax.ensure_compile_time_eval():
        return jnp.broadcast_to(array, y.shape)


def strength(value: Any, method: Any, count: int, dtype: DTypeLike) -> StrengthRule | Strengths:
    """A rule, or a strength for each of `count` penalties."""
    if value is None:
        value = RobustGCV() if isinstance(method, Filter) and not method._has_likelihood else GML()
    if isinstance(value, type) and issubclass(value, BaseRule):
        raise TypeError(f"strength is the class {value.__name__}. Call it: {value.__name__}().")
    if isinstance(value, StrengthRule):
        value._probes()
        if count > 1 and not value._several:
            raise ValueError(
                f"{type(value).__name__} chooses one strength, and there are {count} penalties. "
                "Use GML or GCV, or join the penalties with operators.stack."
            )
        return checks.cast_floats(value, dtype)
    if isinstance(value, BaseRule):
        raise TypeError(f"{type(value).__name__} stops an iteration, and cannot choose a strength.")
    value = checks.as_real(value, "strength", dtype)
    checks.check_positive(value, "strength", or_zero=True)
    if value.ndim > 0:
        checks.check_shape(value, (count,), "strength", "one for each penalty; use vmap to sweep")
    return jnp.broadcast_to(value, (count,))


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


def noise(value: Any, A: Operator, covariance: Any) -> Autoregressive | None:
    """The model of correlated noise, if there is one."""
    if value is None:
        return None
    if not isinstance(value, Autoregressive):
        raise TypeError(
            f"noise must be noise.Poisson() or noise.Autoregressive(), not {value!r}. For other "
            "Gaussian noise give weights or covariance, and for any other kind use an Estimator."
        )
    if covariance is not None:
        raise ValueError("Give noise or covariance, not both.")
    if value.std is not None:
        raise ValueError(
            "regularize estimates the noise level, so leave std out of Autoregressive. Give a "
            "known level to Discrepancy or to fit.std."
        )
    if max(A.out_shape, default=1) < 3:
        raise ValueError(f"Autoregressive needs a series of data, but y has shape {A.out_shape}.")
    return value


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


def lift(
    A: Operator, prior: Any, method: Filter | None, penalized: bool, dtype: DTypeLike
) -> tuple[Operator | None, Flag]:
    """The S of x = S w for a prior covariance or column scaling, and whether it exists."""
    scaling = getattr(method, "scale_columns", False)
    if penalized + scaling + (prior is not None) > 1:
        raise ValueError("Give only one of penalty, prior_covariance and scale_columns=True.")
    if scaling:
        lengths = _column_lengths(A, dtype)
        return Diagonal(1 / jnp.where(lengths > 0, lengths, 1).reshape(A.in_shape)), True
    if prior is None:
        return None, True
    prior, n = checks.as_real(prior, "prior_covariance", dtype), A.in_size
    checks.check_shape(prior, (n, n), "prior_covariance", "a row for each unknown")
    checks.check_finite(prior, "prior_covariance")
    factor, valid = _root(prior)
    if checks.is_false(valid):
        raise ValueError(
            "prior_covariance must be symmetric and positive semidefinite, and is not."
        )
    return _Factor(factor, A.in_shape), valid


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


@jax.jit
def _root(covariance: Array) -> tuple[Array, Array]:
    """A Cholesky factor, after a tiny shift: a smooth kernel is singular to rounding."""
    n, eps = len(covariance), jnp.finfo(covariance.dtype).eps
    fixed = jax.lax.stop_gradient(covariance)
    diagonal = jnp.diagonal(fixed)
    shift = jnp.diag(4 * n * eps * jnp.where(diagonal > 0, diagonal, eps * diagonal.max()))
    # A matrix that was computed to be symmetric is so to far more than half of its digits.
    valid = jnp.max(jnp.abs(fixed - fixed.T)) <= eps**0.5 * diagonal.max()
    valid &= jnp.isfinite(lapack.cholesky(fixed + shift)).all()
    identity = jnp.eye(n, dtype=covariance.dtype)
    return lapack.cholesky(jnp.where(valid, covariance + shift, identity)), valid
