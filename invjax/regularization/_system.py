"""The problem that the engines solve: whitened, on flat vectors, and scaled to unit size."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._numerics.linear.probes import column_lengths, irregular
from invjax._numerics.serial import neighbours
from invjax.operators import Decorrelation, Operator, series_axis

Scalar = Float[Array, ""]
Strengths = Float[Array, " penalties"]

# A residual within this many times eps of the data's size is what rounding alone would leave.
EXACT_FIT = 30


class Units(eqx.Module):
    """How the user's problem was brought to unit size. None of it carries a derivative.

    Attributes:
        y: What the data were divided by.
        A: What A was divided by.
        penalties: What each penalty was divided by.
        unknowns: A factor on each column of A and of the penalties, or None.
        origin: A constant that was taken out of x, and its image out of y; or None.
        data_norm: The norm of the scaled data before that, which is what their rounding follows.
    """

    y: Scalar
    A: Scalar
    penalties: Strengths
    unknowns: Float[Array, " n"] | None = None
    origin: Scalar | None = None
    data_norm: Scalar = eqx.field(default=None)

    @property
    def x(self) -> Float[Array, "..."]:
        """The user's size of a step of 1 in each scaled unknown."""
        return self.y / self.A * (1 if self.unknowns is None else self.unknowns)

    def strength(self, scaled: Strengths, order: ArrayLike) -> Strengths:
        """The user's strength, from the engines' h^2."""
        squared = scaled * (self.A / self.penalties) * (self.A / self.penalties)
        return jnp.where(order == 0, squared, jnp.where(order == 0, 1, squared) ** (order + 1))

    def scaled(self, strength: Strengths, order: ArrayLike) -> Strengths:
        """The engines' h^2, from the user's strength."""
        root = jnp.where(order == 0, 1, strength) ** (1 / (order + 1))
        squared = jnp.where(order == 0, strength, root)
        return squared * (self.penalties / self.A) * (self.penalties / self.A)


class Series(eqx.Module):
    """Whitened data, as the test for correlated noise takes them.

    `decorrelation` is set only while the noise's correlation is being estimated, and is the part of
    the whitening that depends on it.
    """

    y: Float[Array, "..."]
    observed: Bool[Array, "..."] | None
    decorrelation: Decorrelation | None = eqx.field(default=None, kw_only=True)

    @property
    def dtype(self) -> jnp.dtype:
        return self.y.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def observations(self) -> Scalar:
        if self.observed is None:
            return jnp.asarray(self.y.size, self.dtype)
        return jnp.sum(self.observed).astype(self.dtype)

    @property
    def series_axis(self) -> int:
        return series_axis(self.y.shape)

    def neighbours(self, v: Array) -> Array:
        """For each observed datum, the sum of `v` at the two data beside it.

        That is how the covariance of white noise changes as a correlation sets in. With a
        `decorrelation`, it is how that of the whitened noise changes with the correlation.
        """
        if self.decorrelation is not None:
            past, transposed = jax.vjp(self.decorrelation.past, v)
            return past + transposed(v)[0]
        total = neighbours(v, self.series_axis) if v.ndim else jnp.zeros_like(v)
        return total if self.observed is None else jnp.where(self.observed, total, 0)


class System(Series):
    """Minimise |y - A w|^2 + sum_i t_i |J_i w|^2, and return x = lift w.

    No penalties stands for the identity, and so does no lift. `start` is a guess at w, or None.
    """

    A: Operator
    penalties: tuple[Operator, ...]
    lift: Operator | None
    start: Float[Array, "..."] | None = None
    units: Units = eqx.field(default=None)

    @property
    def unknowns(self) -> int:
        return self.A.in_size

    @property
    def strengths(self) -> int:
        """How many strengths there are."""
        return max(len(self.penalties), 1)

    def column_lengths(self, operator: Operator) -> Float[Array, " n"]:
        """The length of each column, to within a factor of about two, from twelve products."""

        def product(seed: Array) -> Array:
            probe = irregular(operator.out_size, self.dtype, seed).reshape(operator.out_shape)
            return operator.apply_transpose(probe).ravel()

        return column_lengths(product, jnp.zeros(self.unknowns, self.dtype))

    def solution(self, w: Array) -> Array:
        """The user's x, flat, from the solution of the scaled problem."""
        x = self.units.x * self.lifted(w)
        return x if self.units.origin is None else x + self.units.origin

    def lifted(self, w: Array) -> Array:
        """`lift @ w`, flat."""
        return w if self.lift is None else self.lift.apply(w.reshape(self.A.in_shape)).ravel()

    def forward(self, x: Array) -> Array:
        """A x, shaped like y."""
        return self.A.apply(x.reshape(self.A.in_shape))

    def adjoint(self, y: Array) -> Array:
        """A'y, flat."""
        return self.A.apply_transpose(y.reshape(self.A.out_shape)).ravel()

    def roughness(self, x: Array) -> Strengths:
        """Each |J_i x|^2."""
        parts = [J.apply(x.reshape(J.in_shape)) for J in self.penalties] or [x]
        return jnp.stack([jnp.sum(part**2) for part in parts])

    def penalty_terms(self, x: Array) -> list[Array]:
        """Each J_i'J_i x."""
        terms = [J.apply_transpose(J.apply(x.reshape(J.in_shape))) for J in self.penalties]
        return [term.ravel() for term in terms] or [x]

    def normal(self, strengths: Strengths, x: Array) -> Array:
        """(A'A + sum_i t_i J_i'J_i) x."""
        terms = (strengths[i] * term for i, term in enumerate(self.penalty_terms(x)))
        return sum(terms, self.adjoint(self.forward(x)))
