"""The objective at unit size, as a solver sees it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from invjax._core.checks import Shape
from invjax._core.progress import count_step
from invjax._core.underflow import nan_if_lost
from invjax._numerics.iterate import Accuracy
from invjax._numerics.trees import constant
from invjax.regularization._scaling import measure, power_of_two
from invjax.regularization._system import Scalar, Series, Strengths, Units
from invjax.regularization.objective._data import DataTerm
from invjax.regularization.objective._objective import Objective
from invjax.regularization.objective._terms import Term


class Survey(NamedTuple):
    """A first look at a scaled objective.

    Attributes:
        start: A constant that fits the data, or the user's start.
        lengths: Roughly the length of each weighted column of the model's Jacobian there.
        variation: The standard deviation of a rough solution, in the user's units.
        log_strengths: Where to begin a search: a little above what noise alone would call for.
        finite: Whether the model and its Jacobian are finite at the start.
        undetermined: Whether neither data, penalties nor bounds see a constant.
    """

    start: Float[Array, "..."]
    lengths: Float[Array, "..."]
    variation: Scalar
    log_strengths: Strengths
    finite: Bool[Array, ""]
    undetermined: Bool[Array, ""]


class ScaledObjective(eqx.Module):
    """misfit(y, mean(x)) + sum_i strengths[i] terms[i](x) in a box, with all of about unit size.

    The user's x is `origin + x_unit * x`. If a penalty has further unknowns, this x holds the
    user's and those, stacked along a first axis. The units are powers of two.

    Attributes:
        source: The objective in the user's units.
        units: How it was scaled.
        y: The data, as the data term takes them.
        terms: One for each strength.
        strengths: Those of one solve.
        accuracy: How closely to solve.
        survey: A first look at it.
        matrices: The Jacobians of a small problem with quadratic penalties, or None.
        spectra: What preconditions a large problem, or None.
        counting: Whether a progress bar is watching.
    """

    source: Objective
    units: Units
    y: Float[Array, "..."]
    terms: tuple[Term, ...]
    strengths: Strengths = eqx.field(default=None)
    accuracy: Accuracy = eqx.field(default=None)
    survey: Survey = eqx.field(default=None)
    matrices: Any = None
    spectra: Any = None
    counting: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, source: Objective) -> "ScaledObjective":
        """The objective in units that suit it. Its data must be finite."""
        return cls(source, _measure(constant(source)), source.y, source.terms).on(
            source, complete=False
        )

    def on(self, source: Objective, *, complete: bool = True) -> "ScaledObjective":
        """The same scaling of `source`, with the derivatives of its arrays."""
        units, y = self.units, source.y
        if _subtracts_known_part(source) and (known := self._known_part(source)) is not None:
            y = y - known
        terms = tuple(
            dataclasses.replace(term, gain=gain, unit=gain * self.x_unit)
            for term, gain in zip(source.terms, units.penalties, strict=True)
        )
        y = source.whiten(y) / self.y_unit
        scaled = dataclasses.replace(self, source=source, y=y, terms=terms)
        return scaled.completed(self.survey.variation) if complete else scaled

    def completed(self, variation: Scalar) -> "ScaledObjective":
        """The objective whose penalties have the options that follow from how much x varies."""
        terms = tuple(term.completed(variation) for term in self.terms)
        return dataclasses.replace(self, terms=terms)

    def with_baseline_derivative(self) -> "ScaledObjective":
        """The penalties do not see the baseline, but a change of their arrays may make them."""
        if (origin := self.units.origin) is None:
            return self

        def shifted(term: Term) -> Term:
            if not any(map(eqx.is_inexact_array, jax.tree.leaves(term.penalty))):
                return term
            level = origin / self.x_unit
            seen = term.transform(self.stacked(jnp.ones(self.source.shape, self.y.dtype), 0))
            target = jax.tree.map(lambda z: level * (jax.lax.stop_gradient(z) - z), seen)
            return dataclasses.replace(term, target=target)

        return dataclasses.replace(self, terms=tuple(map(shifted, self.terms)))

    def at(self, strengths: Strengths, accuracy: Accuracy | None = None) -> "ScaledObjective":
        """The objective of one solve.

        A search that tunes the penalties' options has one more variable, after the strengths. It is
        a factor on the variation that completes them.
        """
        terms, count = self.terms, len(self.terms)
        if len(strengths) > count:
            variation, strengths = strengths[count] * self.survey.variation, strengths[:count]
            terms = tuple(
                dataclasses.replace(term, penalty=given.completed(variation).penalty)
                if given.traits.is_tuned
                else term
                for term, given in zip(terms, self.source.terms, strict=True)
            )
        accuracy = self.accuracy if accuracy is None else accuracy
        return dataclasses.replace(self, terms=terms, strengths=strengths, accuracy=accuracy)

    def with_data(self, y: Array) -> "ScaledObjective":
        return dataclasses.replace(self, y=y)

    # What a solver uses.

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bound, which are infinite where there is none."""
        lower, upper = (
            jnp.full((), beyond, self.y.dtype) if bound is None else self.scaled_x(bound, beyond)
            for bound, beyond in ((self.source.lower, -jnp.inf), (self.source.upper, jnp.inf))
        )
        return lower, upper

    def value(self, x: Array) -> Scalar:
        """The whole objective."""
        return self.misfit(x) + self.strengths @ self.roughness(x)

    def smooth(self, x: Array) -> Scalar:
        """The misfit, plus the terms that have no proximal map."""
        return self.misfit(x) + self.smooth_terms(x)

    def smooth_terms(self, x: Array) -> Scalar:
        smooth = [(i, term) for i, term in enumerate(self.terms) if not term.has_prox]
        values = (self.strengths[i] * term.value(term.transform(x)) for i, term in smooth)
        return sum(values, jnp.zeros((), x.dtype))

    def prox(self, x: Array, step: Array) -> Array:
        """The proximal map of the bounds and of all that `smooth` leaves out."""
        rest = [(i, term) for i, term in enumerate(self.terms) if term.has_prox]
        if len(rest) > 1 or not all(term.is_direct(self.source.is_bounded) for _, term in rest):
            raise ValueError(
                "These penalties and bounds have no joint proximal map in closed form. Use the "
                "transform and the prox of each of objective.terms."
            )
        for i, term in rest:
            x = term.as_x(term.prox(term.transform(x), step * self.strengths[i] / term.gain**2))
        return jnp.clip(x, *self.bounds)

    def mean(self, x: Array) -> Array:
        """The mean of the data, as the data term takes it."""
        source, x = self.source, self.image(x)
        if _subtracts_known_part(source):
            # A gradient that went through the user's units here would underflow for tiny data.
            return source.whiten(source.model.apply(x)) / self.units.A
        x = self.x_unit * x
        x = x if source.prior_mean is None else x + source.prior_mean
        return source.whiten(source.predict(x)) / self.y_unit

    def misfit(self, x: Array) -> Scalar:
        return self.data.misfit(self.y, self.mean(x))

    def roughness(self, x: Array) -> Strengths:
        """The value of each term."""
        return jnp.stack([term.value(term.transform(x)) for term in self.terms])

    def free(self, x: Array) -> Bool[Array, "..."]:
        """The unknowns that are off their bounds."""
        lower, upper = self.bounds
        return (x > lower) & (x < upper)

    def count_step(self) -> None:
        """Move any progress bar."""
        if self.counting:
            count_step()

    # Between these units and the user's.

    @property
    def data(self) -> DataTerm:
        return self.source.data

    @property
    def series(self) -> Series:
        return Series(self.y, self.data.observed, decorrelation=self.source.decorrelation)

    @property
    def x_unit(self) -> Scalar:
        return self.units.y / self.units.A

    @property
    def y_unit(self) -> Scalar:
        """A deviance has a scale of its own."""
        return self.units.y if self.data.is_quadratic else jnp.ones_like(self.units.y)

    @property
    def data_norm(self) -> Scalar:
        """The norm of the weighted data with any baseline, which their rounding follows."""
        return self.units.data_norm * (self.units.y / self.y_unit)

    @property
    def shape(self) -> Shape:
        """That of all the unknowns."""
        layers = _layers(self.terms)
        return (layers, *self.source.shape) if layers else self.source.shape

    def image(self, x: Array) -> Array:
        """The unknowns that the model sees."""
        return x[0] if _layers(self.terms) else x

    def stacked(self, image: Array, further: float) -> Array:
        """All the unknowns, from those that the model sees and one value for the others."""
        return _stacked(image, _layers(self.terms), further)

    def scaled_x(self, x: Array, further: float = 0.0) -> Array:
        for origin in (self.source.prior_mean, self.units.origin):
            x = x if origin is None else x - origin
        return self.stacked(x / self.x_unit, further)

    def user_x(self, x: Array) -> Array:
        """The user's x. Where an origin has rounded it past a bound, or off one, it is put back."""
        source, (lower, upper) = self.source, self.bounds
        found = self.x_unit * self.image(x)
        if not source.is_linear:  # A function can only be differentiated in the user's units.
            exponent = jnp.log2(self.x_unit) + jnp.log2(jnp.minimum(self.x_unit, self.y_unit))
            found = nan_if_lost(found, exponent, reverse=True)
        for origin in (self.units.origin, source.prior_mean):
            found = found if origin is None else found + origin
        if source.lower is not None:
            found = jnp.where(self.image(x <= lower) | (found < source.lower), source.lower, found)
        if source.upper is not None:
            found = jnp.where(self.image(x >= upper) | (found > source.upper), source.upper, found)
        return found

    def fitted_and_residual(self, x: Array) -> tuple[Array, Array]:
        """In the user's units. The residual keeps the digits that a baseline takes from the fit."""
        source = self.source
        if not _subtracts_known_part(source):
            fitted = source.predict(self.user_x(x))
            return fitted, source.y - fitted
        image, known = source.model.apply(self.x_unit * self.image(x)), self._known_part(source)
        if known is None:
            return image, source.y - image
        return known + image, (source.y - known) - image

    def _known_part(self, source: Objective) -> Array | None:
        """The mean of the data where the scaled x is 0, or None if that is 0."""
        known, origin = source.known_part(), self.units.origin
        if origin is None:
            return known
        baseline = origin * source.model.apply(jnp.ones(source.shape, origin.dtype))
        return baseline if known is None else known + baseline

    def scaled_strengths(self, strengths: Strengths) -> Strengths:
        root = self._root_of_strength_unit()
        return jax.lax.optimization_barrier(strengths * root) * root

    def user_strengths(self, strengths: Strengths) -> Strengths:
        root = self._root_of_strength_unit()
        return jax.lax.optimization_barrier(strengths[: len(root)] / root) / root

    def _root_of_strength_unit(self) -> Strengths:
        """The root of each unit**degree / y_unit**2, which itself might overflow."""
        return jnp.stack([term.unit ** (term.degree / 2) for term in self.terms]) / self.y_unit


def _subtracts_known_part(source: Objective) -> bool:
    """Whether the known part of the mean can be taken off y, which keeps the digits of the rest."""
    return source.is_linear and source.data.is_quadratic


def _layers(terms: tuple[Term, ...]) -> int:
    """How many arrays like x are stacked, or 0 if there are no further unknowns."""
    return max(max(term.traits.layers or (-1,)) for term in terms) + 1


def _stacked(image: Array, layers: int, further: float) -> Array:
    if not layers:
        return image
    return jnp.concatenate(
        [image[None], jnp.full((layers - 1, *image.shape), further, image.dtype)]
    )


def _measure(source: Objective) -> Units:
    """The units of the problem that is linearized at the start, rounded to powers of two."""
    layers, dtype = _layers(source.terms), source.y.dtype
    y = source.whiten(source.signal() if _subtracts_known_part(source) else source.y)
    weights, ones = source.data.root_weights(y), _stacked(jnp.ones(source.shape, dtype), layers, 0)

    def model(x: Array) -> Array:
        return weights * source.whiten(source.model.apply(x))

    linear = model
    if not source.is_linear:
        mean, linear = jax.linearize(model, jnp.clip(source.x0, source.lower, source.upper))
        y = jnp.hypot(y, jnp.nan_to_num(mean)) if source.data.is_quadratic else y
    terms = [term.completed(jnp.ones((), dtype)) for term in source.terms]
    centre = _subtracts_known_part(source) and not any(term.traits.is_plain for term in terms)
    units = measure(
        lambda x: linear(x[0] if layers else x),
        weights * y,
        [term.flat for term in terms],
        ones,
        centre=centre,
    )
    sizes = power_of_two(jnp.concatenate([units.y[None], units.A[None], units.penalties]))
    norm = units.data_norm * (units.y / sizes[0])
    return dataclasses.replace(units, y=sizes[0], A=sizes[1], penalties=sizes[2:], data_norm=norm)
