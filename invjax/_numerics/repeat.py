"""A loop with a traced number of steps that has every derivative."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from invjax._numerics.trees import either


def repeat(step: Callable[[Any], Any], state: Any, count: Int[Array, ""], limit: int) -> Any:
    """Apply `step` `count` times, where `count <= limit`.

    It is a nest of checkpointed scans that skip whole blocks once no item of a batch needs them.
    Time follows `count`, and a gradient holds at most about `2 sqrt(limit)` states. Equinox's
    bounded loop is the same but for its innermost checkpoint, without which a gradient holds a
    copy of the matrix for every step of a block.
    """
    levels = 1 + (limit > 16) + (limit > 1000)
    length = math.floor(limit ** (1 / levels)) + 1
    longest = eqxi.unvmap_max(count)

    def one(carry: tuple) -> tuple:
        done, old = carry
        return done + 1, either(done < count, step(old), old)

    def block(inner: Callable, carry: tuple) -> tuple:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def body(carry: tuple, _: None) -> tuple[tuple, None]:
            return jax.lax.cond(carry[0] < longest, inner, lambda same: same, carry), None

        return jax.lax.scan(body, carry, length=length)[0]

    nest: Callable = one
    for _ in range(levels):
        nest = functools.partial(block, nest)
    return nest((jnp.zeros_like(longest), state))[1]
