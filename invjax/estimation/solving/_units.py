"""Units in which a problem's numbers can be squared.

Data of 1e-19 are ordinary in some fields, but their squares are lost in float32. A solve that ends
out of range is therefore repeated in units measured at its answer. They are powers of two, so
changing to them and back loses no digit.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core.underflow import nan_if_lost
from invjax._numerics.linear import probes
from invjax.estimation._problem import Problem, Units

# Units that differ from the present ones by fewer binary digits than this are not worth a solve.
_WORTHWHILE = 16


def better_units(problem: Problem, x: Array) -> tuple[Units, Array]:
    """Units that bring the function and its slopes at x near 1, and whether they are any gain."""
    limit = -jnp.finfo(x.dtype).minexp - 6
    log_x = _log_size(x, problem)
    if problem.least_squares:
        residual, pull = jax.vjp(problem.residual, x)
        # A random combination of the rows of the Jacobian has about the size of each column.
        log_slope = _log_size(pull(probes.irregular(len(residual), x.dtype))[0], problem)
        rounding = jnp.max(log_slope + log_x) - jnp.finfo(x.dtype).nmant
        log_unit = jnp.maximum(jnp.log2(jnp.max(jnp.abs(residual))), rounding)
    else:
        value, gradient = problem.value_and_gradient(x)
        log_slope = _log_size(gradient, problem)
        # The value may have underflowed, and the gradient too. Then take x to be like the data.
        known = jnp.maximum(jnp.log2(jnp.abs(value)), jnp.max(log_slope + log_x))
        guess = 2 * jnp.maximum(jnp.max(log_slope), jnp.max(log_x))
        log_unit = jnp.where(jnp.isfinite(known), known, guess)
    log_unit = _finite_or(log_unit, 0)
    log_x_unit = _finite_or(jnp.maximum(log_x, _finite_or(log_unit - log_slope, -jnp.inf)), 0)
    old = Units(*map(jnp.log2, problem.units))
    new = Units(*(jnp.clip(e, -limit, limit) for e in (old.x + log_x_unit, old.gain - log_unit)))
    change = jnp.maximum(jnp.abs(new.x - old.x).max(), jnp.abs(new.gain - old.gain))
    return Units(*map(_power_of_two, new)), change > _WORTHWHILE


def with_checked_data(problem: Problem) -> Problem:
    """The same problem, whose forward derivative is NaN if a change of y is too small for it."""
    exponent = (2 if problem.least_squares else 1) * jnp.log2(problem.units.gain)
    return problem.with_y(nan_if_lost(problem.y, exponent, reverse=False))


def checked_for_user(problem: Problem, x: Array) -> Array:
    """x in the user's units. A gradient through it is NaN if it is too small for them."""
    unit, gain = map(jnp.log2, problem.units)
    in_x = unit + jnp.min(unit, initial=0)
    in_function = unit - gain if problem.least_squares else -gain
    return nan_if_lost(x * problem.units.x, jnp.minimum(in_x, in_function), reverse=True)


def _log_size(v: Array, problem: Problem) -> Array:
    """log2 |v|. A matrix-free problem gets one size for each array, which keeps images smooth."""
    v, layout = jnp.abs(v), problem.x_layout
    if not problem.dense:
        v = layout.flatten(
            jax.tree.map(lambda a: jnp.full_like(a, a.max(initial=0)), layout.unflatten(v))
        )
    return jnp.log2(v)


def _finite_or(value: Array, otherwise: float) -> Array:
    return jnp.where(jnp.isfinite(value), value, otherwise)


def _power_of_two(exponent: Array) -> Array:
    """Exactly 2 to the nearest whole exponent, built from its bits. `exp2` rounds."""
    info = jnp.finfo(exponent.dtype)
    biased = jnp.round(exponent).astype(f"int{info.bits}") + (info.maxexp - 1)
    return jax.lax.bitcast_convert_type(biased << info.nmant, exponent.dtype)
