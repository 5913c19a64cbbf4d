"""Stopping at a tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core import checks
from invjax._numerics.trees import either
from invjax.rules._base import Progress, StoppingRule, Verdict

_LOOK_AHEAD = 5  # steps


class _Held(NamedTuple):
    """The iterate that is the choice so far."""

    step: Int[Array, ""]
    objective: Float[Array, ""]
    passed: Bool[Array, ""]


class Tolerance(StoppingRule):
    """Stop when `|A'(y - A x)| <= rtol |A'y|`: near the least-squares solution, unregularized.

    With damping the numerator is the damped gradient. ART and the weighted simultaneous methods
    reach this only on consistent data.

    Args:
        rtol: the default is the square root of the dtype's epsilon, which asks for half the
            digits. An ill-conditioned A can pass that test far from the solution. So with the
            default, CGLS takes five more steps, and goes on if they fit the data much better.
    """

    rtol: Float[Array, ""] | None

    needs = ("gradient",)

    def __init__(self, *, rtol: ArrayLike | None = None) -> None:
        self.rtol = None if rtol is None else checks.as_scalar(rtol, "rtol")
        if self.rtol is not None:
            checks.check_positive(self.rtol, "rtol", or_zero=True)

    def _requirements(self, start: Progress) -> dict[str, Bool[ArrayLike, ""]]:
        return {"rtol must be at least 0.": self.rtol is None or self.rtol >= 0}

    def _watch(self, start: Progress, max_steps: int) -> _Held:
        return _Held(start.step, jnp.zeros_like(start.unit), jnp.array(False))

    def _judge(self, memory: _Held, progress: Progress) -> tuple[_Held, Verdict]:
        assert progress.gradient is not None
        rtol = jnp.finfo(progress.gradient.dtype).eps ** 0.5 if self.rtol is None else self.rtol
        passed = progress.gradient <= rtol
        if self.rtol is not None or progress.descent is None:
            return memory, Verdict(progress.gradient, stop=passed)
        # A gain is real if it is above both one datum's noise variance and the tolerance on y.
        objective, m = progress.descent.objective, progress.observations
        gained = memory.objective - objective > jnp.maximum(objective / m, rtol**2 * m)
        keep = gained | ~memory.passed
        held = either(keep, _Held(progress.step, objective, passed), memory)
        return held, Verdict(progress.gradient, progress.step - held.step >= _LOOK_AHEAD, keep)
