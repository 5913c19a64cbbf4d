"""Robust generalized cross-validation."""

import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool

from invjax._core import checks
from invjax.rules._gcv import GCV
from invjax.rules._strength import Scalar, StrengthRule, Trial


class RobustGCV(StrengthRule):
    """GCV times `share + (1 - share) tr(P^2) / m`, where P maps y to `A x`.

    The factor grows with the variance of the fit, which removes most of the very weak strengths
    that GCV now and then chooses. It serves as `strength=` in every engine.

    Args:
        share: a number in (0, 1]. The smaller it is, the more a weak strength is avoided.

    Raises:
        ValueError: if `share` is outside that range.
    """

    share: Scalar

    needs = ("dof", "dof_squared")
    _several = True
    _degree = 2

    def __init__(self, *, share: ArrayLike = 0.1) -> None:
        self.share = checks.as_scalar(share, "share")
        if checks.is_false(self._valid()):
            raise ValueError(f"share must be above 0 and at most 1, not {share}.")

    def _valid(self) -> Bool[ArrayLike, ""]:
        return (self.share > 0) & (self.share <= 1)

    def _merit(self, trial: Trial) -> Scalar:
        variance = trial.dof_squared / trial.observations
        return GCV()._merit(trial) + jnp.log(self.share + (1 - self.share) * variance)
