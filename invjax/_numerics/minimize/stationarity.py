"""The one test of whether a point is a minimum. It is blind to units and to origins.

With g the gradient and H the Hessian on the free unknowns, Newton's step H^-1 g estimates how far
the point is from the minimum. Its length in the norm of H is the decrement, sqrt(g' H^-1 g).
Every size in this module is in that norm, whose unit is the root of the objective's. For least
squares it is the unit of the residual.

If the residuals have noise of deviation s, no unknown is more than decrement / s of its own error
bars from the minimum. So a point passes if its decrement is well below s. Data without noise have
no error bars, and there the decrement must be negligible beside the variation of the data. The size
of x, which changes with its origin, says only how much of the distance may be rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core.status import Status, first_status

# The share of its error bar by which an unknown may miss. That widens its scatter by 0.5 %.
_SHARE_OF_ERROR = 0.1
# The same for the root mean square over the unknowns, which is what counts above 100 of them.
_MEAN_SHARE_OF_ERROR = 0.01
# The share of the noise that the rounding of each residual may be.
_ROUNDING_SHARE = 0.15
# What other libraries' solvers reach with their default settings, relative to the signal.
_OTHERS_ACCURACY = 1e-4
# How close to zero an unknown must be, relative to x, if nothing else gives it a scale.
_ZERO = 1e-6
# The number of data assumed for an objective that does not show them. Too many is the safe side.
_UNSEEN_DATA = 100


class Distance(NamedTuple):
    """A point, the objective there, and how far Newton's method says that the minimum is."""

    x: Float[Array, " n"]
    # The root of the Hessian's diagonal, which turns a change of each unknown into a size.
    lengths: Float[Array, " n"]
    value: Float[Array, ""]
    decrement: Float[Array, ""]
    # Newton's step, if it is at hand. It lets the test look at each unknown by itself.
    step: Float[Array, " n"] | None = None

    @property
    def eps(self) -> float:
        """The precision of the arithmetic."""
        return float(jnp.finfo(self.x.dtype).eps)

    @property
    def extent(self) -> Float[Array, ""]:
        """The size of x itself. Rounding x moves it by up to `eps` times this."""
        return jnp.linalg.norm(self.lengths * self.x)

    @property
    def misfit(self) -> Float[Array, ""]:
        """The norm of the residual, or what it would be if the objective were least squares."""
        return jnp.sqrt(2 * jnp.abs(self.value))

    @property
    def beyond_last_place(self) -> Float[Array, ""]:
        """The size of the step, without one unit in the last place of each unknown."""
        if self.step is None:
            return self.decrement
        excess = jnp.maximum(jnp.abs(self.step) - self.eps * jnp.abs(self.x), 0)
        return jnp.linalg.norm(self.lengths * excess)

    @property
    def in_range(self) -> Bool[Array, ""]:
        """Whether the squares of these sizes are far from overflow and underflow."""
        tiny = float(jnp.finfo(self.x.dtype).tiny)
        size, least = self.extent + self.misfit, jnp.min(self.lengths)
        return (size > tiny**0.2) & (size < tiny**-0.4) & (least > tiny**0.4)


class DataScale(NamedTuple):
    """What is known of the data. The defaults are for an objective that does not show them."""

    # How many there are: for least squares, the residuals less the unknowns.
    freedom: ArrayLike = 0
    # The size of their variation about their mean, and their whole size.
    spread: ArrayLike = 0.0
    level: ArrayLike = 0.0
    # Whether the objective is half a sum of squares, so that its value measures the noise.
    squares: bool = False

    def varies(self, eps: float) -> Bool[Array, ""]:
        """Whether the data differ from each other by more than their last digits."""
        return jnp.asarray(self.spread) > 4 * eps * jnp.asarray(self.level)

    def signal(self, at: Distance) -> Float[Array, ""]:
        """The size of what the fit explains. For constant data only x itself can say."""
        return jnp.where(self.varies(at.eps), self.spread, at.extent)


def verdict(at: Distance, data: DataScale, reached: ArrayLike = False) -> Int[Array, ""]:
    """`SUCCESS`, `OUT_OF_DIGITS` if rounding stands in the way, or else `NOT_STATIONARY`.

    `reached` says that the point meets a tolerance which the user chose. That replaces the
    demands on the distance, but not those on the digits.
    """
    eps, n = at.eps, len(at.x)
    distance = jnp.where(reached, 0, at.decrement)
    accuracy = max(_OTHERS_ACCURACY, eps**0.5)
    # If the data are constant and x is 0, only the objective's value has a size.
    signal = data.signal(at) + jnp.where(data.varies(eps), 0, 4 * accuracy * at.misfit)
    # How far one unit in the last place of every datum or unknown can move the residual.
    rounding = eps * jnp.maximum(at.extent, data.level)
    # The misfit that would be left at the minimum.
    left = jnp.sqrt(jnp.abs(2 * at.value - at.decrement**2))

    freedom = jnp.maximum(data.freedom, 1 if data.squares else _UNSEEN_DATA).astype(at.x.dtype)
    share = max(_SHARE_OF_ERROR, _MEAN_SHARE_OF_ERROR * n**0.5)
    within_error = distance <= share * left / jnp.sqrt(freedom)
    # A rounding error is a quarter of its largest size on average. Where it rivals the noise, the
    # computed gradient can vanish at a point where the true one does not.
    within_error &= rounding / 4 <= _ROUNDING_SHARE * left
    if not data.squares:
        # A constant in the objective inflates `left`, so the signal must bound the distance too.
        within_error &= jnp.minimum(distance, at.beyond_last_place) <= accuracy * signal

    # The quadratic model itself is wrong by a term of third order in the step.
    third_order = at.decrement * jnp.sqrt(10 * at.decrement / jnp.where(signal > 0, signal, 1))
    noise_free = left <= 8 * rounding + third_order
    half_the_digits = (left <= eps**0.5 * signal + third_order) & (distance <= accuracy * signal)
    precise = jnp.where(
        data.varies(eps),
        half_the_digits & (noise_free | (distance <= 4 * rounding))
        | (jnp.maximum(distance, rounding) <= 100 * eps * signal),
        (noise_free | (left <= 64 * rounding) & (distance <= 4 * rounding))
        & (reached | _each_has_digits(at, data, accuracy)),
    )
    size = at.extent + at.misfit
    return first_status(
        # The square of so small a distance would have underflowed, and made it seem to be 0.
        ((size > 0) & (size < float(jnp.finfo(size.dtype).tiny) ** 0.4), Status.OUT_OF_DIGITS),
        (within_error | precise, Status.SUCCESS),
        (distance <= 16 * rounding, Status.OUT_OF_DIGITS),
        otherwise=Status.NOT_STATIONARY,
    )


def _each_has_digits(at: Distance, data: DataScale, accuracy: float) -> Bool[Array, ""]:
    """The test for an exact fit of constant data, where each unknown is its own only scale."""
    # Data that differ only in their last digits may have lost a signal to rounding. An unknown
    # that seems to be zero then proves nothing.
    zero = jnp.where(jnp.asarray(data.spread) > 0, 0, _ZERO * at.extent)
    if at.step is None:
        return at.decrement <= zero
    return jnp.all(at.lengths * (jnp.abs(at.step) - accuracy * jnp.abs(at.x)) <= zero)


def lost_in_rounding(at: Distance) -> Float[Array, ""]:
    """A decrement that is not worth another step: rounding, and far below any error bar."""
    return jnp.clip(1e-4 * at.misfit, at.eps**2 * at.extent, 2 * at.eps * at.extent)


def may_be_rounding(at: Distance, size: Array) -> Bool[Array, ""]:
    """Whether the point is so close that steps which fail to improve on it suggest rounding.

    This only tells a solver when to give up. It is no evidence of a minimum.
    """
    return at.decrement <= at.eps * (8 * at.extent + 100 * size)


def value_rounding(at: Distance) -> Float[Array, ""]:
    """A change of the objective that may be nothing but rounding."""
    typical_term = at.extent / len(at.x) ** 0.5
    return at.eps * (256 * jnp.abs(at.value) + at.misfit * typical_term)


def heads_for_zero(at: Distance, trial: Array, start: Array) -> Bool[Array, ""]:
    """Whether the iterates are shrinking to 0, and have lost every digit of the start.

    No relative tolerance is ever met on the way to an exact 0, so a solver should try 0 itself.
    """
    size, first = (jnp.linalg.norm(at.lengths * x) for x in (trial, start))
    return (size < at.extent / 2) & (size < at.eps * first)
