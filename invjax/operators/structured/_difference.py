"""Finite differences along one axis."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.operators._base import Operator
from invjax.operators._kernels.csr import Entries


class Difference(Operator):
    """Forward differences of some order along one axis."""

    in_shape: Shape = eqx.field(static=True)
    order: int = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    @property
    def out_shape(self) -> Shape:
        return tuple(size - self.order * (i == self.axis) for i, size in enumerate(self.in_shape))

    def apply(self, x: Array) -> Array:
        return jnp.diff(x, self.order, self.axis)

    def entries(self) -> Entries:
        cells = np.arange(self.in_size).reshape(self.in_shape)
        taps = np.arange(self.order + 1)
        first = cells.take(np.arange(self.out_shape[self.axis]), self.axis).ravel()
        columns = first[:, None] + taps * math.prod(self.in_shape[self.axis + 1 :])
        stencil = np.diff(np.eye(taps.size), self.order, axis=0)[0]
        rows = np.repeat(np.arange(first.size), taps.size)
        values = np.tile(stencil, first.size).astype(checks.default_float())
        return Entries(rows, columns.ravel(), jnp.asarray(values))


def difference(shape: int | Shape, *, order: int = 1, axis: int = 0) -> Operator:
    """`x -> numpy.diff(x, order, axis)` on arrays of `shape`. It shortens that axis by `order`.

    Args:
        shape: of the input.
        order: how many times to take differences. 0 gives the identity.
        axis: along which to take them.

    Returns:
        An `Operator` with entries. As a penalty it leaves polynomials of degree below `order` free.

    Raises:
        ValueError: if the axis is not longer than `order`.
    """
    shape = checks.as_shape(shape, "shape")
    order = checks.as_count(order, "order", minimum=0)
    axis = checks.as_count(axis, "axis", minimum=-len(shape))
    if axis >= len(shape):
        raise ValueError(f"axis is {axis}, but shape {shape} has only {len(shape)} axes.")
    if order >= shape[axis]:
        raise ValueError(f"order must be below the axis' length {shape[axis]}, not {order}.")
    return Difference(shape, order, axis % len(shape))
