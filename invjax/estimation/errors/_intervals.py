"""Confidence intervals: Wald's, and those of the profile likelihood (Bates and Watts, 1988)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, ndtri
from jaxtyping import Array, Float

from invjax._core.batching import chunked_map
from invjax._core.derivative_rule import custom_jvp
from invjax._core.status import Status
from invjax.estimation._problem import Options
from invjax.estimation.errors import _linear
from invjax.estimation.errors._linear import Point
from invjax.estimation.solving._methods import minimise

# Above this many degrees of freedom, a series for Student's quantile is exact to 1e-7.
_MANY = 60
# An end is found to this share of the quantile.
_ACCURACY = 1e-4
_MOST_SOLVES = 60
# A profile that has not risen enough this many of Wald's half-widths away is taken never to.
_FARTHEST = 1e6


def quantile(level: Array, freedom: Array | None) -> Float[Array, ""]:
    """The half-width, in deviations, of a central interval: normal, or Student's with `freedom`."""
    z = -ndtri((1 - level) / 2)
    if freedom is None:
        return z
    # Fisher's expansion in 1 / freedom (Abramowitz and Stegun, 26.7.5).
    terms = [[1, 1], [5, 16, 3], [3, 19, 17, -15], [79, 776, 1482, -1920, -945]]
    series = z
    for k, (row, divisor) in enumerate(zip(terms, (4, 96, 384, 92160), strict=True)):
        series += z * jnp.polyval(jnp.array(row, z.dtype), z**2) / divisor / freedom ** (k + 1)

    return jnp.where(freedom > _MANY, series, _student(level, jnp.minimum(freedom, _MANY)))


@custom_jvp
def _student(level: Array, freedom: Array) -> Float[Array, ""]:
    """Student's quantile, by bisection of its logarithm. `freedom` is a count."""

    def halve(k: Array, log: Array) -> Array:
        trial = log + 40 * jnp.exp2(-(k + 1).astype(level.dtype))
        share = freedom / (freedom + jnp.exp(2 * trial))
        beyond = betainc(freedom / 2, jnp.full_like(freedom, 0.5), share)
        return jnp.where(beyond > 1 - level, trial, log)

    return jnp.exp(jax.lax.fori_loop(0, 45, halve, jnp.full_like(level, -10)))


@_student.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array | None]:
    """The level rises by twice the density for each unit of the quantile."""
    t, change = _student(*primals), tangents[0]
    return t, None if change is None else change / (2 * jax.scipy.stats.t.pdf(t, primals[1]))


def wald(point: Point, level: Array) -> Float[Array, "2 n"]:
    """x plus and minus so many deviations, cut off at the bounds."""
    x, (lower, upper) = point.x, point.problem.bounds.values()
    half = quantile(level, point.freedom) * _linear.exact_std(point)
    # An unknown on a bound has no deviation, but one end of its interval is that bound.
    low = jnp.where(x <= lower, x, jnp.maximum(x - half, lower))
    return jnp.stack([low, jnp.where(x >= upper, x, jnp.minimum(x + half, upper))])


def profile(point: Point, level: Array, options: Options) -> Float[Array, "2 n"]:
    """For each unknown, how far it can move, with the others refitted, before the fit is rejected.

    The rise of the objective is turned into deviations as sqrt(2 rise / variance), where `variance`
    is the unknown's variance over the one that the Hessian alone would give. That is the noise
    variance for least squares, and 1 for a negative log-likelihood.
    """
    problem, centre, n = point.fitted_problem, point.x, len(point.x)
    lower, upper = (
        jnp.broadcast_to(b, centre.shape).astype(centre.dtype) for b in problem.bounds.values()
    )
    target, least = quantile(level, point.freedom), problem.value(centre)
    valley = _linear.valley(point)

    def end(index: Array) -> Array:
        chosen, side = jnp.arange(n) == index % n, jnp.where(index < n, -1, 1).astype(centre.dtype)
        direction, curvature, variance = valley(chosen.astype(centre.dtype))
        origin = centre[index % n]
        room = jnp.where(side > 0, upper[index % n] - origin, origin - lower[index % n])
        guess = target * jnp.sqrt(variance / jnp.abs(curvature))

        def refit(distance: Array, start: Array) -> tuple[Array, Array, Array]:
            """The other unknowns, the deviations that this distance amounts to, and their slope."""
            held = origin + side * distance
            box = (jnp.where(chosen, held, b) * problem.units.x for b in (lower, upper))
            pinned = dataclasses.replace(problem, lower=next(box), upper=next(box))
            found = minimise(pinned, start, options)
            value, gradient = problem.holding(found.held).value_and_gradient(found.x)
            rise = jnp.where(
                found.code == int(Status.SUCCESS), 2 * (value - least) / variance, jnp.nan
            )
            deviations = jnp.sign(rise) * jnp.sqrt(jnp.abs(rise))
            return found.x, deviations, side * gradient[index % n] / variance / deviations

        def narrow(carry: tuple) -> tuple:
            """A Newton step on the deviations, kept between a point inside and one outside."""
            count, _, distance, inside, outside, x = carry
            ahead = jnp.where(inside == 0, x + side * distance * direction, x)
            refitted, deviations, slope = refit(distance, ahead)
            within = deviations < target
            inside = jnp.where(within, distance, inside)
            outside = jnp.where(within, outside, distance)
            newton = distance + (target - deviations) / slope
            limit = jnp.where(jnp.isfinite(outside), outside, 4 * distance)
            fallback = jnp.where(jnp.isfinite(outside), (inside + outside) / 2, limit)
            following = jnp.where((newton > inside) & (newton < limit), newton, fallback)

            closed = (outside - inside <= _ACCURACY * distance) & (deviations >= target)
            hit = jnp.abs(deviations - target) <= _ACCURACY * target
            at_bound = within & ((distance >= room) | (distance > _FARTHEST * guess))
            # A profile that falls well below the minimum has found a better one.
            lost = (deviations < -1) | (count + 1 >= _MOST_SOLVES)
            answer = jnp.select(
                [lost, hit | closed, at_bound],
                [jnp.nan, jnp.where(hit, following, distance), room],
                jnp.minimum(following, room),
            )
            return (
                count + 1,
                lost | hit | closed | at_bound,
                answer,
                inside,
                outside,
                jnp.where(within, refitted, x),
            )

        zero = jnp.zeros_like(origin)
        first = jnp.where((variance > 0) & (room > 0), jnp.minimum(guess, room), 0)
        start = 0, first == 0, first, zero, zero + jnp.inf, centre
        distance = jax.lax.while_loop(lambda carry: ~carry[1], narrow, start)[2]
        # The noise of an unknown with an infinite slope has no linear measure to go by.
        distance = jnp.where(jnp.any(chosen & problem.singular) & (room > 0), jnp.nan, distance)
        return jnp.clip(origin + side * distance, lower[index % n], upper[index % n])

    return chunked_map(end, jnp.arange(2 * n), problem.chunk).reshape(2, n)
