"""Bounds on the iterates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.iterative._method import Method, Requirement


class Box(NamedTuple):
    """A lower and an upper bound for every unknown, infinite where there is none."""

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]


def clip(x: Array, box: Box | None) -> Array:
    """Move x into the box. Unlike `jnp.clip` it does not halve the derivative on a bound."""
    if box is None:
        return x
    return jnp.where(x < box.lower, box.lower, jnp.where(x > box.upper, box.upper, x))


class BoundedMethod(Method):
    """A stationary method that may clip its iterates."""

    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None

    def __init__(self, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self.lower, self.upper = _as_bound(lower, "lower"), _as_bound(upper, "upper")

    @property
    def _linear(self) -> bool:
        return not self._bounded

    @property
    def _bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    def _box(self, x0: Array) -> tuple[Box | None, list[Requirement]]:
        if not self._bounded:
            return None, []
        lower = jnp.full_like(x0, -jnp.inf) if self.lower is None else self.lower
        upper = jnp.full_like(x0, jnp.inf) if self.upper is None else self.upper
        box = Box(spread(lower, x0.shape, "lower"), spread(upper, x0.shape, "upper"))
        ordered = jnp.all((box.lower <= box.upper) & (box.lower < jnp.inf) & (box.upper > -jnp.inf))
        return box, [Requirement(ordered, "lower must not be above upper.")]


def spread(value: Array, shape: Shape, name: str) -> Array:
    """One number for all unknowns, or one for each."""
    if value.ndim > 0:
        checks.check_shape(value, shape, name, "the in_shape of A")
    return jnp.broadcast_to(value, shape)


def _as_bound(value: ArrayLike | None, name: str) -> Array | None:
    if value is None:
        return None
    bound = checks.as_real(value, name)
    if (known := checks.known_value(bound)) is not None:
        checks.refuse_where(np.isnan(known), known, name, "a number or infinite")
    return bound
