"""Hyperparameters without ground truth: differentiable risk estimates, and their minimisation.

A risk runs the reconstruction on the data and on slightly changed data, and compares the fits. None
differentiates the reconstruction in y, which is what keeps its gradient right at a kink.
"""

# `_prediction` checks what the risks share, and makes one real function from data to fitted data.
# `_stein` and `_holdout` have the risks, `_noise_level` the default noise of `holdout`, and
# `_minimize` the search.
from invjax.tuning._holdout import holdout
from invjax.tuning._minimize import Tuned, minimize
from invjax.tuning._stein import gcv, sure

__all__ = ["Tuned", "gcv", "holdout", "minimize", "sure"]
