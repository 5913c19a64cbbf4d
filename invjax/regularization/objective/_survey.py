"""A first look at a scaled objective: where to start, and at which strengths."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core import safe
from invjax._core.checks import Shape
from invjax._numerics.linear.probes import irregular
from invjax.operators import series_axis
from invjax.regularization._system import Scalar
from invjax.regularization.objective._scaled import ScaledObjective, Survey

# The model is blind to a constant if it passes less than this share of one, beside other inputs.
_BLIND = 1e-5
# So many products give the length of each column to about 20 %.
_PRODUCTS = 12
# The search starts at this many times the strength at which the penalty of pure noise in x equals
# the misfit of that noise.
_HEADROOM = 4


def signs(shape: Shape, dtype: jnp.dtype, seed: Array | int = 0) -> Array:
    """A fixed array of signs with no pattern."""
    size = math.prod(shape)
    # The first three signs are equal, and differences would not see those alone.
    found = jnp.where(irregular(max(size, 4), dtype, seed)[-size:] > 0, 1, -1)
    return found.astype(dtype).reshape(shape)


def typical(lengths: Array) -> Scalar:
    """The geometric mean of the lengths that are not negligible, or 1 if there are none."""
    seen = lengths > jnp.finfo(lengths.dtype).eps ** 2 * lengths.max()
    logs = jnp.log(jnp.where(seen, lengths, 1))
    return jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(seen).astype(logs.dtype), 1))


def column_lengths(backward: Callable[[Array], tuple[Array]], x: Array, y: Array) -> Array:
    """Roughly those of a matrix, from its transpose, which takes arrays like y to ones like x."""

    def add_square(total: Array, seed: Array) -> tuple[Array, None]:
        # Signs, in place of sizes that vary, make the lengths of a diagonal matrix exact.
        return total + backward(signs(y.shape, y.dtype, seed))[0] ** 2, None

    squares = jax.lax.scan(add_square, jnp.zeros_like(x), jnp.arange(_PRODUCTS))[0]
    return safe.sqrt(squares / _PRODUCTS)


def _rms(v: Array) -> Scalar:
    return safe.sqrt(jnp.mean(v**2))


def _usable(size: Array) -> Array:
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)


def survey(objective: ScaledObjective) -> Survey:
    """The survey. It is differentiable, since a penalty's default option may follow from it."""
    source, y, dtype = objective.source, objective.y, objective.y.dtype
    base = jnp.zeros(objective.shape, dtype)
    if source.x0 is not None:
        base = jnp.clip(objective.scaled_x(source.x0), *objective.bounds)
    weights = objective.data.root_weights(y)
    mean, forward = jax.linearize(lambda x: weights * objective.mean(x), base)
    backward = jax.linear_transpose(forward, base)
    lengths = column_lengths(backward, base, y)

    # A rough solution: the best constant, and then one step of steepest descent.
    ones = objective.stacked(jnp.ones(source.shape, dtype), 0)
    flat, residual = forward(ones), weights * y - mean
    blind = jnp.vdot(flat, flat) <= _BLIND**2 * jnp.sum(lengths**2)
    level = jnp.where(blind, 0, jnp.vdot(flat, residual) / _usable(jnp.vdot(flat, flat)))
    residual -= level * flat
    slope = backward(residual)[0]
    step = jnp.vdot(slope, slope) / _usable(jnp.sum(forward(slope) ** 2))
    rough = objective.image(base + step * slope)
    start = jnp.clip(level * ones, *objective.bounds) if source.x0 is None else base
    spread = _rms(rough - rough.mean())
    least = jnp.finfo(dtype).eps ** 0.5 * _usable(jnp.hypot(_rms(start), spread))
    variation = objective.x_unit * jnp.maximum(spread, least)

    noise = _rough_noise(residual) if objective.data.is_quadratic else jnp.ones_like(level)
    speckle = noise / typical(lengths) * signs(base.shape, dtype)
    completed = objective.completed(variation)
    roughness = completed.roughness(speckle)
    strengths = _HEADROOM * source.unknowns * noise**2 / roughness
    finite = jnp.isfinite(mean).all() & jnp.isfinite(lengths).all()
    for i, term in enumerate(objective.terms):
        if not term.traits.is_minimised:
            # A denoiser's strength is of the order of the data's curvature, whatever the noise.
            strengths = strengths.at[i].set(_HEADROOM * (typical(lengths) * term.gain) ** 2)
            finite &= jnp.isfinite(roughness[i])
    undetermined = jnp.asarray(False)
    if source.is_linear and not source.is_bounded:
        free = jnp.stack([_rms(term.flat(ones)) for term in completed.terms]) < _BLIND
        undetermined = blind & free.all()
    return Survey(
        start=start,
        lengths=lengths,
        variation=variation,
        log_strengths=jnp.log(_usable(strengths / len(strengths))),
        finite=finite,
        undetermined=undetermined,
    )


def _rough_noise(residual: Array) -> Scalar:
    """The noise, if all that differs between neighbouring data were noise."""
    if max(residual.shape, default=1) < 2:
        return _rms(residual)
    return _rms(jnp.diff(residual, axis=series_axis(residual.shape))) / 2**0.5
