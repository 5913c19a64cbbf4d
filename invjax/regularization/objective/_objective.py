"""The objective in the user's units."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from invjax._core.checks import Shape
from invjax.noise import Autoregressive, Noise
from invjax.operators import Decorrelation, Operator
from invjax.regularization.objective._data import DataTerm
from invjax.regularization.objective._models import Function
from invjax.regularization.objective._terms import Term


class Objective(eqx.Module):
    """misfit(y, model(x) + background) + sum_i t_i term_i(x - prior_mean), for x in a box.

    All its arrays are real. The strengths t_i are given or chosen later.

    Attributes:
        model: From x to the mean of the data, without the background.
        y: The data as they were given.
        whitener: What makes normal noise white, or None.
        data: How data and mean are compared.
        background: Shaped like y, or None.
        terms: One for each strength.
        prior_mean: Shaped like x, or None.
        prior_root: The Cholesky factor of a prior covariance, whose inverse is the one term's J.
        lower: A bound shaped like x, or None.
        upper: The other one.
        x0: The start, or None.
        valid: False if a traced argument is out of range.
        noise: The call's `noise=`.
        listed: Whether the strengths form a vector for the user.
        complex_x: Whether the first axis of x holds the two parts of a complex array.
        complex_y: The same for y.
        decorrelation: While the noise's correlation is being estimated, the part of the whitener
            that depends on it.
    """

    model: Operator | Function
    y: Float[Array, "..."]
    whitener: Operator | None
    data: DataTerm
    background: Float[Array, "..."] | None
    terms: tuple[Term, ...]
    prior_mean: Float[Array, "..."] | None
    prior_root: Float[Array, "n n"] | None
    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None
    x0: Float[Array, "..."] | None
    valid: Bool[Array, ""]
    noise: Noise | None
    listed: bool = eqx.field(static=True)
    complex_x: bool = eqx.field(static=True)
    complex_y: bool = eqx.field(static=True)
    decorrelation: Decorrelation | None = None

    @property
    def shape(self) -> Shape:
        """That of x."""
        return self.model.in_shape

    @property
    def unknowns(self) -> int:
        return math.prod(self.shape)

    @property
    def is_linear(self) -> bool:
        return isinstance(self.model, Operator)

    @property
    def is_bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def has_quadratic_terms(self) -> bool:
        return all(term.is_quadratic for term in self.terms)

    @property
    def is_least_squares(self) -> bool:
        """Whether it is quadratic in x, so that without bounds the fit is linear in the data."""
        return self.is_linear and self.data.is_quadratic and self.has_quadratic_terms

    @property
    def has_known_level(self) -> bool:
        """Whether the noise model states the size of the noise, and not only its form."""
        return not isinstance(self.noise, Autoregressive | None)

    @property
    def penalty_operators(self) -> tuple[Operator, ...]:
        """The J of each quadratic term; or none, for |x|^2 and for a prior covariance."""
        given = (term.operator for term in self.terms if self.prior_root is None)
        return tuple(J for J in given if J is not None)

    def with_tuned(self, fitted: tuple[Term, ...]) -> "Objective":
        """The objective with the options that a fit has tuned for its terms."""

        def tuned(term: Term, other: Term) -> Term:
            return Term(other.penalty, term.traits._replace(is_tuned=False))

        pairs = zip(self.terms, fitted, strict=True)
        terms = tuple(tuned(term, other) if term.traits.is_tuned else term for term, other in pairs)
        return dataclasses.replace(self, terms=terms)

    def without_bounds(self) -> "Objective":
        return dataclasses.replace(self, lower=None, upper=None, x0=None)

    def predict(self, x: Array) -> Array:
        """The mean of the data."""
        mean = self.model.apply(x)
        return mean if self.background is None else mean + self.background

    def whiten(self, v: Array) -> Array:
        """Data or their means as the data term takes them. Missing ones become 0."""
        v = self.data.seen(v)
        return v if self.whitener is None else self.whitener.apply(v)

    def known_part(self) -> Array | None:
        """For a linear model, the mean of the data at the prior's mean, or None if that is 0."""
        return self.background if self.prior_mean is None else self.predict(self.prior_mean)

    def signal(self) -> Array:
        """y less that known part."""
        known = self.known_part()
        return self.y if known is None else self.y - known

    def with_finite_data(self) -> tuple["Objective", Bool[Array, ""]]:
        """The objective with zeros for data that are not finite, so that every loop ends."""
        finite = jnp.isfinite(self.data.seen(self.y)).all()
        return dataclasses.replace(self, y=jnp.where(finite, self.y, 0)), finite
