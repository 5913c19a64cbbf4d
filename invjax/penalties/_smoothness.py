"""The sum of squared differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks, safe
from invjax._core.checks import Shape
from invjax.operators import Operator, diagonal, difference, stack
from invjax.penalties._axes import Axes, as_axes, usable_axes
from invjax.penalties._base import Penalty
from invjax.penalties._local import are_valid, as_weights, check_like_x


class Smoothness(Penalty):
    """The sum of the squared differences along every axis, with one strength.

    It is quadratic, so it has a likelihood and a posterior deviation.

    Args:
        order: of the differences. 1 leaves a constant free, and 2 a slope too.
        axes: along which to take them. The default is all axes of x that are long enough.
        weights: a local strength of at least 0, shaped like x. Each squared difference is
            multiplied by the mean weight of the unknowns in it.

    Raises:
        ValueError: for weights that are negative or not finite.
    """

    order: int = eqx.field(static=True)
    axes: Axes = eqx.field(static=True)
    _weights: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        order: int = 1,
        *,
        axes: int | tuple[int, ...] | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self._weights = as_weights(weights)
        self.order, self.axes = checks.as_count(order, "order"), as_axes(axes)

    def transform(self, x: Array) -> Array:
        """The differences."""
        return self.quadratic_operator(x.shape) @ x

    def value(self, z: Array) -> Float[Array, ""]:
        """Their sum of squares."""
        return jnp.vdot(z, z).real

    def quadratic_operator(self, shape: Shape) -> Operator:
        """The differences, as an operator whose null space and entries the engines know."""
        axes = usable_axes(self.axes, shape, self.order, "Smoothness")
        check_like_x(self._weights, shape, "weights", self)
        blocks = [self._differences(shape, axis) for axis in axes]
        return blocks[0] if len(blocks) == 1 else stack(blocks)

    def _differences(self, shape: Shape, axis: int) -> Operator:
        plain = difference(shape, order=self.order, axis=axis)
        if self._weights is None:
            return plain
        count, size = self.order + 1, plain.out_shape[axis]
        each = [jax.lax.slice_in_dim(self._weights, i, i + size, axis=axis) for i in range(count)]
        return diagonal(safe.sqrt(sum(each[1:], each[0]) / count)) @ plain

    def is_valid(self) -> ArrayLike:
        """Whether the weights are finite and at least 0."""
        return are_valid(self._weights)
