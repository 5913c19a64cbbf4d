"""What a rule is, and what a stopping rule sees and says."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core import safe
from invjax._core.status import Status
from invjax._numerics.linear.probes import Distribution
from invjax.rules._counts import Counts


class BaseRule(eqx.Module):
    """A way to choose, from the data, how much to regularize.

    `needs` names what it reads beyond the misfit and the number of data. The verb supplies each, or
    refuses the rule.

    - `"dof"`: the trace of P, the derivative of `A x` in y.
    - `"residual"`: the vector `y - A x` itself.
    - `"gradient"` and `"descent"`: those fields of `Progress`, in `iterate`.
    - `"dof_squared"`, `"log_det"`: those of `Trial`, in `regularize`; `"spectrum"`: the whole of
      `SpectralTrial`; `"factor"`: that, or Tikhonov's exact `Trial` with its `strength` and
      `log_variance_ratio`.
    """

    needs: ClassVar[tuple[str, ...]] = ()


class Probes(NamedTuple):
    """How a rule wants `iterate` to estimate the trace. `GCV` describes the options."""

    probes: int | Literal["exact"] | None = None
    distribution: Distribution | None = None
    space: Literal["image", "data"] | None = None


class Descent(NamedTuple):
    """How a conjugate-gradient method is lowering its objective, in `Progress.unit` squared."""

    objective: Float[Array, ""]  # the sum of squares, with any damping term
    decrease: Float[Array, ""]  # by how much the last step lowered it
    unknowns: int
    residual_dof: Float[Array, ""]  # the degrees of freedom of the objective at its minimum


class Progress(NamedTuple):
    """An iterate, as a rule sees it. `dof`, `gradient` and `descent` come if it `needs` them."""

    step: Int[Array, ""]
    residual: Float[Array, "..."]  # y - A x, whitened and divided by `unit`
    residual_norm: Float[Array, ""]  # in the units of y
    unit: Float[Array, ""]  # about the size of y
    observations: Float[Array, ""]  # data of non-zero weight
    dof: Float[Array, ""] | None = None  # the trace of the derivative of A x in y
    gradient: Float[Array, ""] | None = None  # |A'r| / |A'y|
    descent: Descent | None = None
    counts: Counts | None = None  # if the method's noise is Poisson

    @property
    def misfit(self) -> Float[Array, ""]:
        """The sum of the squares of `residual`. For counts, the deviance over `unit` squared."""
        if self.counts is None:
            return (self.residual_norm / self.unit) ** 2
        return jnp.where(self.residual_norm == 0, 0, self.counts.deviance / self.unit)

    def variance(self, noise_std: Float[Array, ""]) -> Float[Array, ""]:
        """What a rule's `noise_std` means for `misfit`: the variance of a whitened datum.

        For counts that is the ratio of variance to mean. A level of 1 says that they are raw
        counts. Any other is the deviation of a bin with the mean count, in the units of y.
        """
        if self.counts is None:
            return noise_std**2
        mean_count = self.unit * (jnp.sum(self.counts.y) / self.observations)
        return jnp.where(noise_std == 1, 1, noise_std * safe.divide(noise_std, mean_count))


class Verdict(NamedTuple):
    """What a rule makes of an iterate. `criterion` goes into the history, in the units of y."""

    criterion: Float[Array, ""]
    stop: Bool[ArrayLike, ""]
    keep: Bool[ArrayLike, ""] = True  # whether this iterate is the choice so far
    # These three describe the iterate, should it end up as the choice.
    status: Int[ArrayLike, ""] = int(Status.SUCCESS)
    noise_std: Float[Array, ""] | None = None
    judged_step: Int[Array, ""] | None = None


class StoppingRule(BaseRule):
    """A rule that `iterate` accepts as `stop=`."""

    def _probing(self) -> Probes:
        """Its options for the trace, if it needs `"dof"`."""
        return Probes()

    def _requirements(self, start: Progress) -> dict[str, Bool[ArrayLike, ""]]:
        """Conditions on its options and on the problem, under the error for each."""
        return {}

    def _watch(self, start: Progress, max_steps: int) -> Any:
        """The first value of `memory`: whatever the rule carries from one step to the next.

        Most rules seek a minimum, so that is the default.
        """
        return Minimum(jnp.full_like(start.residual_norm, jnp.inf), start.step)

    @abc.abstractmethod
    def _judge(self, memory: Any, progress: Progress) -> tuple[Any, Verdict]:
        """Look at one iterate. The start is judged too."""


class Minimum(NamedTuple):
    """The least value of a criterion so far."""

    value: Float[Array, ""]
    step: Int[Array, ""]

    def judge(
        self, criterion: Float[Array, ""], progress: Progress, patience: int | None
    ) -> tuple["Minimum", Verdict]:
        """Keep each new minimum, and stop once one has stood for `patience` steps."""
        step = progress.step
        # A gain at rounding level is none: a converged iteration must be able to stop.
        rounding = 8 * jnp.finfo(criterion.dtype).eps * jnp.sign(self.value)
        better = criterion < self.value * (1 - rounding)
        keep = better | (step == 0)
        least = Minimum(jnp.where(better, criterion, self.value), jnp.where(keep, step, self.step))
        # A risk for counts is smooth, and with ordered subsets the whole run is only a few steps.
        fewest = 2 if progress.counts is not None and progress.dof is not None else 5
        wait = jnp.maximum(fewest, least.step // 10) if patience is None else patience
        return least, Verdict(criterion, stop=step - least.step >= wait, keep=keep)
