"""The problem that the engines solve: whitened, on flat vectors, and scaled to unit size."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._numerics import safe
from invjax._numerics.linear.probes import irregular
from invjax.operators import Operator, Scaled

Scalar = Float[Array, ""]
Strengths = Float[Array, " penalties"]


class Units(eqx.Module):
    """What y, A and each penalty were divided by. They carry no derivative."""

    y: Scalar
    A: Scalar
    penalties: Strengths

    @property
    def x(self) -> Scalar:
        return self.y / self.A

    def strength(self, scaled: Strengths, order: ArrayLike) -> Strengths:
        """The user's strength, from the engines' h^2."""
        squared = scaled * (self.A / self.penalties) * (self.A / self.penalties)
        return jnp.where(order == 0, squared, jnp.where(order == 0, 1, squared) ** (order + 1))

    def scaled(self, strength: Strengths, order: ArrayLike) -> Strengths:
        """The engines' h^2, from the user's strength."""
        root = jnp.where(order == 0, 1, strength) ** (1 / (order + 1))
        squared = jnp.where(order == 0, strength, root)
        return squared * (self.penalties / self.A) * (self.penalties / self.A)


class System(eqx.Module):
    """Minimise |y - A w|^2 + sum_i t_i |J_i w|^2, and return x = lift w.

    No penalties stands for the identity, and so does no lift.
    """

    A: Operator
    y: Float[Array, "..."]
    penalties: tuple[Operator, ...]
    observed: Bool[Array, "..."] | None
    lift: Operator | None
    units: Units = eqx.field(default=None)

    @property
    def dtype(self) -> jnp.dtype:
        return self.y.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def unknowns(self) -> int:
        return self.A.in_size

    @property
    def strengths(self) -> int:
        """How many strengths there are."""
        return max(len(self.penalties), 1)

    @property
    def observations(self) -> Scalar:
        if self.observed is None:
            return jnp.asarray(self.y.size, self.dtype)
        return jnp.sum(self.observed).astype(self.dtype)

    def measure(self) -> Units:
        """The size of y, and by how much each operator stretches a typical vector."""
        v = irregular(self.unknowns, self.dtype)

        def stretch(operator: Operator) -> Scalar:
            ratio = safe.norm(operator.apply(v.reshape(operator.in_shape))) / safe.norm(v)
            return jnp.where(ratio == 0, 1, jax.lax.stop_gradient(ratio))

        penalties = [stretch(J) for J in self.penalties] or [jnp.ones((), self.dtype)]
        return Units(safe.magnitude(self.y), stretch(self.A), jnp.stack(penalties))

    def in_units(self, units: Units) -> "System":
        """The same problem with everything near 1, so that no square overflows."""
        penalties = tuple(Scaled(J, 1 / units.penalties[i]) for i, J in enumerate(self.penalties))
        A, y = Scaled(self.A, 1 / units.A), self.y / units.y
        return dataclasses.replace(self, A=A, y=y, penalties=penalties, units=units)

    def lifted(self, w: Array) -> Array:
        """x, flat."""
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
