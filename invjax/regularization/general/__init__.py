"""Fits that are not linear in the data: bounds, penalties with kinks, counts, nonlinear models.

- `_pose` checks the call and picks one of the `_solvers`. `_models`, `_losses` and `_terms` are the
  three parts of the objective, which `_problem` puts together and brings to unit size.
- `_trial` solves at one strength and measures the fit's degrees of freedom, by a finite difference
  or from `_linearized`. `_choose` repeats that for a rule.
- `_run` makes the `Fit` and attaches its derivatives. Later, `_deviation` samples its error bars
  and `_curve` solves at other strengths.
"""

from invjax.regularization.general._pose import Options, is_function, pose
from invjax.regularization.general._run import run

__all__ = ["Options", "is_function", "pose", "run"]
