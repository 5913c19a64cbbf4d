"""Steps along one variable: Brent's method on values, and the secant method on slopes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from invjax._core.status import Status, first_status

_GOLDEN = 0.381966


class Found(NamedTuple):
    """The result of a search in k variables.

    Attributes:
        x: The best point.
        side: For each variable, -1 or 1 if the minimum lies at that end of the range, and else 0.
        code: A `Status`.
        error: The standard error of x, if the slope had one.
        value: The function at x, if it is known.
        curvature: An estimate of the second derivative at x, from a scan of one variable.
    """

    x: Float[Array, " k"]
    side: Int[Array, " k"]
    code: Int[ArrayLike, ""] = int(Status.SUCCESS)
    error: Float[Array, " k"] | None = None
    value: Any = None
    curvature: Any = None


def value_resolution(x: Array) -> float:
    """How closely values locate a minimum, with a wide margin above the limit of sqrt(eps)."""
    return float(jnp.finfo(x.dtype).eps) ** 0.25


def finite_or_inf(values: Array) -> Array:
    """Infinity where a function could not be computed, so that no search goes there."""
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def best_on_grid(values: Float[Array, " points"]) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The index of the least value, and its side. The range ends where the values stop.

    A plateau that reaches an end has its minimum at that end, whatever the rounding on it.
    """
    values = finite_or_inf(values)
    known, best = jnp.isfinite(values), jnp.argmin(values)
    first, last = jnp.argmax(known), len(values) - 1 - jnp.argmax(known[::-1])
    level = values[best] + 4 * jnp.finfo(values.dtype).eps * (1 + jnp.abs(values[best]))
    at_first, at_last = values[first] <= level, values[last] <= level
    side = jnp.where(at_first, -1, jnp.where(at_last, 1, 0)).astype(jnp.int32)
    return jnp.where(at_first, first, jnp.where(at_last, last, best)), side


def scan_outwards(
    function: Callable[[Array], Array], grid: Float[Array, "points 1"]
) -> Float[Array, " points"]:
    """A costly function on the grid, from the middle out. Where it stops being finite, it ends."""
    offsets = np.arange(len(grid)) - len(grid) // 2
    order = np.argsort(np.abs(offsets), kind="stable")

    def visit(ended: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, side), nan = item, jnp.full((), jnp.nan, grid.dtype)
        value = jax.lax.cond(ended[side] & ended[2], lambda _: nan, function, x)
        known = jnp.isfinite(value)
        return ended.at[side].set(~known).at[2].max(known), value

    # The flags: whether the last value below, and above, was missing; and whether any was not.
    sides = jnp.asarray(offsets[order] >= 0, jnp.int32)
    return jax.lax.scan(visit, jnp.zeros(3, bool), (grid[order], sides))[1][np.argsort(order)]


def refine(
    function: Callable[[Array], Array],
    grid: Float[Array, " points"],
    values: Float[Array, " points"],
) -> Found:
    """The minimum near the best of `values`, by Brent's (1973) method, to `value_resolution`."""
    tolerance = value_resolution(grid)
    best, side = best_on_grid(values)
    near = jnp.clip(best + jnp.array([0, -1, 1], best.dtype), 0, len(grid) - 1)

    def propose(low: Array, high: Array, x: Array, f: Array, limit: Array) -> tuple[Array, Array]:
        step, curvature = parabola(x, f)
        settled = (jnp.abs(step) < tolerance) & (jnp.ptp(x) < 0.5)
        usable = (curvature > 0) & (x[0] + step > low) & (x[0] + step < high)
        usable &= (jnp.abs(step) < limit) & (settled | (jnp.abs(step) >= tolerance))
        far = jnp.where(x[0] - low > high - x[0], low, high)
        done = usable & settled | (high - low < 4 * tolerance)
        return jnp.where(usable, step, _GOLDEN * (far - x[0])), done

    def advance(state: tuple) -> tuple:
        count, low, high, x, f, step, previous, _ = state
        point = x[0] + step
        value = finite_or_inf(function(point))
        worse = jnp.where(value < f[0], x[0], point)
        x, f = jnp.append(x, point), jnp.append(f, value)
        order = jnp.argsort(f)[:3]
        x, f = x[order], f[order]
        low, high = jnp.where(worse < x[0], worse, low), jnp.where(worse > x[0], worse, high)
        following, done = propose(low, high, x, f, jnp.abs(previous) / 2)
        return count + 1, low, high, x, f, following, step, done

    x, f = grid[near], finite_or_inf(values[near])
    step, _ = propose(x[1], x[2], x, f, x[2] - x[1])
    state = 0, x[1], x[2], x, f, step, x[2] - x[1], side != 0
    _, _, _, x, f, step, _, _ = jax.lax.while_loop(lambda s: ~s[-1] & (s[0] < 40), advance, state)
    last_step = jnp.where((side == 0) & (jnp.abs(step) < tolerance), step, 0)
    code = first_status((~jnp.isfinite(f[0]), Status.BREAKDOWN))
    return Found(x[:1] + last_step, side[None], code, value=f[0], curvature=parabola(x, f)[1])


def parabola(x: Array, f: Array) -> tuple[Array, Array]:
    """The step from x[0] to the vertex of the parabola through three points, and its curvature."""
    slopes = (f[1:] - f[0]) / (x[1:] - x[0])
    curvature = 2 * (slopes[1] - slopes[0]) / (x[2] - x[1])
    return (x[1] - x[0]) / 2 - slopes[0] / curvature, curvature


class Secant(NamedTuple):
    """A walk downhill to a zero of a slope, by secant steps.

    Once the zero is bracketed, a step that would leave the bracket halves it. A point where the
    slope is not finite becomes an end of the bracket.

    Attributes:
        x: Where the slope is wanted next.
        low: The zero is above this.
        high: And below this.
        last_x: The last point with a finite slope.
        last_slope: The slope there.
        curvature: The latest estimate of the slope's own slope.
        last_step: The length of the step to x.
        steps: How many slopes have been recorded.
    """

    x: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    last_x: Float[Array, ""]
    last_slope: Float[Array, ""]
    curvature: Float[Array, ""]
    last_step: Float[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def begin(cls, x: Array, curvature: Array) -> "Secant":
        """A walk from x, with a guess at the curvature."""
        far = jnp.full_like(x, jnp.inf)
        return cls(
            x=x,
            low=-far,
            high=far,
            last_x=x,
            last_slope=jnp.full_like(x, jnp.nan),
            curvature=curvature,
            last_step=far,
            steps=jnp.int32(0),
        )

    def record(self, slope: Array, stride: ArrayLike, bounds: tuple[Any, Any]) -> "Secant":
        """The walk after one more step, which is at most `stride` long and stays in `bounds`."""
        x, known = self.x, jnp.isfinite(slope)
        rising = jnp.where(known, slope > 0, x > self.last_x)
        low, high = jnp.where(rising, self.low, x), jnp.where(rising, x, self.high)
        secant = (slope - self.last_slope) / (x - self.last_x)
        curvature = jnp.where(jnp.isfinite(secant), secant, self.curvature)
        step = jnp.where(curvature > 0, -slope / curvature, jnp.where(rising, -stride, stride))  # type: ignore[operator]
        new = jnp.clip(x + jnp.where(slope == 0, 0, jnp.clip(step, -stride, stride)), *bounds)  # type: ignore[operator]
        new = jnp.where(known & (new >= low) & (new <= high), new, (low + high) / 2)
        new = jnp.where(jnp.isfinite(new), new, x)
        return Secant(
            x=new,
            low=low,
            high=high,
            last_x=jnp.where(known, x, self.last_x),
            last_slope=jnp.where(known, slope, self.last_slope),
            curvature=curvature,
            last_step=jnp.abs(new - x),
            steps=self.steps + 1,
        )


def descend(
    slope: Callable[[Array], tuple[Array, Any]],
    start: Float[Array, ""],
    curvature: Float[Array, ""],
    bounds: tuple[Array, Array],
    *,
    stride: float,
    tolerance: ArrayLike,
    max_steps: int,
) -> tuple[Array, Array, Any]:
    """A whole `Secant` walk. `slope` returns a pair, of which the second is anything.

    The result is the last point, the last curvature, and the last such second value.
    """

    def advance(carry: tuple[Secant, Any]) -> tuple[Secant, Any]:
        walk, _ = carry
        value, aux = slope(walk.x)
        return walk.record(value, stride, bounds), aux

    def going(carry: tuple[Secant, Any]) -> Array:
        walk, _ = carry
        return (walk.steps < max_steps) & (walk.last_step > tolerance)

    aux = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(slope, start)[1])
    walk, aux = jax.lax.while_loop(going, advance, (Secant.begin(start, curvature), aux))
    return walk.x, walk.curvature, aux
