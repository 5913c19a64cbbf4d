"""Finding the unknowns about which the data say nothing, from a few products with A."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from invjax._numerics.linear.probes import irregular
from invjax.regularization._system import Scalar, System

# An entry of A'z can vanish by chance, but hardly for this many vectors z in a row.
_ROUNDS = 4
# A column whose squared length is below this share of the strength passes next to nothing to x.
_FAINT = 1e-3


def unseen(system: System) -> Bool[Array, " n"]:
    """The unknowns whose column of A is zero to rounding, and that no penalty ties to another."""
    n, dtype, rounding = system.unknowns, system.dtype, 30 * system.eps

    def look(carry: tuple) -> tuple:
        count, suspects, last_ratio = carry
        image = system.adjoint(irregular(system.y.size, dtype, count))
        suspects &= image**2 <= rounding**2 * jnp.mean(image**2)
        # Where J'J has only its diagonal entry, it multiplies every vector by the same number.
        v = 1 + irregular(n, dtype, count)
        ratio = sum(system.penalty_terms(v)) / v
        suspects &= (count == 0) | (jnp.abs(ratio - last_ratio) <= rounding * jnp.abs(ratio))
        return count + 1, suspects, ratio

    start = jnp.uint32(0), jnp.ones(n, bool), jnp.zeros(n, dtype)
    return jax.lax.while_loop(lambda c: (c[0] < _ROUNDS) & c[1].any(), look, start)[1]


def hardly_seen(system: System, strength: Scalar) -> Bool[Array, " n"]:
    """With no penalty, the unknowns that stay near 0 whatever their value, unlike the others."""
    squares = system.column_lengths(system.A) ** 2
    return squares < _FAINT * jnp.minimum(strength, jnp.mean(squares))
