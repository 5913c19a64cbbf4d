"""The Hestenes-Stiefel estimate of an earlier iterate's error, with a fixed or adaptive delay.

Step i + 1 of CG lowers the squared energy error by a known amount psi_i. So psi_j + psi_(j+1) + ...
is a lower bound on the error of iterate j, and a good one once enough later terms are in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# The history is walked in blocks, so that a step costs by the steps taken and not by max_steps.
_BLOCK = 64


class Estimate(NamedTuple):
    """The error of iterate `step`. `fresh` is False if this step brought no new estimate."""

    error: Float[Array, ""]
    step: Int[Array, ""]
    fresh: Bool[Array, ""]


class FixedDelay(NamedTuple):
    """Judges the iterate a fixed number of steps back (Arioli and Gratton 2008)."""

    terms: Float[Array, " delay"]

    def add(self, term: Float[Array, ""], steps: Int[Array, ""]) -> tuple["FixedDelay", Estimate]:
        delay = self.terms.size
        terms = self.terms.at[steps % delay].set(term)
        # Summed afresh: a running sum would keep the rounding error of the large early terms.
        return FixedDelay(terms), Estimate(jnp.sum(terms), steps - delay, steps >= delay)


class AdaptiveDelay(NamedTuple):
    """Judges an iterate once the unseen terms are likely under a tenth of its estimate.

    After Papez and Tichy (2023), who accept a quarter, and with a delay of at least max(10, j / 2)
    for iterate j. A spectrum in clusters can make the first few terms look final, and terms that
    fall as a power of the step leave a long tail.
    """

    terms: Float[Array, "blocks block"]
    tails: Float[Array, "blocks block"]  # tails[i] = terms[i] + terms[i + 1] + ...
    pending: Int[Array, ""]  # the first iterate not yet judged

    @classmethod
    def empty(cls, max_steps: int, like: Float[Array, ""]) -> "AdaptiveDelay":
        zeros = jnp.zeros((max_steps // _BLOCK + 1, _BLOCK), like.dtype)
        return cls(zeros, zeros, jnp.zeros((), jnp.int32))

    def add(
        self, term: Float[Array, ""], steps: Int[Array, ""]
    ) -> tuple["AdaptiveDelay", Estimate]:
        newest = jnp.maximum(steps - 1, 0)
        terms = self.terms.at[divmod(newest, _BLOCK)].set(term)
        tails, shortfall = self._extend(terms, term, newest)

        def can_judge(j: Array) -> Array:
            waited = (newest - j >= 10) & (2 * (newest - j) >= j)
            return waited & (shortfall * term <= 0.1 * (tails[divmod(j, _BLOCK)] - term))

        pending = jax.lax.while_loop(can_judge, lambda j: j + 1, self.pending)
        judged = jnp.maximum(pending - 1, 0)
        estimate = Estimate(tails[divmod(judged, _BLOCK)], judged, pending > self.pending)
        return AdaptiveDelay(terms, tails, pending), estimate

    def _extend(self, terms: Array, term: Array, newest: Array) -> tuple[Array, Array]:
        """Add the term to every tail, and find by how much a recent term fell short of its tail."""
        # History from before the error was 1e4 times the pending one's says little about now.
        horizon = 1e4 * (self.tails[divmod(self.pending, _BLOCK)] + term)

        def visit(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            tails, shortfall = carry
            index = block * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32)
            tails = tails.at[block].add(jnp.where(index <= newest, term, 0))
            tail, own = tails[block], terms[block]
            recent = (index < newest) & (tail - own < horizon) & (own > 0)
            return tails, jnp.maximum(shortfall, jnp.max(jnp.where(recent, tail / own, 0)))

        start = (self.tails, jnp.ones_like(term))
        return jax.lax.fori_loop(jnp.int32(0), newest // _BLOCK + 1, visit, start)
