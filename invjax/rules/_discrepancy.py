"""The discrepancy principle."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks
from invjax._core.status import Status, first_status
from invjax.rules._base import Progress, StoppingRule, Verdict


class Discrepancy(StoppingRule):
    """Fit the data down to their known noise: `|y - A x| = safety * noise_std * sqrt(m)`.

    This is Morozov's principle. `iterate` stops at the first step at or below that residual, and
    its criterion is the residual over it. With weights, `noise_std` is the noise of a datum of
    weight 1; with a covariance, it is the factor on the covariance's square root.
    """

    noise_std: Float[Array, ""]
    safety: Float[Array, ""]

    def __init__(self, *, noise_std: ArrayLike, safety: ArrayLike = 1.02) -> None:
        self.noise_std = checks.as_scalar(noise_std, "noise_std")
        self.safety = checks.as_scalar(safety, "safety")
        checks.check_positive(self.noise_std, "noise_std")
        checks.check_positive(self.safety, "safety")

    def _target(self, observations: Float[Array, ""]) -> Float[Array, ""]:
        """The residual norm that the noise accounts for."""
        return self.safety * self.noise_std * jnp.sqrt(observations)

    def _requirements(self, start: Progress) -> dict[str, Bool[ArrayLike, ""]]:
        return {"noise_std and safety must be above 0.": (self.noise_std > 0) & (self.safety > 0)}

    def _judge(self, memory: None, progress: Progress) -> tuple[None, Verdict]:
        ratio = progress.residual_norm / self._target(progress.observations)
        status = first_status((ratio > 1, Status.RESIDUAL_ABOVE_NOISE))
        return None, Verdict(ratio, stop=ratio <= 1, status=status)
