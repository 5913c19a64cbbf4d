"""Newton's method, for a smooth objective."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core.precision import full_precision
from invjax._numerics.iterate import Iterate
from invjax._numerics.linear.cg import LinearMap
from invjax._numerics.minimize.newton_cg import NewtonCG
from invjax._numerics.minimize.stationarity import DataScale
from invjax.estimation import Estimator
from invjax.regularization._system import Scalar
from invjax.regularization.objective import Function, ScaledObjective
from invjax.regularization.solvers._base import Solver
from invjax.regularization.solvers._spectra import precondition

# Up to this many unknowns the Hessian is formed.
LARGEST_NEWTON = 300
_MOST_STEPS = 500


class Newton(Solver):
    """Projected Newton steps. `max_steps` and `rtol` are as for an `Estimator`."""

    max_steps: int | None = eqx.field(static=True)
    rtol: Scalar | None

    name = "newton"

    def solve(self, objective: ScaledObjective, start: Iterate) -> Iterate:
        objective.count_step()
        model = objective.source.model
        has_products = not isinstance(model, Function) or model.mode == "both"
        if has_products and start.x.size > LARGEST_NEWTON:
            return self._by_products(objective, start)
        return self._by_estimator(objective, start)

    def _by_products(self, objective: ScaledObjective, start: Iterate) -> Iterate:
        """For a large problem, with a preconditioner whose spectra all strengths share."""
        shape, y = start.x.shape, objective.y

        def gradient_and_value(flat: Array) -> tuple[Array, Scalar]:
            return jax.value_and_grad(lambda v: objective.value(v.reshape(shape)) / 2)(flat)[::-1]

        def flat_preconditioner(flat: Array) -> tuple[Array, LinearMap]:
            lengths, inverse = precondition(objective, flat.reshape(shape))
            return lengths.ravel(), lambda v: inverse(v.reshape(shape)).ravel()

        weights = objective.data.root_weights(y)
        centre = jnp.sum(weights**2 * y) / jnp.sum(weights**2)
        spread = jnp.linalg.norm((weights * (y - centre)).ravel())
        lower, upper = (jnp.broadcast_to(bound, shape).ravel() for bound in objective.bounds)
        data = DataScale(freedom=y.size, spread=spread, level=objective.data_norm)
        method = NewtonCG(gradient_and_value, flat_preconditioner, lower, upper, self.rtol, data)
        last = method.solve(start.x.ravel(), self.max_steps or _MOST_STEPS)
        return start._replace(x=last.point.x.reshape(shape), steps=last.steps, code=last.code)

    def _by_estimator(self, objective: ScaledObjective, start: Iterate) -> Iterate:
        """An `Estimator` also tests for a saddle, and finds a unit for each unknown."""
        source, small = objective.source, start.x.size <= LARGEST_NEWTON
        if isinstance(source.model, Function):
            objective = eqx.tree_at(lambda o: o.source.model, objective, source.model.as_given())
        lower, upper = objective.bounds
        options: Any = {
            "lower": None if source.lower is None else lower,
            "upper": None if source.upper is None else upper,
            "max_steps": self.max_steps,
            "rtol": self.rtol,
        }

        @full_precision()
        def residual(x: Array, y: Array, _: None) -> tuple[Array, ...]:
            roots = jnp.sqrt(objective.strengths)
            penalties = (roots[i] * term.transform(x) for i, term in enumerate(objective.terms))
            return y - objective.mean(x), *penalties

        @full_precision()
        def value(x: Array, y: Array, _: None) -> Scalar:
            return objective.with_data(y).value(x) / 2

        if objective.data.is_quadratic and source.has_quadratic_terms:
            method = "levenberg-marquardt" if small else None
            estimator = Estimator.least_squares(residual, start.x, method=method, **options)
        else:
            estimator = Estimator(value, start.x, method="newton" if small else None, **options)
        found = estimator(objective.y)
        return start._replace(x=found.x, steps=found.steps_taken, code=found._code)
