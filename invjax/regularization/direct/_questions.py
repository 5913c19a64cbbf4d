"""The programs that answer a direct fit's later questions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from invjax._core import safe
from invjax._core.batching import chunked_sum
from invjax._core.compiling import jit
from invjax._core.traced import Traced
from invjax._numerics.linear.probes import apart
from invjax._numerics.trees import constant
from invjax.regularization._filters import Filter, Tikhonov
from invjax.regularization._route import Answer, Curve, Picard, StdRequest
from invjax.regularization._system import Scalar, Strengths, System, Units
from invjax.regularization.direct._answer import evaluate
from invjax.regularization.direct._system import Setup, scaled
from invjax.regularization.engines.common._engine import Band, Engine
from invjax.regularization.engines.common._spectrum import Spectral
from invjax.regularization.engines.common._unseen import hardly_seen
from invjax.regularization.objective import Objective
from invjax.rules import StrengthRule

_DEFAULT_PROBES = 32
# How many unresolved components, beyond as many as are resolved, the posterior allows for. It
# trades coverage against width, both of which `benchmarks.regularization_trust` measures.
_SPARE_COMPONENTS = 6


class Kept(NamedTuple):
    """The prepared engine, and the scaling and the scaled strengths of its fit."""

    engine: Engine
    setup: Setup
    units: Units
    strengths: Strengths

    def system(self, objective: Objective) -> System:
        return scaled(self.setup.system(objective.with_finite_data()[0]), self.units)

    def attached(self, objective: Objective) -> Engine:
        """The engine on the problem, with no derivatives."""
        kept, objective = constant((self, objective))
        return kept.engine.attach(kept.system(objective))


@jit
def std(
    kept: Kept, objective: Objective, fit: Answer, rule: StrengthRule | None, request: StdRequest
) -> tuple[Array, Array]:
    """The deviation of each unknown, and the standard error of that from sampling."""
    method, system = fit.method, kept.system(objective)
    x = (fit.x if objective.prior_mean is None else fit.x - objective.prior_mean).ravel()
    noise = request.noise_std
    if noise is None:
        noise = fit.noise_std if rule is None else jnp.maximum(fit.noise_std, _noise_bound(fit))
    # The unresolved components share the prior variance of a fixed number of resolved ones.
    allowance = fit.dof + _SPARE_COMPONENTS
    floor = jnp.minimum(request.floor * allowance / jnp.maximum(system.unknowns - fit.dof, 1), 1)
    args = kept.strengths, method, request._replace(noise_std=noise, floor=floor)
    value, error = evaluate(_deviations, kept.engine, system, args, fit.posed)

    # Tikhonov's filter at a given strength is a prior that the user has stated in full.
    if request.kind == "posterior" and not (rule is None and isinstance(method, Tikhonov)):
        extra = jnp.where(fit.unseen.ravel(), jnp.inf, jnp.zeros_like(x))
        if not system.penalties and system.lift is None:
            faint = hardly_seen(*constant((system, kept.strengths[0])))
            extra += jnp.where(faint, safe.norm(x) / x.size**0.5, 0)
        value += jnp.where(request.floor > 0, extra, 0)
    return value.reshape(fit.x.shape), error.reshape(fit.x.shape)


@jit
def propagate(
    kept: Kept, objective: Objective, fit: Answer, derived: Traced, noise_std: Scalar
) -> Array:
    """The noise times the norm of the gradient of each entry of `derived(x)` in the white data."""
    system = kept.system(objective)

    def x_of(y: Array) -> Array:
        moved = dataclasses.replace(system, y=y)
        return evaluate(_solution, kept.engine, moved, (kept.strengths, fit.method), fit.posed)

    _, to_data = jax.vjp(x_of, system.y)
    rows = jax.jacrev(derived)(fit.x).reshape(derived.size, -1)
    norms = jax.lax.map(lambda row: safe.norm(to_data(row)[0]), rows)
    return jnp.where(fit.posed, noise_std / kept.units.y * norms, jnp.nan)


def _solution(engine: Engine, args: tuple) -> Array:
    return engine.system.solution(engine.trial(*args).solution)


def _noise_bound(fit: Answer) -> Scalar:
    """The greatest noise that the data allow, if the fit leaves no degree of freedom; and else 0.

    Such a fit estimates the noise as 0, yet the noise may be as large as the faintest components of
    the data. Taking the whole residual for noise gives that size.
    """
    evidence, norm = constant((fit.evidence, fit.residual_norm))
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
def curve(
    kept: Kept, objective: Objective, rule: StrengthRule | None, method: Filter, given: Array | None
) -> Curve:
    engine, units = kept.attached(objective), kept.units
    rule, method, at, given = constant((rule, method, kept.strengths, given))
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
def picard(kept: Kept, objective: Objective, method: Filter) -> Picard:
    # The plot is of the data as they were given, with any baseline.
    units = dataclasses.replace(kept.units, origin=None)
    engine = kept._replace(units=units).attached(objective)
    assert isinstance(engine, Spectral)
    size = min(engine.system.y.size, engine.system.unknowns)
    signal, roughness, energy, multiplicity = engine.spectrum
    values = jnp.sqrt(signal / roughness) * units.A / units.penalties[0]
    coefficients = units.y * jnp.sqrt(energy / jnp.maximum(multiplicity, 1))
    passed = signal * engine.trial(*constant((kept.strengths, method))).gain(signal, roughness)
    order = jnp.argsort(-values, stable=True)[:size]
    return Picard(values[order], coefficients[order], passed[order])
