"""Estimating the correlation of `noise.Autoregressive`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core.compiling import jit
from invjax._numerics import search
from invjax._numerics.trees import constant
from invjax.noise import Autoregressive
from invjax.operators import Decorrelation
from invjax.regularization._route import Options, Route, Strength
from invjax.regularization._select import checked_strength, select
from invjax.regularization._system import Scalar
from invjax.regularization.objective import FIRST_CORRELATION, Objective

# The search is in atanh(correlation), up to a correlation of 0.995 in size.
_REACH = 3.0


def with_estimate(objective: Objective, strength: Any, options: Options) -> Objective:
    """The objective, with the correlation filled in if its noise model leaves that open.

    Least squares is fitted without its bounds for this, since the engines' traces are exact.
    """
    if not (isinstance(objective.noise, Autoregressive) and objective.noise.correlation is None):
        return objective
    fitted = objective
    if objective.is_least_squares and objective.is_bounded:
        fitted, options = objective.without_bounds(), Options(order=0, key=options.key)
    strength = checked_strength(strength, fitted, options.method)
    correlation = _estimate(*constant((select(fitted, strength, options), fitted, strength)))
    objective = _with_correlation(objective, correlation)
    return dataclasses.replace(objective, noise=Autoregressive(correlation))


def _with_correlation(objective: Objective, correlation: Scalar) -> Objective:
    """The same objective, whitened for another correlation."""

    def is_decorrelation(node: Any) -> bool:
        return isinstance(node, Decorrelation)

    def replace(node: Any) -> Any:
        return (
            dataclasses.replace(node, correlation=correlation) if is_decorrelation(node) else node
        )

    whitener = jax.tree.map(replace, objective.whitener, is_leaf=is_decorrelation)
    return dataclasses.replace(objective, whitener=whitener)


@jit
def _estimate(route: Route, objective: Objective, strength: Strength) -> Scalar:
    """The correlation at which the restricted likelihood has no slope in it.

    At each correlation the whole fit is made again, with the rule's choice of strength. The slope
    is then the correlation that is left in the whitened residual, beyond what the fit itself puts
    there: the statistic of `_correlation`, which every route supplies.
    """
    y = objective.y

    def slope(z: Array) -> search.Slope:
        rho = jnp.tanh(z[0])
        part = Decorrelation(rho, objective.data.observed, y.shape)
        trial = dataclasses.replace(_with_correlation(objective, rho), decorrelation=part)
        evidence = route.run(trial, strength).answer.evidence
        left = evidence.observations - evidence.dof
        excess = evidence.lagged / evidence.square + evidence.traces.pn / left
        # A prior density sqrt(1 - rho^2) keeps a short series from running off to 1. The factors of
        # cosh make the slope's own slope about a half, as the search first assumes.
        value = rho * jnp.cosh(z) ** 2 / (2 * evidence.observations) - excess * jnp.cosh(z) / 4
        # A fit that leaves no residual has nothing to say, and sends the search towards 0.
        value = jnp.where((left >= 1) & jnp.isfinite(excess), value, z / 2)
        return search.Slope(value, 0 * value, 0 * value, jnp.asarray(False))

    start = jnp.arctanh(jnp.full(1, FIRST_CORRELATION, y.dtype))
    reach = jnp.asarray(_REACH, y.dtype)
    return jnp.tanh(search.walk(slope, start, (-reach, reach), reach / 300).x[0])
