"""Regularization, with a strength chosen from the data.

A call goes through these parts in order.

- `objective` checks the arguments of `_regularize`, and poses the one `Objective`.
- `_select` picks its `_route`. Least squares goes `direct` to one of the `engines`, where
  `_filters` says what is made of each singular component. Any other fit is `nonlinear` in the data,
  and one of the `solvers` finds it at each strength. Both work at unit size (`_scaling`).
  `_relaxed` joins the two for bounds that may never bind.
- `_autoregression` first estimates the correlation of the noise, if that is asked for.
- `_solve` runs the route and makes the result (`_fit`), whose later questions it passes back to the
  route. `_report` raises or warns, from the tests in `_correlation` and `_border`.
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
