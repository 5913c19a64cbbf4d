"""The unbiased estimate of the predictive risk."""

from jaxtyping import ArrayLike, Bool

from invjax._core import checks
from invjax.rules._base import Progress
from invjax.rules._rule import Candidate, Rule
from invjax.rules._strength import Scalar


class UnbiasedRisk(Rule):
    """The least expected error in the fitted data, for a known noise level.

    It minimises `misfit + 2 * noise_std**2 * dof`, which is Mallows' C_p, also called UPRE or SURE.
    For counts the misfit is the deviance and the level is 1, and this is `regularize`'s default.
    It serves as `strength=` and as `stop=`.

    Args:
        noise_std: the deviation of a datum of weight 1. With MLEM, 1 stands for raw counts, and any
            other value is the deviation of a bin with the mean count.

    Raises:
        ValueError: unless `noise_std` is above 0.
    """

    noise_std: Scalar

    needs = ("dof",)

    def __init__(self, *, noise_std: ArrayLike = 1.0) -> None:
        self.noise_std = checks.as_scalar(noise_std, "noise_std")
        checks.check_positive(self.noise_std, "noise_std")

    def criterion(self, fit: Candidate) -> Scalar:
        """The risk, up to a constant."""
        seen = fit._fit
        variance = (
            seen.variance(self.noise_std) if isinstance(seen, Progress) else self.noise_std**2
        )
        return fit.misfit + 2 * variance * fit.dof

    def _valid(self) -> Bool[ArrayLike, ""]:
        return self.noise_std > 0
