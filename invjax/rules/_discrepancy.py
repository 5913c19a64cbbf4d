"""The discrepancy principle."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks, safe
from invjax._core.status import Status, first_status
from invjax.rules._base import Progress, StoppingRule, Verdict
from invjax.rules._strength import Scalar, StrengthRule, Trial, log


class Discrepancy(StoppingRule, StrengthRule):
    """Fit the data down to their known noise: `|y - A x| = safety * noise_std * sqrt(m)`.

    This is Morozov's principle. `iterate` stops at the first step at or below that residual, and
    its criterion is the residual over it. `regularize` minimises the squared log of that ratio. If
    the least residual is above it, the status is `RESIDUAL_ABOVE_NOISE`, or `MAX_STEPS` for an
    iteration that is still moving.

    Args:
        noise_std: the deviation of a datum of weight 1. With a covariance, the factor on its square
            root. For raw counts give 1: with MLEM the squared residuals must then add up to the
            counts. There any other value is the deviation of a bin with the mean count. With
            `noise=Poisson()` it is the root of the ratio of variance to mean.
        safety: how far above the expected residual to stop.
    """

    noise_std: Float[Array, ""]
    safety: Float[Array, ""]

    _at_lower_end = Status.RESIDUAL_ABOVE_NOISE

    def __init__(self, *, noise_std: ArrayLike, safety: ArrayLike = 1.02) -> None:
        self.noise_std = checks.as_scalar(noise_std, "noise_std")
        self.safety = checks.as_scalar(safety, "safety")
        checks.check_positive(self.noise_std, "noise_std")
        checks.check_positive(self.safety, "safety")

    def _target(self, observations: Float[Array, ""]) -> Float[Array, ""]:
        """The residual norm that the noise accounts for."""
        return self.safety * self.noise_std * jnp.sqrt(observations)

    def _valid(self) -> Bool[ArrayLike, ""]:
        return (self.noise_std > 0) & (self.safety > 0)

    def _requirements(self, start: Progress) -> dict[str, Bool[ArrayLike, ""]]:
        return {"noise_std and safety must be above 0.": self._valid()}

    def _judge(self, memory: Any, progress: Progress) -> tuple[None, Verdict]:
        ratio = progress.residual_norm / self._target(progress.observations)
        if progress.counts is not None:  # The variances add up to the counts, times their ratio.
            allowed = progress.variance(self.noise_std) / progress.unit
            ratio = jnp.sqrt(safe.divide(progress.counts.dispersion, allowed)) / self.safety
        status = first_status((ratio > 1, Status.RESIDUAL_ABOVE_NOISE))
        return None, Verdict(ratio, stop=ratio <= 1, status=status)

    def _merit(self, trial: Trial) -> Scalar:
        excess = log(trial.scatter) / 2 - jnp.log(self._target(trial.observations) / trial.unit)
        if trial.stepwise:  # No step meets the target exactly: take the first below it.
            return excess**2 + jnp.where(excess > 0, 1e4, 0)
        return excess**2
