"""The route for a fit that is not linear in the data, which is solved anew at each strength.

- `_prepare` scales the objective, and does the work that all strengths share.
- `_trial` solves at one strength and measures the fit there, from its `_linearization` or by
  solving again for nudged data. `_choose` repeats that for a rule.
- `_nonlinear` drives those and makes the answer, to which `_derivatives` attaches its derivatives.
- Later, `_errors` samples its error bars, and `_curve` solves at other strengths.
"""

from invjax.regularization.nonlinear._nonlinear import Nonlinear
from invjax.regularization.nonlinear._prepare import Plan, declared_null_dim

__all__ = ["Nonlinear", "Plan", "declared_null_dim"]
