"""Penalties on the length of the gradient, which keep edges."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.formulas import huber
from invjax.penalties._axes import Axes, as_axes, usable_axes
from invjax.penalties._base import Penalty
from invjax.penalties._lengths import length, shrunk

# Huber's default delta, as a share of how much x varies.
_DELTA_SHARE = 0.1


class _OfGradient(Penalty):
    """A function of the gradient's length at each point."""

    axes: eqx.AbstractVar[Axes]

    def transform(self, x: Array) -> tuple[Array, ...]:
        """The forward difference along each axis, with 0 in its last place."""
        return tuple(
            jnp.pad(jnp.diff(x, axis=axis), [(0, int(i == axis)) for i in range(x.ndim)])
            for axis in usable_axes(self.axes, x.shape, 1, type(self).__name__)
        )

    def dual_step_bound(self, steps: Array) -> Array:
        """Gershgorin's bound: a difference holds two unknowns, each in two for every axis."""
        axes = usable_axes(self.axes, steps.shape, 1, type(self).__name__)
        ahead = jnp.stack([jnp.roll(steps, -1, axis) for axis in axes]).max(axis=0)
        return 2 * len(axes) * (steps + ahead)


class TotalVariation(_OfGradient):
    """The sum of the gradient's length, which keeps edges (Rudin, Osher and Fatemi 1992).

    It is isotropic: at each point the forward differences along all axes form one vector. No
    difference is taken across the boundary.

    Args:
        axes: along which to take differences. The default is all axes of x.
    """

    axes: Axes = eqx.field(static=True)

    def __init__(self, *, axes: int | tuple[int, ...] | None = None) -> None:
        self.axes = as_axes(axes)

    def value(self, z: tuple[Array, ...]) -> Float[Array, ""]:
        """The sum of the lengths."""
        return jnp.sum(length(z))

    def prox(self, z: tuple[Array, ...], step: Array) -> tuple[Array, ...]:
        """Soft thresholding of each length."""
        return shrunk(z, length(z), step, step)

    def homogeneity(self) -> int:
        """1."""
        return 1


class Huber(_OfGradient):
    """Total variation, rounded near 0, so that slopes do not turn into staircases.

    A gradient of length s costs `s**2 / (2 delta)` up to `delta`, and `s - delta / 2` beyond.

    Args:
        delta: the step between neighbours, in the units of x, above which an edge is kept. The
            default is a tenth of the standard deviation of a rough solution.
        axes: along which to take differences. The default is all axes of x.

    Raises:
        ValueError: unless `delta` is above 0.
    """

    delta: Float[Array, ""] | None
    axes: Axes = eqx.field(static=True)

    def __init__(
        self, delta: ArrayLike | None = None, *, axes: int | tuple[int, ...] | None = None
    ) -> None:
        self.delta = None if delta is None else checks.as_scalar(delta, "delta")
        self.axes = as_axes(axes)
        if delta is not None:
            checks.check_positive(self.delta, "delta")

    def value(self, z: tuple[Array, ...]) -> Float[Array, ""]:
        """The sum of Huber's function of the lengths."""
        delta, ratio = self._in_deltas(z)
        return delta * jnp.sum(huber(ratio))

    def prox(self, z: tuple[Array, ...], step: Array) -> tuple[Array, ...]:
        """Soft thresholding of long gradients, and scaling of short ones."""
        delta, ratio = self._in_deltas(z)
        return shrunk(z, ratio, step / delta, 1 + step / delta)

    def _in_deltas(self, z: tuple[Array, ...]) -> tuple[Array, Array]:
        if self.delta is None:
            raise ValueError("This Huber has no delta yet. Give one, or use a fit's `penalty`.")
        return self.delta, length([part / self.delta.astype(part.dtype) for part in z])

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

    def is_valid(self) -> ArrayLike:
        """Whether `delta` is above 0."""
        return True if self.delta is None else (self.delta > 0) & jnp.isfinite(self.delta)
