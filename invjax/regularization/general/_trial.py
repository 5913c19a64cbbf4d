"""The fit at one strength, and what a rule needs to know of it.

With a penalty that is not quadratic, the degrees of freedom come from solving again for slightly
changed data (Ramani, Blu and Unser 2008). The solutions are kept as the columns of one `Point`: the
fit itself first, and then one for each probe.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from invjax._core.compiling import jit
from invjax._numerics.linear.probes import apart, draw
from invjax._numerics.proximal.problem import Effort, Point
from invjax._numerics.trees import constant
from invjax.regularization._correlation import LagTraces, traces_by_probes
from invjax.regularization._system import Scalar, Strengths, System
from invjax.regularization.general import _linearized
from invjax.regularization.general._problem import Call, Problem, Survey, scale
from invjax.regularization.general._solvers import Solver
from invjax.rules import StrengthRule

# What `criterion` adds to the dof: at most for their scatter, and for each factor of e.
_MOST_SCATTER, _PER_E_FOLD = 10.0, 0.5


class Plan(NamedTuple):
    """How to solve a call. The efforts are for the answer, for samples and for a search."""

    solver: Solver
    probes: int
    key: PRNGKeyArray
    effort: Effort
    rough: Effort
    trial: Effort


class Work(eqx.Module):
    """All that a solve at any strength needs. None of it has a derivative."""

    problem: Problem
    solver: Solver
    probes: Float[Array, "k ..."]
    # Where a search begins.
    log_strength: Scalar

    @property
    def columns(self) -> int:
        return 1 + (0 if self.problem.call.has_quadratic_penalties else len(self.probes))

    @property
    def system(self) -> System:
        """The data, as the test for correlated noise takes them. It reads no operator."""
        nothing: Any = None
        return System(nothing, self.problem.y, (), self.problem.loss.observed, None)


class Columns(NamedTuple):
    """The solutions, and by how much the data were changed for all but the first."""

    points: Point
    nudge: Scalar

    @property
    def main(self) -> Point:
        return jax.tree.map(lambda leaf: leaf[0], self.points)


class Trial(NamedTuple):
    """What a `StrengthRule` reads, in the scaled units."""

    unit: Scalar
    observations: Scalar
    residual: Float[Array, "..."]
    misfit: Scalar
    dof: Scalar
    dof_squared: Scalar
    roughness: Strengths
    traces: LagTraces

    @property
    def residual_dof(self) -> Scalar:
        return self.observations - self.dof

    @property
    def stepwise(self) -> bool:
        return False


def prepare(call: Call, plan: Plan) -> tuple[Problem, Survey, Work, Columns]:
    """The differentiable problem, and all that the solves start from."""
    problem, survey, work, columns = _prepare(call, plan)
    work = dataclasses.replace(work, problem=_with_model(work.problem, constant(call.model)))
    return _with_model(problem, call.model), survey, work, columns


def _with_model(problem: Problem, model: Any) -> Problem:
    return dataclasses.replace(problem, call=dataclasses.replace(problem.call, model=model))


@jit
def _prepare(call: Call, plan: Plan) -> tuple[Problem, Survey, Work, Columns]:
    """The problems come back without their model, because a program copies what it returns."""
    problem, survey = scale(call)
    fixed = constant(problem)
    solver, start = constant(plan.solver).prepare(fixed, survey)
    probes = draw(apart(plan.key), plan.probes, fixed.y.shape, fixed.y.dtype)
    work = Work(fixed, solver, jax.vmap(fixed.loss.seen)(probes), survey.log_strength)
    points = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (work.columns, *leaf.shape)), start)
    work = dataclasses.replace(work, problem=_with_model(fixed, None))
    return _with_model(problem, None), survey, work, Columns(points, jnp.ones_like(fixed.y_unit))


class Request(NamedTuple):
    """Solve the columns from `first` up to `end`. `dof` is a guess, for the size of the nudge."""

    strengths: Strengths
    first: Int[ArrayLike, ""]
    end: Int[ArrayLike, ""]
    dof: Float[ArrayLike, ""]
    effort: Effort


def solve(work: Work, columns: Columns, request: Request) -> Columns:
    """Each column starts from its last answer, moved as the first column has just moved."""
    # XLA's default emitters take longer to compile, but only they vectorize roots and quotients.
    program = _solve.nested if work.problem.call.is_large else _solve
    return program(work, columns, request)


@jit
def _solve(work: Work, columns: Columns, request: Request) -> Columns:
    problem, loss, old = work.problem, work.problem.loss, columns.main

    def solve_one(i: Array, columns: Columns) -> Columns:
        main, own = columns.main, jax.tree.map(lambda leaf: leaf[i], columns.points)
        x, duals = jax.tree.map(lambda own, new, old: own + (new - old), own[:2], main[:2], old[:2])
        y = problem.y
        if work.columns > 1:
            y = jnp.where(i == 0, y, loss.nudged(y, columns.nudge * work.probes[i - 1]))
        start = main._replace(x=x, duals=duals)
        point = work.solver.minimise(problem.with_data(y), request.strengths, start, request.effort)
        nudge = columns.nudge
        if work.columns > 1:
            variance = loss.variance(y, problem.mean(point.x), jnp.asarray(request.dof))
            nudge = jnp.where(i == 0, loss.nudge(y, variance), nudge)
        points = jax.tree.map(lambda all, one: all.at[i].set(one), columns.points, point)
        return Columns(points, nudge)

    return jax.lax.fori_loop(request.first, request.end, solve_one, columns)


def copies_of_main(columns: Columns) -> Columns:
    """The columns, all at the first one's solution."""
    points = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[:1], leaf.shape), columns.points)
    return columns._replace(points=points)


def measure(
    work: Work, strengths: Strengths, columns: Columns, traces: bool = True, held: bool = False
) -> Trial:
    """The trial that the columns make. Without `traces`, those are NaN and cost nothing.

    With `held`, a linearized fit keeps its unknowns on their bounds.
    """
    problem, solver, probes, x = work.problem, work.solver, work.probes, columns.main.x
    loss, mean, exact = problem.loss, problem.mean(x), None
    free = problem.free(x) if held else jnp.ones(x.shape, bool)
    if not traces:
        responses = jnp.full_like(probes, jnp.nan)
    elif solver.is_dense:
        rows = solver.data_rows(problem, x)
        *exact, responses = _linearized.exact_influence(
            rows, solver.penalties, strengths, free, probes
        )
    elif work.columns == 1:
        responses = _linearized.responses_by_cg(problem, strengths, x, free, probes)
    else:
        means = jax.lax.map(problem.mean, columns.points.x[1:])
        responses = jax.vmap(lambda after: loss.response(problem.y, mean, after))(means)
        responses /= columns.nudge
    count = len(probes)
    dof, squared = exact or (jnp.sum(probes * responses) / count, jnp.sum(responses**2) / count)
    return Trial(
        problem.y_unit,
        loss.count(problem.y),
        loss.standardized(problem.y, mean),
        loss.misfit(problem.y, mean),
        jnp.maximum(dof, 0),
        squared,
        problem.roughness(x),
        traces_by_probes(work.system, probes, responses),
    )


def criterion(work: Work, rule: StrengthRule, strengths: Strengths, trial: Trial) -> Scalar:
    """The rule's criterion. Unless the penalty is quadratic, it is shown a few more dof.

    Kinks and bounds can hold the dof all but constant as the strength falls, or let the fit pass
    through every datum. A criterion is then flat, or lowest where it is least certain. Adding the
    dof's own scatter, and a little for each factor of e, makes a weaker strength earn its place.
    Beside thousands of dof this changes nothing.
    """
    if work.columns > 1:
        weaker = jnp.maximum(work.log_strength - jnp.log(strengths[0]), 0)
        scatter = jnp.minimum(jnp.sqrt(2 * trial.dof), _MOST_SCATTER)
        trial = trial._replace(dof=trial.dof + scatter + _PER_E_FOLD * weaker)
    return rule._merit(trial)


def counting(work: Work, wanted: bool) -> Work:
    """The work, with a solver that moves the progress bar if that is wanted."""
    return dataclasses.replace(work, solver=dataclasses.replace(work.solver, counting=wanted))
