"""The search that its caller drives: from strong to weak until the function rises, then parabolas.

The caller solves at each proposed point, starting from its last answer, and reports back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._numerics.search._line import finite_or_inf

MOST_POINTS = 64
# A function that falls by more than this in one stride is far from its minimum.
_STEEP = 0.3
# A rise proves nothing until the fit has changed by this much in `Visit.change`.
_REAL_CHANGE = 4.0


class Visit(NamedTuple):
    """What was found at a point; or at each, with x infinite in the places not yet used.

    Attributes:
        x: The log of the strength.
        value: The function.
        change: Something that grows with x, in units of its own noise.
        idle: Whether the penalty has no say there, so that the function is flat.
        last: Whether weaker strengths cannot be solved for.
    """

    x: Float[Array, "..."]
    value: Float[Array, "..."]
    change: Float[Array, "..."]
    idle: Bool[Array, "..."]
    last: Bool[Array, "..."]


class Sweep(NamedTuple):
    """The points so far, in increasing order, and how to go on.

    The search looks `reach` beyond the best point on each side in steps of `stride`, stays within
    `span` of the `start`, and locates the minimum to about `resolution`.
    """

    visits: Visit
    used: Int[Array, ""]
    start: Float[Array, ""]
    stride: Float[Array, ""]
    reach: Float[Array, ""]
    resolution: Float[Array, ""]
    span: Float[Array, ""]

    @classmethod
    def begin(cls, start: Array, **settings: ArrayLike) -> "Sweep":
        """A search with no points yet. The settings are the fields after `start`."""
        never, no = jnp.full(MOST_POINTS, jnp.inf, start.dtype), jnp.zeros(MOST_POINTS, bool)
        numbers = {name: jnp.asarray(value, start.dtype) for name, value in settings.items()}
        visits = Visit(x=never, value=never, change=never, idle=no, last=no)
        return cls(visits=visits, used=jnp.int32(0), start=start, **numbers)

    def record(self, visit: Visit) -> "Sweep":
        """The search with one more point."""
        visit = visit._replace(value=finite_or_inf(visit.value))
        place, slots = jnp.sum(self.visits.x < visit.x), jnp.arange(MOST_POINTS)
        visits = (
            jnp.where(slots < place, old, jnp.where(slots == place, new, jnp.roll(old, 1)))
            for old, new in zip(self.visits, visit, strict=True)
        )
        return self._replace(visits=Visit(*visits), used=self.used + 1)

    @property
    def best(self) -> Int[Array, ""]:
        """The place of the least value."""
        return jnp.argmin(self.visits.value).astype(jnp.int32)

    @property
    def side(self) -> Int[Array, ""]:
        """-1 or 1 if the minimum lies at that end of what can be solved, and else 0."""
        blocked = self.visits.last[jnp.maximum(self.best - 1, 0)]
        return jnp.where((self._end == 0) & blocked, -1, self._end)

    @property
    def _end(self) -> Int[Array, ""]:
        """-1 or 1 if the best point is the last on that side, or on a plateau there; else 0."""
        best = self.best
        flat = jnp.where(self._has_changed(best), -1, 1)
        end = jnp.where(best == self.used - 1, 1, jnp.where(best == 0, -1, 0))
        return jnp.where(self.visits.idle[best], flat, end).astype(jnp.int32)

    def propose(self) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The next point, and whether the search is over."""
        x, value, change, idle, last = self.visits
        best, top = self.best, self.used - 1

        def has_risen(end: Array) -> Array:
            distance = jnp.abs(x[end] - x[best])
            changed = jnp.abs(change[end] - change[best]) >= _REAL_CHANGE
            far = distance >= jnp.where(changed, 0.99, 2.99) * self.reach
            return (value[end] > value[best]) & far & ~idle[end]

        def stride(end: Array, inner: Array) -> Array:
            steep = (self.used > 1) & (value[inner] - value[end] > _STEEP)
            return jnp.where(steep, 2, 1) * self.stride

        bottom = jnp.zeros_like(top)
        below = has_risen(bottom) | last[0] | (x[0] <= self.start - self.span)
        below |= idle[0] & self._has_changed(bottom)
        above = has_risen(top) | idle[top] | (x[top] >= self.start + self.span)
        inside, refined = self._refine()
        point = jnp.where(
            below,
            jnp.where(above, inside, x[top] + stride(top, top - 1)),
            x[0] - stride(bottom, bottom + 1),
        )
        return point, below & above & (refined | (self._end != 0)) | (self.used >= MOST_POINTS)

    @property
    def bracket(self) -> tuple[Float[Array, " 3"], Float[Array, " 3"]]:
        """The best point between its two neighbours, and the values there."""
        around = jnp.clip(self.best + jnp.arange(-1, 2, dtype=jnp.int32), 0, self.used - 1)
        return self.visits.x[around], self.visits.value[around]

    def _has_changed(self, place: Array) -> Array:
        """Whether the fit there differs from the strongest. If so, a plateau is the weak one."""
        return self.visits.change[self.used - 1] - self.visits.change[place] >= _REAL_CHANGE

    def _refine(self) -> tuple[Array, Array]:
        """The next point between the neighbours of the best one, and whether none is needed."""
        x, value = self.bracket
        left, right = x[1] - x[0], x[2] - x[1]
        fall, rise = (value[0] - value[1]) / left, (value[2] - value[1]) / right
        vertex = (fall * right - rise * left) / (2 * (fall + rise))
        wider = jnp.where(right > left, right, -left)
        # A parabola through far points may put its vertex on the middle one by chance.
        near, trusted = jnp.abs(vertex) < self.resolution, jnp.abs(wider) <= 4 * self.resolution
        check = jnp.sign(wider) * jnp.minimum(jnp.abs(wider) / 2, 3 * self.resolution)
        lopsided = jnp.abs(wider) > 4 * jnp.minimum(left, right)
        step = jnp.where(near, check, jnp.where(lopsided | jnp.isnan(vertex), wider / 2.6, vertex))
        return x[1] + step, near & trusted | (jnp.abs(wider) <= 2 * self.resolution)
