"""The fixed point of a denoiser D and the rest of an objective.

With x = D(v), the equation is G(v) = grad f(x) / 2 + t (v - x) = 0, where f is the misfit plus any
smooth penalties. The step v <- v - (H + t)^-1 G(v), with H half the curvature of f, is that of
plug-and-play ADMM for a quadratic f. It converges for any averaged D (Ryu et al. 2019).
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core.status import Status
from invjax._numerics import fixed_point
from invjax._numerics.iterate import Iterate
from invjax._numerics.linear.cg import cg
from invjax._numerics.trees import constant
from invjax.regularization._system import Scalar
from invjax.regularization.objective import ScaledObjective, Term
from invjax.regularization.solvers._base import Solver

_MOST_STEPS = 1000
# The solve with H + t only steers the step, so it can be rough.
_INNER_RTOL, _INNER_STEPS = 0.1, 30


class _Equation(eqx.Module):
    objective: ScaledObjective

    @property
    def _place(self) -> int:
        return next(i for i, term in enumerate(self.objective.terms) if term.has_prox)

    @property
    def _term(self) -> Term:
        return self.objective.terms[self._place]

    @property
    def strength(self) -> Scalar:
        return self.objective.strengths[self._place] / self._term.gain**2

    def denoised(self, v: Array) -> Array:
        term = self._term
        x = term.as_x(term.prox(term.transform(v), jnp.ones((), v.dtype)))
        return jnp.clip(x, *self.objective.bounds)

    def residual(self, v: Array) -> Array:
        return self.residual_at(v, self.denoised(v))

    def residual_at(self, v: Array, x: Array) -> Array:
        return jax.grad(self.objective.smooth)(x) / 2 + self.strength * (v - x)

    def inverse(self, v: Array) -> Callable[[Array], Array]:
        return self.inverse_at(self.denoised(v))

    def inverse_at(self, x: Array) -> Callable[[Array], Array]:
        objective, data = self.objective, self.objective.data
        mean, forward = jax.linearize(objective.mean, x)
        backward = jax.linear_transpose(forward, x)
        # Far above its count, a mean's own curvature is so low that a step would overshoot.
        weights = jnp.maximum(data.root_weights(objective.y, mean), data.root_weights(objective.y))
        bend = jax.linearize(jax.grad(lambda x: objective.smooth_terms(x) / 2), x)[1]

        def curvature(w: Array) -> Array:
            return backward(weights**2 * forward(w))[0] + bend(w) + self.strength * w

        return lambda b: cg(curvature, b, rtol=_INNER_RTOL, max_steps=_INNER_STEPS).x


class FixedPoint(Solver):
    """The iterate's dual variable is v - x. `max_steps` is that of one solve, or None."""

    max_steps: int | None = eqx.field(static=True)

    name = "fixed-point"

    def init(self, objective: ScaledObjective, start: Iterate) -> tuple[Solver, Iterate]:
        return self, start._replace(duals=(jnp.zeros_like(start.x),))

    def solve(self, objective: ScaledObjective, start: Iterate) -> Iterate:
        equation, eps = _Equation(objective), jnp.finfo(start.x.dtype).eps
        stiffness = jnp.max(objective.survey.lengths) ** 2 + equation.strength

        def step(v: Array) -> fixed_point.Step:
            objective.count_step()
            x = equation.denoised(v)
            residual = equation.residual_at(v, x)
            size, pull, extent = (jnp.linalg.norm(a.ravel()) for a in (residual, v - x, v))
            # A network rounds its result more than once.
            rounding = 8 * eps * (stiffness * extent + jnp.sqrt(stiffness) * objective.data_norm)
            change = equation.inverse_at(x)(residual)
            return fixed_point.Step(
                change, jnp.maximum(size - rounding, 0), equation.strength * pull
            )

        first = start.x + start.duals[0]
        last = fixed_point.iterate(step, first, objective.accuracy, self.max_steps or _MOST_STEPS)
        v = jnp.where(last.code == int(Status.SUCCESS), last.v, last.best)
        x = equation.denoised(v)
        return start._replace(x=x, duals=(v - x,), steps=last.steps, code=last.code)

    def with_derivatives(self, objective: ScaledObjective, point: Iterate, ok: Array) -> Array:
        """`point.x`, with the derivatives of the fixed point."""
        equation, limit = _Equation(objective), self.max_steps or _MOST_STEPS
        v = fixed_point.with_derivatives(
            equation, point.x + point.duals[0], ok, objective.accuracy, limit
        )
        x = equation.denoised(v)
        return point.x + (x - constant(x))
