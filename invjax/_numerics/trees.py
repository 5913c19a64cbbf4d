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
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, tree)


def guarded(tree: PyTree, ok: Bool[ArrayLike, ""]) -> Any:
    """The pytree, with no derivative unless `ok`. A select stops a NaN; a product would not."""
    return jax.tree.map(
        lambda a: jnp.where(ok, a, jax.lax.stop_gradient(a)) if eqx.is_inexact_array(a) else a, tree
    )
