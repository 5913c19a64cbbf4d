"""Rules that choose from the data when to stop and how much to regularize."""

from invjax.rules._discrepancy import Discrepancy
from invjax.rules._energy import ChiSquared, Energy, FTest
from invjax.rules._gcv import GCV
from invjax.rules._periodogram import Periodogram
from invjax.rules._tolerance import Tolerance

__all__ = ["GCV", "ChiSquared", "Discrepancy", "Energy", "FTest", "Periodogram", "Tolerance"]
