"""Total generalized variation of the second order."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from invjax._core.checks import Shape
from invjax.penalties._axes import Axes, as_axes, forward_difference, padded, usable_axes
from invjax.penalties._base import Penalty
from invjax.penalties._lengths import length, shrunk


class _WithSlopes(Penalty):
    """A penalty of x and of a field of slopes, which has one array for each axis."""

    axes: Axes = eqx.field(static=True)

    def _axes(self, shape: Shape) -> list[int]:
        return usable_axes(self.axes, shape, 2, "GeneralizedVariation")

    def further_unknowns(self, shape: Shape) -> int:
        """One array of slopes for each axis."""
        return len(self._axes(shape))

    def _slopes(self, stacked: Array) -> dict[int, Array]:
        """The slopes along each axis. They lie between the points, so there is one fewer."""
        axes = enumerate(self._axes(stacked.shape[1:]), start=1)
        return {axis: jax.lax.slice_in_dim(stacked[i], 0, -1, axis=axis) for i, axis in axes}


class _SumOfLengths(_WithSlopes):
    def value(self, z: tuple[Array, ...]) -> Float[Array, ""]:
        return jnp.sum(length(z))

    def prox(self, z: tuple[Array, ...], step: Array) -> tuple[Array, ...]:
        return shrunk(z, length(z), step, step)

    def homogeneity(self) -> int:
        return 1


class _Jumps(_SumOfLengths):
    """The part of the gradient that the slopes do not explain."""

    def transform(self, stacked: Array) -> tuple[Array, ...]:
        x, slopes = stacked[0], self._slopes(stacked)
        return tuple(forward_difference(x, axis) - padded(v, x.shape) for axis, v in slopes.items())


class _Bends(_SumOfLengths):
    """The symmetrized derivative of the slopes, whose length is its Frobenius norm."""

    def transform(self, stacked: Array) -> tuple[Array, ...]:
        shape, slopes = stacked.shape[1:], self._slopes(stacked)
        # A difference of the slopes along their own axis lies on the point between them.
        along = [
            jnp.pad(jnp.diff(v, axis=axis), [(int(i == axis),) * 2 for i in range(v.ndim)])
            for axis, v in slopes.items()
        ]
        mixed = [
            padded(jnp.diff(slopes[a], axis=b) + jnp.diff(slopes[b], axis=a), shape) * 0.5**0.5
            for a, b in itertools.combinations(slopes, 2)
        ]
        return *along, *mixed


class GeneralizedVariation(_WithSlopes):
    """Total generalized variation, which keeps edges and ramps (Bredies, Kunisch and Pock 2010).

    It has two strengths, s and t, and is the least value over all fields of slopes v of

        s sum|grad x - v| + t sum|(grad v + grad v') / 2|.

    So s is the cost of a jump, as in `TotalVariation`, and t that of a bend. A plane costs nothing.
    A fit finds v along with x, so the penalty cannot be called on x alone.

    Args:
        axes: along which to take differences. The default is all axes of x longer than 2.
    """

    def __init__(self, *, axes: int | tuple[int, ...] | None = None) -> None:
        self.axes = as_axes(axes)

    def summands(self) -> tuple[Penalty, ...]:
        """The jumps and the bends."""
        return _Jumps(self.axes), _Bends(self.axes)

    def transform(self, stacked: Array) -> PyTree:
        """The transform of each summand, from x and the slopes along a first axis."""
        return tuple(part.transform(stacked) for part in self.summands())

    def value(self, z: PyTree) -> Float[Array, ""]:
        """The sum of the two summands, each at a strength of 1."""
        jumps, bends = z
        return jnp.sum(length(jumps) + length(bends))
