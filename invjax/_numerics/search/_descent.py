"""Descent in several variables from gradients, in a loop that the caller drives.

A step costs one gradient, however many variables there are. Both methods have the interface of
`Polish`: the caller evaluates at `point` and calls `record`, until the search is `done`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._numerics.search._line import value_resolution
from invjax._numerics.trees import either

Vector = Float[Array, " k"]
# Each column is a step of 1 for one variable. It may move others too, so as to follow a valley.
Directions = Float[Array, "k k"]

# A variable has no more effect once a step of 1 changes the function by less than this.
# The caller scales the function like a chi-square, in which 1 is what noise alone can do.
_FLAT = 1e-2
_LONGEST_STEP, _MOST_STEPS = 2.5, 40

# The factors on a step, after the slope has kept its sign and after it has not. With the usual 0.5,
# two zigzags across a valley would end the search before it had moved along that.
_GROWTH, _SHRINKAGE = 1.2, 0.7
# The first, the longest and the last step, along each of the directions.
_FIRST, _LONGEST, _LAST = 0.45, 1.0, 0.1
_SIGN_STEPS = 12


class QuasiNewton(NamedTuple):
    """BFGS steps within a trust region, for a smooth function that is known closely.

    Attributes:
        point: Where the function is wanted next.
        x: The best point so far, with its `value` and `gradient`.
        inverse: The estimate of the Hessian's inverse.
        radius: The longest step in any variable.
        steps: How many values have been recorded.
    """

    point: Vector
    x: Vector
    value: Float[Array, ""]
    gradient: Vector
    inverse: Float[Array, "k k"]
    radius: Float[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def begin(cls, x: Vector, directions: Directions) -> "QuasiNewton":
        return cls(
            point=x,
            x=x,
            value=jnp.full_like(x[0], jnp.inf),
            gradient=jnp.zeros_like(x),
            inverse=directions @ directions.T,
            radius=jnp.full_like(x[0], _LONGEST_STEP / 2),
            steps=jnp.int32(0),
        )

    def record(self, value: Array, gradient: Vector) -> "QuasiNewton":
        """The search with the value and the gradient at `point`."""
        step, change = self.point - self.x, gradient - self.gradient
        curvature, known = step @ change, jnp.isfinite(value + gradient.sum())
        keep = jnp.eye(len(step), dtype=step.dtype) - jnp.outer(step, change) / curvature
        updated = keep @ self.inverse @ keep.T + jnp.outer(step, step) / curvature
        # Where the function bends down, the next step may be longer.
        inverse = jnp.where(known & (curvature > 0), updated, 2 * self.inverse)
        # Near the minimum, a difference of values is rounding and the gradients say more.
        better = known & (
            (value < self.value) | (jnp.abs(step).max() < 0.1) & (step @ gradient < curvature / 2)
        )
        x, value, gradient = either(
            better, (self.point, value, gradient), (self.x, self.value, self.gradient)
        )
        radius = jnp.where(
            better, jnp.minimum(2 * self.radius, _LONGEST_STEP), jnp.abs(step).max() / 2
        )
        step = -inverse @ gradient
        # A variable without effect stays, so that it does not use up the trust region.
        step = jnp.where(_is_flat(gradient, step), 0, step)
        step *= jnp.minimum(1, radius / jnp.abs(step).max())
        return QuasiNewton(x + step, x, value, gradient, inverse, radius, self.steps + 1)

    @property
    def settled(self) -> Bool[Array, ""]:
        """Whether `result` is a minimum."""
        short = jnp.abs(self.point - self.x).max() <= value_resolution(self.x)
        return short & jnp.isfinite(self.value)

    @property
    def done(self) -> Bool[Array, ""]:
        return self.settled | (self.steps >= _MOST_STEPS)

    @property
    def result(self) -> Vector:
        return self.point

    @property
    def side(self) -> Int[Array, " k"]:
        """-1 or 1 for a variable whose minimum lies at that end, and else 0."""
        flat = _is_flat(self.gradient, self.inverse @ self.gradient)
        return jnp.where(flat, -jnp.sign(self.gradient), 0).astype(jnp.int32)


def _is_flat(gradient: Vector, step: Vector) -> Bool[Array, " k"]:
    """Along an exponential tail the slope vanishes, but Newton's step does not."""
    return (jnp.abs(gradient) < _FLAT) & (jnp.abs(step) > 0.3)


class SignDescent(NamedTuple):
    """Steps against the sign of each slope (Riedmiller and Braun 1993), for a rough function.

    It never settles exactly, so the caller keeps the best point.

    Attributes:
        point: Where the function is wanted next.
        directions: Those of the steps.
        lengths: The last step along each.
        signs: Those of the last slopes.
        steps: How many values have been recorded.
    """

    point: Vector
    directions: Directions
    lengths: Vector
    signs: Vector
    steps: Int[Array, ""]

    @classmethod
    def begin(cls, x: Vector, directions: Directions) -> "SignDescent":
        lengths, signs = jnp.full_like(x, _FIRST), jnp.zeros_like(x)
        return cls(point=x, directions=directions, lengths=lengths, signs=signs, steps=jnp.int32(0))

    def record(self, value: Array, gradient: Vector) -> "SignDescent":
        """The search with the gradient at `point`."""
        signs = jnp.sign(jnp.nan_to_num(gradient) @ self.directions)
        agreement = signs * self.signs
        factor = jnp.where(agreement > 0, _GROWTH, jnp.where(self.steps > 0, _SHRINKAGE, 1))
        lengths = jnp.minimum(factor * self.lengths, _LONGEST)
        point = self.point - self.directions @ (signs * lengths)
        return self._replace(point=point, lengths=lengths, signs=signs, steps=self.steps + 1)

    @property
    def settled(self) -> Bool[Array, ""]:
        return jnp.asarray(False)

    @property
    def done(self) -> Bool[Array, ""]:
        return (self.lengths.max() < _LAST) | (self.steps >= _SIGN_STEPS)

    @property
    def result(self) -> Vector:
        return self.point

    @property
    def side(self) -> Int[Array, " k"]:
        """-1 or 1 for a variable that is still running that way at full speed, and else 0."""
        return jnp.where(self.lengths >= _LONGEST, -self.signs, 0).astype(jnp.int32)
