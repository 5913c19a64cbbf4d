"""From an objective to its answer, by a solve at each strength."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from invjax._core import checks, safe
from invjax._core.compiling import jit, quickly
from invjax._core.progress import compiled_progress
from invjax._core.status import Status, first_status
from invjax._core.traced import Traced
from invjax._numerics.iterate import Accuracy, Iterate
from invjax._numerics.trees import constant, guarded
from invjax.regularization._correlation import gather
from invjax.regularization._route import Answer, Curve, Route, Solved, StdRequest, Strength
from invjax.regularization._system import Strengths
from invjax.regularization.nonlinear import _choose, _curve, _derivatives, _errors, _trial
from invjax.regularization.nonlinear._choose import Reading, Search, Verdict
from invjax.regularization.nonlinear._prepare import Plan, Prepared, prepare
from invjax.regularization.nonlinear._trial import Columns, Request, Trial, reads_traces
from invjax.regularization.objective import Objective, Term
from invjax.regularization.solvers import ProximalGradient, Solver
from invjax.rules import StrengthRule

# Up to so many unknowns and data, the work around the solves is too slight to be worth optimizing.
_SLIGHT_UNKNOWNS, _SLIGHT_DATA = 8192, 32768
# From so many unknowns a fit may take long enough to need a progress bar. A proximal step is cheap.
_LONG, _LONG_IF_PROXIMAL = 300, 10_000
_FEWEST_DATA = 3
# So many samples give one deviation to 7 %.
_SAMPLES_OF_ONE_NUMBER = 100


class _Found(NamedTuple):
    """What the solves have found, in the scaled units.

    Attributes:
        request: That of the final solve.
        columns: Its solutions.
        trial: The fit there.
        held: The same, with the unknowns that are on their bounds held there.
        search: The finished search, if there was one.
    """

    request: Request
    columns: Columns
    trial: Trial
    held: Trial
    search: Search | None


class Nonlinear(Route):
    """A solver, which checks any of the user's own; and how closely to solve.

    The accuracies are for the answer, for the samples of its error bars, and for a search.
    """

    plan: Plan = eqx.field(static=True)
    solver: Solver
    own_solver: Solver | None
    key: PRNGKeyArray
    final: Accuracy
    rough: Accuracy
    trial: Accuracy

    def run(self, objective: Objective, strength: Strength) -> Solved:
        route, fixed, given = constant((self, objective, strength))
        slight = objective.is_linear and objective.unknowns <= _SLIGHT_UNKNOWNS
        slight &= objective.y.size <= _SLIGHT_DATA
        # Forming a matrix is no slight work unless it is small.
        slight &= not self.plan.is_dense or objective.unknowns * objective.y.size <= 100_000
        with quickly(slight):
            kept, first = _begin(route, fixed, given)
        with _watched(kept.with_source(fixed)) as prepared:
            found = route._solve(prepared, given, first, slight)
        with quickly(slight):
            answer, point, strengths = _finish(kept, objective, strength, found)
        rule = strength if isinstance(strength, StrengthRule) else None
        readings = None if found.search is None else found.search.readings
        return _Solved(answer, rule, kept, point, strengths, readings, route.rough)

    def _solve(
        self, prepared: Prepared, strength: Strength, first: Search | tuple, slight: bool
    ) -> _Found:
        plan, trial, search = self.plan, None, None
        if isinstance(first, Search):
            assert isinstance(strength, StrengthRule)
            search = _choose.choose(prepared, strength, first, slight)
            request, columns = search.request, search.columns
            trial = search.best if reads_traces(strength) and not plan.is_smooth else None
        else:
            columns, request = first
            columns = _trial.solve(prepared, columns, request)
        if not (plan.is_linearized or reads_traces(strength)):
            # A call of its own, which `jit` drops if the dof are not used.
            accuracy = self.final if plan.is_smooth else self.trial
            probes = request._replace(
                first=np.int32(1), end=np.int32(plan.columns), accuracy=accuracy
            )
            columns = _trial.solve(prepared, columns, probes)
        trial = held = trial or _choose.measure(prepared, request, columns, slight)
        if plan.is_linearized and prepared.objective.source.is_bounded:
            # Where a bound holds, the fit absorbs no noise. The residual's test must know that.
            held = _choose.measure(prepared, request, columns, slight, held=True)
        return _Found(request, columns, trial, held, search)


@contextlib.contextmanager
def _watched(prepared: Prepared) -> Iterator[Prepared]:
    """The same, with solvers that move a progress bar if one is wanted."""
    least = _LONG_IF_PROXIMAL if isinstance(prepared.solver, ProximalGradient) else _LONG
    is_long = prepared.objective.source.unknowns >= least and not checks.is_traced(prepared)
    with compiled_progress("regularize", None, is_long=is_long) as wanted:
        yield prepared.with_objective(dataclasses.replace(prepared.objective, counting=wanted))


@jit
def _begin(
    route: Nonlinear, source: Objective, strength: Strength
) -> tuple[Prepared, Search | tuple]:
    """The shared work; and the search, or else the columns and the request for the one solve."""
    solvers = route.solver, route.own_solver
    kept, start = prepare(source, route.plan, solvers, route.trial, route.key)
    prepared, columns = kept.with_source(source), Columns.of(start, route.plan.columns)
    if isinstance(strength, StrengthRule):
        return kept, _choose.begin(prepared, strength, columns, route.final)
    request = Request(
        strengths=prepared.objective.scaled_strengths(jnp.where(_in_range(strength), strength, 1)),
        first=jnp.int32(0),
        end=jnp.int32(1),
        dof=jnp.zeros_like(start.gap),
        accuracy=route.final,
    )
    return kept, (columns, request)


def _in_range(strength: Strengths) -> Bool[Array, ""]:
    return jnp.all(jnp.isfinite(strength) & (strength >= 0))


@jit
def _finish(
    kept: Prepared, source: Objective, strength: Strength, found: _Found
) -> tuple[Answer, Iterate, Strengths]:
    """The fit's numbers, its scaled solution and its scaled strengths, with their derivatives."""
    fixed, point, trial = kept.with_source(constant(source)), found.columns.main, found.trial
    verdict = None if found.search is None else found.search.verdict
    code, posed = _status(fixed, source, strength, found, verdict)
    ok = posed & (point.code == int(Status.SUCCESS))
    prepared = _derivatives.differentiable(fixed, source, ok)
    objective, plan, request = prepared.objective, prepared.plan, found.request
    if not isinstance(strength, StrengthRule):
        strengths = objective.scaled_strengths(guarded(jnp.where(posed, strength, 1), ok))
    elif plan.is_smooth and verdict is not None:
        strengths = _derivatives.chosen_strengths(
            prepared,
            strength,
            request,
            found.columns,
            free=ok & (verdict.sides == 0),
            settled=verdict.settled,
        )
    else:
        strengths = request.strengths
    objective = objective.at(strengths, request.accuracy)
    x, dof = _derivatives.solution(prepared, objective, point, ok), trial.dof
    if plan.is_smooth:
        dof = _derivatives.dof(prepared, request._replace(strengths=strengths), found.columns, dof)

    data, mean, user_x = objective.data, objective.mean(x), objective.user_x(x)
    squares = jnp.stack([data.variance(objective.y, mean, dof), data.misfit(objective.y, mean)])
    noise_std, norm = objective.y_unit * safe.sqrt(jnp.maximum(squares, 0))
    fitted, residual = objective.fitted_and_residual(x)
    if isinstance(strength, StrengthRule):
        strength = objective.user_strengths(strengths)
    margin = None if verdict is None else _trial.margin(fixed, trial)
    shape = (-1,) if source.listed else ()
    alone = source.is_linear and all(term.traits.is_separable for term in objective.terms)
    white = constant(data.standardized(objective.y, mean))

    def if_posed(number: Array) -> Array:
        return jnp.where(posed, number, jnp.nan)

    answer = Answer(
        code=code,
        posed=posed,
        fewest_data=jnp.maximum(kept.null_dim + 2, _FEWEST_DATA),
        x=if_posed(user_x),
        strength=if_posed(strength.reshape(shape)),
        order=jnp.zeros_like(dof),
        dof=if_posed(dof),
        noise_std=if_posed(noise_std),
        residual_norm=if_posed(norm),
        fitted=if_posed(fitted),
        residual=if_posed(residual),
        unseen=posed & objective.image(objective.survey.lengths == 0) & alone,
        evidence=gather(fixed.objective.series, white, found.held.dof, found.held.traces),
        dof_margin=margin,
        idle=None if verdict is None else (verdict.sides[: len(source.terms)] < 0).reshape(shape),
    )
    return answer, point._replace(x=x), strengths


def _status(
    prepared: Prepared,
    source: Objective,
    strength: Strength,
    found: _Found,
    verdict: Verdict | None,
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The fit's status, and whether its problem was well posed."""
    objective, code, valid = prepared.objective, found.columns.main.code, source.valid
    if isinstance(strength, StrengthRule):
        assert verdict is not None
        fewest = jnp.maximum(prepared.null_dim + 2, _FEWEST_DATA)
        valid &= strength._valid() & (found.trial.observations >= fewest)
        code = first_status(
            (objective.data_norm == 0, Status.NO_SIGNAL),
            (_choose.is_exact(objective, found.trial.misfit), Status.STRENGTH_AT_LOWER_END),
            (code != int(Status.SUCCESS), code),
            (verdict.side < 0, strength._at_lower_end),
            (verdict.side > 0, Status.STRENGTH_AT_UPPER_END),
        )
    else:
        valid &= _in_range(strength)
    undetermined = objective.survey.undetermined
    code = first_status(
        (~prepared.finite, Status.NON_FINITE_INPUT),
        (~valid, Status.INVALID_INPUT),
        (undetermined, Status.SINGULAR_HESSIAN),
        otherwise=code,
    )
    return code, prepared.finite & valid & ~undetermined


class _Solved(Solved):
    """The shared work without its source, and the scaled solution and strengths."""

    kept: Prepared
    point: Iterate
    strengths: Strengths
    readings: Reading | None
    accuracy: Accuracy

    @property
    def name(self) -> str:
        solver = self.kept.solver if self.kept.own_solver is None else self.kept.own_solver
        return getattr(solver, "name", type(solver).__name__)

    @property
    def has_quick_band(self) -> bool:
        return self.kept.plan.is_dense

    @property
    def has_path(self) -> bool:
        return self.readings is not None and len(self.strengths) > 1

    def terms(self, objective: Objective) -> tuple[Term, ...]:
        return self.kept.with_source(objective).objective.at(self.strengths).terms

    def std(self, objective: Objective, request: StdRequest) -> tuple[Array, Array]:
        answer = self.answer
        if request.kind == "posterior" and not objective.has_quadratic_terms:
            raise ValueError(
                "Only quadratic penalties have a posterior deviation. Ask for "
                'fit.std("frequentist"), which is the scatter from noise and leaves out the bias.'
            )
        if checks.is_false(request.floor == 1):
            raise ValueError(f"floor does not apply to the {self.name} engine.")
        if request.noise_std is None:
            request = request._replace(noise_std=answer.noise_std)
        with _watched(self.kept.with_source(objective)) as prepared:
            inputs = self.strengths, self.point, self.accuracy, request
            value, error = _errors.std(prepared, *inputs, answer.posed)
        if request.kind == "posterior" and self.rule is not None:
            value = jnp.where(answer.unseen, jnp.inf, value)
        return value, error

    def propagate(self, objective: Objective, derived: Traced, request: StdRequest) -> Array:
        inputs = self.strengths, self.point, self.accuracy
        with _watched(self.kept.with_source(objective)) as prepared:
            # Kinks spoil a linearization.
            if request.probes or any(term.has_prox for term in objective.terms):
                request = request._replace(probes=request.probes or _SAMPLES_OF_ONE_NUMBER)
                return _errors.std(prepared, *inputs, request, self.answer.posed, derived)[0]
            deviation = _errors.propagate(prepared, *inputs, derived, request.noise_std)
        return jnp.where(self.answer.posed, deviation, jnp.nan)

    def curve(self, objective: Objective, strengths: Array | None) -> Curve:
        prepared, readings = self.kept.with_source(constant(objective)), self.readings
        if strengths is not None or readings is None:
            with _watched(prepared) as watched:
                inputs = self.point, self.strengths, strengths, self.rule, self.accuracy
                readings = _curve.read(watched, *constant(inputs))
        else:  # The points of the search. Under `jit`, the places that it did not use stay NaN.
            known = checks.known_value(readings.strengths[:, 0])
            order = jnp.argsort(readings.strengths[:, 0])
            if self.has_path:
                order = jnp.arange(len(order))
            order = order if known is None else order[: np.isfinite(known).sum()]
            readings = jax.tree.map(lambda values: values[order], readings)
        return _curve.in_user_units(prepared.objective, readings, self.rule)
