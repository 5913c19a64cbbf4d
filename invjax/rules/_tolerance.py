"""Stopping at a tolerance."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks
from invjax.rules._base import Progress, StoppingRule, Verdict


class Tolerance(StoppingRule):
    """Stop when `|A'(y - A x)| <= rtol |A'y|`: at the least-squares solution, unregularized.

    `rtol` defaults to the square root of the dtype's epsilon. With damping the numerator is the
    damped gradient. ART and the weighted simultaneous methods reach this only on consistent data.
    """

    rtol: Float[Array, ""] | None

    needs = ("gradient",)

    def __init__(self, *, rtol: ArrayLike | None = None) -> None:
        self.rtol = None if rtol is None else checks.as_scalar(rtol, "rtol")
        if self.rtol is not None:
            checks.check_positive(self.rtol, "rtol", or_zero=True)

    def _requirements(self, start: Progress) -> dict[str, Bool[ArrayLike, ""]]:
        return {"rtol must be at least 0.": self.rtol is None or self.rtol >= 0}

    def _judge(self, memory: None, progress: Progress) -> tuple[None, Verdict]:
        assert progress.gradient is not None
        rtol = jnp.finfo(progress.gradient.dtype).eps ** 0.5 if self.rtol is None else self.rtol
        return None, Verdict(progress.gradient, stop=progress.gradient <= rtol)
