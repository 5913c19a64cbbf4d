"""From an objective to a `Fit`, and the one back end that answers its later questions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from invjax._core.traced import trace
from invjax.operators import join
from invjax.regularization._fit import Fit, State
from invjax.regularization._report import report
from invjax.regularization._route import Options, Route, StdRequest, Strength
from invjax.regularization._select import checked_strength, select
from invjax.regularization.objective import Objective, with_data
from invjax.rules import StrengthRule


def solve(route: Route, objective: Objective, strength: Strength, options: Options) -> Fit:
    """Solve, and raise or warn about whatever can be seen to have gone wrong."""
    solved = route.run(objective, strength)
    answer, state = solved.answer, _State(objective, solved, options)
    fit = Fit(
        _code=answer.code,
        x=join(answer.x) if objective.complex_x else answer.x,
        strength=answer.strength,
        order=answer.order,
        dof=answer.dof,
        noise_std=answer.noise_std,
        residual_norm=answer.residual_norm,
        strength_std=answer.strength_std,
        fitted=state.like_y(answer.fitted),
        residual=state.like_y(answer.residual),
        unseen=answer.unseen.any(axis=0) if objective.complex_x else answer.unseen,
        method=answer.method,
        rule=solved.rule,
        _state=state,
    )
    report(fit)
    return fit


class _State(State):
    options: Options

    def like_y(self, v: Array) -> Array:
        return join(v) if self.objective.complex_y else v

    def weighted_residual(self) -> Array:
        objective, answer = self.objective, self.solved.answer
        data, white = objective.data, objective.whiten(answer.residual)
        if not data.is_quadratic:
            white = data.standardized(
                objective.whiten(objective.y), objective.whiten(answer.fitted)
            )
        return self.like_y(
            white if data.observed is None else jnp.where(data.observed, white, jnp.nan)
        )

    def std(self, request: StdRequest) -> tuple[Array, Array]:
        if request.noise_std is None and self.objective.has_known_level:
            request = request._replace(noise_std=jnp.ones_like(self.solved.answer.dof))
        value, error = self.solved.std(self.objective, request)
        if not self.objective.complex_x:
            return value, error
        return jnp.hypot(*value), jnp.hypot(*error) / 2**0.5

    def propagate(self, g: Callable[[Array], PyTree], request: StdRequest) -> tuple[PyTree, PyTree]:
        objective, answer = self.objective, self.solved.answer

        def flat(g: Callable[[Array], PyTree], x: Array) -> Array:
            return ravel_pytree(g(join(x) if objective.complex_x else x))[0].astype(x.dtype)

        value = g(join(answer.x) if objective.complex_x else answer.x)
        leaves = jax.tree.leaves(value)
        if not leaves or not all(eqx.is_array(a) and a.dtype.kind == "f" for a in leaves):
            raise TypeError(f"g must return real floating-point arrays, not {value!r}.")
        if request.noise_std is None:
            level = jnp.ones_like(answer.dof) if objective.has_known_level else answer.noise_std
            request = request._replace(noise_std=level)
        deviation = self.solved.propagate(objective, trace(flat, g, answer.x), request)
        flat_value, unravel = ravel_pytree(value)
        return value, unravel(deviation.astype(flat_value.dtype))

    def refit(self, y: Any, strength: Any) -> Fit:
        objective, solved = self.objective, self.solved
        objective = objective if y is None else with_data(objective, y)
        if strength is None:
            strength = solved.answer.strength if solved.rule is None else solved.rule
        strength = checked_strength(strength, objective)
        if not isinstance(strength, StrengthRule):
            objective = objective.with_tuned(solved.terms(objective))
        route = solved.reusable(strength) or select(objective, strength, self.options)
        return solve(route, objective, strength, self.options)
