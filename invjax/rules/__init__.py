"""Rules that choose from the data when to stop and how much to regularize.

A rule never sees a method or an engine. It lists in `needs` what it reads beyond the misfit, and
the verb supplies that or refuses the rule. `iterate` shows a `StoppingRule` each iterate as a
`Progress`, and gets back a `Verdict` (all in `_base`). `regularize` shows a `StrengthRule` the fit
at any strength as a `Trial`, and minimises what it returns (`_strength`). `Rule` (`_rule`) is the
public base, which makes both from one criterion. `_counts` is what a stopping rule sees of a fit to
counts. Each other file is one rule or one family.

The names in `__all__` are public. The others below serve the rest of the library.
"""

from invjax.rules._base import BaseRule, Descent, Probes, Progress, StoppingRule, Verdict
from invjax.rules._counts import Counts
from invjax.rules._discrepancy import Discrepancy
from invjax.rules._energy import ChiSquared, Energy, FTest
from invjax.rules._gcv import GCV, gcv_function
from invjax.rules._gml import GML, Merit
from invjax.rules._lcurve import LCurve
from invjax.rules._periodogram import Periodogram
from invjax.rules._quasi_optimality import QuasiOptimality
from invjax.rules._robust_gcv import RobustGCV
from invjax.rules._rule import Candidate, Rule
from invjax.rules._strength import StrengthRule, Trial, log
from invjax.rules._tolerance import Tolerance
from invjax.rules._unbiased_risk import UnbiasedRisk

__all__ = [
    "GCV",
    "GML",
    "Candidate",
    "ChiSquared",
    "Discrepancy",
    "Energy",
    "FTest",
    "LCurve",
    "Merit",
    "Periodogram",
    "QuasiOptimality",
    "RobustGCV",
    "Rule",
    "Tolerance",
    "UnbiasedRisk",
]
