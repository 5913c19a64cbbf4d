"""Many small iterations of uneven length, side by side."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree


def in_lanes(
    step: Callable[[Any, Any], tuple[Any, Any, Bool[Array, ""]]],
    state: PyTree,
    answers: PyTree,
    items: PyTree,
    wanted: Bool[Array, " n"],
    width: int,
) -> Any:
    """`answers`, with those of the wanted items filled in.

    `step(state, item)` returns the next state, the answer so far, and whether the item is finished.
    The state that it then returns must start an item, as `state` does. Each of `width` lanes works
    on one item and then takes the next. So unlike in a `vmap` of loops, no lane waits for the
    slowest, and no answer depends on its neighbours. It has no reverse mode.
    """
    n = len(wanted)
    width = min(width, n)
    # Item n stands for none: reading it is clamped, and writing it is dropped.
    queue = jnp.nonzero(wanted, size=n + 1, fill_value=n)[0]

    def step_one(state: PyTree, index: Array) -> tuple:
        return step(state, jax.tree.map(lambda leaf: leaf[index], items))

    def step_all(carry: tuple) -> tuple:
        indices, states, taken, answers = carry
        states, found, finished = jax.vmap(step_one)(states, indices)
        answers = jax.tree.map(lambda whole, part: whole.at[indices].set(part), answers, found)
        turn = taken + jnp.cumsum(finished, dtype=taken.dtype)
        return jnp.where(finished, queue[turn - 1], indices), states, turn[-1], answers

    carry = queue[:width], copies(state, width), jnp.int32(width), answers
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0] < n), step_all, carry)[-1]


def copies(tree: PyTree, count: int) -> Any:
    """The pytree with a new leading axis of that length."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)
