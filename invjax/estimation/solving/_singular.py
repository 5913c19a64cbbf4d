"""Solves that start or end where the slope is infinite, as that of sqrt(p) is at p = 0.

No solver can step from such a point. So a start there is moved a little. An unknown that reaches
such a bound is held on it while the others are solved for, as in an active-set method. Whether
it belongs there is decided by the slope just inside the bound.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core.status import Status, first_status
from invjax._numerics.linear import probes
from invjax.estimation._problem import Options, Problem
from invjax.estimation.solving._judge import Found

Minimise = Callable[[Problem, Array, Options], Found]

# A start is moved by up to this share of itself: far beyond rounding, and still the same start.
_NUDGE = 1e-3
# The slope is sampled at this many distances from a bound, which fall geometrically to eps**4.
_RUNGS = 32
# Each round holds or frees at least one unknown, and few unknowns change sides more than twice.
_ROUNDS_FOR_EACH_UNKNOWN = 4


class _Round(NamedTuple):
    """The latest answer, and where to start next with which unknowns held."""

    found: Found
    start: Float[Array, " n"]
    held: Bool[Array, " n"]
    number: Int[Array, ""]
    again: Bool[Array, ""]


def past_infinite_slopes(
    minimise: Minimise, problem: Problem, start: Array, options: Options, blank: Found
) -> Found:
    """`minimise`, repeated while an infinite slope stands in its way. `blank` has its shapes."""
    if not problem.has_roots:
        return minimise(problem, start, options)
    first, nothing = problem.clip(start), jnp.zeros(start.shape, bool)
    # An answer that is only being checked stays where it is.
    may_move = options.method is not None

    def one_round(last: _Round) -> _Round:
        found = minimise(_pinned(problem, last.start, last.held), last.start, options)
        steps = last.found.steps + found.steps
        blocked = found.code == int(Status.NON_FINITE_INPUT)
        blocked |= (found.code == int(Status.DIVERGED)) & (not may_move)
        x = jnp.where(found.steps == 0, last.start, found.x)
        at_start = blocked & (steps == 0) & (last.number == 0)
        trouble = blocked | last.held.any()

        def revise() -> tuple[Array, Array]:
            new, held = x, last.held
            if problem.can_hold:
                new, held = _revised_bounds(problem, first, x, held, blocked)
            if may_move:
                new = jnp.where(at_start & ~held, _nudged(problem, new), new)
            # A value that is not finite is the user's to mend, and is reported.
            wanted = trouble & jnp.isfinite(problem.value(x))
            return jnp.where(wanted, new, x), jnp.where(wanted, held, last.held)

        new, held = jax.lax.cond(eqxi.unvmap_any(trouble), revise, lambda: (x, last.held))
        moved = trouble & jnp.any(new != x)
        pending = moved | jnp.any(held != last.held)
        spent = (steps >= options.max_steps) | (last.number >= _ROUNDS_FOR_EACH_UNKNOWN * len(x))
        code = first_status(
            ((moved & (not may_move)) | (blocked & ~pending & (steps > 0)), Status.NOT_STATIONARY),
            (pending & spent, Status.MAX_STEPS),
            otherwise=found.code,
        )
        again = pending & ~spent & (may_move | ~moved)
        found = found._replace(
            code=code,
            steps=steps,
            held=last.held if problem.can_hold else None,
        )
        return _Round(found, new, held, last.number + 1, again)

    state = _Round(blank, first, nothing, jnp.int32(0), jnp.asarray(True))
    return jax.lax.while_loop(lambda last: last.again, one_round, state).found


def _pinned(problem: Problem, x: Array, held: Array) -> Problem:
    """The problem in which the held unknowns are fixed where they are."""
    if not problem.can_hold:
        return problem
    box = zip((problem.lower, problem.upper), (-jnp.inf, jnp.inf), strict=True)
    lower, upper = (jnp.where(held, x * problem.units.x, no if b is None else b) for b, no in box)
    return dataclasses.replace(problem.holding(held), lower=lower, upper=upper)


def _nudged(problem: Problem, x: Array) -> Array:
    """x, moved a little in no particular direction, but not out of the bounds."""
    shares = probes.irregular(len(x), x.dtype)
    step = _NUDGE * (shares + jnp.sign(shares) / 2) * jnp.where(x == 0, 1, jnp.abs(x))
    return problem.clip(jnp.where(problem.inside(x + step), x + step, x - step))


def _revised_bounds(
    problem: Problem, start: Array, x: Array, held: Array, blocked: Array
) -> tuple[Array, Array]:
    """A new x, and which unknowns to hold in it.

    Those that were `held` are looked at again. If the solver was `blocked`, so are those on a bound
    where their slope is of no use. Each is held, or moved to where it stops going downhill.
    """
    lower, upper = problem.bounds.values()
    on_bound, inward = ~problem.inside(x), jnp.where(x <= lower, 1, -1).astype(x.dtype)
    # The way back to the start gives an unknown its scale, unless it started on this bound.
    reach = jnp.where(start != x, jnp.abs(start - x), jnp.where(x == 0, 1, jnp.abs(x)))
    reach = jnp.minimum(reach, (upper - lower) / 2)
    rungs = jnp.arange(_RUNGS)
    shares = float(jnp.finfo(x.dtype).eps) ** jnp.linspace(4, 0, _RUNGS, dtype=x.dtype)

    def look(j: Array) -> tuple[Array, Array]:
        """Whether unknown j has a useful slope on its bound, and where it should be."""
        chosen = jnp.arange(len(x)) == j
        value, direction = problem.holding(on_bound & ~chosen).value, jnp.where(chosen, inward, 0)

        def slope(place: Array) -> Array:
            return jax.jvp(value, (jnp.where(chosen, place, x),), (direction,))[1]

        places = x[j] + inward[j] * reach[j] * jnp.where(rungs == 0, 0, shares)
        slopes = jax.vmap(slope)(places)
        off = places != x[j]
        downhill = off & (slopes < 0) & (jnp.cumsum(off & (slopes > 0)) == 0)
        return jnp.isfinite(slopes[0]) & (slopes[0] != 0), places[
            jnp.max(rungs, where=downhill, initial=0)
        ]

    regular, places = jax.lax.map(look, jnp.arange(len(x)))
    singular = on_bound & ~regular & ~held
    # If no slope is to blame for a block, a curvature is.
    suspect = held | blocked & jnp.where(singular.any(), singular, on_bound)
    return jnp.where(suspect, places, x), suspect & (places == x)
