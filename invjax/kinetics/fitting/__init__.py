"""`fit`, which runs a method over many curves, and its result.

`_fit` checks the arguments. `_study` does once the work that all curves share, and defines the fit
of one chunk of curves. `_chunks` feeds it the chunks, and `_result` holds what comes back.
"""

from invjax.kinetics.fitting._fit import UnitError, fit
from invjax.kinetics.fitting._result import Fit

__all__ = ["Fit", "UnitError", "fit"]
