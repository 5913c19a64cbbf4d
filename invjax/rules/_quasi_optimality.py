"""The quasi-optimality criterion."""

from invjax.rules._strength import Scalar, SpectralTrial, StrengthRule


class QuasiOptimality(StrengthRule):
    """The strength t at which the solution changes least: it minimises `log |t J dx/dt|^2`.

    That change vanishes beyond both ends of the spectrum, so the search stays between the smallest
    and the largest singular value. It suits severely ill-posed problems.

    It takes no arguments, and serves as `strength=`. `regularize` raises a `ValueError` for several
    penalties, for `TruncatedSVD`, and for an engine that has no spectrum.
    """

    needs = ("spectrum",)
    _within_spectrum = True
    _degree = 2

    def _merit(self, trial: SpectralTrial) -> Scalar:
        if trial.stepwise:
            raise ValueError("A truncated SVD has no derivative in its strength. Use another rule.")
        return trial.log_drift
