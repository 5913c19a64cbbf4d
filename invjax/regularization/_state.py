"""From a linear engine to a `Fit`, and the programs that answer its later questions."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from invjax._core import checks
from invjax._core.batching import chunked_sum
from invjax._core.compiling import jit, quickly
from invjax._core.status import Status
from invjax._numerics import safe
from invjax._numerics.linear.probes import apart
from invjax._numerics.trees import constant
from invjax.regularization import _arguments
from invjax.regularization._correlation import Evidence
from invjax.regularization._filters import Filter, Tikhonov
from invjax.regularization._fit import Curve, Facts, Fit, Picard, Request, Source
from invjax.regularization._report import raise_for_common_null_vector, report
from invjax.regularization._scaling import scaled
from invjax.regularization._solve import evaluate, solve
from invjax.regularization._system import Scalar, Setup, Strengths, Units
from invjax.regularization._unseen import hardly_seen
from invjax.regularization.engines._selection import require, rule_needs
from invjax.regularization.engines.common._engine import Band, Engine
from invjax.regularization.engines.common._spectrum import Spectral
from invjax.rules import StrengthRule

_DEFAULT_PROBES = 32
# A matrix with no more entries than this is fitted in far less time than optimizing would take.
_TINY = 5000
# How many unresolved components, beyond as many as are resolved, the posterior allows for. It
# trades coverage against width, both of which `benchmarks.regularization_trust` measures.
_SPARE_COMPONENTS = 6


def run(engine: Engine, setup: Setup, strength: StrengthRule | Strengths, *, prepared: bool) -> Fit:
    """Solve, and raise or warn about whatever can be seen to have gone wrong."""
    system = setup.system
    is_tiny = engine.name == "spectral" and system.unknowns * system.y.size <= _TINY
    with quickly(is_tiny and system.strengths == 1):
        outcome = solve(engine, setup, strength, prepared=prepared)
    exhausted = checks.known_value(outcome.code) == Status.OUT_OF_DIGITS
    if exhausted and (slower := engine.with_more_digits(setup.system)) is not None:
        return run(slower, setup, strength, prepared=False)
    answer, error, shape = outcome.answer, outcome.strengths_std, (-1,) if setup.listed else ()
    state = State(
        outcome.engine, setup, outcome.units, answer.scaled_strengths, outcome.evidence, outcome.ok
    )
    fit = Fit(
        _code=outcome.code,
        x=answer.x.reshape(setup.shape),
        strength=answer.strengths.reshape(shape),
        order=jnp.asarray(outcome.method._order, answer.x.dtype),
        dof=answer.dof,
        noise_std=answer.noise_std,
        residual_norm=answer.residual_norm,
        strength_std=None if error is None else error.reshape(shape),
        fitted=outcome.fitted if setup.background is None else outcome.fitted + setup.background,
        residual=outcome.residual,
        unseen=outcome.unseen,
        method=outcome.method,
        rule=strength if isinstance(strength, StrengthRule) else None,
        _state=state,
    )
    report(fit, functools.partial(_raise_for_bad_input, state))
    return fit


def _raise_for_bad_input(state: "State", fit: Fit) -> None:
    if fit.status == Status.NON_FINITE_INPUT:
        raise ValueError("A or a penalty gives NaN or infinity for a finite input.")
    if fit.status == Status.INVALID_INPUT and fit.rule is not None and state.setup.valid:
        count, free = int(state.setup.system.observations), int(state.engine.null_dim)
        raise ValueError(
            f"Too few data for {type(fit.rule).__name__}: y has {count} of non-zero weight, and "
            f"needs at least {free + 2}, two more than the dimension of the penalty's null space."
        )
    if fit.status == Status.SINGULAR_HESSIAN and not state.ok:
        raise_for_common_null_vector()


class State(Source):
    """What a fit by a linear engine keeps."""

    engine: Engine
    setup: Setup
    units: Units
    strengths: Strengths
    evidence: Evidence
    ok: Bool[Array, ""]

    def attached(self) -> Engine:
        """The engine on the problem, with no derivatives."""
        state = constant(self)
        return state.engine.attach(scaled(state.setup.system, state.units))

    @property
    def facts(self) -> Facts:
        return Facts(self.engine.name, self.evidence, self.setup.noise)

    def weighted_residual(self, fit: Fit) -> Array:
        white, observed = self.setup.whiten(fit.residual), self.setup.system.observed
        return white if observed is None else jnp.where(observed, white, jnp.nan)

    def std(self, fit: Fit, request: Request) -> tuple[Array, Array]:
        return _std(fit, request)

    def curve(self, fit: Fit, strengths: Array | None) -> Curve:
        return _curve(self, fit.rule, fit.method, strengths)

    def picard(self, fit: Fit) -> Picard:
        if "picard" not in self.engine.offers or len(self.strengths) > 1:
            return super().picard(fit)
        return _picard(self, fit.method)

    def refit(self, fit: Fit, y: Any, strength: Any) -> Fit:
        setup, system, dtype = self.setup, self.setup.system, fit.x.dtype
        if "refit" not in self.engine.offers:
            raise ValueError(
                f"The {self.engine.name} engine has nothing to reuse. Call regularize again."
            )
        if y is not None:
            y = checks.as_real(y, "y", dtype)
            checks.check_shape(y, system.y.shape, "y", "the out_shape of A")
            y = y if setup.background is None else y - setup.background
            checks.check_finite(
                y if system.observed is None else jnp.where(system.observed, y, 0), "y"
            )
            setup = dataclasses.replace(
                setup,
                system=dataclasses.replace(system, y=setup.whiten(y)),
                unweighted=None if setup.whitener is None else y,
            )
        if strength is None:
            strength = fit.strength if fit.rule is None else fit.rule
        checked = _arguments.strength(strength, None, system.strengths, dtype)
        rule = checked if isinstance(checked, StrengthRule) else None
        if rule is not None:
            require(self.engine, rule_needs(rule))
        if setup.method is None and not (rule is not None and "log_det" in rule.needs):
            setup = dataclasses.replace(setup, method=fit.method)
        return run(self.engine, setup, checked, prepared=True)


@jit
def _std(fit: Any, request: Request) -> tuple[Array, Array]:
    """The deviation of each unknown of a `Fit`, and the standard error of that from sampling."""
    state, method, x = fit._state, fit.method, fit.x.ravel()
    system = scaled(state.setup.system, state.units)
    noise = request.noise_std
    if noise is None:
        noise = fit.noise_std if fit.rule is None else jnp.maximum(fit.noise_std, _noise_bound(fit))
    # The unresolved components share the prior variance of a fixed number of resolved ones.
    allowance = fit.dof + _SPARE_COMPONENTS
    floor = jnp.minimum(request.floor * allowance / jnp.maximum(system.unknowns - fit.dof, 1), 1)
    args = state.strengths, method, request._replace(noise_std=noise, floor=floor)
    value, error = evaluate(_deviations, state.engine, system, args, state.ok)

    # Tikhonov's filter at a given strength is a prior that the user has stated in full.
    if request.kind == "posterior" and not (fit.rule is None and isinstance(method, Tikhonov)):
        extra = jnp.where(fit.unseen.ravel(), jnp.inf, jnp.zeros_like(x))
        if not system.penalties and system.lift is None:
            faint = hardly_seen(*constant((system, state.strengths[0])))
            extra += jnp.where(faint, safe.norm(x) / x.size**0.5, 0)
        value += jnp.where(request.floor > 0, extra, 0)
    return value.reshape(fit.x.shape), error.reshape(fit.x.shape)


def _noise_bound(fit: Any) -> Scalar:
    """The greatest noise that the data allow, if the fit leaves no degree of freedom; and else 0.

    Such a fit estimates the noise as 0, yet the noise may be as large as the faintest components of
    the data. Taking the whole residual for noise gives that size.
    """
    evidence, norm = constant((fit._state.evidence, fit.residual_norm))
    bound = norm * safe.sqrt(safe.divide(1, evidence.traces.rr))
    return jnp.where(evidence.observations - evidence.dof < 1, bound, 0)


def _deviations(engine: Engine, args: tuple) -> tuple[Array, Array]:
    strengths, method, (kind, noise, floor, probes, key) = args
    unit, band = noise / engine.system.units.y * engine.system.units.x, Band(kind, floor)
    if probes is None or "sampling" not in engine.offers:
        variance = engine.variance(strengths, method, band)
        if variance is not None:
            return unit * safe.sqrt(jnp.maximum(variance, 0)), jnp.zeros_like(variance)
    count, sample = probes or _DEFAULT_PROBES, engine.sampler(strengths, method, band)

    def moments(key: PRNGKeyArray) -> Array:
        square = sample(key) ** 2
        return jnp.stack([square, square**2]) / count

    variance, fourth = chunked_sum(moments, jax.random.split(apart(key), count), 8)
    error = safe.sqrt(jnp.maximum(fourth - variance**2, 0) / (count - 1))
    return unit * safe.sqrt(variance), unit * safe.divide(error, 2 * safe.sqrt(variance))


@jit
def _curve(state: State, rule: StrengthRule | None, method: Filter, given: Array | None) -> Curve:
    engine, units = state.attached(), state.units
    rule, method, at, given = constant((rule, method, state.strengths, given))
    if given is not None:
        points = jnp.log(jax.vmap(lambda row: units.scaled(row, method._order))(given))
    elif "range" not in engine.offers or len(at) > 1:
        points = jnp.log(at)[None, :] + jnp.linspace(-4, 6, 21, dtype=at.dtype)[:, None]
    else:
        points = engine.grid(rule, method)[:, None]

    def describe(u: Strengths) -> tuple[Array, Array, Array]:
        trial = engine.trial(jnp.exp(u), method)
        norms = safe.sqrt(jnp.stack([trial.misfit, trial.roughness]))
        strength = units.strength(jnp.exp(u), method._order)
        return strength, units.y * norms[0], units.y / units.A * units.penalties[0] * norms[1]

    strength, residual_norm, penalty_norm = engine.each(describe, points)
    criterion = jnp.full_like(residual_norm, jnp.nan)
    if rule is not None:
        criterion = engine.criteria(rule, method, points) + rule._degree * jnp.log(units.y)
        criterion = jnp.where(jnp.isfinite(criterion), criterion, jnp.nan)
    if len(at) > 1:  # Several penalties have no one norm.
        penalty_norm = jnp.full_like(penalty_norm, jnp.nan)
    return Curve(strength, criterion, residual_norm, penalty_norm)


@jit
def _picard(state: State, method: Filter) -> Picard:
    # The plot is of the data as they were given, with any baseline.
    units = dataclasses.replace(state.units, origin=None)
    engine = dataclasses.replace(state, units=units).attached()
    assert isinstance(engine, Spectral)
    size = min(engine.system.y.size, engine.system.unknowns)
    signal, roughness, energy, multiplicity = engine.spectrum
    values = jnp.sqrt(signal / roughness) * units.A / units.penalties[0]
    coefficients = units.y * jnp.sqrt(energy / jnp.maximum(multiplicity, 1))
    kept = signal * engine.trial(*constant((state.strengths, method))).gain(signal, roughness)
    order = jnp.argsort(-values, stable=True)[:size]
    return Picard(values[order], coefficients[order], kept[order])
