"""The whole solve of a problem: the search, the judgement, and the derivatives of its answer."""

import dataclasses
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from invjax._core.checks import is_false, is_traced, known_value
from invjax._core.compiling import jit, quickly
from invjax._core.status import Status, first_status
from invjax._numerics.linear.cg import LinearMap
from invjax._numerics.minimize.implicit import implicit_solution
from invjax._numerics.singular.guard import divides_overflows
from invjax._numerics.trees import constant, either, guarded
from invjax.estimation._problem import Anchor, Options, Problem, Units
from invjax.estimation.solving import _anchor
from invjax.estimation.solving._curvature import Prepared, untested_inverse
from invjax.estimation.solving._judge import Found, judged
from invjax.estimation.solving._kinks import at_kink, may_have_kinks
from invjax.estimation.solving._methods import blank, minimise_any_batch
from invjax.estimation.solving._scale import scale_at, with_scale_derivatives
from invjax.estimation.solving._units import better_units, checked_for_user, with_checked_data

# How often a solve may be repeated in new units. One repeat spans half the range of exponents.
_CHANGES_OF_UNITS = 3
# How often it may be repeated with a new scale for its loss. About ten rounds are usual.
_CHANGES_OF_SCALE = 200


class Solved(NamedTuple):
    """An answer with its derivatives."""

    # In the units and with the scale of the answer, and with its anchor if it has one.
    problem: Problem
    found: Found
    # As the user sees them. The residual is flat, and None for an objective.
    x: PyTree
    value: Float[Array, ""]
    residual: Float[Array, " r"] | None


class _Round(NamedTuple):
    """The latest answer, and how to pose the problem next."""

    found: Found
    units: Units
    scale: Float[Array, ""] | None
    changes_of_units: Int[Array, ""]
    changes_of_scale: Int[Array, ""]
    again: Bool[Array, ""]


@jit
def _search(problem: Problem, start: Array, options: Options, change_units: bool) -> _Round:
    """Solve, and solve again for as long as the units or the scale of the loss need to change."""

    def one_round(last: _Round) -> _Round:
        posed = dataclasses.replace(problem, units=last.units, scale=last.scale)
        found = minimise_any_batch(posed, last.found.x, options)
        found = found._replace(steps=last.found.steps + found.steps)
        posed = dataclasses.replace(posed.holding(found.held), anchor=found.anchor)
        scale, unsettled = last.scale, jnp.asarray(False)
        if options.find_scale:
            scale, settled = scale_at(posed, found.x)
            unsettled = ~settled & (found.code == int(Status.SUCCESS))
            exhausted = unsettled & (last.changes_of_scale >= _CHANGES_OF_SCALE)
            found = found._replace(code=jnp.where(exhausted, int(Status.MAX_STEPS), found.code))
            unsettled &= ~exhausted
            scale = either(unsettled, scale, last.scale)
        units, rescale = last.units, jnp.asarray(False)
        if change_units:
            units, worthwhile = jax.lax.cond(
                eqxi.unvmap_any(last.again & ~found.in_range),
                lambda: better_units(posed, found.x),
                lambda: (last.units, jnp.asarray(False)),
            )
            rescale = worthwhile & ~found.in_range & (last.changes_of_units < _CHANGES_OF_UNITS)
            x = found.x * last.units.x / units.x
            x, units = either(rescale, (x, units), (found.x, last.units))
            found = found._replace(x=x)
        return _Round(
            found,
            units,
            scale,
            last.changes_of_units + rescale.astype(jnp.int32),
            last.changes_of_scale + unsettled.astype(jnp.int32),
            rescale | unsettled,
        )

    count, nothing = jnp.int32(0), blank(problem, start, options)
    scale = scale_at(problem, problem.clip(start))[0] if options.find_scale else problem.scale
    first = _Round(nothing, problem.units, scale, count, count, jnp.asarray(True))
    if change_units or options.find_scale:
        # In a batch, a start that depends on y saves the trace in which JAX finds that it must.
        first = either(jnp.isfinite(problem.y).all(), first, first)
        last = jax.lax.while_loop(lambda last: last.again, one_round, first)
    else:
        last = one_round(first)

    lower, upper = problem.bounds.values()
    valid = jnp.all(lower <= upper) & (options.rtol is None or options.rtol > 0)
    valid &= problem.scale is None or problem.scale > 0
    valid &= problem.weights is None or jnp.all(problem.weights >= 0)
    code = first_status(
        (~jnp.isfinite(problem.y).all(), Status.NON_FINITE_INPUT),
        (~valid, Status.INVALID_INPUT),
        otherwise=last.found.code,
    )
    return last._replace(found=last.found._replace(code=code))


@jit
def _with_kinks_named(problem: Problem, found: Found) -> Found:
    """The answer, whose failure is put down to a kink if it lies on one."""
    stalls = Status.MAX_STEPS, Status.NOT_STATIONARY, Status.OUT_OF_DIGITS
    stalled = jnp.isin(found.code, jnp.array(stalls, jnp.int32))
    kink = jax.lax.cond(
        eqxi.unvmap_any(stalled), lambda: at_kink(problem, found.x), lambda: jnp.asarray(False)
    )
    return found._replace(code=jnp.where(stalled & kink, int(Status.NOT_SMOOTH), found.code))


def _solution(
    problem: Problem,
    x: Array,
    ok: Array,
    start: Array | None = None,
    hessian: Prepared | None = None,
) -> Array:
    def gradient(x: Array, inputs: tuple[Problem, Array | None, Prepared | None]) -> Array:
        problem, start, _ = inputs
        return problem.gradient(x) if start is None else problem.gradient(x) + 0 * start

    def inverse(
        x: Array, inputs: tuple[Problem, Array | None, Prepared | None], free: Array
    ) -> LinearMap:
        return untested_inverse(x, inputs[0], free, inputs[2])

    bounds = problem.bounds
    if problem.held is not None:
        bounds = {
            side: _steep(bound, problem.held & (x == bound)) for side, bound in bounds.items()
        }
    inputs = problem, start, hessian
    return implicit_solution(gradient, x, inputs, **bounds, ok=ok, inverse=inverse)


def _steep(bound: Array, where: Array) -> Array:
    """`bound`, with an infinite slope in these entries, as the model has that the hold conceals."""
    change = jnp.where(where, bound - jax.lax.stop_gradient(bound), 1)
    return bound + jnp.where(where, jnp.sqrt(change), 0)


@jit
def _with_derivatives(
    problem: Problem, found: Found, start: Array, present: Array | None, find_scale: bool
) -> tuple:
    """The `dormant` rows, the loss's scale, x in our units and in the user's, and `_outputs`."""
    problem, ok = with_checked_data(problem), found.code == int(Status.SUCCESS)
    if present is not None:
        anchored = dataclasses.replace(problem, anchor=found.anchor)
        dormant = anchored.with_dormant_rows(found.x, present).dormant
        problem = dataclasses.replace(problem, dormant=dormant)
    if find_scale:
        problem = with_scale_derivatives(problem, found.x, ok, _solution)
    # A matrix-free answer may be one of many, and then depends on the start. Its solve with the
    # Hessian is NaN in that case, which makes this derivative NaN and not 0.
    x = _solution(problem, found.x, ok, None if problem.dense else start, found.hessian)
    outputs = _outputs(problem, found._replace(x=x))
    user_x = problem.x_layout.join(checked_for_user(problem, x))
    return problem.dormant, problem.scale, x, user_x, *outputs


def _outputs(problem: Problem, found: Found) -> tuple[Anchor | None, Array, Array | None]:
    """The anchor, the objective and the residual at the answer. A failed one has no derivatives."""
    problem, x = guarded((problem, found.x), found.code == int(Status.SUCCESS))
    if found.anchor is not None:
        inputs = problem.function, x * problem.units.x, problem.y
        anchor = _anchor.with_derivatives(found.anchor, *inputs, modes=problem.modes)
        problem = dataclasses.replace(problem, anchor=anchor)
    if not problem.least_squares:
        return None, problem.raw(x), None
    return (
        problem.anchor,
        problem.value(x) / problem.units.gain / problem.units.gain,
        problem.raw(x),
    )


def _answer(
    problem: Problem, start: Array, options: Options, judge: bool, *, change_units: bool
) -> tuple[Problem, Found]:
    """The problem as the search left it, and its answer without derivatives."""
    last = _search(*constant((problem, start, options)), change_units)
    scale = last.scale if options.find_scale else problem.scale
    problem = dataclasses.replace(problem.holding(last.found.held), units=last.units, scale=scale)
    if not judge:
        return problem, last.found
    with quickly(dataclasses.replace(problem, anchor=last.found.anchor).tiny):
        return problem, judged(constant(problem), last.found)


def _plain_or_careful_answer(
    problem: Problem, start: Array, options: Options, judge: bool
) -> tuple[Problem, Found]:
    """Guards and changes of units take time to compile, so outside `jit` they wait for a need."""
    if is_traced(jax.device_put(0)):
        return _answer(problem.guarded(), start, options, judge, change_units=True)
    first = problem.guarded() if divides_overflows(problem.function) else problem
    plain, found = _answer(first, start, options, judge, change_units=False)
    # An unknown with no slope at all, as under p**1.5 at 0, leaves the answer out of range too.
    in_range = _all_equal(found.in_range, True)
    if in_range and (_all_equal(found.code, int(Status.SUCCESS)) or first is not problem):
        return plain, found
    if (guarded := problem.guarded()) is problem and in_range:
        return plain, found
    return _answer(guarded, start, options, judge, change_units=True)


def _all_equal(value: Array, wanted: int) -> bool:
    """Whether it is known to be so, for the whole of a caller's `vmap` too."""
    known = known_value(value)
    return is_false(eqxi.unvmap_any(value != wanted)) if known is None else bool(known == wanted)


def solve(
    problem: Problem, start: Array, options: Options, judge: bool, missing: Array | None
) -> Solved:
    """The answer, differentiable in the problem's arrays. `judge` also tests the Hessian there.

    `missing` marks the residuals whose data are stand-ins.
    The stages compile apart, so a solve, its gradient and its uncertainty share one search.
    """
    problem, found = _plain_or_careful_answer(problem, start, options, judge)
    if may_have_kinks(problem) and known_value(found.code) != Status.SUCCESS:
        found = _with_kinks_named(constant(problem), found)
    # Weights that are not traced cannot be differentiated.
    present = ~missing if missing is not None and is_traced(problem.weights) else None
    dormant, scale, x, user_x, anchor, *outputs = _with_derivatives(
        problem, found, start, present, options.find_scale
    )
    problem = dataclasses.replace(problem, dormant=dormant, scale=scale, anchor=anchor)
    return Solved(problem, found._replace(x=x), user_x, *outputs)
