"""`fit`, which runs a method over many curves, and its result.

`_fit` leads, and `_options` sorts the parameters into free, shared and fixed. `_study` does once
the work that all curves have in common, and defines the fit of one chunk of them. `_shared` repeats
that fit to find the shared values. `_chunks` then feeds it all the curves, and `_result` holds what
comes back; `_derivatives` marks what has no derivative. Last, `_doubts` asks whether the inputs can
support the answer, with the help of `_alignment` and `_misfit`.
"""

from invjax.kinetics.fitting._fit import UnitError, fit
from invjax.kinetics.fitting._options import Options, Request, make_options
from invjax.kinetics.fitting._result import Fit, units_of

__all__ = ["Fit", "Options", "Request", "UnitError", "fit", "make_options", "units_of"]
