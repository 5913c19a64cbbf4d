"""What a rule is, and what a stopping rule sees and says."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core.status import Status


class Rule(eqx.Module):
    """A way to choose, from the data, how much to regularize."""


class Descent(NamedTuple):
    """How a conjugate-gradient method is lowering its objective."""

    objective: Float[Array, ""]  # the sum of squares, with any damping term
    decrease: Float[Array, ""]  # by how much the last step lowered it
    unknowns: int
    residual_dof: Float[Array, ""]  # the degrees of freedom of the objective at its minimum


class Progress(NamedTuple):
    """An iterate, as a rule sees it. The last three are there only if the rule `_needs` them."""

    step: Int[Array, ""]
    residual: Float[Array, "..."]  # y - A x, whitened
    residual_norm: Float[Array, ""]
    observations: Float[Array, ""]  # data of non-zero weight
    dof: Float[Array, ""] | None = None  # the trace of the derivative of A x in y
    gradient: Float[Array, ""] | None = None  # |A'r| / |A'y|
    descent: Descent | None = None


class Verdict(NamedTuple):
    """What a rule makes of an iterate."""

    criterion: Float[Array, ""]
    stop: Bool[ArrayLike, ""]
    keep: Bool[ArrayLike, ""] = True  # whether this iterate is the choice so far
    # These three describe the iterate, should it end up as the choice.
    status: Int[ArrayLike, ""] = int(Status.SUCCESS)
    noise_std: Float[Array, ""] | None = None
    judged_step: Int[Array, ""] | None = None


class StoppingRule(Rule):
    """A rule that `iterate` accepts as `stop=`."""

    _needs: ClassVar[Literal["dof", "gradient", "descent"] | None] = None

    def _requirements(self, start: Progress) -> dict[str, Bool[ArrayLike, ""]]:
        """Conditions on its options and on the problem, under the error for each."""
        return {}

    def _watch(self, start: Progress, max_steps: int) -> Any:
        """What it remembers from step to step."""
        return None

    @abc.abstractmethod
    def _judge(self, memory: Any, progress: Progress) -> tuple[Any, Verdict]:
        """Look at one iterate. The start is judged too."""


class Minimum(NamedTuple):
    """The least value of a criterion so far."""

    value: Float[Array, ""]
    step: Int[Array, ""]

    @classmethod
    def before(cls, start: Progress) -> "Minimum":
        return cls(jnp.full_like(start.residual_norm, jnp.inf), start.step)

    def judge(
        self, criterion: Float[Array, ""], step: Int[Array, ""], patience: int | None
    ) -> tuple["Minimum", Verdict]:
        """Keep each new minimum, and stop once one has stood for `patience` steps."""
        # A gain at rounding level is none: a converged iteration must be able to stop.
        keep = (step == 0) | (criterion < self.value * (1 - 8 * jnp.finfo(criterion.dtype).eps))
        least = Minimum(jnp.where(keep, criterion, self.value), jnp.where(keep, step, self.step))
        wait = jnp.maximum(5, least.step // 10) if patience is None else patience
        return least, Verdict(criterion, stop=step - least.step >= wait, keep=keep)
