"""The local search: walk downhill on a slope that is costly, and known only roughly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from invjax._core import lapack, safe
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.search import _line
from invjax._numerics.search._line import Found
from invjax._numerics.trees import either

# The longest step among several variables, in the log of a strength.
_STRIDE = 3.0
# The step of the finite differences. It is wide, so that the slope's own error does not swamp them.
_NUDGE = 0.3
_MOST_STEPS = 30


class Slope(NamedTuple):
    """A gradient as the difference `rise - fall`.

    A greater strength makes a criterion rise through the misfit, and fall through the degrees of
    freedom. Both terms are close to powers of the strength, so the log of their ratio is nearly
    straight in the log of the strength, and its zero is found in half as many steps.

    Attributes:
        rise: The first term. It is NaN where it cannot be computed.
        fall: The second term, which is positive or, for a rule that reads no trace, zero.
        error: The standard error of the gradient.
        idle: Whether the function has all but stopped changing along each variable.
    """

    rise: Float[Array, " k"]
    fall: Float[Array, " k"]
    error: Float[Array, " k"]
    idle: Bool[Array, "..."]


def walk(
    slope: Callable[[Array], Slope], start: Array, bounds: tuple[Array, Array], tolerance: Array
) -> Found:
    """The nearest minimum downhill from `start`, to within `tolerance` in each variable.

    The status is `LINEAR_SOLVE_FAILED` if the way leads to where the slope cannot be computed.
    """
    if len(start) > 1:
        return _walk_several(slope, start, bounds, tolerance)

    def log_ratio(x: Array) -> tuple[Array, tuple]:
        rise, fall, error, idle = (jnp.squeeze(part) for part in slope(x[None]))
        # A second term within the rounding of the first has no useful log.
        opposed = (rise > 0) & (fall > float(jnp.finfo(x.dtype).eps) ** 0.5 * rise)
        value = jnp.where(opposed, jnp.log(rise / fall), rise - fall)
        value = jnp.where(idle & ~jnp.isnan(value), 0, value)
        return value, (value, jnp.where(opposed, error / fall, error), idle)

    x, curvature, (last, spread, idle) = _line.descend(
        log_ratio,
        start[0],
        jnp.full_like(start[0], 0.5),
        bounds,
        stride=2.5,
        tolerance=tolerance,
        max_steps=40,
    )
    side = jnp.where(idle | (x <= bounds[0]) | (x >= bounds[1]), jnp.sign(x - start), 0)
    stalled = (side[0] == 0) & ~(jnp.abs(last) <= (0.1 + tolerance) * curvature)
    code = first_status((stalled, Status.LINEAR_SOLVE_FAILED))
    return Found(
        x[None], side.astype(jnp.int32), code, safe.divide(spread, jnp.abs(curvature))[None]
    )


def _walk_several(
    slope: Callable[[Array], Slope], start: Array, bounds: tuple[Array, Array], tolerance: Array
) -> Found:
    """Newton's method on the logs of the ratios, with a Jacobian from finite differences.

    A step that turns back is at most half as long as the last. From a point where the slope is
    NaN the walk goes halfway back.
    """
    identity = jnp.eye(len(start), dtype=start.dtype)
    nudges = _NUDGE * jnp.pad(identity, ((1, 0), (0, 0)))

    def advance(carry: tuple) -> tuple:
        count, x, reach, last = carry
        rise, fall, error, idle = jax.lax.map(slope, x[None] - nudges)
        fall = jnp.maximum(fall, 1e-6 * jnp.abs(rise)) + jnp.finfo(x.dtype).tiny
        ratios = jnp.log(jnp.maximum(rise / fall, 1e-6))
        heading, moved = -jnp.sign(ratios[0]), x - last.x
        held = idle[0] & (heading * moved >= 0)
        held |= jnp.where(heading > 0, x >= bounds[1], x <= bounds[0])
        ratio = jnp.where(held, 0, ratios[0])
        jacobian = (ratios[:1] - ratios[1:]).T / _NUDGE
        jacobian = jnp.where(held[:, None] | held[None, :], identity, jacobian)

        damping = jnp.abs(ratio) / _STRIDE
        inverse = lapack.pinv(jacobian + jnp.diag(damping))
        step = -inverse @ ratio
        step = jnp.where((rise[0] - fall[0]) @ step < 0, step, -ratio / (0.3 + damping))
        reach = jnp.where(step @ moved < 0, jnp.abs(moved).max() / 2, 1.5 * reach)
        reach = jnp.minimum(reach, _STRIDE)
        step *= jnp.minimum(1, reach / jnp.abs(step).max())

        known = jnp.isfinite(ratios).all()
        new = jnp.where(known, jnp.clip(x + step, *bounds), x - moved / 2)
        ended = jnp.abs(new - x).max() < tolerance
        code = first_status(
            (ended & ~known, Status.LINEAR_SOLVE_FAILED),
            (ended, Status.SUCCESS),
            (count >= _MOST_STEPS, Status.NOT_STATIONARY),
            otherwise=RUNNING,
        )
        spread = jnp.sqrt(inverse**2 @ jnp.where(held, 0, error[0] / fall[0]) ** 2)
        side = jnp.where(held, heading, 0).astype(jnp.int32)
        found = either(known, Found(jnp.where(ended, new, x), side, code, spread), last)
        return count + 1, new, reach, found._replace(code=code)

    blank = Found(start, jnp.zeros(len(start), jnp.int32), jnp.int32(RUNNING), start * jnp.nan)
    carry = 0, start, jnp.full_like(start[0], _STRIDE), blank
    return jax.lax.while_loop(lambda carry: carry[-1].code == RUNNING, advance, carry)[-1]
