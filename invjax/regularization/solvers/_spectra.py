"""A preconditioner for a large problem (Fessler and Booth 1999).

The Hessian is modelled as D C D, with D diagonal and C a periodic convolution. The data term and
each penalty have a diagonal and a spectrum of their own, which are mixed by the strengths.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core.checks import Shape
from invjax._numerics.linear.cg import LinearMap
from invjax.regularization.objective import ScaledObjective, column_lengths, signs, typical

_PROBES = 4
# Shorter axes are taken for components, and not for space or time.
_SHORTEST_AXIS = 8
# No column is taken to be shorter than this share of the typical one.
_LEAST_LENGTH = 1e-3
# The factor by which an estimate of a squared length may well be off.
_NOISE = 3.0


def long_axes(shape: Shape) -> tuple[int, ...]:
    """JAX transforms at most three axes at once."""
    return tuple(axis for axis, size in enumerate(shape) if size >= _SHORTEST_AXIS)[-3:]


class Spectra(NamedTuple):
    """The data term's diagonal and spectrum, and the spectrum of each penalty's K'K.

    Each spectrum has the mean 1.
    """

    diagonal: Float[Array, "..."]
    data: Float[Array, "..."]
    penalties: tuple[Float[Array, "..."], ...]

    @classmethod
    def of(cls, objective: ScaledObjective) -> "Spectra":
        survey, weights = objective.survey, objective.data.root_weights(objective.y)
        diagonal = _diagonal(survey.lengths)

        def weighted_mean(v: Array) -> Array:
            return weights * objective.mean(survey.start + v / jnp.sqrt(diagonal))

        maps = weighted_mean, *(term.flat for term in objective.terms)
        if not (axes := long_axes(diagonal.shape)):
            one = jnp.ones((), diagonal.dtype)
            return cls(diagonal, one, (one,) * len(objective.terms))
        found = eigenvalues(maps, jnp.zeros_like(diagonal))
        data, *penalties = (half(one) / jnp.mean(one, axes, keepdims=True) for one in found)
        return cls(diagonal, data, tuple(penalties))


def _local_mean(v: Array, wrap: bool = False) -> Array:
    """The mean of the five nearest entries along each long axis."""
    axes = long_axes(v.shape)
    widths = [(2, 2) if axis in axes else (0, 0) for axis in range(v.ndim)]
    window = [5 if axis in axes else 1 for axis in range(v.ndim)]
    padded = jnp.pad(v, widths, mode="wrap" if wrap else "edge")
    return jax.lax.reduce_window(
        padded, 0.0, jax.lax.add, window, [1] * v.ndim, "VALID"
    ) / 5 ** len(axes)


def _diagonal(lengths: Array) -> Array:
    """The squares of estimated lengths, moved to their local mean as far as their noise allows."""
    squares, least = lengths**2, (_LEAST_LENGTH * typical(lengths)) ** 2
    return jnp.clip(_local_mean(squares), squares / _NOISE, squares * _NOISE) + least


def eigenvalues(functions: Sequence[Callable[[Array], Array]], like: Array) -> Array:
    """For each function's Jacobian B, the diagonal of B'B in the Fourier basis.

    It is the power of B' times noise, smoothed. `like` must have a long axis.
    """
    axes = tuple(axis - like.ndim for axis in long_axes(like.shape))
    pairs = [jax.vjp(function, like) for function in functions]

    def add_power(total: Array, seed: Array) -> tuple[Array, None]:
        noises = [backward(signs(image.shape, image.dtype, seed))[0] for image, backward in pairs]
        waves = jnp.fft.fftn(jnp.stack(noises), axes=axes)
        return total + waves.real**2 + waves.imag**2, None

    none = jnp.zeros((len(functions), *like.shape), like.dtype)
    power = jax.lax.scan(add_power, none, jnp.arange(_PROBES))[0]
    power = jax.vmap(lambda one: _local_mean(one, wrap=True))(power)
    power /= _PROBES * math.prod(like.shape[axis] for axis in axes)
    largest, info = power.max(range(1, power.ndim), keepdims=True), jnp.finfo(like.dtype)
    return power + info.eps * largest + info.tiny


def half(spectrum: Array) -> Array:
    """The frequencies that `rfftn` keeps."""
    axis = long_axes(spectrum.shape)[-1]
    return jax.lax.slice_in_dim(spectrum, 0, spectrum.shape[axis] // 2 + 1, axis=axis)


def precondition(objective: ScaledObjective, x: Array) -> tuple[Array, LinearMap]:
    """About the root of the diagonal of half the objective's Hessian at x, and its inverse."""
    spectra, axes, noise = objective.spectra, long_axes(x.shape), signs(x.shape, x.dtype)
    parts = [spectra.diagonal]
    if not objective.source.is_linear:  # Its columns may have changed greatly since the start.
        weights = objective.data.root_weights(objective.y)
        backward = jax.vjp(lambda v: weights * objective.mean(v), x)[1]
        parts = [_diagonal(column_lengths(backward, x, objective.y))]
    for i, term in enumerate(objective.terms):
        slope = jax.grad(lambda v, term=term: term.value(term.transform(v)) / 2)
        bend = jnp.abs(jax.jvp(slope, (x,), (noise,))[1])
        bend = (
            jnp.mean(bend, axes or None, keepdims=True) if term.is_quadratic else _local_mean(bend)
        )
        parts.append(objective.strengths[i] * bend)
    diagonal = sum(parts[1:], parts[0])
    lengths = jnp.sqrt(diagonal)
    if not axes:
        return lengths, lambda v: v / diagonal
    shares = (jnp.mean(part / diagonal, axes, keepdims=True) for part in parts)
    mixed = [s * one for s, one in zip(shares, (spectra.data, *spectra.penalties), strict=True)]
    spectrum, sizes = sum(mixed[1:], mixed[0]), [x.shape[axis] for axis in axes]

    def inverse(v: Array) -> Array:
        waves = jnp.fft.rfftn(v / lengths, axes=axes)
        waves = jax.lax.complex(waves.real / spectrum, waves.imag / spectrum)
        return jnp.fft.irfftn(waves, sizes, axes) / lengths

    return lengths, inverse
