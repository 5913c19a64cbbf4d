"""The fit at one strength, and what a rule needs to know of it.

Unless the fit is linearized, its degrees of freedom come from solving again for slightly changed
data (Ramani, Blu and Unser 2008). The solutions are kept as the columns of one `Iterate`: the fit
itself first, and then one for each probe.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core import safe
from invjax._core.compiling import jit
from invjax._numerics.iterate import Accuracy, Iterate
from invjax.regularization._correlation import LagTraces, traces_by_probes
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.nonlinear._linearization import Influence, linearize
from invjax.regularization.nonlinear._prepare import Prepared
from invjax.rules import StrengthRule

# The most that `margin` adds for the scatter of the dof, and what it adds for each factor of e.
# With them the lasso and total variation of 60 unknowns come as near to their best strength as
# smooth fits do (`benchmarks.constraints_quality small_problems`).
_MOST_SCATTER, _PER_E_FOLD = 10.0, 0.5
# From so many unknowns the solves are likely to take longer than compiling them.
_LARGE = 10_000


class Columns(NamedTuple):
    """The solutions, and by how much the data were changed for all but the first."""

    points: Iterate
    nudge: Scalar

    @classmethod
    def of(cls, point: Iterate, count: int) -> "Columns":
        """Copies of one point."""
        points = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), point)
        return cls(points, jnp.ones_like(point.gap))

    @property
    def main(self) -> Iterate:
        return jax.tree.map(lambda leaf: leaf[0], self.points)


class Request(NamedTuple):
    """Solve the columns from `first` up to `end`. `dof` is a guess, for the size of the nudge."""

    strengths: Strengths
    first: Int[ArrayLike, ""]
    end: Int[ArrayLike, ""]
    dof: Float[ArrayLike, ""]
    accuracy: Accuracy


class Trial(NamedTuple):
    """What a `StrengthRule` reads, in the scaled units. `rules.Trial` has the terms."""

    strengths: Strengths
    unit: Scalar
    observations: Scalar
    null_dim: Scalar
    known_variance: Scalar | None
    residual: Float[Array, "..."]
    misfit: Scalar
    scatter: Scalar
    roughness: Strengths
    dof: Scalar
    dof_squared: Scalar
    log_det: Scalar
    traces: LagTraces

    @property
    def penalty(self) -> Scalar:
        return self.strengths[: len(self.roughness)] @ self.roughness

    @property
    def objective(self) -> Scalar:
        return self.misfit + self.penalty

    @property
    def residual_dof(self) -> Scalar:
        if self.known_variance is None:
            return self.observations - self.dof
        # GCV charges each dof twice misfit / observations. This makes that scatter / observations.
        return self.observations - self.dof * safe.divide(self.scatter, self.misfit)

    @property
    def stepwise(self) -> bool:
        return False

    @property
    def dof_guess(self) -> Scalar:
        """The dof as a whole number, so that a small change of the data leaves it alone."""
        return jnp.round(jnp.clip(jnp.nan_to_num(self.dof), 0, 0.9 * self.observations))


def reads_traces(rule: object) -> bool:
    return isinstance(rule, StrengthRule) and not {"residual"}.issuperset(rule.needs)


def solve(prepared: Prepared, columns: Columns, request: Request) -> Columns:
    """Each column starts from its last answer, moved as the first column has just moved."""
    # XLA's default emitters take longer to compile, but only they vectorize roots and quotients.
    program = _solve.nested if prepared.objective.source.unknowns >= _LARGE else _solve
    return program(prepared, columns, request)


@jit
def _solve(prepared: Prepared, columns: Columns, request: Request) -> Columns:
    objective, old = prepared.objective.at(request.strengths, request.accuracy), columns.main
    data, y = objective.data, objective.y
    if prepared.plan.is_linearized:
        return Columns.of(prepared.minimise(objective, old), 1)

    def solve_one(i: Array, columns: Columns) -> Columns:
        # If the first column is not solved, the others have no answers to start from.
        main, last = columns.main, jnp.where(request.first == 0, i, 0)
        x, duals = jax.tree.map(
            lambda all, new, old: all[last] + (new - old),
            *((point.x, point.duals) for point in (columns.points, main, old)),
        )
        nudged = jnp.where(i == 0, y, data.nudged(y, columns.nudge * prepared.probes[i - 1]))
        point = prepared.minimise(objective.with_data(nudged), main._replace(x=x, duals=duals))
        nudge = data.nudge(y, objective.mean(point.x), jnp.asarray(request.dof))
        points = jax.tree.map(lambda all, one: all.at[i].set(one), columns.points, point)
        return Columns(points, jnp.where(i == 0, nudge, columns.nudge))

    return jax.lax.fori_loop(request.first, request.end, solve_one, columns)


def measure(
    prepared: Prepared,
    request: Request,
    columns: Columns,
    held: Bool[ArrayLike, ""],
    *,
    traces: bool,
    differentiable: bool = False,
) -> Trial:
    """The trial that the columns make. Without `traces`, those are NaN and cost nothing.

    A rule gets the traces of a linearized fit over all unknowns, even where bounds hold. Those over
    the others alone, which `held` asks for, jump as each unknown meets its bound, and lead GCV to
    strengths that are far too weak.
    """
    objective, probes, x = prepared.objective.at(request.strengths), prepared.probes, columns.main.x
    data, y, mean = objective.data, objective.y, objective.mean(x)
    log_det = jnp.full_like(prepared.null_dim, jnp.nan)
    if not traces:
        influence = Influence.by_probes(probes, jnp.full_like(probes, jnp.nan))
    elif prepared.plan.is_linearized:
        free, rtol = objective.free(x) | jnp.logical_not(held), _trace_rtol(request.accuracy)
        linear = linearize(objective, x, free, rtol, differentiable=differentiable)
        influence = linear.influence(probes)
        if prepared.plan.has_likelihood:
            log_det = linear.log_det(prepared.null_dim, prepared.null_rows)
    else:
        means = jax.lax.map(objective.mean, columns.points.x[1:])
        responses = jax.vmap(lambda after: data.response(y, mean, after))(means)
        influence = Influence.by_probes(probes, responses / columns.nudge)
    return Trial(
        strengths=request.strengths,
        unit=objective.y_unit,
        observations=data.count(y),
        null_dim=prepared.null_dim,
        known_variance=None if data.is_quadratic else jnp.ones_like(log_det),
        residual=data.standardized(y, mean),
        misfit=data.misfit(y, mean),
        scatter=data.scatter(y, mean),
        roughness=objective.roughness(x),
        dof=jnp.maximum(influence.dof, 0),
        dof_squared=influence.dof_squared,
        log_det=log_det,
        traces=traces_by_probes(objective.series, probes, influence.responses),
    )


measured = jit(measure)


def _trace_rtol(accuracy: Accuracy) -> Scalar:
    return jnp.clip(accuracy.goal, jnp.finfo(accuracy.goal.dtype).eps ** 0.44, 1e-3)


def margin(prepared: Prepared, trial: Trial) -> Scalar | None:
    """The dof that a rule is shown beyond the trial's, or None for a linearized fit.

    Kinks and bounds can hold the dof all but constant as the strength falls, or let the fit pass
    through every datum. A criterion is then flat, or lowest where it is least certain. So the rule
    is shown the dof's own scatter, sqrt(2 dof), and a little for each factor of e below the start.
    Beside thousands of dof this changes nothing.
    """
    if prepared.plan.is_linearized:
        return None
    start = prepared.objective.survey.log_strengths
    below = start - jnp.log(trial.strengths[: len(start)])
    scatter = jnp.sqrt(jnp.clip(2 * trial.dof, 1e-6, _MOST_SCATTER**2))
    return scatter + _PER_E_FOLD * jnp.mean(jnp.maximum(below, 0))


def criterion(prepared: Prepared, rule: StrengthRule, trial: Trial) -> Scalar:
    """The rule's criterion."""
    if (extra := margin(prepared, trial)) is not None:
        trial = trial._replace(dof=trial.dof + extra)
    return rule._merit(trial)


class Anchor(NamedTuple):
    """A strength at which the log-determinant is taken as known."""

    strengths: Strengths
    dof: Scalar
    log_det: Scalar


def with_log_det(prepared: Prepared, trial: Trial, anchor: Anchor) -> Trial:
    """The trial of a large problem, whose log-determinant is integrated from the anchor's.

    Its slope in the log of the strength is minus the dof outside the null space. That holds the
    weights of counts fixed, as in Wood and Fasiolo (2017). Between two strengths those dof are
    taken to follow a power law.
    """
    if prepared.plan.is_dense or not prepared.plan.has_likelihood:
        return trial
    here, there = (jnp.maximum(dof - trial.null_dim, 1e-6) for dof in (trial.dof, anchor.dof))
    close = jnp.abs(here - there) < 1e-2 * here
    mean = (here - there) / jnp.log(jnp.where(close, 2, here / there))
    mean = jnp.where(close, (here + there) / 2, mean)
    change = -mean * jnp.log(trial.strengths[0] / anchor.strengths[0])
    return trial._replace(log_det=jnp.where(jnp.isnan(anchor.dof), 0, anchor.log_det + change))
