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


def _is_costly(primitive: Any, *_: Any, **params: Any) -> bool:
    """Whether an operation is a pass over an operator, with a result no larger than a vector."""
    if params.get("record"):  # A bounded sweep also returns a byte for each entry of its matrix.
        return False
    return primitive.name.startswith("invjax_") or primitive.name in ("dot_general", "fft")


def repeat(step: Callable[[Any], Any], state: Any, count: Int[Array, ""], limit: int) -> Any:
    """Apply `step` `count` times, where `count <= limit`.

    It is a nest of checkpointed scans that skip whole blocks once no item of a batch needs them.
    Time follows `count`, and a gradient holds at most about `2 sqrt(limit)` states. Equinox's
    bounded loop is the same but for its innermost checkpoint, without which a gradient holds a
    copy of the matrix for every step of a block. That checkpoint keeps the results of the
    operator's products, so going back over a step repeats only its cheap arithmetic.
    """
    levels = 1 + (limit > 16) + (limit > 1000)
    length = math.floor(limit ** (1 / levels)) + 1
    longest = eqxi.unvmap_max(count)

    def one(carry: tuple) -> tuple:
        done, old = carry
        return done + 1, either(done < count, step(old), old)

    def block(inner: Callable, policy: Callable | None, carry: tuple) -> tuple:
        @functools.partial(jax.checkpoint, prevent_cse=False, policy=policy)
        def body(carry: tuple, _: None) -> tuple[tuple, None]:
            return jax.lax.cond(carry[0] < longest, inner, lambda same: same, carry), None

        return jax.lax.scan(body, carry, length=length)[0]

    nest = functools.partial(block, one, _is_costly)
    for _ in range(levels - 1):
        nest = functools.partial(block, nest, None)
    return nest((jnp.zeros_like(longest), state))[1]
