"""Fitting with `noise.Autoregressive`: whitening by a correlation, and estimating it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core import checks
from invjax._core.compiling import jit
from invjax._numerics import search
from invjax._numerics.trees import constant
from invjax.noise import Autoregressive
from invjax.operators import Decorrelation, Operator, Product
from invjax.regularization._solve import solve
from invjax.regularization._system import Scalar, Setup, Strengths
from invjax.regularization.engines.common._engine import Engine
from invjax.rules import StrengthRule

# The search starts well above 0. There a fit may take strongly correlated noise for signal, and
# leave no residual that could say otherwise.
START = 0.5
# The search is in atanh(correlation), up to a correlation of 0.995 in size.
_REACH = 3.0


def whitener(
    noise: Autoregressive, weighting: Operator | None, observed: Array | None, y: Array
) -> tuple[Operator, Array]:
    """The weighting and then the decorrelation, and whether the correlation is in range."""
    given = START if noise.correlation is None else noise.correlation
    correlation = checks.as_real(given, "correlation", y.dtype)
    last = Decorrelation(correlation, observed, y.shape)
    return last if weighting is None else Product(last, weighting), jnp.abs(correlation) < 1


def with_correlation(setup: Setup, correlation: Scalar) -> Setup:
    """The same call, whitened for another correlation."""

    def is_decorrelation(node: Any) -> bool:
        return isinstance(node, Decorrelation)

    def replace(node: Any) -> Any:
        return (
            dataclasses.replace(node, correlation=correlation) if is_decorrelation(node) else node
        )

    setup = jax.tree.map(replace, setup, is_leaf=is_decorrelation)
    return eqx.tree_at(lambda setup: setup.system.y, setup, setup.whiten(setup.y))


@jit
def estimate(engine: Engine, setup: Setup, strength: StrengthRule | Strengths) -> Scalar:
    """The correlation at which the restricted likelihood has no slope in it. It is a constant.

    At each correlation the whole fit is made again, with the rule's choice of strength. The slope
    is then the correlation that is left in the whitened residual, beyond what the fit itself puts
    there: the statistic of `_correlation`, which every engine supplies.
    """
    engine, setup, strength = constant((engine, setup, strength))
    system = setup.system

    def slope(z: Array) -> search.Slope:
        rho = jnp.tanh(z[0])
        watched = dataclasses.replace(
            system, decorrelation=Decorrelation(rho, system.observed, system.y.shape)
        )
        trial = with_correlation(dataclasses.replace(setup, system=watched), rho)
        evidence = solve(engine, trial, strength, prepared=False).evidence
        left = evidence.observations - evidence.dof
        excess = evidence.lagged / evidence.square + evidence.traces.pn / left
        # A prior density sqrt(1 - rho^2) keeps a short series from running off to 1. The factors of
        # cosh make the slope's own slope about a half, as the search first assumes.
        value = rho * jnp.cosh(z) ** 2 / (2 * evidence.observations) - excess * jnp.cosh(z) / 4
        # A fit that leaves no residual has nothing to say, and sends the search towards 0.
        value = jnp.where((left >= 1) & jnp.isfinite(excess), value, z / 2)
        return search.Slope(value, 0 * value, 0 * value, jnp.asarray(False))

    start, reach = jnp.arctanh(jnp.full(1, START, system.dtype)), jnp.asarray(_REACH, system.dtype)
    return jnp.tanh(search.walk(slope, start, (-reach, reach), reach / 300).x[0])
