"""The sparse engine: exact traces and determinants from a block-banded Cholesky factor."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core import safe
from invjax._numerics import search
from invjax._numerics.linear import banded
from invjax.regularization._filters import Filter
from invjax.regularization._system import Scalar, Strengths, System
from invjax.regularization.engines.common._engine import Band, Choice
from invjax.regularization.engines.common._normal import Factored
from invjax.regularization.engines.common._pattern import Layout, lay_out_rows
from invjax.rules import StrengthRule

# Exact variances keep several arrays of the factor's size for the backward pass.
_MOST_ENTRIES_FOR_EXACT_VARIANCE = 1.2e7


class Banded(Factored):
    """`entries` holds A'A and then each J_i'J_i, as the layout lists them.

    With `row_sources`, only A'A is factored, and the penalty's `rows` are rotated into that factor.
    That takes several times as long, and holds strengths up to nearly 1 / eps^2 instead of 1 / eps.
    It goes column by column. If `layout` has wider panels for an accelerator's sake, `by_columns`
    is the layout for that.
    """

    layout: Layout
    anchored: Bool[Array, " n"]
    row_sources: Int[Array, "n count 1+b"] | None = None
    rows: Float[Array, "n count 1+b"] | None = None
    entries: Float[Array, "panels matrices entries"] = eqx.field(default=None)
    by_columns: Layout | None = None

    name = "sparse"
    offers = Factored.offers | {"sampling", "factor"}

    def prepare(self, system: System) -> Self:
        engine = dataclasses.replace(self, null_dim=jnp.sum(self.anchored).astype(system.dtype))
        return dataclasses.replace(engine, singular=engine.attach(system).shares_null_vector())

    def with_more_digits(self, system: System) -> "Banded | None":
        if self.row_sources is not None or len(system.penalties) != 1:
            return None
        layout = self.layout if self.by_columns is None else self.by_columns
        if (sources := lay_out_rows(system.penalties[0], layout)) is None:
            return None
        fields: dict[str, Any] = {"layout": layout, "row_sources": sources, "by_columns": None}
        return dataclasses.replace(self, **fields)

    def attach(self, system: System, depth: int = 0) -> Self:
        def reveal(product: Callable[[Array], Any], sources: Array) -> Any:
            def of_colour(colour: Array) -> Any:
                return product((self.layout.colour == colour).astype(system.dtype))

            products = jax.lax.map(of_colour, jnp.arange(self.layout.colours, dtype=jnp.int32))
            return [a.ravel().at[sources].get(mode="fill", fill_value=0) for a in products]

        def grams(v: Array) -> list[Array]:
            return [system.adjoint(system.forward(v)), *system.penalty_terms(v)]

        entries, rows = jnp.stack(reveal(grams, self.layout.sources), 1), None
        if self.row_sources is not None:
            J = system.penalties[0]
            (rows,) = reveal(lambda v: [J.apply(v.reshape(J.in_shape))], self.row_sources)
        return dataclasses.replace(super().attach(system, depth), entries=entries, rows=rows)

    def detach(self) -> Self:
        return dataclasses.replace(super().detach(), entries=None, rows=None)  # type: ignore[arg-type]

    def limits(self) -> tuple[Scalar, Scalar]:
        low, high = super().limits()
        return low, high if self.rows is None else high - math.log(self.system.eps)

    @property
    def _size(self) -> int:
        return self.system.unknowns * (self.layout.bandwidth + self.layout.width)

    @property
    def chunk(self) -> int:
        return 1

    def polished(self, rule: StrengthRule, method: Filter, found: search.Found) -> Choice:
        # A slope costs three factors, and buys digits that only small problems can use.
        return super().polished(rule, method, found) if self._size < 2e5 else Choice(found, method)

    def score_grid(self, rule: StrengthRule, method: Filter, points: Array) -> Array:
        if self.system.strengths > 1:
            return self.criteria(rule, method, points)
        return search.scan_outwards(partial(self.merit, rule, method), points)

    def _placed(self, v: Array, padding: float = 0) -> Array:
        """A vector in the order of the band, and a whole number of panels long."""
        v = v if self.layout.order is None else v[self.layout.order]
        return jnp.pad(v, (0, -len(v) % self.layout.width), constant_values=padding)

    def _cholesky(self, weights: Array, diagonal: Array | None = None) -> tuple[Array, Scalar]:
        """The factor of the weighted sum of the matrices and a diagonal, and its log det."""
        b, p, n = self.layout.bandwidth, self.layout.width, self.system.unknowns
        if self.rows is not None:
            extra = 0 if diagonal is None else self._placed(diagonal)
            return self._by_rotations(weights[0], weights[1], extra)
        if diagonal is None and n % p:
            diagonal = jnp.zeros(n, weights.dtype)
        shifts = None if diagonal is None else self._placed(diagonal, 1).reshape(-1, p)

        def panel(item: tuple) -> Array:
            entries, slots, shift = item
            values = jnp.sum(weights[:, None] * entries, axis=0)
            if slots is not None:
                values = jnp.zeros((p + b) * p, values.dtype).at[slots].add(values, mode="drop")
            values = values.reshape(p + b, p)
            if shift is None:
                return values
            return values + jnp.eye(p + b, p, dtype=values.dtype) * shift[None, :]

        return banded.cholesky(panel, (self.entries, self.layout.slots, shifts))

    def _by_rotations(
        self, weight: Scalar, strength: Scalar, diagonal: Any
    ) -> tuple[Array, Scalar]:
        assert self.rows is not None
        columns, eps = weight * self.entries[:, 0], self.system.eps
        # A'A alone may be singular. A shift the size of its rounding lets it be factored.
        shift = columns.shape[1] ** 2 * eps * columns[:, 0] + eps**2
        columns = columns.at[:, 0].add(shift + diagonal)
        factor = banded.cholesky(lambda column: column[:, None], columns)[0]
        factor = banded.add_rows(factor, safe.sqrt(strength) * self.rows)
        return factor, 2 * jnp.sum(jnp.log(factor[:, 0]))

    def factor(self, weight: Scalar, strengths: Strengths) -> tuple[Array, Scalar]:
        return self._cholesky(jnp.append(weight, strengths))

    def substitute(self, factor: Array, rhs: Array) -> Array:
        x = banded.cho_solve(factor, self._placed(rhs))[: len(rhs)]
        return x if self.layout.order is None else jnp.zeros_like(x).at[self.layout.order].set(x)

    def penalty_log_det(self, strengths: Strengths) -> Scalar:
        """K is singular, so a weight is added at the anchors, the unknowns that fix a null vector.

        That changes the product by the weight to the power `null_dim`, and by a constant.
        """
        weight = jnp.mean(strengths)
        diagonal = jnp.where(self.anchored, weight, 0)
        value = self._cholesky(jnp.pad(strengths, (1, 0)), diagonal)[1]
        # Strengths further apart than this leave the weaker under a third of its digits in the sum.
        resolved = strengths.min() > self.system.eps**0.7 * strengths.max()
        return jnp.where(resolved, value - self.null_dim * jnp.log(weight), jnp.nan)

    def variance(self, strengths: Strengths, method: Filter, band: Band) -> Array | None:
        """The diagonal of B^-1 is the gradient of log det B in B's diagonal."""
        if self._size > _MOST_ENTRIES_FOR_EXACT_VARIANCE:
            return None

        def posterior(weight: Scalar) -> Array:
            weights = jnp.append(weight, strengths)
            zeros = jnp.zeros(self.system.unknowns, weights.dtype)
            return jax.grad(lambda diagonal: self._cholesky(weights, diagonal)[1])(zeros)

        one = jnp.ones_like(strengths[0])
        return (
            posterior(one) if band.kind == "posterior" else -jax.jvp(posterior, (one,), (one,))[1]
        )
