"""Finite differences along one axis."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.operators._base import Operator
from invjax.operators._kernels.csr import Entries
from invjax.operators.structured._diagonal import Diagonal


class Difference(Operator):
    """Forward differences of some order along one axis."""

    in_shape: Shape = eqx.field(static=True)
    order: int = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    _complex = False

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


def difference(
    shape: int | Shape, *, order: int = 1, axis: int = 0, points: ArrayLike | None = None
) -> Operator:
    """`x -> numpy.diff(x, order, axis)` on arrays of `shape`. It shortens that axis by `order`.

    Args:
        shape: of the input.
        order: how many times to take differences. 0 gives the identity.
        axis: along which to take them.
        points: where the entries lie along that axis, strictly increasing or decreasing. The result
            is then the derivative of that order, of the polynomial through `order + 1` neighbours.
            For points one apart that is the plain difference.

    Returns:
        An `Operator` with entries. As a penalty it leaves polynomials of degree below `order` free.

    Raises:
        ValueError: if the axis is not longer than `order`, or `points` are not in order.
    """
    shape = checks.as_shape(shape, "shape")
    order = checks.as_count(order, "order", minimum=0)
    axis = checks.as_count(axis, "axis", minimum=-len(shape))
    if axis >= len(shape):
        raise ValueError(f"axis is {axis}, but shape {shape} has only {len(shape)} axes.")
    if order >= shape[axis]:
        raise ValueError(f"order must be below the axis' length {shape[axis]}, not {order}.")
    if points is None:
        return Difference(shape, order, axis % len(shape))
    return _divided(shape, order, axis % len(shape), _as_points(points, shape[axis]))


def _as_points(points: Any, length: int) -> Any:
    """Known points stay on the host in float64, so that an offset costs their gaps no digits."""
    known = None if checks.is_traced(points) else np.asarray(points)
    if known is None or known.dtype.kind not in "iuf":
        points = checks.as_real(points, "points")
    else:
        points = known.astype(np.float64)
    checks.check_shape(points, (length,), "points", "one for each entry along the axis")
    checks.check_finite(points, "points")
    if (values := checks.known_value(points)) is not None and length > 1:
        gaps = np.diff(values) * np.sign(values[1] - values[0])
        requirement = "strictly increasing or decreasing (sort them, and merge repeated ones)"
        checks.refuse_where(np.append(False, gaps <= 0), values, "points", requirement)
    return points


def _divided(shape: Shape, order: int, axis: int, points: Any) -> Operator:
    """Newton's divided differences, times `order` factorial."""
    operator: Operator = Difference(shape, 0, axis)
    for k in range(1, order + 1):
        step = Difference(operator.out_shape, 1, axis)
        factors = (k / (points[k:] - points[:-k])).reshape(-1, *[1] * (len(shape) - axis - 1))
        with jax.ensure_compile_time_eval():
            factors = jnp.broadcast_to(jnp.asarray(factors, checks.default_float()), step.out_shape)
        operator = Diagonal(factors, follows_input=True) @ (step if k == 1 else step @ operator)
    return operator
