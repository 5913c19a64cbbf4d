"""Penalties for `regularize`, beyond the squared norm of an operator's output.

Each is a convex function `value(transform(x))`, where the transform is linear. `regularize`
multiplies it by the strength and adds it to the sum of squares, which has no factor of one half.
"""

from invjax.penalties._base import Penalty
from invjax.penalties._denoiser import Denoiser
from invjax.penalties._edges import Huber, TotalVariation
from invjax.penalties._generalized import GeneralizedVariation
from invjax.penalties._relative import RelativeDifference
from invjax.penalties._smoothness import Smoothness
from invjax.penalties._sparse import L1

__all__ = [
    "L1",
    "Denoiser",
    "GeneralizedVariation",
    "Huber",
    "Penalty",
    "RelativeDifference",
    "Smoothness",
    "TotalVariation",
]
