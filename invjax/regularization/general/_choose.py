"""Choosing the strength: a solve at each point of a `Sweep`, which starts from the nearest one."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core import checks
from invjax._core.compiling import jit, quickly
from invjax._core.status import Status
from invjax._numerics.proximal.problem import Effort
from invjax._numerics.search import MOST_POINTS, Sweep, Visit
from invjax._numerics.trees import either
from invjax.regularization._system import EXACT_FIT, Scalar
from invjax.regularization.general._trial import (
    Columns,
    Request,
    Trial,
    Work,
    criterion,
    measure,
    solve,
)
from invjax.rules import StrengthRule, log

# With this many data a criterion is smooth enough that its first rise can be believed.
_MANY_DATA = 4000
# A solve that ends so is near enough to its minimum to be scored. The final one is judged in full.
_USABLE = Status.SUCCESS, Status.MAX_STEPS, Status.NOT_STATIONARY


class Reading(NamedTuple):
    """One point of a fit's curve, or all of them, in the scaled units."""

    strengths: Float[Array, "..."]
    criterion: Float[Array, "..."]
    misfit: Float[Array, "..."]
    roughness: Float[Array, "..."]


class Choice(NamedTuple):
    """The best trial so far with its columns, and what to solve next."""

    sweep: Sweep
    readings: Reading
    best: Reading
    trial: Trial
    best_columns: Columns
    columns: Columns
    request: Request
    side: Int[Array, ""]
    done: Bool[Array, ""]


def reads_traces(rule: object) -> bool:
    return isinstance(rule, StrengthRule) and not {"dof", "dof_squared"}.isdisjoint(rule.needs)


def choose(work: Work, columns: Columns, rule: StrengthRule, effort: Effort) -> Choice:
    """Search for the least of the rule's criterion.

    Outside `jit` the loop runs in Python, so that its solves and the final one share one program.
    That does not pay for a solver whose solves take less time than calling them.
    """
    with quickly(True):
        choice = _begin(work, columns, rule, effort)
    if checks.is_traced(choice, work, rule) or work.solver.is_quick:
        return _search(work, rule, choice)
    while not choice.done:
        choice = _step(work, rule, choice)
    return choice


def _step(work: Work, rule: StrengthRule, choice: Choice) -> Choice:
    columns = solve(work, choice.columns, choice.request)
    with quickly(work.problem.call.is_tiny):
        return _record(work, rule, choice, columns)


@jit
def _search(work: Work, rule: StrengthRule, choice: Choice) -> Choice:
    return jax.lax.while_loop(lambda c: ~c.done, lambda c: _step(work, rule, c), choice)


@jit
def _begin(work: Work, columns: Columns, rule: StrengthRule, effort: Effort) -> Choice:
    start = work.log_strength
    # A quadratic penalty's strength has twice the range, and half the effect, of one with kinks.
    stride = math.log(2.3) * work.problem.terms[0].degree
    if work.solver.is_dense:  # Solves are cheap and the criterion is exact: look far, and closely.
        reach, resolution = 3 * stride, 0.1
    else:
        reach = stride * (1 if work.problem.y.size >= _MANY_DATA else 2)
        resolution = 0.3 * stride if reads_traces(rule) else 0.03
    span = -work.problem.terms[0].degree * math.log(jnp.finfo(start.dtype).eps)
    sweep = Sweep.begin(start, stride, reach, resolution, min(span, 22 * stride))

    strengths, end = jnp.exp(start)[None], work.columns if reads_traces(rule) else 1
    request = Request(strengths, jnp.int32(0), jnp.int32(end), 0 * start, effort)
    shapes = jax.eval_shape(lambda: measure(work, strengths, columns, traces=False))
    trial = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    best = Reading(strengths, start + jnp.inf, trial.misfit, trial.roughness)
    readings = jax.tree.map(lambda a: jnp.full((MOST_POINTS, *a.shape), jnp.nan, a.dtype), best)
    return Choice(
        sweep, readings, best, trial, columns, columns, request, jnp.int32(0), jnp.asarray(False)
    )


@jit
def _record(work: Work, rule: StrengthRule, choice: Choice, columns: Columns) -> Choice:
    """Score the columns that have just been solved, and set up the next solve."""
    strengths, point = choice.request.strengths, columns.main
    trial = measure(work, strengths, columns, reads_traces(rule))
    failed = ~jnp.isin(point.code, jnp.array(_USABLE, jnp.int32))
    reading = Reading(
        strengths, criterion(work, rule, strengths, trial), trial.misfit, trial.roughness
    )
    # The penalty has no say if it costs far less than the variance of one datum.
    least = 0.01 * trial.misfit / trial.observations + 3 * point.gap
    visit = Visit(
        jnp.log(strengths[0]),
        jnp.where(failed & (choice.sweep.used > 0), jnp.nan, reading.criterion),
        trial.observations * log(trial.misfit),
        strengths[0] * trial.roughness[0] <= least,
        failed | is_exact(work, trial.misfit),
    )
    sweep = choice.sweep.record(visit)
    better = sweep.visits.x[sweep.best] == visit.x
    best, trial, best_columns = either(
        better, (reading, trial, columns), (choice.best, choice.trial, choice.best_columns)
    )
    x, done = sweep.propose()
    nearer = ~failed & (jnp.abs(x - visit.x) < jnp.abs(x - jnp.log(best.strengths[0])))
    dof = jnp.clip(jnp.nan_to_num(trial.dof), 0, 0.9 * trial.observations)
    return Choice(
        sweep,
        jax.tree.map(lambda all, one: all.at[choice.sweep.used].set(one), choice.readings, reading),
        best,
        trial,
        best_columns,
        either(nearer, columns, best_columns),
        choice.request._replace(strengths=jnp.exp(x)[None], dof=dof),
        sweep.side,
        done | (point.code == int(Status.NON_FINITE_INPUT)),
    )


def is_exact(work: Work, misfit: Scalar) -> Bool[Array, ""]:
    """Whether rounding alone would leave such a misfit."""
    y = work.problem.data_as_given
    level = jnp.sum((work.problem.loss.root_weights(y) * y) ** 2)
    return misfit <= (EXACT_FIT * jnp.finfo(y.dtype).eps) ** 2 * level
