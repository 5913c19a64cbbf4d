"""Penalties on the length of the gradient, which keep edges."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks, safe
from invjax._core.formulas import huber
from invjax.penalties._axes import Axes, as_axes, forward_difference, usable_axes
from invjax.penalties._base import Penalty
from invjax.penalties._lengths import length, shrunk
from invjax.penalties._local import are_valid, as_weights, check_like_x
from invjax.penalties._options import as_option, is_in_range

# Huber's default delta, as a share of how much x varies.
_DELTA_SHARE = 0.1
# A step in a guide counts as an edge above this share of its largest step. It must also stand out
# from the guide's noise, which seldom makes a step of so many times the median.
_EDGE_SHARE, _EDGE_OVER_MEDIAN = 0.01, 3.0


def _gradient(x: Array, axes: Axes, name: str) -> tuple[Array, ...]:
    return tuple(forward_difference(x, axis) for axis in usable_axes(axes, x.shape, 1, name))


class _Weights(NamedTuple):
    """Weights as `unit * shares`. The unit goes into the transform, whose size solvers measure."""

    unit: Float[Array, ""]
    shares: Float[Array, "..."]


class _OfGradient(Penalty):
    """A function of the gradient's length at each point."""

    axes: eqx.AbstractVar[Axes]
    _weights: _Weights | None = eqx.field(default=None, kw_only=True)
    # For each axis, that component of the normal to the guide's edges. It is shorter than 1.
    _normals: tuple[Array, ...] | None = eqx.field(default=None, kw_only=True)

    def _set_local(self, weights: ArrayLike | None, guide: ArrayLike | None) -> None:
        if (array := as_weights(weights)) is not None:
            self._weights = _Weights(unit := safe.magnitude(array), array / unit)
        if guide is not None:
            image = checks.as_real(guide, "guide")
            checks.check_finite(image, "guide")
            try:
                gradient = _gradient(image / safe.magnitude(image), self.axes, type(self).__name__)
            except ValueError:
                raise ValueError(
                    f"guide must be shaped like x, but its shape {image.shape} has no differences "
                    f"along axes={self.axes}."
                ) from None
            self._normals = _edge_normals(gradient)

    def _weighted(self, array: Array) -> Array:
        return array if self._weights is None else self._weights.shares * array

    def transform(self, x: Array) -> tuple[Array, ...]:
        """The forward difference along each axis, with 0 in its last place."""
        z = _gradient(x, self.axes, type(self).__name__)
        if self._normals is not None:
            check_like_x(self._normals[0], x.shape, "guide", self)
            pairs = [(n.astype(x.dtype), part) for n, part in zip(self._normals, z, strict=True)]
            across = sum(normal * part for normal, part in pairs)
            z = tuple(part - normal * across for normal, part in pairs)
        if self._weights is not None:
            check_like_x(self._weights.shares, x.shape, "weights", self)
            z = tuple(self._weights.unit.astype(x.dtype) * part for part in z)
        return z

    def is_valid(self) -> Array | bool:
        """Whether the weights are at least 0, and they and the guide are finite."""
        valid = True if self._weights is None else are_valid(self._weights.shares)
        return valid if self._normals is None else valid & jnp.isfinite(self._normals[0]).all()

    def dual_step_bound(self, steps: Array) -> Array:
        """Gershgorin's bound: a difference holds two unknowns, each in two for every axis."""
        axes = usable_axes(self.axes, steps.shape, 1, type(self).__name__)
        ahead = jnp.stack([jnp.roll(steps, -1, axis) for axis in axes]).max(axis=0)
        bound = 2 * len(axes) * (steps + ahead)
        return bound if self._weights is None else self._weights.unit**2 * bound


def _edge_normals(gradient: tuple[Array, ...]) -> tuple[Array, ...]:
    """`g / sqrt(|g|**2 + eta**2)`, with an eta that tells the guide's edges from its noise."""
    lengths = length(gradient)
    eta = jnp.maximum(_EDGE_SHARE * lengths.max(), _EDGE_OVER_MEDIAN * jnp.median(lengths))
    eta = jnp.where(eta == 0, 1, eta)
    return tuple(part / eta / jnp.sqrt(1 + (lengths / eta) ** 2) for part in gradient)


class TotalVariation(_OfGradient):
    """The sum of the gradient's length, which keeps edges (Rudin, Osher and Fatemi 1992).

    It is isotropic: at each point the forward differences along all axes form one vector. No
    difference is taken across the boundary.

    With a guide it is directional (Ehrhardt and Betcke 2016): the gradient g of x becomes
    `g - n (n . g)`. Here `n = h / sqrt(|h|**2 + eta**2)` for the guide's gradient h, and eta is the
    larger of `max|h| / 100` and `3 median|h|`.

    Args:
        axes: along which to take differences. The default is all axes of x.
        weights: a factor of at least 0 on the length at each point, shaped like x.
        guide: a real image shaped like x, in any units. An edge of x costs little where it lies
            along one of the guide's, whichever way it steps.

    Raises:
        ValueError: for negative weights, or for weights or a guide that are not finite. A shape
            other than that of x is refused when the penalty is used.
    """

    axes: Axes = eqx.field(static=True)

    def __init__(
        self,
        *,
        axes: int | tuple[int, ...] | None = None,
        weights: ArrayLike | None = None,
        guide: ArrayLike | None = None,
    ) -> None:
        self.axes = as_axes(axes)
        self._set_local(weights, guide)

    def value(self, z: tuple[Array, ...]) -> Float[Array, ""]:
        """The sum of the lengths."""
        return jnp.sum(self._weighted(length(z)))

    def prox(self, z: tuple[Array, ...], step: Array) -> tuple[Array, ...]:
        """Soft thresholding of each length."""
        step = self._weighted(step)
        return shrunk(z, length(z), step, step if self._weights is None else _above_zero(step))

    def homogeneity(self) -> int:
        """1."""
        return 1


def _above_zero(step: Array) -> Array:
    """A weight of 0 shrinks nothing, and must not divide."""
    return jnp.where(step > 0, step, 1)


class Huber(_OfGradient):
    """Total variation, rounded near 0, so that slopes do not turn into staircases.

    A gradient of length s costs `s**2 / (2 delta)` up to `delta`, and `s - delta / 2` beyond.

    Args:
        delta: the step between neighbours, in the units of x, above which an edge is kept. The
            default is a tenth of the standard deviation of a rough solution.
        axes: along which to take differences. The default is all axes of x.
        weights: a factor on the cost at each point, as for `TotalVariation`.
        guide: an image whose edges x may follow, as for `TotalVariation`.

    Raises:
        ValueError: unless `delta` is above 0; and as for `TotalVariation`.
    """

    delta: Float[Array, ""] | None
    axes: Axes = eqx.field(static=True)

    def __init__(
        self,
        delta: ArrayLike | None = None,
        *,
        axes: int | tuple[int, ...] | None = None,
        weights: ArrayLike | None = None,
        guide: ArrayLike | None = None,
    ) -> None:
        self.delta = as_option(delta, "delta")
        self.axes = as_axes(axes)
        self._set_local(weights, guide)

    def value(self, z: tuple[Array, ...]) -> Float[Array, ""]:
        """The sum of Huber's function of the lengths."""
        delta, ratio = self._in_deltas(z)
        return delta * jnp.sum(self._weighted(huber(ratio)))

    def prox(self, z: tuple[Array, ...], step: Array) -> tuple[Array, ...]:
        """Soft thresholding of long gradients, and scaling of short ones."""
        delta, ratio = self._in_deltas(z)
        step = self._weighted(step) / delta
        return shrunk(z, ratio, step, 1 + step)

    def _in_deltas(self, z: tuple[Array, ...]) -> tuple[Array, Array]:
        if self.delta is None:
            raise ValueError("This Huber has no delta yet. Give one, or use a fit's `penalty`.")
        delta = self.delta if self._weights is None else self._weights.unit * self.delta
        return delta, length([part / delta.astype(part.dtype) for part in z])

    def has_kinks(self) -> bool:
        """False: only the curvature jumps."""
        return False

    def completed(self, variation: Array) -> "Huber":
        """The penalty with its default `delta`."""
        if self.delta is not None:
            return self
        return eqx.tree_at(
            lambda huber: huber.delta, self, _DELTA_SHARE * variation, is_leaf=lambda a: a is None
        )

    def is_valid(self) -> Array | bool:
        """Whether `delta` is above 0, and the weights and the guide are in range."""
        return super().is_valid() & is_in_range(self.delta)
