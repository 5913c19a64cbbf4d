"""Choosing between pytrees, and cutting their derivatives."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, PyTree


def either(condition: Bool[ArrayLike, ""], first: PyTree, second: PyTree) -> Any:
    """`first` if the condition holds, and else `second`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def constant(tree: PyTree) -> Any:
    """The pytree with no derivative in any of its arrays. Other leaves pass through."""

    def cut(leaf: Any) -> Any:
        is_known = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) and not is_known else leaf

    return jax.tree.map(cut, tree)


def guarded(tree: PyTree, ok: Bool[ArrayLike, ""]) -> Any:
    """The pytree, with no derivative unless `ok`. A select stops a NaN; a product would not."""
    return jax.tree.map(
        lambda a: jnp.where(ok, a, jax.lax.stop_gradient(a)) if eqx.is_inexact_array(a) else a, tree
    )
