"""The choice of the smoothness order, which goes with that of the strength."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from invjax._core import safe
from invjax._numerics.search import Found
from invjax.regularization._filters import Stochastic, Tikhonov
from invjax.regularization._system import Scalar
from invjax.regularization.engines.common._engine import Engine
from invjax.rules import GCV, StrengthRule, log

_ORDERS = (0.0, 0.5, 1.0, 2.0)
# Minus twice the log of each order's prior probability.
_COSTS = (5.0, 1.5, 0.0, 4.0)
# The 95 % point of a likelihood-ratio test.
_SIGNIFICANT = 3.84

# With more unknowns than this, as in any image, the data can tell finer orders apart.
_MANY_UNKNOWNS = 1000
_FINE_ORDERS = (0.0, 0.125, 0.25, 0.5, 0.75, 1.0, 2.0)
# A component is weak if its signal is below this share of the cut-off of order 1.
_WEAK = 0.1
# Two orders explain the weak components equally well if their deviances differ by less than this
# for each component, beyond chance.
_AS_GOOD = 0.01
# Order 2 needs no second opinion on the noise if it leaves this share of the data to it.
_MUCH_NOISE = 0.25


def choose_order(
    engine: Engine, spectrum: tuple[Array, ...], rule: StrengthRule
) -> tuple[Stochastic, Found]:
    """The order of greatest posterior probability, and the strength that the rule gives it.

    A few components above the noise cannot tell the orders apart, and order 0 then lets the most
    noise through. So the prior leans to order 1, as far as the fit filters at all. And data that
    are nearly as likely with no noise are not filtered: noise that slight does little harm, while
    filtering a precise signal does much.

    With many unknowns the likelihood is ruled by how well an order describes the many strong
    components, which every order passes. The error in x depends on those near the cut-off, and so
    does GCV. So each order keeps its most likely strength, and GCV compares those orders that are
    right about the noise.
    """
    system, m = engine.system, engine.system.observations
    many = system.unknowns > _MANY_UNKNOWNS
    listed = _FINE_ORDERS if many else _ORDERS
    orders, costs = jnp.array(np.array([listed, np.interp(listed, _ORDERS, _COSTS)]), system.dtype)
    found = jax.vmap(lambda order: engine.scan(rule, Stochastic(order=order)))(orders)
    scores = found.value
    if many:
        gcv = jax.vmap(lambda order, u: engine.merit(GCV(), Stochastic(order=order), u))
        believed = _right_about_noise(engine, spectrum, orders, jnp.exp(found.x[:, 0]))
        scores = jnp.where(believed, gcv(orders, found.x), jnp.inf)
    dof = engine.trial(jnp.exp(found.x[0]), Tikhonov()).dof
    filtering = 1 - dof / jnp.minimum(m, system.unknowns)
    best = jnp.argmin(m * scores + costs * filtering**4)

    weakest = engine.grid(rule, Tikhonov())[:1]
    noiseless = m * (engine.merit(rule, Tikhonov(), weakest) - found.value.min()) < _SIGNIFICANT
    found = jax.tree.map(lambda leaf: leaf[best], found)
    found = found._replace(
        x=jnp.where(noiseless, weakest, found.x), side=jnp.where(noiseless, -1, found.side)
    )
    return Stochastic(order=jnp.where(noiseless, 0, orders[best])), found


def _right_about_noise(
    engine: Engine,
    spectrum: tuple[Array, ...],
    orders: Float[Array, " orders"],
    cutoffs: Float[Array, " orders"],
) -> Bool[Array, " orders"]:
    """Which of `_FINE_ORDERS`, each at its own cut-off, explain the weakest components.

    Where the noise is slight, too high an order takes fine detail for noise and too low a one sees
    none. The components that A passes least tell them apart, since those are mostly noise.
    """
    signal, roughness, energy, count = spectrum
    weight = 1 / (1 + (safe.divide(signal, roughness) / (_WEAK * cutoffs[-2])) ** 2)
    weight = safe.divide(weight, weight @ count)

    def deviance(order: Scalar, cutoff: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """Minus twice the mean log likelihood, where a datum has the variance `noise / left`."""
        trial = engine.trial(cutoff[None], Stochastic(order=order))
        noise = trial.objective / trial.observations
        terms = count * trial.log_term(signal, roughness)
        terms += safe.divide(energy * trial.left(signal, roughness), noise)
        return log(noise) + weight @ terms, noise, trial.residual_dof / trial.observations

    deviances, noise, dropped = jax.vmap(deviance)(orders, cutoffs)
    # Under a mild blur no component is noise alone, and order 2 cannot tell it from sharp edges.
    # So it is not believed if order 1 sees under half of that noise.
    invented = (noise[-1] > 4 * noise[-2]) & (dropped[-1] < _MUCH_NOISE)
    deviances = deviances.at[-1].set(jnp.where(invented, jnp.inf, deviances[-1]))
    chance = 2 * weight**2 @ count
    return ~(deviances > deviances.min() + _AS_GOOD + chance)
