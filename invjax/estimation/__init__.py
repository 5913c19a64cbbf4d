"""Estimators defined by an objective, with their derivatives and error bars."""

from invjax.estimation._estimator import Estimator, Solution
from invjax.estimation.errors._monte_carlo import MonteCarloCheck
from invjax.estimation.errors._uncertainty import BoundFlag, Uncertainty

__all__ = ["BoundFlag", "Estimator", "MonteCarloCheck", "Solution", "Uncertainty"]
