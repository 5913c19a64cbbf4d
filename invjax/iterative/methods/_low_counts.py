"""Keeping ordered subsets from erasing an image that has few counts.

An update of OSEM multiplies a pixel by the counts on its rays over their mean. If one subset has
none, the pixel is 0 from then on, and with only a few it follows their noise. So the update is
relaxed to `x += relaxation * (x * factor - x)`, as in RAMLA (Browne and De Pierro 1996). A pixel
then averages over about `1 / relaxation` subsets.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import safe
from invjax.iterative.methods._ordered import Ordered

_ENOUGH = 20  # counts on a pixel's rays for one full update
_NONE = 0.1  # counts. A blur gives a pixel a little of the counts on rays that pass it by.


def relaxation_for_counts(
    ordered: Ordered, y: Array, sensitivities: Float[Array, "subsets ..."]
) -> Float[Array, "..."]:
    """The relaxation of each pixel. It is 1 throughout, unless OSEM would erase some pixel."""
    subsets, views = ordered.views.shape
    counts = ordered.back_projections(safe.divide(y, _one_count(y)))
    per_subset = views * safe.divide(counts.sum(axis=0), sensitivities.sum(axis=0))
    has_counts = per_subset > 0
    erased = has_counts & jnp.any(views * counts < _NONE * sensitivities, axis=0)
    # The counts of a pixel may all come from a hot spot that only some subsets see behind it.
    most = jnp.where(erased, 0.5, 1).astype(y.dtype)
    relaxation = jnp.clip(per_subset / _ENOUGH, 1 / subsets, most)
    return jnp.where(erased.any() & has_counts, relaxation, 1)


def _one_count(y: Array) -> Float[Array, ""]:
    """What one count is in the units of y: about its least positive value, but smooth in y."""
    least = jax.lax.stop_gradient(jnp.min(y, where=y > 0, initial=jnp.inf))
    least = jnp.where(jnp.isfinite(least), least, 1)  # Any constant cancels below.
    nearness = safe.divide(least, y)
    return least * safe.divide(jnp.sum(nearness**15), jnp.sum(nearness**16))
