"""Regularization, with a strength chosen from the data.

A call goes through these files in order.

- `_regularize` and `_arguments` check it, after `_complex` has made it real. A fit that is not
  linear in the data goes to `general`. Any other is whitened into a `System` (`_system`), and
  `_autoregression` estimates the correlation of its noise if that is asked for.
- `engines` picks the way to solve it. `_filters` says what is made of each singular component.
- `_solve` is the compiled program. It brings the problem to unit size (`_scaling`), has the engine
  search for the strength, and evaluates the fit there, with the derivatives of that optimum
  (`_optimum`). `_correlation` and `_unseen` then look for faults of the model.
- `_state` makes the result (`_fit`), and `_report` raises or warns. `_state` also answers `std`,
  `curve` and `picard` later, from what the fit has kept.
"""

from invjax.regularization._filters import (
    Clipped,
    IteratedTikhonov,
    Stochastic,
    Tikhonov,
    TruncatedSVD,
)
from invjax.regularization._fit import Fit
from invjax.regularization._regularize import regularize
from invjax.regularization.solvers import Solver

__all__ = [
    "Clipped",
    "Fit",
    "IteratedTikhonov",
    "Solver",
    "Stochastic",
    "Tikhonov",
    "TruncatedSVD",
    "regularize",
]
