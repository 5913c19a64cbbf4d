"""The relative difference penalty, for images of activity."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.penalties._axes import Axes, as_axes, usable_axes
from invjax.penalties._base import Penalty
from invjax.penalties._local import are_valid, as_weights, check_like_x
from invjax.penalties._options import as_option, is_in_range

# The default epsilon, as a share of how much x varies. A smaller one hardly changes the image, and
# slows Newton's method wherever x is near 0.
_EPSILON_SHARE = 0.05
# Solvers read a penalty's stiffness at each frequency from its transform. That stiffness lies in
# the differences, so the transform holds the sums at this share of their size.
_SUM_SHARE = 1 / 32


class _Neighbours(NamedTuple):
    """All pairs of points in one direction: where the two ends lie, and how far apart."""

    first: tuple[slice, ...]
    second: tuple[slice, ...]
    distance: float


def _neighbours(axes: Axes, shape: Shape) -> Iterator[_Neighbours]:
    used = usable_axes(axes, shape, 1, "RelativeDifference")
    ends = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}
    for offset in itertools.product(
        *((-1, 0, 1) if i in used else (0,) for i in range(len(shape)))
    ):
        if offset > (0,) * len(shape):  # The opposite offset has the same pairs.
            first, second = (tuple(ends[sign * step] for step in offset) for sign in (1, -1))
            yield _Neighbours(first, second, sum(map(abs, offset)) ** 0.5)


class _Pairs(eqx.Module):
    """For each direction, the differences and the scaled sums of neighbours in an x of `shape`."""

    differences: tuple[Array, ...]
    sums: tuple[Array, ...]
    shape: Shape = eqx.field(static=True)


class RelativeDifference(Penalty):
    """The relative difference penalty, for an x that is at least 0 (Nuyts et al. 2002).

    Two neighbours a and b cost `(a - b)**2 / (a + b + gamma |a - b| + epsilon)`, over their
    distance in pixels. Diagonal neighbours count too, and each pair counts once. So a step is
    judged against the local activity, and a hot spot is smoothed less than its background.

    It is convex only where x is at least 0. Counts have that bound by default; with other data give
    `lower=0`.

    Args:
        gamma: how well edges are kept. A step above `2 / gamma` times the local mean costs about in
            proportion to its size, and a smaller one to its square.
        weights: a local strength of at least 0, shaped like x. A pair has the mean of its two.
        epsilon: in the units of x. It rounds the corner that the formula has where both neighbours
            are 0. In a fit the default is a twentieth of the standard deviation of a rough
            solution; a penalty that is called by itself uses 0.
        axes: along which points are neighbours. The default is all axes of x.

    Raises:
        ValueError: for a negative `gamma` or weight, or an `epsilon` that is not above 0.
        TypeError: when it is used on a complex x.
    """

    gamma: Float[Array, ""]
    weights: Float[Array, "..."] | None
    epsilon: Float[Array, ""] | None
    axes: Axes = eqx.field(static=True)

    def __init__(
        self,
        gamma: ArrayLike = 2.0,
        *,
        weights: ArrayLike | None = None,
        epsilon: ArrayLike | None = None,
        axes: int | tuple[int, ...] | None = None,
    ) -> None:
        self.gamma, self.weights = checks.as_scalar(gamma, "gamma"), as_weights(weights)
        self.epsilon = as_option(epsilon, "epsilon")
        self.axes = as_axes(axes)
        checks.check_positive(self.gamma, "gamma", or_zero=True)

    def transform(self, x: Array) -> PyTree:
        """The difference and the sum of each pair of neighbours."""
        if jnp.iscomplexobj(x):
            raise TypeError("RelativeDifference needs a real x that is at least 0. Give real=True.")
        check_like_x(self.weights, x.shape, "weights", self)
        ends = [(x[pairs.first], x[pairs.second]) for pairs in _neighbours(self.axes, x.shape)]
        sums = tuple(_SUM_SHARE * (a + b) for a, b in ends)
        return _Pairs(tuple(a - b for a, b in ends), sums, x.shape)

    def value(self, z: _Pairs) -> Float[Array, ""]:
        """The sum of the costs of all pairs."""
        costs = []
        for pairs, difference, total in zip(
            _neighbours(self.axes, z.shape), z.differences, z.sums, strict=True
        ):
            cost = self._cost(difference, total / _SUM_SHARE) / pairs.distance
            if self.weights is not None:
                cost *= (self.weights[pairs.first] + self.weights[pairs.second]) / 2
            costs.append(jnp.sum(cost))
        return sum(costs[1:], costs[0])

    def _cost(self, difference: Array, total: Array) -> Array:
        size = jnp.abs(difference)
        # Where x is at least 0 the sum is the larger. Beyond, this keeps the cost finite.
        level = jnp.maximum(jnp.abs(total), size / 2) + self.gamma.astype(size.dtype) * size
        level = level if self.epsilon is None else level + self.epsilon.astype(size.dtype)
        return difference * (difference / jnp.where(level == 0, 1, level))

    def completed(self, variation: Array) -> "RelativeDifference":
        """The penalty with its default `epsilon`."""
        if self.epsilon is not None:
            return self
        epsilon = _EPSILON_SHARE * variation
        return eqx.tree_at(lambda own: own.epsilon, self, epsilon, is_leaf=lambda a: a is None)

    def is_valid(self) -> ArrayLike:
        """Whether `gamma`, `epsilon` and the weights are in range."""
        return are_valid(self.gamma) & are_valid(self.weights) & is_in_range(self.epsilon)
