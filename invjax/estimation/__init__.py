"""Estimators defined by an objective, with their derivatives and error bars.

`_estimator` checks a call, with `_arguments`, `_containers`, `_weights` and `_slips`, and poses it
as a `_problem` on flat vectors. `solving` finds and checks the answer, and `errors` gives it error
bars. `_losses` holds the robust losses, `_denoise` smooths maps that are made from probes, and
`_non_finite` names what is not finite at a start.
"""

from invjax.estimation._estimator import Estimator, Solution
from invjax.estimation.errors._monte_carlo import MonteCarloCheck
from invjax.estimation.errors._uncertainty import BoundFlag, Uncertainty

__all__ = ["BoundFlag", "Estimator", "MonteCarloCheck", "Solution", "Uncertainty"]
