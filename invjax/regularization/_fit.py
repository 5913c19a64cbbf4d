"""The result of `regularize`."""

import dataclasses
from typing import Any, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from invjax._core import checks
from invjax._core.batching import chunked_sum
from invjax._core.compiling import jit
from invjax._core.result import Result, warn_if_failed
from invjax._core.status import Status
from invjax._numerics import safe
from invjax._numerics.linear.probes import apart
from invjax._numerics.trees import constant
from invjax.operators import Operator
from invjax.regularization import _arguments
from invjax.regularization._filters import Filter
from invjax.regularization._solve import evaluate, scaled, solve
from invjax.regularization._system import Scalar, Strengths, System, Units
from invjax.regularization.engines.common._engine import Engine, Kind
from invjax.regularization.engines.common._spectrum import Spectral
from invjax.rules import StrengthRule

_DEFAULT_PROBES = 32


class Curve(NamedTuple):
    """A fit's problem at many strengths. The criterion is NaN where it cannot be computed."""

    strength: Float[Array, "points ..."]
    criterion: Float[Array, " points"]
    residual_norm: Float[Array, " points"]
    penalty_norm: Float[Array, " points"]


class Picard(NamedTuple):
    """The data in the singular vectors, from the largest (generalized) singular value down."""

    singular_values: Float[Array, " k"]
    coefficients: Float[Array, " k"]
    filter_factors: Float[Array, " k"]


class Setup(eqx.Module):
    """A checked call. A `method` of None leaves the order to the rule."""

    system: System
    whitener: Operator | None
    method: Filter | None
    valid: Bool[Array, ""]
    shape: checks.Shape = eqx.field(static=True)
    listed: bool = eqx.field(static=True)


class State(eqx.Module):
    """What a fit keeps so as to answer later questions."""

    engine: Engine
    setup: Setup
    units: Units
    strengths: Strengths
    ok: Bool[Array, ""]

    def attached(self) -> Engine:
        """The engine on the problem, with no derivatives."""
        state = constant(self)
        return state.engine.attach(scaled(state.setup.system, state.units))


class Fit(Result):
    """A regularized solution, and how far to trust it.

    Attributes:
        x: The solution, shaped like A's input.
        strength: A scalar, or a vector for a list of penalties.
        order: The smoothness order. With `strength` it gives `x` again.
        dof: The degrees of freedom: the trace of the map from y to `A x`.
        noise_std: The root of `residual_norm^2 / (observations - dof)`: the noise of a datum of
            weight 1.
        residual_norm: The norm of the weighted residual.
        strength_std: The standard error that random probes put on a chosen strength, or None.
        method: The filter that was applied.
        rule: The rule that chose the strength, or None.
    """

    x: Float[Array, "..."]
    strength: Float[Array, "..."]
    order: Scalar
    dof: Scalar
    noise_std: Scalar
    residual_norm: Scalar
    strength_std: Float[Array, "..."] | None
    method: Filter
    rule: StrengthRule | None
    _state: State

    _shown = ("x", "strength", "strength_std", "order", "dof", "noise_std", "engine")

    @property
    def engine(self) -> str:
        """`"spectral"`, `"sparse"` or `"matrix-free"`."""
        return self._state.engine.name

    def std(
        self,
        kind: Kind = "posterior",
        *,
        noise_std: ArrayLike | None = None,
        probes: int | None = None,
        key: PRNGKeyArray | None = None,
        with_error: bool = False,
    ) -> Any:
        """The standard deviation of each entry of x, at this strength.

        With B = A'A + strength J'J, the `"posterior"` covariance is noise_std^2 B^-1, which allows
        for the bias of smoothing. The `"frequentist"` one, noise_std^2 B^-1 A'A B^-1, is the
        scatter of x from noise alone. Another filter has the posterior of the prior for which it
        is optimal. Both are differentiable like x.

        Args:
            kind: `"posterior"` or `"frequentist"`.
            noise_std: a known noise level, to use in place of the fit's estimate.
            probes: how many random samples to use where the answer cannot be exact (32 by
                default). The sparse engine samples whenever this is given; the spectral one never
                needs to.
            key: for those samples.
            with_error: also return the standard error from sampling, which is 0 if exact.
        """
        checks.check_choice(kind, get_args(Kind), "kind")
        probes = None if probes is None else checks.as_count(probes, "probes", minimum=2)
        if noise_std is None:
            noise_std = self.noise_std
        else:
            checks.check_positive(noise_std, "noise_std", or_zero=True)
            noise_std = checks.as_scalar(noise_std, "noise_std").astype(self.x.dtype)
        results = _std(self._single(), self.method, noise_std, kind, probes, checks.as_key(key))
        value, error = (array.reshape(self.x.shape) for array in results)
        return (value, error) if with_error else value

    def curve(self, strengths: ArrayLike | None = None) -> Curve:
        """The rule's criterion and both norms of the L-curve at `strengths`, at the fit's order.

        The default is the range of the search; or, for the matrix-free engine or several penalties,
        multiples of the fit's strength. For several penalties give a row for each point.
        """
        state = self._single()
        if strengths is not None:
            strengths = checks.as_real(strengths, "strengths", self.x.dtype)
            shape = (*(strengths.shape[:1] or (1,)), *self.strength.shape)
            checks.check_shape(strengths, shape, "strengths", "a strength for each point")
            checks.check_positive(strengths, "strengths")
            strengths = strengths.reshape(len(strengths), -1)
        curve = _curve(state, self.rule, self.method, strengths)
        return curve._replace(strength=curve.strength.reshape(-1, *self.strength.shape))

    def picard(self) -> Picard:
        """The Picard plot's data: singular values, |u'y|, and the share of each that x keeps.

        Components that the penalty leaves free have an infinite singular value.
        """
        state = self._single()
        if self.engine != "spectral" or len(state.strengths) > 1:
            raise ValueError('picard needs engine="spectral" and at most one penalty.')
        return _picard(state, self.method)

    def refit(
        self, y: ArrayLike | None = None, *, strength: StrengthRule | ArrayLike | None = None
    ) -> "Fit":
        """The fit to other data or at another strength, without factoring again.

        What is left out stays as it was: a rule chooses again, and a number is kept. The order
        stays, unless GML chose it and chooses again. `jax.vmap` shares a factorization too.
        """
        state = self._single()
        setup, system, dtype = state.setup, state.setup.system, self.x.dtype
        if self.engine == "matrix-free":
            raise ValueError("The matrix-free engine has nothing to reuse. Call regularize again.")
        if y is not None:
            y = checks.as_real(y, "y", dtype)
            checks.check_shape(y, system.y.shape, "y", "the out_shape of A")
            y = y if system.observed is None else jnp.where(system.observed, y, 0)
            checks.check_finite(y, "y")
            y = y if setup.whitener is None else setup.whitener.apply(y)
            setup = dataclasses.replace(setup, system=dataclasses.replace(system, y=y))
        if strength is None:
            strength = self.strength if self.rule is None else self.rule
        checked = _arguments.strength(strength, None, system.strengths, dtype)
        rule = checked if isinstance(checked, StrengthRule) else None
        if self.engine == "sparse" and rule is not None and rule._needs_spectrum:
            raise ValueError(f"{type(rule).__name__} needs a spectrum, and this fit has none.")
        if setup.method is None and not (rule is not None and rule._needs_determinant):
            setup = dataclasses.replace(setup, method=self.method)
        return run(state.engine, setup, checked, prepared=True)

    def _single(self) -> State:
        if jnp.ndim(self.dof) > 0:
            raise ValueError("This is a batch of fits. Call its methods under jax.vmap.")
        return self._state


def run(engine: Engine, setup: Setup, strength: StrengthRule | Strengths, *, prepared: bool) -> Fit:
    """Solve, and raise or warn about whatever can be seen to have gone wrong."""
    outcome = solve(engine, setup.system, strength, setup.method, setup.valid, prepared=prepared)
    answer, error, shape = outcome.answer, outcome.strengths_std, (-1,) if setup.listed else ()
    fit = Fit(
        _code=outcome.code,
        x=answer.x.reshape(setup.shape),
        strength=answer.strengths.reshape(shape),
        order=jnp.asarray(outcome.method._order, answer.x.dtype),
        dof=answer.dof,
        noise_std=answer.noise_std,
        residual_norm=answer.residual_norm,
        strength_std=None if error is None else error.reshape(shape),
        method=outcome.method,
        rule=strength if isinstance(strength, StrengthRule) else None,
        _state=State(outcome.engine, setup, outcome.units, answer.scaled_strengths, outcome.ok),
    )
    if not checks.is_traced(outcome.code):
        _raise_for_bad_input(fit)
        warn_if_failed(fit, "regularize")
    return fit


def _raise_for_bad_input(fit: Fit) -> None:
    state, strength = fit._state, checks.known_value(fit.strength)
    if fit.status == Status.NON_FINITE_INPUT:
        raise ValueError("A or a penalty gives NaN or infinity for a finite input.")
    if fit.status == Status.INVALID_INPUT and fit.rule is not None and state.setup.valid:
        count, free = int(state.setup.system.observations), int(state.engine.null_dim)
        raise ValueError(
            f"Too few data for {type(fit.rule).__name__}: y has {count} of non-zero weight, and "
            f"needs at least {free + 2}, two more than the dimension of the penalty's null space."
        )
    if fit.status == Status.SINGULAR_HESSIAN and not state.ok:
        raise ValueError(
            "A and the penalty have a common null vector, so x is not determined. Add a penalty "
            "that sees it, or data that do."
        )
    if (
        fit.rule is not None
        and strength is not None
        and not np.all((strength > 0) & (strength < np.inf))
    ):
        checks.warn(
            f"The chosen strength is outside the range of {fit.x.dtype}, though the rest of the "
            "fit is right. Rescale A to read it."
        )


@jit
def _std(
    state: State, method: Filter, noise: Scalar, kind: Kind, probes: int | None, key: PRNGKeyArray
) -> tuple[Array, Array]:
    def deviations(engine: Engine, args: tuple) -> tuple[Array, Array]:
        strengths, method, noise, key = args
        unit = noise / engine.system.units.A
        if probes is None or engine.name == "spectral":
            variance = engine.variance(strengths, method, kind)
            if variance is not None:
                return unit * safe.sqrt(jnp.maximum(variance, 0)), jnp.zeros_like(variance)
        count, sample = probes or _DEFAULT_PROBES, engine.sampler(strengths, method, kind)

        def moments(key: PRNGKeyArray) -> Array:
            square = sample(key) ** 2
            return jnp.stack([square, square**2]) / count

        variance, fourth = chunked_sum(moments, jax.random.split(apart(key), count), 8)
        error = safe.sqrt(jnp.maximum(fourth - variance**2, 0) / (count - 1))
        return unit * safe.sqrt(variance), unit * safe.divide(error, 2 * safe.sqrt(variance))

    args = state.strengths, method, noise, key
    system = scaled(state.setup.system, state.units)
    return evaluate(deviations, state.engine, system, args, state.ok)


@jit
def _curve(state: State, rule: StrengthRule | None, method: Filter, given: Array | None) -> Curve:
    engine, units = state.attached(), state.units
    rule, method, at, given = constant((rule, method, state.strengths, given))
    if given is not None:
        points = jnp.log(jax.vmap(lambda row: units.scaled(row, method._order))(given))
    elif engine.name == "matrix-free" or len(at) > 1:
        points = jnp.log(at)[None, :] + jnp.linspace(-4, 6, 21, dtype=at.dtype)[:, None]
    else:
        points = engine.grid(rule, method)[:, None]

    def describe(u: Strengths) -> tuple[Array, Array, Array]:
        trial = engine.trial(jnp.exp(u), method)
        norms = safe.sqrt(jnp.stack([trial.misfit, trial.roughness]))
        strength = units.strength(jnp.exp(u), method._order)
        return strength, units.y * norms[0], units.x * units.penalties[0] * norms[1]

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
    engine, units = state.attached(), state.units
    assert isinstance(engine, Spectral)
    size = min(engine.system.y.size, engine.system.unknowns)
    signal, roughness, energy, multiplicity = engine.spectrum
    values = jnp.sqrt(signal / roughness) * units.A / units.penalties[0]
    coefficients = units.y * jnp.sqrt(energy / jnp.maximum(multiplicity, 1))
    kept = signal * engine.trial(*constant((state.strengths, method))).gain(signal, roughness)
    order = jnp.argsort(-values, stable=True)[:size]
    return Picard(values[order], coefficients[order], kept[order])
