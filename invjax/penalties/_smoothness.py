"""The sum of squared differences."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.operators import Operator, difference, stack
from invjax.penalties._axes import Axes, as_axes, usable_axes
from invjax.penalties._base import Penalty


class Smoothness(Penalty):
    """The sum of the squared differences along every axis, with one strength.

    It is quadratic, so it has a likelihood and a posterior deviation.

    Args:
        order: of the differences. 1 leaves a constant free, and 2 a slope too.
        axes: along which to take them. The default is all axes of x that are long enough.
    """

    order: int = eqx.field(static=True)
    axes: Axes = eqx.field(static=True)

    def __init__(self, order: int = 1, *, axes: int | tuple[int, ...] | None = None) -> None:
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
        blocks = [difference(shape, order=self.order, axis=axis) for axis in axes]
        return blocks[0] if len(blocks) == 1 else stack(blocks)
