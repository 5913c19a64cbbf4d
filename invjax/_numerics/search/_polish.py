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
_MOST_STEPS = 12


class Polish(NamedTuple):
    """The secant method on the central difference. Each of its steps takes two values.

    Attributes:
        walk: The secant method's state.
        ends: The two points between which the minimum is known to lie.
        below: f(x - h), once it is known.
        wants_above: Whether it is, so that f(x + h) comes next.
    """

    walk: Secant
    ends: Float[Array, " 2"]
    below: Float[Array, ""]
    wants_above: Bool[Array, ""]

    @classmethod
    def begin(cls, x: Float[Array, " 3"], values: Float[Array, " 3"]) -> "Polish":
        """Start at the vertex of the parabola through three points that bracket a minimum."""
        step, curvature = parabola(x, values)
        vertex = jnp.where(jnp.isfinite(step), jnp.clip(x[0] + step, x[0], x[2]), x[1])
        walk = Secant.begin(vertex, jnp.where(jnp.isfinite(curvature), curvature, 0))
        return cls(walk=walk, ends=x[::2], below=values[1], wants_above=jnp.asarray(False))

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
        slope, (low, high) = (value - self.below) / (2 * HALF_WIDTH), self.ends
        walk = either(
            self.wants_above, self.walk.record(slope, (high - low) / 4, (low, high)), self.walk
        )
        return self._replace(walk=walk, below=value, wants_above=~self.wants_above)

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether to stop."""
        walk = self.walk
        return (walk.last_step <= value_resolution(walk.x)) | (walk.steps >= _MOST_STEPS)

    @property
    def settled(self) -> Bool[Array, ""]:
        """Whether `result` is a zero of the difference."""
        walk, (low, high) = self.walk, self.ends
        inside = (walk.x > low) & (walk.x < high) & jnp.isfinite(self.below)
        return (walk.last_step <= value_resolution(walk.x)) & inside
