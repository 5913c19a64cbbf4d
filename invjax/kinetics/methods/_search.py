"""Starts for the solver: the best points of a grid over the nonlinear parameters.

A curve is `gain * shape + vB * blood`, so each grid point costs one inner product with its shape.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import safe
from invjax._core.batching import chunked_map
from invjax.kinetics.methods._problem import Curve, Problem
from invjax.kinetics.models import Params

_POINTS = 1728
_POINTS_WITHOUT_TABLE = 512
_MOST_PER_AXIS = 48
_DELAYS = 12
_REGIONS = 3
# The grid is even below this value and geometric above it.
_SMALL = 0.01


class Grid(NamedTuple):
    """The grid, cut into regions that each give one start. Single precision suffices to rank."""

    points: Float[Array, "regions points free"]
    shapes: Float[Array, "regions points frames"]
    blood: Float[Array, "regions 1 frames"]
    unit: Float[Array, ""]
    gain_bounds: Float[Array, " 2"]
    volume_bounds: Float[Array, " 2"]
    weights: Float[Array, " frames"] | None


def make_grid(problem: Problem, fixed: Params, weights: Array | None) -> Grid:
    """The grid for these fixed values, and for these weights if all curves share them."""
    forward, dtype = problem.forward, problem.lower.dtype
    gain = forward.model.gain
    points = _points(problem)

    def shape(x: Array) -> Array:
        p = {**fixed, **dict(zip(problem.free, x, strict=True))}
        return forward(p | {n: jnp.asarray(v, dtype) for n, v in ((gain, 1), ("vB", 0)) if n in p})

    def bounds(name: str | None, absent: float) -> Array:
        if name in problem.free:
            return jnp.stack([problem.lower, problem.upper])[:, problem.free.index(name)]
        return jnp.full(2, fixed.get(name or "", absent), dtype)

    flat = points.reshape(-1, len(problem.free))
    shapes = chunked_map(shape, flat, forward.batch if forward.table is None else 2048)
    delays = jnp.full(len(points), fixed.get("delay", 0), dtype)
    if "delay" in problem.free:
        delays = points[:, 0, problem.free.index("delay")]
    blood = jax.vmap(forward.blood)(delays)[:, None]
    unit = safe.magnitude(blood)
    single = [
        (shapes / unit).reshape(*points.shape[:2], -1),
        blood / unit,
        bounds(gain, 1.0),
        bounds("vB", 0.0),
        None if weights is None else weights / safe.magnitude(weights),
    ]
    shapes, blood, *rest = jax.tree.map(lambda a: a.astype(jnp.float32), single)
    return Grid(points, shapes, blood, unit, *rest)


def _points(problem: Problem) -> Float[Array, "regions points free"]:
    """Regions differ in the last nonlinear parameter, and in the delay if that is fitted."""
    model, dtype = problem.forward.model, problem.lower.dtype
    rates = [name for name in problem.free if name not in (model.gain, "vB", "delay")][::-1]
    total = _POINTS_WITHOUT_TABLE if problem.forward.table is None else _POINTS
    count = min(_MOST_PER_AXIS, max(2, round(total ** (1 / max(len(rates), 1)))))
    sizes = {"delay": _DELAYS} if "delay" in problem.free else {}
    regions = sizes.get("delay", 1) * (_REGIONS if rates else 1)
    sizes |= {n: count + (-count % _REGIONS if i == 0 else 0) for i, n in enumerate(rates)}

    def axis(name: str) -> Array:
        low, high = (bound[problem.free.index(name)] for bound in (problem.lower, problem.upper))
        cells = (jnp.arange(sizes[name], dtype=dtype) + 0.5) / sizes[name]
        if name == "delay":
            return low + cells * (high - low)
        # Bounds that were opened wide must not thin the grid out where the answer is likely.
        usual = model._ranges()[name]
        near = jnp.maximum(low, jnp.minimum(usual[0], high - (usual[1] - usual[0])))
        far = jnp.minimum(high, jnp.maximum(usual[1], low + (usual[1] - usual[0])))
        origin = near - _SMALL * max(1.0, -10 * usual[0])
        return origin + (near - origin) * ((far - origin) / (near - origin)) ** cells

    mesh = dict(zip(sizes, jnp.meshgrid(*map(axis, sizes), indexing="ij"), strict=True))
    zero = jnp.zeros(tuple(sizes.values()), dtype)
    points = jnp.stack([mesh.get(name, zero) for name in problem.free], axis=-1)
    return points.reshape(regions, -1, len(problem.free))


def best_starts(problem: Problem, grid: Grid, curve: Curve) -> Float[Array, "regions free"]:
    """The best point of each region, with its gain and blood volume solved for; the best first."""
    y = (curve.values / grid.unit).astype(jnp.float32)
    w = grid.weights
    if w is None:
        w = ((curve.roots / safe.magnitude(curve.roots)) ** 2).astype(jnp.float32)

    def inner(a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision="highest")

    e, b = grid.shapes, grid.blood
    sums = inner(e * e, w), inner(e * b, w), inner(b * b, w), inner(e, w * y), inner(b, w * y)
    scores, best = _best_in_each(_linear_fit(grid, *sums)[0] - inner(w * y, y))
    best = best[:, None]
    at_best = (jnp.take_along_axis(s, jnp.minimum(best, s.shape[1] - 1), 1)[:, 0] for s in sums)
    _, gain, volume = _linear_fit(grid, *at_best)
    starts = jnp.take_along_axis(grid.points, best[:, :, None], 1)[:, 0]
    for name, value in (
        (problem.forward.model.gain, gain / jnp.maximum(1 - volume, 1e-6)),
        ("vB", volume),
    ):
        if name in problem.free:
            starts = starts.at[:, problem.free.index(name)].set(value.astype(starts.dtype))
    return starts[jnp.argsort(-scores)]


def _linear_fit(
    grid: Grid, ee: Array, eb: Array, bb: Array, ey: Array, by: Array
) -> tuple[Array, Array, Array]:
    """How much of y'y the shape e and the blood b explain, and their clipped coefficients."""
    inverse = safe.divide(1, ee)
    overlap = eb * inverse
    apart = jnp.maximum(bb - overlap * eb, 1e-6 * bb + 1e-30)
    volume = jnp.clip((by - overlap * ey) / apart, *grid.volume_bounds)
    left = ey - volume * eb
    gain = jnp.clip(left * inverse, *((1 - volume) * bound for bound in grid.gain_bounds))
    return gain * (2 * left - gain * ee) + volume * (2 * by - volume * bb), gain, volume


def _best_in_each(scores: Float[Array, "regions points"]) -> tuple[Array, Array]:
    """max and argmax. XLA's argmax is ten times slower than max, so the index rides in the last
    bits of the score."""
    low_bits = (1 << (scores.shape[1] - 1).bit_length()) - 1
    index = jax.lax.broadcasted_iota(jnp.int32, scores.shape, 1)
    scores = jnp.where(jnp.isfinite(scores), scores, -1e30)
    top = jnp.max((scores.view(jnp.int32) & ~low_bits | index).view(jnp.float32), axis=1)
    return top, top.view(jnp.int32) & low_bits
