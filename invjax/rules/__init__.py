"""Rules that choose from the data when to stop and how much to regularize."""

from invjax.rules._discrepancy import Discrepancy
from invjax.rules._energy import ChiSquared, Energy, FTest
from invjax.rules._gcv import GCV
from invjax.rules._gml import GML, Merit
from invjax.rules._lcurve import LCurve
from invjax.rules._periodogram import Periodogram
from invjax.rules._quasi_optimality import QuasiOptimality
from invjax.rules._robust_gcv import RobustGCV
from invjax.rules._tolerance import Tolerance

__all__ = [
    "GCV",
    "GML",
    "ChiSquared",
    "Discrepancy",
    "Energy",
    "FTest",
    "LCurve",
    "Merit",
    "Periodogram",
    "QuasiOptimality",
    "RobustGCV",
    "Tolerance",
]
