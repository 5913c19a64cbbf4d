"""Ordered subsets: a step of SIRT or MLEM that updates x once for each subset of the views.

The views are one axis of the data, which `view_axis` finds. Of S subsets, subset s has the views s,
s + S, s + 2 S and so on, so that each looks at the object from all round.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from invjax._core.memory import check_fits
from invjax.operators import Operator, Subsets, split_views, view_axis

_GOLDEN_SECTION = (5**0.5 - 1) / 2


class Ordered(eqx.Module):
    """The subsets of an operator, in the order in which they are visited."""

    operators: Subsets
    # A subset that is a view short is padded with an index past the last view.
    views: Int[Array, "subsets each"]
    axis: int = eqx.field(static=True)

    def __init__(self, A: Operator, count: int, like: Array) -> None:
        self.axis = view_axis(A)
        if count > (total := A.out_shape[self.axis]):
            raise ValueError(
                f"subsets is {count}, but y has only {total} views on axis {self.axis}."
            )
        needed = count * A.in_size * like.dtype.itemsize
        check_fits(needed, f"An image of weights for each of {count} subsets", "Use fewer subsets.")
        # Steps of the golden section keep each subset far in angle from those just before it.
        order = np.argsort(np.argsort(np.arange(count) * _GOLDEN_SECTION % 1))
        views = order[:, None] + np.arange(0, total, count)[None, :]
        self.operators = split_views(A, np.minimum(views, total - 1), self.axis)
        self.views = jnp.asarray(views, jnp.int32)

    def part(self, data: Array, subset: Array) -> Array:
        """One subset's views of the data. Padding is 0, so that it adds nothing to x."""
        return jnp.take(data, self.views[subset], self.axis, mode="fill", fill_value=0)

    def back_projections(self, data: Array, *, absolute: bool = False) -> Array:
        """For each subset, the transpose of its operator times its views of the data."""

        def sums(subset: Array) -> Array:
            A = self.operators[subset].absolute() if absolute else self.operators[subset]
            return A.apply_transpose(self.part(data, subset))

        return jax.lax.map(sums, jnp.arange(len(self.views)))

    def sweep(self, update: Callable[[Operator, Array, Array], Array], x: Array) -> Array:
        """x after `update(operator, subset, x)` for each subset in turn."""

        def visit(x: Array, subset: Array) -> tuple[Array, Any]:
            return update(self.operators[subset], subset, x), None

        return jax.lax.scan(visit, x, jnp.arange(len(self.views)))[0]
