"""Regularization, with a strength chosen from the data."""

from invjax.regularization._filters import (
    Clipped,
    IteratedTikhonov,
    Stochastic,
    Tikhonov,
    TruncatedSVD,
)
from invjax.regularization._fit import Fit
from invjax.regularization._regularize import regularize

__all__ = [
    "Clipped",
    "Fit",
    "IteratedTikhonov",
    "Stochastic",
    "Tikhonov",
    "TruncatedSVD",
    "regularize",
]
