"""Choosing strengths: a solve at each point of a `Sweep`, and then of a method that refines it.

Several strengths are swept on a common scale, and refined by the gradient. Each solve starts from
the nearest one before it. The final solve is the loop's last turn, so a program holds one copy of
the solver.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from invjax._core import checks
from invjax._core.compiling import jit, quickly
from invjax._core.status import Status
from invjax._numerics.iterate import Accuracy
from invjax._numerics.search import MOST_POINTS, Polish, QuasiNewton, SignDescent, Sweep, Visit
from invjax._numerics.trees import either
from invjax.regularization._system import EXACT_FIT, Scalar, Strengths
from invjax.regularization.nonlinear import _trial
from invjax.regularization.nonlinear._derivatives import criterion_gradient
from invjax.regularization.nonlinear._prepare import Prepared
from invjax.regularization.nonlinear._trial import Anchor, Columns, Request, Trial, reads_traces
from invjax.regularization.objective import ScaledObjective
from invjax.regularization.solvers import ActiveSet, FixedPoint
from invjax.rules import StrengthRule, log

# With this many data a criterion is smooth enough that its first rise can be believed.
_MANY_DATA = 4000
# The sweep's factor from one strength to the next, for a penalty of degree 1.
_FACTOR = 2.3
# A solve that ends so is near enough to its minimum to be scored. The final one is judged in full.
_USABLE = Status.SUCCESS, Status.MAX_STEPS, Status.NOT_STATIONARY
# A denoiser smooths about alike while its strength times this power of its level stays the same.
# The power is 1 for a threshold, and 2 for a linear filter.
_LEVEL_POWER = 1.5
_SWEEPING, _REFINING, _FINAL = range(3)
Refiner = Polish | QuasiNewton | SignDescent


class Reading(NamedTuple):
    """One point of a fit's curve, or all of them, in the scaled units."""

    strengths: Float[Array, "..."]
    criterion: Float[Array, "..."]
    misfit: Float[Array, "..."]
    roughness: Float[Array, "..."]
    dof: Float[Array, "..."]
    log_det: Float[Array, "..."]

    @classmethod
    def of(cls, trial: Trial, criterion: Scalar) -> "Reading":
        return cls(
            strengths=trial.strengths,
            criterion=criterion,
            misfit=trial.misfit,
            roughness=trial.roughness,
            dof=trial.dof,
            log_det=trial.log_det,
        )

    @property
    def anchor(self) -> Anchor:
        return Anchor(self.strengths, self.dof, self.log_det)


class Search(NamedTuple):
    """The state of the search.

    Attributes:
        stage: `_SWEEPING`, `_REFINING` or `_FINAL`: what `request` is for.
        request: What to solve next.
        columns: Where that starts, or once it is solved, its solutions.
        sweep: The first stage.
        refiner: The second, if there is one.
        readings: The points so far, of which so many are `used`.
        best: The trial of `least` criterion, which `best_columns` made.
        final_accuracy: That of the final solve, and of refining a smooth fit.
    """

    stage: Int[Array, ""]
    request: Request
    columns: Columns
    sweep: Sweep
    refiner: Refiner | None
    readings: Reading
    used: Int[Array, ""]
    best: Trial
    best_columns: Columns
    least: Scalar
    final_accuracy: Accuracy

    @property
    def verdict(self) -> "Verdict":
        """How the finished search has ended."""
        side, refiner = self.sweep.side, self.refiner
        if refiner is None:
            return Verdict(side, side[None], jnp.asarray(False))
        return Verdict(side, jnp.where(side == 0, refiner.side, side), refiner.settled)


class Verdict(NamedTuple):
    """How a search has ended.

    Attributes:
        side: -1 or 1 if the minimum of the common scale lies at that end of its range, and else 0.
        sides: The same for each strength.
        settled: Whether the strengths are the criterion's minimum closely enough for a derivative.
    """

    side: Int[Array, ""]
    sides: Int[Array, " k"]
    settled: Bool[Array, ""]


def begin(prepared: Prepared, rule: StrengthRule, columns: Columns, final: Accuracy) -> Search:
    """The search before its first solve."""
    objective, plan = prepared.objective, prepared.plan
    start, degree = objective.survey.log_strengths[0], objective.terms[0].degree
    # A quadratic penalty's strength has twice the range, and half the effect, of one with kinks.
    stride = math.log(_FACTOR) * degree
    # Where solves are cheap and the criterion is exact, the sweep looks far.
    reach = stride * (3 if plan.is_dense else 1 if objective.y.size >= _MANY_DATA else 2)
    resolution = 0.3 * stride if reads_traces(rule) else 0.03
    if (
        plan.is_smooth or len(objective.terms) + plan.tunes_options > 1
    ):  # The refiner needs only a bracket.
        resolution = 0.55 * stride
    span = min(-degree * math.log(jnp.finfo(start.dtype).eps), 22 * stride)
    request = Request(
        strengths=jnp.pad(objective.strengths, (0, int(plan.tunes_options)), constant_values=1),
        first=jnp.int32(0),
        end=jnp.int32(plan.columns if reads_traces(rule) else 1),
        dof=jnp.zeros_like(start),
        accuracy=objective.accuracy,
    )
    best = _blank(lambda: _trial.measure(prepared, request, columns, False, traces=False))
    unused = jax.tree.map(
        lambda a: jnp.full((MOST_POINTS, *a.shape), jnp.nan, a.dtype), Reading.of(best, start)
    )
    sweep = Sweep.begin(start, stride=stride, reach=reach, resolution=resolution, span=span)
    posed = prepared.finite & ~objective.survey.undetermined
    return Search(
        stage=jnp.where(posed, _SWEEPING, _FINAL).astype(jnp.int32),
        request=request,
        columns=columns,
        sweep=sweep,
        refiner=_blank(lambda: _refiner(prepared, sweep, request.strengths)),
        readings=unused,
        used=jnp.int32(0),
        best=best,
        best_columns=columns,
        least=jnp.full_like(start, jnp.inf),
        final_accuracy=final,
    )


def _blank(function: Callable[[], Any]) -> Any:
    """Zeros in the place of the function's result."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


def choose(prepared: Prepared, rule: StrengthRule, search: Search, slight: bool) -> Search:
    """The finished search, whose `columns` are the solutions of its last `request`.

    Outside `jit` the loop runs in Python, so that only the solver need be compiled with care if the
    rest of the work is `slight`. That does not pay if solves take less time than calling them.
    """
    if checks.is_traced(search, prepared, rule) or isinstance(prepared.solver, ActiveSet):
        return _whole_search(prepared, rule, search)
    while True:
        columns = _trial.solve(prepared, search.columns, search.request)
        if (stage := np.asarray(search.stage)) == _FINAL:
            return search._replace(columns=columns)
        trial = measure(prepared, search.request, columns, slight, traces=reads_traces(rule))
        slope = None if len(trial.strengths) == 1 else trial.strengths  # The sweep reads none.
        if slope is not None and stage == _REFINING:
            slope = criterion_gradient(prepared, rule, search.request, columns)
        with quickly(slight):
            search = _advance(prepared, rule, search, columns, trial, slope)


def measure(
    prepared: Prepared,
    request: Request,
    columns: Columns,
    slight: bool,
    *,
    traces: bool = True,
    held: bool = False,
) -> Trial:
    """`_trial.measure`, compiled without optimizing if it is `slight` and has no loop to run."""
    plan = prepared.plan
    with quickly(slight and (plan.is_dense or not plan.is_linearized)):
        return _trial.measured(prepared, request, columns, np.asarray(held), traces=traces)


@jit
def _whole_search(prepared: Prepared, rule: StrengthRule, search: Search) -> Search:
    def score(search: Search) -> Search:
        request, columns, slope = search.request, search.columns, None
        trial = measure(prepared, request, columns, False, traces=reads_traces(rule))
        if len(request.strengths) > 1:
            slope = jax.lax.cond(
                eqxi.unvmap_any(search.stage == _REFINING),
                lambda: criterion_gradient(prepared, rule, request, columns),
                lambda: jnp.zeros_like(request.strengths),
            )
        return _advance(prepared, rule, search, columns, trial, slope)

    def turn(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        search, _ = carry
        search = search._replace(columns=_trial.solve(prepared, search.columns, search.request))
        done = search.stage == _FINAL
        return jax.lax.cond(done, lambda same: same, score, search), done

    return jax.lax.while_loop(lambda carry: ~carry[1], turn, (search, jnp.asarray(False)))[0]


@jit
def _advance(
    prepared: Prepared,
    rule: StrengthRule,
    search: Search,
    columns: Columns,
    trial: Trial,
    slope: Strengths | None,
) -> Search:
    """Score the columns that have just been solved, and set up the next solve."""
    objective, point, sweeping = prepared.objective, columns.main, search.stage == _SWEEPING
    trial = _trial.with_log_det(prepared, trial, _anchor(search, trial.strengths))
    value = _trial.criterion(prepared, rule, trial)
    failed, unstable = ~jnp.isin(point.code, jnp.array(_USABLE, jnp.int32)), jnp.asarray(False)
    if isinstance(prepared.solver, FixedPoint):
        # A denoiser that does not settle at one strength may do so at a weaker one.
        failed = unstable = point.code != int(Status.SUCCESS)
    value = jnp.where(failed & (search.used > 0) | unstable, jnp.nan, value)
    readings = jax.tree.map(
        lambda all, one: all.at[search.used].set(one), search.readings, Reading.of(trial, value)
    )
    here = jnp.log(trial.strengths)

    # The penalty has no say if it costs far less than the variance of one datum.
    least = 0.01 * trial.misfit / trial.observations + 3 * point.gap
    visit = Visit(
        x=here[0],
        value=value,
        change=trial.observations * log(trial.misfit),
        idle=trial.penalty <= least,
        last=failed & ~unstable | is_exact(objective, trial.misfit),
    )
    sweep = either(sweeping, search.sweep.record(visit), search.sweep)
    better = jnp.where(sweeping, sweep.visits.x[sweep.best] == visit.x, value < search.least)
    best, best_columns, least = either(
        better, (trial, columns, value), (search.best, search.best_columns, search.least)
    )
    x, swept = sweep.propose()
    swept |= point.code == int(Status.NON_FINITE_INPUT)
    # The sweep moves all the strengths together, and leaves the options as they are.
    best_u, together = (
        jnp.log(best.strengths),
        _directions(prepared)[:, : len(objective.terms)].sum(1),
    )
    u = jnp.where(swept, best_u, here + (x - here[0]) * (together / together[0]))
    stage, refiner = jnp.where(swept, _FINAL, _SWEEPING), search.refiner
    if refiner is not None:
        # Times the number of data, a criterion is on the scale of a chi-square.
        scaled = jax.tree.map(lambda a: trial.observations * a, (value, slope))
        refiner = either(sweeping, _refiner(prepared, sweep, best_u), refiner.record(*scaled))
        refined = ~sweeping & refiner.done
        stage = jnp.where(swept & (sweep.side == 0) & ~refined, _REFINING, stage)
        u = jnp.where(stage == _REFINING, refiner.point, u)
        u = jnp.where(refined & refiner.settled, refiner.result, u)

    nearer = ~failed & (jnp.abs(u - here).max() < jnp.abs(u - best_u).max())
    is_smooth, is_final = prepared.plan.is_smooth, stage == _FINAL
    expected = trial._replace(dof=jnp.where(swept, best.dof, _expected_dof(readings, u[0])))
    request = search.request._replace(
        strengths=jnp.exp(u),
        # The final solve of a rough fit keeps the best trial's traces, and needs no probes.
        end=jnp.where(is_final & (not is_smooth), 1, search.request.end),
        dof=jnp.where(sweeping, expected.dof_guess, search.request.dof),
        accuracy=either(
            swept if is_smooth else is_final, search.final_accuracy, search.request.accuracy
        ),
    )
    return search._replace(
        stage=stage.astype(jnp.int32),
        request=request,
        columns=either(nearer, columns, best_columns),
        sweep=sweep,
        refiner=refiner,
        readings=readings,
        used=search.used + 1,
        best=best,
        best_columns=best_columns,
        least=least,
    )


def _expected_dof(readings: Reading, log_strength: Scalar) -> Scalar:
    """The dof there, interpolated between the nearest point on each side.

    They set the size of the nudge. Those of a distant trial would make it too large, and so put a
    false bump into the criterion.
    """
    offsets = jnp.log(readings.strengths[:, 0]) - log_strength
    distances = jnp.where(jnp.stack([offsets <= 0, offsets > 0]), jnp.abs(offsets)[None], jnp.inf)
    nearest = (distances == distances.min(axis=1, keepdims=True)) & (distances < jnp.inf)
    weights = jnp.where(nearest, 1 / (distances + 1e-6), 0)
    return jnp.sum(weights * jnp.nan_to_num(readings.dof)[None]) / jnp.sum(weights)


def _directions(prepared: Prepared) -> np.ndarray:
    """A step of 1 in each strength, and then one in any tuned option, as columns."""
    terms = prepared.objective.terms
    directions = np.diag(
        [float(term.degree) for term in terms] + [1.0] * prepared.plan.tunes_options
    )
    if prepared.plan.tunes_options:
        directions[:-1, -1] = [-_LEVEL_POWER * term.traits.is_tuned for term in terms]
    return directions.astype(prepared.probes.dtype)


def _refiner(prepared: Prepared, sweep: Sweep, best: Strengths) -> Refiner | None:
    """What goes on from the sweep's best point. One strength of a rough fit needs nothing."""
    is_smooth = prepared.plan.is_smooth
    if len(best) > 1:
        return (QuasiNewton if is_smooth else SignDescent).begin(
            best, jnp.asarray(_directions(prepared))
        )
    x, values = sweep.bracket
    return (
        Polish.begin(x, prepared.objective.data.count(prepared.objective.y) * values)
        if is_smooth
        else None
    )


def _anchor(search: Search, strengths: Strengths) -> Anchor:
    """The nearest point so far; or for the second of a polish's pair, the first."""
    distances = jnp.abs(jnp.log(search.readings.strengths[:, 0] / strengths[0]))
    place = jnp.argmin(jnp.nan_to_num(distances, nan=jnp.inf)).astype(jnp.int32)
    if isinstance(search.refiner, Polish):
        place = jnp.where(search.refiner.wants_above, search.used - 1, place)
    return jax.tree.map(lambda values: values[place], search.readings.anchor)


def is_exact(objective: ScaledObjective, misfit: Scalar) -> Bool[Array, ""]:
    """Whether rounding alone would leave such a misfit."""
    return misfit <= (EXACT_FIT * jnp.finfo(misfit.dtype).eps * objective.data_norm) ** 2
