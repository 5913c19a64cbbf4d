"""Least squares in a box whose bounds may never bind.

The engines search globally and often have exact traces, so their choice can differ from that of a
bounded search. If no bound holds the bounded answer, and the engines' answer lies within the
bounds, then theirs is returned. So a bound that never binds changes nothing.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from invjax._core import checks
from invjax._core.traced import Traced
from invjax._numerics.trees import either
from invjax.regularization._route import Answer, Curve, Options, Route, Solved, StdRequest, Strength
from invjax.regularization.direct import select_direct
from invjax.regularization.engines import Refusal
from invjax.regularization.objective import Objective

# A bound this many deviations away from x holds no sample of it.
_FAR = 6


class Relaxed(Route):
    """`bounded`, and then the engines if no bound binds."""

    bounded: Route
    options: Options

    def run(self, objective: Objective, strength: Strength) -> Solved:
        solved, free = self.bounded.run(objective, strength), objective.without_bounds()
        slack = _inside(objective, solved.answer.x)
        if checks.is_false(slack):
            return solved
        # A tolerance of the bounded solver means something else to the engines.
        options = Options(order=0, probes=self.options.probes, key=self.options.key)
        try:
            route = select_direct(free, strength, options)
        except Refusal:  # No engine offers this rule at this size, so there is nothing to match.
            return solved
        direct = _if_needed(slack, lambda: route.run(free, strength))
        slack &= direct.answer.posed & _inside(objective, direct.answer.x)
        if checks.is_false(slack):
            return solved
        return _Either(
            _chosen(slack, direct.answer, solved.answer), solved.rule, solved, direct, slack
        )


class _Either(Solved):
    """Both solves. The engines' counts if the bounds are `slack`."""

    bounded: Solved
    direct: Solved
    slack: Bool[Array, ""]

    @property
    def name(self) -> str:
        return self.bounded.name

    @property
    def has_quick_band(self) -> bool:
        return self.bounded.has_quick_band

    def std(self, objective: Objective, request: StdRequest) -> tuple[Array, Array]:
        free, x = objective.without_bounds(), self.answer.x
        exact = _if_needed(self.slack, lambda: self.direct.std(free, request))
        far = self.slack & _inside(objective, x, _FAR * exact[0])
        if checks.known_value(far):
            return exact
        return either(far, exact, _if_needed(~far, lambda: self.bounded.std(objective, request)))

    def propagate(self, objective: Objective, derived: Traced, request: StdRequest) -> Array:
        free, slack = objective.without_bounds(), self.slack
        exact = _if_needed(slack, lambda: self.direct.propagate(free, derived, request))
        if checks.known_value(slack):
            return exact
        return jnp.where(slack, exact, self.bounded.propagate(objective, derived, request))

    def curve(self, objective: Objective, strengths: Array | None) -> Curve:
        return self.bounded.curve(objective, strengths)


def _inside(objective: Objective, x: Array, margin: Any = 0) -> Any:
    """Whether x is more than `margin` away from every bound."""
    parts = x, margin, objective.lower, objective.upper
    xp: Any = jnp if checks.is_traced(parts) else np
    x, margin, lower, upper = parts if xp is jnp else jax.device_get(parts)
    above = True if lower is None else xp.all(x - margin > lower)
    return above & (True if upper is None else xp.all(x + margin < upper))


def _if_needed(needed: Any, function: Callable[[], Any]) -> Any:
    """The function's result. A compiled program skips it, and gives zeros, unless it is needed."""
    if checks.known_value(needed) is not None:
        return function()
    shapes, rest = eqx.partition(
        eqx.filter_eval_shape(function), lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    )
    arrays = jax.lax.cond(
        eqxi.unvmap_any(needed),
        lambda: eqx.filter(function(), eqx.is_array),
        lambda: jax.tree.map(_zeros_like, shapes),
    )
    return eqx.combine(arrays, rest)


def _zeros_like(shape: jax.ShapeDtypeStruct) -> Array:
    return jnp.zeros(shape.shape, shape.dtype)


def _chosen(slack: Array, direct: Answer, bounded: Answer) -> Answer:
    optional: Any = {"strength_std": None, "dof_margin": None, "method": None}
    if checks.known_value(slack):
        return direct._replace(method=None)
    return either(slack, direct._replace(**optional), bounded._replace(**optional))
