"""From an objective to the scaled system that the engines solve."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._numerics.trees import constant
from invjax.operators import Diagonal, Operator, Product, Scaled, Wrapper, matrix_of
from invjax.regularization import _scaling
from invjax.regularization._filters import Filter
from invjax.regularization._system import System, Units
from invjax.regularization.objective import Objective


class Setup(eqx.Module):
    """What the engines need to know beyond the objective.

    Attributes:
        method: The filter, or None if the rule is to choose the order.
        lift: The S of x = S w, for a prior covariance or scaled columns; or None.
        valid: False if a traced option is out of range.
        keeps_constant_free: Whether no derivative can make the penalties see a constant x.
    """

    method: Filter | None
    lift: Operator | None
    valid: Bool[ArrayLike, ""]
    keeps_constant_free: bool = eqx.field(static=True)

    def system(self, objective: Objective, y: Array | None = None) -> System:
        """The whitened problem in the user's units. Where only its shape counts, give any `y`."""
        A, start = whitened_model(objective), objective.x0
        if start is not None and objective.prior_mean is not None:
            start = start - objective.prior_mean
        if start is not None and isinstance(self.lift, Diagonal):
            start = start / self.lift.apply(jnp.ones_like(start))
        return System(
            y=objective.whiten(objective.signal()) if y is None else y,
            observed=objective.data.observed,
            decorrelation=objective.decorrelation,
            A=A if self.lift is None else Product(A, self.lift),
            penalties=objective.penalty_operators,
            lift=self.lift,
            start=start,
        )

    def measure(self, system: System, *, each_unknown: bool) -> Units:
        """With `each_unknown`, unknowns whose units are far from the others' get their own."""
        system, factors = constant(system), None
        # Only a penalty with entries of its own can make up for an unknown's unit.
        if each_unknown and any(leaf.size > 1 for leaf in jax.tree.leaves(system.penalties)):
            factors = _column_factors(system)
        return _scaling.measure(
            system.forward,
            system.y,
            [lambda x, J=J: J.apply(x.reshape(J.in_shape)) for J in system.penalties],  # type: ignore[misc]
            jnp.ones(system.unknowns, system.dtype),
            centre=bool(system.penalties) and self.keeps_constant_free,
            factors=factors,
        )


def whitened_model(objective: Objective) -> Operator:
    """A, with the whitener applied to its result."""
    A = objective.model
    assert isinstance(A, Operator)
    return A if objective.whitener is None else Product(objective.whitener, A)


class _ColumnScaled(Wrapper):
    """`operator @ diagonal(factors)`, which forms its matrix without a matrix product."""

    factors: Float[Array, " n"]

    def to_dense(self) -> Array:
        return matrix_of(self.operator, self.factors.dtype) * self.factors[None, :]

    def apply(self, x: Array) -> Array:
        return self.operator.apply(self.factors.reshape(x.shape) * x)

    def apply_transpose(self, y: Array) -> Array:
        return self.factors.reshape(self.in_shape) * self.operator.apply_transpose(y)


def scaled(system: System, units: Units) -> System:
    """The same problem with everything near 1, so that no square overflows."""
    y = system.y
    if units.origin is not None:
        y -= units.origin * system.forward(jnp.ones(system.unknowns, y.dtype))
    sizes = units.A, *units.penalties
    A, *penalties = (
        Scaled(_columns_scaled(M, units.unknowns), 1 / size)
        for M, size in zip((system.A, *system.penalties), sizes, strict=False)
    )
    start = system.start
    if start is not None:
        start = (start.ravel() - (0 if units.origin is None else units.origin)) / units.x
    return dataclasses.replace(
        system, A=A, y=y / units.y, penalties=tuple(penalties), units=units, start=start
    )


def _columns_scaled(operator: Operator, factors: Array | None) -> Operator:
    return operator if factors is None else _ColumnScaled(operator, factors)


def _column_factors(system: System) -> Float[Array, " n"]:
    """Powers of two that even out the columns of A stacked on the penalties. Most are 1.

    Each penalty is first weighted by the median ratio of A's columns to its own. That ratio does
    not depend on the units of any unknown, so neither does the scaled problem.
    """
    lengths = of_A = system.column_lengths(system.A)
    for J in system.penalties:
        own = system.column_lengths(J)
        ratios = jnp.where((of_A > 0) & (own > 0), of_A / own, jnp.nan)
        weight = jnp.nanmedian(ratios[:: max(len(ratios) // 1024, 1)])
        lengths = jnp.maximum(lengths, own * jnp.where(weight > 0, weight, 1))
    known = (lengths > 0) & jnp.isfinite(lengths)
    powers = jnp.log2(jnp.where(known, lengths, 1))
    powers = jnp.round(jnp.mean(powers, where=known) - powers)
    # The lengths are rough estimates, so a small difference may be none.
    powers = jnp.where(known & (jnp.abs(powers) > 2), powers, 0)
    return jnp.ldexp(jnp.ones_like(powers), powers.astype(jnp.int32))
