"""The L-BFGS approximation of an inverse Hessian (Nocedal, 1980), on top of a preconditioner."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import safe
from invjax._numerics.linear.cg import LinearMap

_PAIRS = 5


class Memory(NamedTuple):
    """Recent steps and changes of gradient, newest first, and the scale of the preconditioner."""

    steps: tuple[Array, ...]
    changes: tuple[Array, ...]
    scale: Float[Array, ""]

    @classmethod
    def empty(cls, x: Array) -> "Memory":
        """The memory of no steps, for unknowns like x."""
        blank = (jnp.zeros_like(x),) * _PAIRS
        return cls(blank, blank, jnp.ones((), x.dtype))

    def add(self, s: Array, change: Array, lengths: Array) -> "Memory":
        """Remember the step s and its change of gradient. `lengths` is the root of diag(H)."""
        curvature = jnp.vdot(s, change)
        # A pair without positive curvature is blanked, and lengthens the next step instead.
        unit = jnp.where(curvature > 0, jax.lax.rsqrt(curvature), 0)
        longer = jnp.where(jnp.any(s != 0), 4 * self.scale, self.scale)
        scale = safe.divide(curvature, jnp.sum(jnp.where(s != 0, change / lengths, 0) ** 2))
        return Memory(
            (unit * s, *self.steps[:-1]),
            (unit * change, *self.changes[:-1]),
            jnp.where((curvature > 0) & (scale > 0), scale, longer),
        )

    def solve(self, b: Array, inverse: LinearMap, lengths: Array) -> Array:
        """The two-loop recursion, for pairs scaled to unit curvature."""
        pairs, weights = list(zip(self.steps, self.changes, strict=True)), []
        for s, change in pairs:
            weights.append(jnp.vdot(s, b))
            b = b - weights[-1] * change
        # `scale` is measured against the diagonal, which saves applying the preconditioner twice.
        x = inverse(b)
        x *= self.scale * safe.divide(
            jnp.sum(jnp.where(x != 0, b / lengths, 0) ** 2), jnp.vdot(b, x)
        )
        for s, change in reversed(pairs):
            x = x + (weights.pop() - jnp.vdot(change, x)) * s
        return x
