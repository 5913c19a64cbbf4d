"""Turning weights or a noise covariance into a problem with white noise."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks, lapack
from invjax._core.checks import Shape
from invjax.operators._base import Operator, Square
from invjax.operators.structured._diagonal import Diagonal


class InverseFactor(Square):
    """The inverse of a covariance's lower Cholesky factor."""

    factor: Float[Array, "rows rows"]
    in_shape: Shape = eqx.field(static=True)

    _complex = False

    def apply(self, x: Array) -> Array:
        factor = self.factor.astype(x.dtype)
        return lapack.solve_triangular(factor, x.ravel(), lower=True).reshape(x.shape)


class Whitened(NamedTuple):
    """A least-squares problem whose noise is white. Missing data are rows of zeros."""

    A: Operator
    y: Float[Array, "..."]
    observed: Bool[Array, "..."] | None  # False at weight 0; None if no weights were given
    valid: Bool[ArrayLike, ""]  # False if traced weights or a traced covariance were unusable


def whiten(A: Operator, y: Any, weights: Any = None, covariance: Any = None) -> Whitened:
    """Check the data, and return the problem in its working dtype, with white noise.

    Values that can be seen raise. Traced ones clear `valid` and are replaced by harmless ones,
    except that a traced y is passed on as it is.
    """
    if checks.is_complex(A):
        raise TypeError("A is complex, but must be real.")
    dtype = checks.working_dtype(A, y)
    A, y = A.astype(dtype), checks.as_real(y, "y", dtype)
    check_data_shape(A, y)
    if weights is not None and covariance is not None:
        raise ValueError("Give weights or covariance, not both.")
    if weights is not None:
        return _by_weights(A, y, checks.as_real(weights, "weights", dtype))
    checks.check_finite(y, "y")
    if covariance is not None:
        return _by_covariance(A, y, checks.as_real(covariance, "covariance", dtype))
    return Whitened(A, y, None, np.True_)


def check_data_shape(A: Operator, y: Array) -> None:
    """Refuse data that A does not give."""
    remedy = "for several sets of data use jax.vmap"
    if y.size == A.out_size:
        remedy = f"pass y.reshape({', '.join(map(str, A.out_shape))})"
    checks.check_shape(y, A.out_shape, "y", f"the out_shape of A; {remedy}")


def _by_weights(A: Operator, y: Array, weights: Array) -> Whitened:
    if weights.ndim > 0:
        checks.check_shape(weights, y.shape, "weights", "that of y")
    checks.check_positive(weights, "weights", or_zero=True)
    with jax.ensure_compile_time_eval():
        weights = jnp.broadcast_to(weights, y.shape)
        valid = jnp.all(jnp.isfinite(weights) & (weights >= 0)) & jnp.any(weights > 0)
        observed = jnp.where(valid, weights > 0, True)
        y = jnp.where(observed, y, 0)
        root = jnp.where(observed, jnp.sqrt(jnp.where(valid & observed, weights, 1)), 0)
        if checks.is_false(valid):
            raise ValueError("weights are all zero, so there are no data.")
        checks.check_finite(y, "y")
        return Whitened(Diagonal(root) @ A, _keeping_faults(y, Diagonal(root)), observed, valid)


def _by_covariance(A: Operator, y: Array, covariance: Array) -> Whitened:
    checks.check_shape(covariance, (y.size, y.size), "covariance", "a row for each datum")
    checks.check_finite(covariance, "covariance")
    with jax.ensure_compile_time_eval():
        fixed = jax.lax.stop_gradient(covariance)
        # Half the digits, so that the rounding of a product such as L L' passes.
        tolerance = jnp.finfo(y.dtype).eps ** 0.5 * jnp.max(jnp.abs(fixed))
        symmetric = jnp.max(jnp.abs(fixed - fixed.T)) <= tolerance
        definite = jnp.all(jnp.diag(lapack.cholesky(fixed)) > 0)
        for holds, what in (
            (symmetric, "symmetric (Hermitian, if complex)"),
            (definite, "positive definite"),
        ):
            if checks.is_false(holds):
                raise ValueError(f"covariance must be {what}, and is not.")
        valid = symmetric & definite
        factor = lapack.cholesky(jnp.where(valid, covariance, jnp.eye(y.size, dtype=y.dtype)))
        inverse = InverseFactor(factor, y.shape)
        return Whitened(inverse @ A, _keeping_faults(y, inverse), None, valid)


def _keeping_faults(y: Array, whitener: Operator) -> Array:
    """Whiten y, keeping a NaN out of the derivative in a whitener that a batch shares."""
    finite = jnp.isfinite(y)
    return jnp.where(finite, whitener.apply(jnp.where(finite, y, 0)), jnp.nan)
