"""Joseph's (1982) projection in plain JAX, in groups of views. The C++ kernel must agree with it.

Lengths are in pixels. The axis is at the centre of the image, x points right and y up, and a view
has the directions e = (cos, sin) and v = (-sin, cos). The ray to detector k passes the axis at
u e, where u = (k - center) pitch, and runs along v + curvature u e. The curvature is one over the
distance from the source to the axis, so it is 0 for parallel rays. In a cone, the ray to detector
row r passes the axis (r - center_row) row_pitch below the middle slice. Heights are in slices,
which may be thicker or thinner than a pixel is wide.

A ray steps through the image's rows or its columns, whichever it crosses more steeply. At each
step it takes a value by linear interpolation, with zeros outside the image.

An image has the axes (rows, columns, items, slices), and its data (views, detectors, items,
detector rows). Items are the members of a batch. In two dimensions the last axes have length 1.
"""

import functools
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# In a cone, rows are preferred by this factor, so that rounding cannot decide for a ray on the
# diagonal. In a plane both choices give the same sum there. by_rays.h has the same number.
_ROW_PREFERENCE = 1 + 2**-14
# The entries of a working array. A CPU wants it in its cache. An accelerator wants few large steps.
_IN_CACHE, _ON_ACCELERATOR = 2**14, 2**24

Table = Float[Array, "views 7"]


class View(NamedTuple):
    """One row of the table of views."""

    cos: Any
    sin: Any
    center: Any
    pitch: Any
    curvature: Any
    center_row: Any
    row_pitch: Any


class Sizes(NamedTuple):
    """The lengths of the axes, but for the views and the items."""

    rows: int
    columns: int
    slices: int
    detectors: int
    detector_rows: int
    cone: bool

    def image(self, items: int) -> tuple[int, ...]:
        return (self.rows, self.columns, items, self.slices)

    def view(self, items: int) -> tuple[int, ...]:
        return (self.detectors, items, self.detector_rows)


def definition(
    table: Table, x: Array, *, sizes: Sizes, transposed: bool, interpolates: bool
) -> Array:
    """The data of the image x, or if `transposed` the image of the data x.

    With `interpolates` the transposed map is that of filtered back-projection, not Joseph's.
    """
    by_groups = functools.partial(_by_groups, sizes, transposed, interpolates)
    on_cpu, elsewhere = (functools.partial(by_groups, n) for n in (_IN_CACHE, _ON_ACCELERATOR))
    return jax.lax.platform_dependent(table, x, cpu=on_cpu, default=elsewhere)


def _by_groups(
    sizes: Sizes, transposed: bool, interpolates: bool, numbers: int, table: Table, x: Array
) -> Array:
    """`definition`, taking at once as many views as have working arrays of `numbers` entries."""
    views, items, side = len(table), x.shape[2], max(sizes.rows, sizes.columns)
    each = side * max(side, sizes.detectors) * items * max(sizes.slices, sizes.detector_rows)
    groups = -(-views // max(numbers // max(each, 1), 1))
    size = -(-views // groups)

    def grouped(by_views: Array, padding: str) -> Array:
        extra = [(0, groups * size - views)] + [(0, 0)] * (by_views.ndim - 1)
        return jnp.pad(by_views, extra, padding).reshape(groups, size, *by_views.shape[1:])

    def gather(rows: Table, x: Array) -> Array:
        if interpolates:
            return jax.vmap(functools.partial(_interpolate, sizes))(View(*rows.T), x).sum(axis=0)
        return jax.vmap(lambda view: _sum_rays(sizes, view, x))(View(*rows.T))

    result = sizes.image(items) if transposed else (size, *sizes.view(items))

    # Reverse mode works each group out again, so that memory does not grow with their number.
    @jax.checkpoint
    def apply(rows: Table, x: Array) -> Array:
        function = functools.partial(gather, rows)
        if transposed == interpolates:
            return function(x)
        return jax.linear_transpose(function, jax.ShapeDtypeStruct(result, x.dtype))(x)[0]

    def add(image: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        return image + apply(*group), None

    tables = grouped(table, "edge")
    if transposed:
        return jax.lax.scan(add, jnp.zeros(result, x.dtype), (tables, grouped(x, "constant")))[0]
    return jax.lax.collapse(jax.lax.map(lambda rows: apply(rows, x), tables), 0, 2)[:views]


def step_lengths(
    table: Table, sizes: Sizes, thickness: Float[Array, ""]
) -> Float[Array, "views detector_rows detectors"]:
    """The length of one step of each ray. Its sum times this is its line integral.

    `thickness` is that of a slice, in pixels.
    """

    def one_view(row: Array) -> Array:
        view = View(*row)
        offset, _, steepness, _ = _rays(sizes, view)
        off_axis = offset[None, :] ** 2 + (thickness * _heights(sizes, view)[:, None]) ** 2
        return jnp.sqrt(1 + view.curvature**2 * off_axis) / jnp.abs(steepness)[None, :]

    return jax.vmap(one_view)(table)


def _heights(sizes: Sizes, view: View) -> Array:
    return (
        jnp.arange(sizes.detector_rows, dtype=view.cos.dtype) - view.center_row
    ) * view.row_pitch


def _centred(count: int, like: Array) -> Array:
    return jnp.arange(count, dtype=like.dtype) - (count - 1) / 2


def _rays(sizes: Sizes, view: View) -> tuple[Array, Array, Array, Array]:
    """Each ray's u, whether it steps through rows, and its direction across and along its lines."""
    offset = (jnp.arange(sizes.detectors, dtype=view.cos.dtype) - view.center) * view.pitch
    down = -view.cos - view.curvature * offset * view.sin
    right = -view.sin + view.curvature * offset * view.cos
    by_rows = jnp.abs(down) * (_ROW_PREFERENCE if sizes.cone else 1) >= jnp.abs(right)
    return offset, by_rows, jnp.where(by_rows, down, right), jnp.where(by_rows, right, down)


def _floor_once(position: Array) -> Array:
    """The floor, which every use of it sees alike.

    XLA may work a position out afresh for each use, and round it differently each time. At a whole
    number the index would then be one cell's and the weight the next one's. XLA cannot copy across
    a conditional, so this takes one whose branches are equal, in a way that it does not notice.
    """
    position = jax.lax.stop_gradient(position)
    either = eqxi.unvmap_any(position.ravel()[0] > 0)
    return jax.lax.cond(either, jnp.floor, lambda p: -jnp.ceil(-p), position)


def _neighbours(position: Array, size: Any) -> list[tuple[Array, Array]]:
    """The two indices around each position, and their weights, which are 0 outside the array."""
    below = _floor_once(position)
    pairs = ((below, 1 - (position - below)), (below + 1, position - below))
    return [
        (jnp.clip(at, 0, size - 1).astype(jnp.int32), weight * ((at >= 0) & (at < size)))
        for at, weight in pairs
    ]


def _along_last_axis(columns: Array, position: Array) -> Array:
    """Interpolate columns of shape (a, b, items, length) at positions of shape (a, b, count)."""
    return sum(
        jnp.take_along_axis(columns, index[:, :, None], axis=3, mode="clip") * weight[:, :, None]
        for index, weight in _neighbours(position, columns.shape[3])
    )  # type: ignore[return-value]


def _sum_rays(sizes: Sizes, view: View, image: Array) -> Array:
    """One view. The working arrays have the axes (detectors, steps, ...)."""
    offset, by_rows, across, along = (part[:, None] for part in _rays(sizes, view))
    lines = jnp.where(by_rows, sizes.rows, sizes.columns).astype(image.dtype)
    cells = sizes.rows + sizes.columns - lines
    line = jnp.arange(max(sizes.rows, sizes.columns), dtype=jnp.int32)[None, :]
    # `travel` is the multiple of its direction by which a ray has gone past the axis.
    from_axis = line.astype(image.dtype) - (lines - 1) / 2
    travel = (from_axis - offset * jnp.where(by_rows, -view.sin, view.cos)) / across
    position = (cells - 1) / 2 + offset * jnp.where(by_rows, view.cos, -view.sin) + travel * along

    values: Any = 0
    for cell, weight in _neighbours(position, cells):
        pixels = image.at[jnp.where(by_rows, line, cell), jnp.where(by_rows, cell, line)]
        values += pixels.get(mode="clip") * (weight * (from_axis < lines / 2))[:, :, None, None]
    if sizes.cone:
        below = (1 + view.curvature * travel)[:, :, None] * _heights(sizes, view)[None, None, :]
        values = _along_last_axis(values, (sizes.slices - 1) / 2 + below)
    return jnp.sum(values, axis=1)


def _interpolate(sizes: Sizes, view: View, data: Array) -> Array:
    """One view's value at each pixel's shadow, divided by the square of the pixel's depth.

    The depth is the distance from the source along v, in units of that of the axis.
    """
    x, y = _centred(sizes.columns, data)[None, :], -_centred(sizes.rows, data)[:, None]
    depth = 1 + view.curvature * (y * view.cos - x * view.sin)
    shadow = view.center + (x * view.cos + y * view.sin) / (view.pitch * depth)
    values: Any = sum(
        data.at[index].get(mode="clip") * (weight / depth**2)[:, :, None, None]
        for index, weight in _neighbours(shadow, sizes.detectors)
    )
    if not sizes.cone:
        return values
    below = _centred(sizes.slices, data)[None, None, :] / (view.row_pitch * depth[:, :, None])
    return _along_last_axis(values, view.center_row + below)
