"""The corner of the L-curve."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax.rules._strength import Scalar, SpectralTrial, StrengthRule, log


class LCurve(StrengthRule):
    """The point of greatest curvature on the curve (log |y - A x|, log |J x|).

    The criterion is minus that curvature. The search stays between the smallest and the largest
    singular value. It takes no arguments, and serves as `strength=`.

    `regularize` raises a `ValueError` for several penalties, for `TruncatedSVD`, whose curve has
    corners only, and for an engine that has no spectrum.
    """

    needs = ("spectrum",)
    _within_spectrum = True

    def _merit(self, trial: SpectralTrial) -> Scalar:
        if trial.stepwise:
            raise ValueError("The L-curve of a truncated SVD has no curvature. Use another rule.")

        def point(strength: Scalar) -> Array:
            there = trial.at(strength)
            return jnp.stack([log(there.misfit), log(there.roughness)]) / 2

        def velocity(strength: Scalar) -> Array:
            return jax.jvp(point, (strength,), (strength,))[1]

        (dx, dy), (ddx, ddy) = jax.jvp(velocity, (trial.strength,), (trial.strength,))
        return (ddx * dy - dx * ddy) / (dx**2 + dy**2) ** 1.5
