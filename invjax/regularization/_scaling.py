"""Bringing a problem to unit size, so that the user's units and origin cost no digits."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._numerics import safe
from invjax._numerics.linear.probes import irregular
from invjax._numerics.trees import constant
from invjax.operators import Operator, Scaled, Wrapper, matrix_of
from invjax.regularization._system import Scalar, System, Units


class _ColumnScaled(Wrapper):
    """`operator @ diagonal(factors)`, which forms its matrix without a matrix product."""

    factors: Float[Array, " n"]

    def to_dense(self) -> Array:
        return matrix_of(self.operator, self.factors.dtype) * self.factors[None, :]

    def apply(self, x: Array) -> Array:
        return self.operator.apply(self.factors.reshape(x.shape) * x)

    def apply_transpose(self, y: Array) -> Array:
        return self.factors.reshape(self.in_shape) * self.operator.apply_transpose(y)


def measure(system: System, *, each_unknown: bool) -> Units:
    """The size of y, and by how much each operator stretches a typical vector.

    With `each_unknown`, unknowns whose units are far from those of the others get their own.
    """
    system = _with_finite_data(constant(system))
    v = irregular(system.unknowns, system.dtype)

    def stretch(operator: Operator) -> Scalar:
        ratio = safe.norm(operator.apply(v.reshape(operator.in_shape))) / jnp.linalg.norm(v)
        return jnp.where(ratio == 0, 1, ratio)

    # Only a penalty with entries of its own can make up for an unknown's unit.
    factors = None
    if each_unknown and any(leaf.size > 1 for leaf in jax.tree.leaves(system.penalties)):
        factors = _column_factors(system)
    A, *penalties = (stretch(_columns_scaled(M, factors)) for M in (system.A, *system.penalties))
    sizes, y = jnp.stack(penalties or [jnp.ones_like(A)]), safe.magnitude(system.y)
    origin, norm = None, jnp.linalg.norm(system.y.ravel() / y)
    if system.penalties and system.fixed_penalties:
        origin, rest = _origin(system, y, A, sizes)
        rest = safe.magnitude(rest)
        y, norm = rest, norm * (y / rest)
    return Units(y, A, sizes, factors, origin, norm)


def scaled(system: System, units: Units) -> System:
    """The same problem with everything near 1, so that no square overflows."""
    y = _with_finite_data(system).y
    if units.origin is not None:
        y -= units.origin * system.forward(jnp.ones(system.unknowns, y.dtype))
    sizes = units.A, *units.penalties
    A, *penalties = (
        Scaled(_columns_scaled(M, units.unknowns), 1 / size)
        for M, size in zip((system.A, *system.penalties), sizes, strict=False)
    )
    return dataclasses.replace(system, A=A, y=y / units.y, penalties=tuple(penalties), units=units)


def _with_finite_data(system: System) -> System:
    """Data that are not finite become zeros, so that every loop ends."""
    return dataclasses.replace(system, y=jnp.where(jnp.isfinite(system.y).all(), system.y, 0))


def _columns_scaled(operator: Operator, factors: Array | None) -> Operator:
    return operator if factors is None else _ColumnScaled(operator, factors)


def _origin(
    system: System, y_unit: Scalar, A_unit: Scalar, penalty_units: Array
) -> tuple[Scalar, Array]:
    """A constant x that the penalties do not see and that explains most of y, and the rest of y.

    Such a baseline passes through the fit unchanged. Left in, its rounding would count as
    roughness, and an iteration would stop as soon as it had found the baseline.
    """
    ones = jnp.ones(system.unknowns, system.dtype)
    flat = [
        J.apply(ones.reshape(J.in_shape)).ravel() / penalty_units[i]
        for i, J in enumerate(system.penalties)
    ]
    free = jnp.abs(jnp.concatenate(flat)).max() <= 8 * system.eps
    image, y = system.forward(ones) / A_unit, system.y / y_unit
    own, shared, total = jnp.stack([image * image, image * y, y * y]).reshape(3, -1).sum(axis=1)
    level = jnp.where(free & (shared**2 > 0.94 * own * total), shared / own, 0)
    return level * (y_unit / A_unit), (y - level * image) * y_unit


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
