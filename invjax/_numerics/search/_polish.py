"""The last digits of a minimum, from values alone, in a loop that the caller drives.

The answer is the x at which f(x + h) = f(x - h). Unlike the best of some trial points, it is a
function of f alone, and it has a derivative even where f has kinks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._numerics.search._line import Secant, parabola, value_resolution
from invjax._numerics.trees import either

# h. For a smooth criterion it moves the strength by about h^2 / 6, which is 0.2 %. A smaller one
# would show float32's rounding of the criterion.
HALF_WIDTH = 0.1
# The secant method's error is far below its last step, so it may stop at one this long.
_LAST_STEP = 1e-3
_LONGEST_STEP, _MOST_STEPS = 0.5, 24


class Polish(NamedTuple):
    """The secant method on the central difference. Each of its steps takes two values.

    Attributes:
        walk: The secant method's state.
        ends: The two points between which the minimum is known to lie.
        below: f(x - h), once it is known.
        wants_above: Whether it is, so that f(x + h) comes next.
        earlier_step: The length of the step before the last.
    """

    walk: Secant
    ends: Float[Array, " 2"]
    below: Float[Array, ""]
    wants_above: Bool[Array, ""]
    earlier_step: Float[Array, ""]

    @classmethod
    def begin(cls, x: Float[Array, " 3"], values: Float[Array, " 3"]) -> "Polish":
        """Start at the vertex of the parabola through three points that bracket a minimum."""
        step, curvature = parabola(x, values)
        vertex = jnp.where(jnp.isfinite(step), jnp.clip(x[0] + step, x[0], x[2]), x[1])
        walk = Secant.begin(vertex, jnp.where(jnp.isfinite(curvature), curvature, 0))
        return cls(
            walk=walk,
            ends=x[::2],
            below=values[1],
            wants_above=jnp.asarray(False),
            earlier_step=walk.last_step,
        )

    @property
    def point(self) -> Float[Array, " 1"]:
        """Where f is wanted next."""
        return self.result + jnp.where(self.wants_above, HALF_WIDTH, -HALF_WIDTH)

    @property
    def result(self) -> Float[Array, " 1"]:
        return self.walk.x[None]

    @property
    def side(self) -> Int[Array, " 1"]:
        """0, since the minimum is bracketed."""
        return jnp.zeros(1, jnp.int32)

    def record(self, value: Array, gradient: None = None) -> "Polish":
        """The search with the value at `point`."""
        old, slope = self.walk, (value - self.below) / (2 * HALF_WIDTH)
        new = old.record(slope, _LONGEST_STEP, (self.ends[0], self.ends[1]))
        # Among kinks the secant method can crawl. Brent's safeguard then halves the bracket.
        middle = (new.low + new.high) / 2
        crawls = jnp.isfinite(middle) & (new.last_step > self.earlier_step / 2)
        halved = new._replace(x=middle, last_step=jnp.abs(middle - old.x))
        walk, earlier_step = either(
            self.wants_above, (either(crawls, halved, new), old.last_step), (old, self.earlier_step)
        )
        return Polish(walk, self.ends, value, ~self.wants_above, earlier_step)

    @property
    def _has_converged(self) -> Bool[Array, ""]:
        return self.walk.last_step <= max(value_resolution(self.below), _LAST_STEP)

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether to stop."""
        return self._has_converged | (self.walk.steps >= _MOST_STEPS)

    @property
    def settled(self) -> Bool[Array, ""]:
        """Whether `result` is a zero of the difference."""
        walk, (low, high) = self.walk, self.ends
        inside = (walk.x > low) & (walk.x < high) & jnp.isfinite(self.below)
        return self._has_converged & inside
