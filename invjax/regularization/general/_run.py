"""From a checked call to a `Fit`, and the later questions that such a fit answers."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from invjax._core import checks
from invjax._core.compiling import jit, quickly
from invjax._core.progress import compiled_progress
from invjax._core.result import ModelWarning
from invjax._core.status import Status, first_status
from invjax._numerics import safe
from invjax._numerics.proximal.problem import Effort, Point
from invjax._numerics.trees import constant, guarded
from invjax.noise import Poisson
from invjax.regularization import _fit
from invjax.regularization._correlation import Evidence, gather
from invjax.regularization._fit import Curve, Facts, Fit, Source
from invjax.regularization._report import raise_for_common_null_vector, report
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.general import _curve, _deviation, _pose, _trial
from invjax.regularization.general._choose import Reading, choose, is_exact, reads_traces
from invjax.regularization.general._problem import Call, Problem, Survey
from invjax.regularization.general._trial import Columns, Plan, Request, Trial, Work
from invjax.rules import StrengthRule

# Counts whose variance is off from their mean by more than this factor are not Poisson.
_DISPERSION = 2.0


class _Solved(NamedTuple):
    """The solves' result. `side` and `readings` are None if the strength was given."""

    strengths: Strengths
    point: Point
    columns: Columns
    # None unless the search has measured the traces.
    trial: Trial | None
    side: Int[Array, ""] | None
    readings: Reading | None


class _Outcome(NamedTuple):
    code: Int[Array, ""]
    x: Float[Array, "..."]
    strength: Float[Array, "..."]
    dof: Scalar
    noise_std: Scalar
    residual_norm: Scalar
    fitted: Float[Array, "..."]
    residual: Float[Array, "..."]
    unseen: Bool[Array, "..."]
    evidence: Evidence


@contextlib.contextmanager
def _watched(work: Work) -> Iterator[Work]:
    is_long = work.problem.call.unknowns >= work.solver.long_from and not checks.is_traced(work)
    with compiled_progress("regularize", None, is_long=is_long) as wanted:
        yield _trial.counting(work, wanted)


def run(call: Call, plan: Plan, strength: StrengthRule | Strengths) -> Fit:
    """Solve, and raise or warn about whatever can be seen to have gone wrong."""
    with quickly(call.is_tiny):
        problem, survey, work, columns = _trial.prepare(call, plan)
    if checks.is_false(survey.finite):
        _pose.explain_non_finite(call)
    if checks.known_value(survey.undetermined):
        raise_for_common_null_vector()
    with _watched(work) as watched:
        solved = _solve(watched, columns, *constant((plan, strength)))
    with quickly(call.is_tiny):
        outcome = _finish(problem, survey, work, solved, constant(plan.effort), strength)
    fields = outcome._asdict()
    state = State(
        call, plan, work, solved.strengths, solved.point, solved.readings, fields.pop("evidence")
    )
    fit = Fit(
        _code=fields.pop("code"),
        **fields,
        order=jnp.zeros_like(outcome.dof),
        strength_std=None,
        method=None,
        rule=strength if isinstance(strength, StrengthRule) else None,
        _state=state,
    )
    report(fit, state.check)
    return fit


def _solve(work: Work, columns: Columns, plan: Plan, strength: StrengthRule | Strengths) -> _Solved:
    choice, dtype = None, work.problem.y.dtype
    if isinstance(strength, StrengthRule):
        choice = choose(work, columns, strength, plan.trial)
        strengths, columns = choice.best.strengths, choice.best_columns
    else:
        strengths = _scaled(work.problem, strength)

    def solve(columns: Columns, first: int, end: int, effort: Effort) -> Columns:
        request = Request(strengths, np.int32(first), np.int32(end), np.zeros((), dtype), effort)
        return _trial.solve(work, columns, request)

    columns = solve(columns, 0, 1, plan.effort)
    point, columns = _main(columns)
    trial = choice.trial if choice is not None and reads_traces(strength) else None
    if trial is None and work.columns > 1:  # A call of its own, which `jit` drops if it is unused.
        columns = solve(columns, 1, work.columns, plan.trial)
    search = (None, None) if choice is None else (choice.side, choice.readings)
    return _Solved(strengths, point, columns, trial, *search)


@jit
def _main(columns: Columns) -> tuple[Point, Any]:
    return columns.main, _trial.copies_of_main(columns)


@jit
def _scaled(problem: Problem, strength: Strengths) -> Strengths:
    return problem.scaled(jnp.where(_in_range(strength), strength, 1))


def _in_range(strength: Strengths) -> Bool[Array, ""]:
    return jnp.all(jnp.isfinite(strength) & (strength >= 0))


@jit
def _finish(
    problem: Problem,
    survey: Survey,
    work: Work,
    solved: _Solved,
    effort: Effort,
    strength: StrengthRule | Strengths,
) -> _Outcome:
    """The fit's numbers, with their derivatives."""
    call, point, inputs = problem.call, solved.point, (work, solved.strengths, solved.columns)
    trial = held = solved.trial or _trial.measure(*inputs)
    if call.is_bounded and work.columns == 1:  # Where a bound holds, the fit absorbs no noise.
        held = _trial.measure(*inputs, held=True)
    valid, code = call.valid, point.code
    if isinstance(strength, StrengthRule):
        valid &= strength._valid() & (trial.observations >= 3)
        assert solved.side is not None
        code = first_status(
            (~work.problem.data_as_given.any(), Status.NO_SIGNAL),
            (is_exact(work, trial.misfit), Status.STRENGTH_AT_LOWER_END),
            (code != int(Status.SUCCESS), code),
            (solved.side < 0, strength._at_lower_end),
            (solved.side > 0, Status.STRENGTH_AT_UPPER_END),
        )
        strengths, strength = solved.strengths, constant(problem.unscaled(solved.strengths))
    else:
        valid &= _in_range(strength)
        strengths = _scaled(problem, strength)
    code = first_status(
        (~survey.finite, Status.NON_FINITE_INPUT),
        (~valid, Status.INVALID_INPUT),
        (survey.undetermined, Status.SINGULAR_HESSIAN),
        otherwise=code,
    )
    posed = survey.finite & valid & ~survey.undetermined
    ok = posed & (point.code == int(Status.SUCCESS))
    problem, strengths = guarded((problem, strengths), ok)
    x = problem.x_unit * work.solver.with_derivatives(problem, strengths, point, ok, effort)

    fitted, loss = problem.call.predict(x), problem.loss
    mean = problem.call.whiten(fitted) / problem.y_unit
    squares = jnp.stack([loss.variance(problem.y, mean, trial.dof), loss.misfit(problem.y, mean)])
    noise_std, norm = problem.y_unit * safe.sqrt(jnp.maximum(squares, 0))
    white = constant(loss.standardized(problem.y, mean))
    residual = call.y - fitted
    if problem.origin is not None:
        x += problem.origin
        fitted = problem.call.predict(x)
    alone = call.is_linear and all(term.penalty._is_entrywise for term in problem.terms)

    def if_posed(number: Array) -> Array:
        return jnp.where(posed, number, jnp.nan)

    return _Outcome(
        code,
        if_posed(x),
        if_posed(strength.reshape((-1,) if call.listed else ())),
        if_posed(trial.dof),
        if_posed(noise_std),
        if_posed(norm),
        if_posed(fitted),
        if_posed(residual),
        posed & (survey.lengths == 0) & alone,
        gather(work.system, white, held.dof, held.traces),
    )


class State(Source):
    """What such a fit keeps."""

    call: Call
    plan: Plan
    work: Work
    strengths: Strengths
    point: Point
    readings: Reading | None
    evidence: Evidence

    @property
    def facts(self) -> Facts:
        call, solver, penalty = self.call, self.work.solver, None
        if not call.has_quadratic_penalties:
            terms = self.work.problem.terms
            each = [None if term.is_quadratic else term.penalty for term in terms]
            penalty = each if call.listed else each[0]
        return Facts(
            solver.name, self.evidence, call.noise, penalty, call.lower, call.upper, solver.is_dense
        )

    def weighted_residual(self, fit: Fit) -> Array:
        call = self.call
        white = call.loss.standardized(call.whiten(call.y), call.whiten(fit.fitted))
        return (
            white if call.loss.observed is None else jnp.where(call.loss.observed, white, jnp.nan)
        )

    def std(self, fit: Fit, request: _fit.Request) -> tuple[Array, Array]:
        if request.kind == "posterior" and not self.call.has_quadratic_penalties:
            raise ValueError(
                "Only quadratic penalties have a posterior deviation. Ask for "
                'fit.std("frequentist"), which is the scatter from noise and leaves out the bias.'
            )
        if checks.is_false(request.floor == 1):
            raise ValueError(f"floor does not apply to the {fit.engine} engine.")
        if request.noise_std is None:
            known = isinstance(self.call.noise, Poisson)
            request = request._replace(noise_std=0 * fit.noise_std + 1 if known else fit.noise_std)
        with _watched(self.work) as work:
            inputs = constant((work, self.strengths, self.point, self.plan.rough, request))
            value, error = _deviation.std(*inputs)
        if request.kind == "posterior":
            value = jnp.where(fit.unseen & (fit.rule is not None), jnp.inf, value)
        message = "This fit's deviation is sampled, and has no derivative. Use stop_gradient(fit)."
        return value + 0 * eqxi.nondifferentiable(fit.x, msg=message), error

    def curve(self, fit: Fit, strengths: Array | None) -> Curve:
        problem, readings = self.work.problem, self.readings
        if strengths is not None or readings is None:
            with _watched(self.work) as work:
                inputs = work, self.point, self.strengths, strengths, fit.rule, self.plan.rough
                readings = _curve.read(*constant(inputs))
        else:  # The points of the search. Under `jit`, the places that it did not use stay NaN.
            known = checks.known_value(readings.strengths)
            order = jnp.argsort(readings.strengths[:, 0])
            order = order if known is None else order[: np.isfinite(known).sum()]
            readings = jax.tree.map(lambda values: values[order], readings)
        return _curve.in_user_units(problem, readings, fit.rule)

    def refit(self, fit: Fit, y: Any, strength: Any) -> Fit:
        call = self.call if y is None else _pose.with_data(self.call, y)
        if strength is None:
            strength = fit.strength if fit.rule is None else fit.rule
        return run(call, self.plan, _pose.strength(strength, call))

    def check(self, fit: Fit) -> None:
        """Raise or warn about what only this kind of fit can show."""
        if fit.status == Status.INVALID_INPUT and self.call.valid and fit.rule is not None:
            raise ValueError(f"Too few data for {type(fit.rule).__name__}: it needs at least 3.")
        if isinstance(self.call.noise, Poisson) and fit.rule is not None and fit.success:
            _warn_of_dispersion(fit, self.evidence)


def _warn_of_dispersion(fit: Fit, evidence: Evidence) -> None:
    variance, left = map(checks.known_value, (fit.noise_std**2, evidence.observations - fit.dof))
    if variance is None or left is None or not left > 1:
        return
    # The log of a variance has the standard error sqrt(2 / left).
    if abs(np.log(variance + 1e-30)) > np.log(_DISPERSION) + 3 * np.sqrt(2 / left):
        checks.warn(
            f"The data vary {'more' if variance > 1 else 'less'} than Poisson counts would (see "
            "fit.noise_std, which should be near 1), so the strength may be far off. If they are "
            "counts times a gain, give weights=1 / gain. If the gain is unknown, use "
            "strength=ij.GCV(). Otherwise check the model and the background.",
            ModelWarning,
        )
