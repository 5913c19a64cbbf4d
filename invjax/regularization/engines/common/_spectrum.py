"""What the engines that have a spectrum share: every filter and rule is a sum over it."""

import abc
import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core import safe
from invjax._core.status import Status, first_status
from invjax._numerics.trees import constant
from invjax.regularization._correlation import LagTraces
from invjax.regularization._filters import Filter
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.engines.common._engine import Band, Choice, Engine, EngineTrial
from invjax.regularization.engines.common._order import choose_order
from invjax.rules import StrengthRule, log

# A function of a component's signal and roughness.
Function = Callable[[Array, Array], Array]


class Spectrum(NamedTuple):
    """Independent components of the data, as in Neumaier (1998, eq. 81).

    A component adds `signal` to A'A and `roughness` to J'J. Its squared datum is `energy`, and it
    counts `multiplicity` times in a trace. Data outside the range of A have no signal.
    """

    signal: Float[Array, " k"]
    roughness: Float[Array, " k"]
    energy: Float[Array, " k"]
    multiplicity: Float[Array, " k"]


class Spectral(Engine):
    """An engine that knows the spectrum, or a quadrature rule that stands for it."""

    spectrum: Spectrum = eqx.field(default=None, kw_only=True)
    code: Int[ArrayLike, ""] = eqx.field(default=int(Status.SUCCESS), kw_only=True)

    offers = frozenset(
        {"dof", "dof_squared", "log_det", "spectrum", "residual", "order", "any filter"}
        | {"penalty", "prior", "exact traces", "refit", "range", "picard", "null space"}
    )

    @abc.abstractmethod
    def filtered(self, trial: "FilteredTrial") -> Array:
        """The solution."""

    @abc.abstractmethod
    def lag_weights(self) -> Float[Array, "2 k"]:
        """What each component adds to tr N and to tr N^2, where N is `System.neighbours`."""

    def out_of_digits(self, trial: "FilteredTrial", side: Array | None) -> Bool[ArrayLike, ""]:
        """Whether rounding in the spectrum has spoilt this trial."""
        return False

    def residual(self, trial: "FilteredTrial") -> Array:
        return self.system.y - self.system.forward(self.filtered(trial))

    def form(self, function: Function, strength: Scalar) -> Scalar:
        signal, roughness, energy, _ = self.spectrum
        return jnp.sum(energy * function(signal, roughness))

    def trace(self, function: Function, strength: Scalar) -> Scalar:
        signal, roughness, _, multiplicity = self.spectrum
        return jnp.sum(multiplicity * function(signal, roughness))

    def log_det(self, trial: "FilteredTrial") -> Scalar:
        return self.trace(trial.log_term, trial.strength)

    def trial(self, strengths: Strengths, method: Filter) -> "FilteredTrial":
        return FilteredTrial(self, strengths[0], method)

    def grid(self, rule: StrengthRule | None, method: Filter) -> Array:
        (signal, roughness, _, multiplicity), eps = self.spectrum, self.system.eps
        # A singular value below eps^0.8 of the largest has too few digits to count as signal.
        floor = eps**1.6 * jnp.max(signal, initial=eps)
        # This far beyond a squared singular value, a filter has settled to half of its digits.
        margin = eps**0.5
        values, points = safe.divide(signal, roughness), 160 if signal.size <= 2048 else 40
        real = (multiplicity > 0) & (roughness > 0) & (signal > floor)
        high = jnp.where(real.any(), jnp.max(values, where=real, initial=0), 1)
        low = jnp.min(values, where=real, initial=high)
        if method._stepwise:
            return self._between_values(jnp.where(real, values, low), high)
        if rule is not None and rule._within_spectrum:
            return jnp.linspace(jnp.log(low), jnp.log(high), points)
        # If some data lie outside the range of A, the criterion keeps changing below the least
        # singular value, and its minimum may lie there.
        spare = jnp.sum(multiplicity, where=~real) - self.null_dim > 0.5
        low = jnp.where(spare, floor, jnp.maximum(floor, low * margin))
        return jnp.linspace(jnp.log(low), jnp.log(high) - jnp.log(margin), points)

    def _between_values(self, values: Array, high: Scalar) -> Array:
        """A strength just below each value (or, of very many, a sample), and one above all."""
        values = jnp.sort(values)[::-1]
        if values.size > 4096:
            values = values[jnp.geomspace(1, values.size, 512).astype(int) - 1]
        # The gap must outlast the rounding of a log, an exponential and a change of units.
        gap = self.system.eps ** (1 / 3)
        return jnp.log(jnp.append(values[::-1] * (1 - gap), 2 * high))

    def choose(self, rule: StrengthRule, method: Filter | None) -> tuple[Self, Choice]:
        if method is not None:
            return super().choose(rule, method)
        return self, self.polished(rule, *choose_order(self, self.spectrum, rule))


@dataclasses.dataclass
class FilteredTrial(EngineTrial):
    """The fit at one strength, from a spectrum. `rules._strength.SpectralTrial` has the terms.

    Of a component's datum, x takes `sqrt(signal) * gain`. The fitted data keep the share
    `signal * gain`, which is an eigenvalue of P, and the residual has the share that is `left`.
    """

    engine: Spectral
    strength: Scalar
    method: Filter

    def status(self, side: Array | None) -> Array:
        lost = self.engine.out_of_digits(self, side)
        return first_status((lost, Status.OUT_OF_DIGITS), otherwise=self.engine.code)

    def gain(self, signal: Array, roughness: Array) -> Array:
        return self.method._gain(signal, self.strength * roughness)

    def left(self, signal: Array, roughness: Array) -> Array:
        return self.method._left(signal, self.strength * roughness)

    def log_term(self, signal: Array, roughness: Array) -> Array:
        return -self.method._log_left(signal, self.strength * roughness)

    def variance(self, band: Band) -> Function:
        """A component's variance for unit noise."""
        if band.kind == "posterior":
            return lambda s, r: self.method._posterior(s, self.strength * r, band.floor)
        return lambda signal, roughness: signal * self.gain(signal, roughness) ** 2

    def _of_influence(self, function: Function) -> Function:
        """From a function of the eigenvalues of P and I - P, one of signal and roughness."""
        return lambda s, r: function(s * self.gain(s, r), self.left(s, r))

    def form(self, function: Function) -> Scalar:
        return self.engine.form(self._of_influence(function), self.strength)

    def trace(self, function: Function) -> Scalar:
        return self.engine.trace(self._of_influence(function), self.strength)

    def lag_traces(self) -> LagTraces:
        (signal, roughness, _, counts), lags = constant(
            (self.engine.spectrum, self.engine.lag_weights())
        )
        # Any further components exist only to carry derivatives.
        signal, roughness, counts = (a[: lags.shape[1]] for a in (signal, roughness, counts))
        method, cut = constant((self.method, self.strength * roughness))
        left = method._left(signal, cut)
        kept = 1 - left
        both = kept * (1 + left)
        terms = kept * lags[0], both * lags[0], both * lags[1], counts * kept * left
        return LagTraces(*jnp.stack([*terms, counts * left**2]).sum(axis=1))

    def at(self, strength: Scalar) -> "FilteredTrial":
        return dataclasses.replace(self, strength=strength)

    @property
    def stepwise(self) -> bool:
        return self.method._stepwise

    @property
    def has_likelihood(self) -> bool:
        return self.method._has_likelihood

    @property
    def log_variance_ratio(self) -> Scalar:
        return (self.method._order + 1) * (jnp.log(self.strength) + self._log_unit)

    @property
    def _log_unit(self) -> Scalar:
        """The log of the user's h^2 over the engine's."""
        units = self.engine.system.units
        return 2 * jnp.log(units.A / units.penalties[0])

    @property
    def solution(self) -> Array:
        return self.engine.filtered(self)

    @property
    def residual(self) -> Array:
        return self.engine.residual(self)

    @cached_property
    def misfit(self) -> Scalar:
        return self.form(lambda _, left: left**2)

    @property
    def objective(self) -> Scalar:
        return self.form(lambda _, left: left)

    @property
    def log_det(self) -> Scalar:
        return self.engine.log_det(self)

    @property
    def dof(self) -> Scalar:
        return self.trace(lambda kept, _: kept)

    @property
    def residual_dof(self) -> Scalar:
        return self.trace(lambda _, left: left)

    @property
    def dof_squared(self) -> Scalar:
        return self.trace(lambda kept, _: kept**2)

    @property
    def roughness(self) -> Scalar:
        return self.engine.form(lambda s, r: s * r * self.gain(s, r) ** 2, self.strength)

    @property
    def log_drift(self) -> Scalar:
        def term(s: Array, r: Array) -> Array:
            t = self.strength
            return s * r * jax.jvp(lambda t: self.at(t).gain(s, r), (t,), (t,))[1] ** 2

        return log(self.engine.form(term, self.strength)) - self._log_unit
