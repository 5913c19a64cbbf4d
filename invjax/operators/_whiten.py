"""Turning weights or a noise covariance into a problem with white noise."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks, lapack
from invjax._core.checks import Shape
from invjax._core.precision import full_precision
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


class AlongAxes(Square):
    """A small matrix that acts on some axes of the input, flattened, and leaves the others."""

    matrix: Float[Array, "rows rows"]
    axes: tuple[int, ...] = eqx.field(static=True)
    in_shape: Shape = eqx.field(static=True)

    _complex = False

    @full_precision()
    def apply(self, x: Array) -> Array:
        leading = range(len(self.axes))
        x = jnp.moveaxis(x, self.axes, leading)
        mixed = self.matrix.astype(x.dtype) @ x.reshape(len(self.matrix), -1)
        return jnp.moveaxis(mixed.reshape(x.shape), leading, self.axes)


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


def covered_shape(covariance: Array, shape: Shape) -> Shape:
    """The data's shape, with 1 for each axis that the covariance leaves independent.

    A covariance is a matrix over all the data, a matrix over one axis, or an array whose shape is
    the answer twice over.
    """
    size, half = math.prod(shape), covariance.shape[: len(shape)]
    if covariance.shape == (size, size):
        return shape
    choices = [
        tuple(length if other == axis else 1 for other in range(len(shape)))
        for axis, length in enumerate(shape)
        if covariance.shape == (length, length)
    ]
    if len(set(choices)) == 1:
        return choices[0]
    if choices:
        raise ValueError(
            f"covariance has shape {covariance.shape}, which fits several axes of y, of shape "
            f"{shape}. To name one, reshape it to {' or '.join(str(one * 2) for one in choices)}."
        )
    fits = all(length in (1, whole) for length, whole in zip(half, shape, strict=False))
    if fits and covariance.shape == half * 2 and len(half) == len(shape):
        return half
    axis = f", or a row for each entry along one axis of y's shape {shape}" * (len(shape) > 1)
    raise ValueError(
        f"covariance has shape {covariance.shape}, but must have shape {(size, size)}: a row for "
        f"each datum{axis}."
    )


def _by_covariance(A: Operator, y: Array, covariance: Array) -> Whitened:
    covered = covered_shape(covariance, y.shape)
    checks.check_finite(covariance, "covariance")
    with jax.ensure_compile_time_eval():
        identity = jnp.eye(math.prod(covered), dtype=y.dtype)
        covariance = covariance.reshape(identity.shape)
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
        factor = lapack.cholesky(jnp.where(valid, covariance, identity))
        inverse: Operator = InverseFactor(factor, y.shape)
        if covered != y.shape:
            axes = tuple(axis for axis, length in enumerate(covered) if length > 1)
            matrix = lapack.solve_triangular(factor, identity, lower=True)
            inverse = AlongAxes(matrix, axes, y.shape)
        return Whitened(inverse @ A, _keeping_faults(y, inverse), None, valid)


def _keeping_faults(y: Array, whitener: Operator) -> Array:
    """Whiten y, keeping a NaN out of the derivative in a whitener that a batch shares."""
    finite = jnp.isfinite(y)
    return jnp.where(finite, whitener.apply(jnp.where(finite, y, 0)), jnp.nan)
