"""The scale of a robust loss, taken from the residuals that it leaves.

The estimate and the scale each depend on the other. The search alternates between them, and the
derivatives are those of the pair of equations that they then satisfy.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from invjax._numerics.minimize.implicit import implicit_solution
from invjax._numerics.trees import constant
from invjax.estimation._losses import robust_deviation, scale_equation
from invjax.estimation._problem import Problem

# The scale has settled when a round changes it by less than eps to this power.
_DIGITS = 0.5


def scale_at(problem: Problem, x: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The scale that the residuals at x ask for, and whether the present one is as good."""
    assert problem.loss is not None and problem.scale is not None
    info, residual = jnp.finfo(x.dtype), problem.weighted(x)
    freedom = jnp.maximum(problem.freedom(x), 1)
    # Noise-free data would take the scale to 0, so it stops at the rounding of the model's values.
    model = residual - problem.data_effect(x)(problem.y)
    rounding = 16 * float(info.eps) * robust_deviation(model, freedom)
    deviation = jnp.maximum(robust_deviation(residual, freedom), rounding)
    deviation = jnp.where(
        deviation > 0,
        deviation,
        jnp.maximum(float(info.eps) * problem.threshold, float(info.tiny) ** 0.5),
    )
    threshold = problem.loss.deviations * deviation
    change = jnp.abs(threshold - problem.threshold)
    return threshold / problem.units.gain, change <= float(
        info.eps
    ) ** _DIGITS * threshold + rounding / 4


def with_scale_derivatives(
    problem: Problem, x: Array, ok: Array, solution: Callable[[Problem, Array, Array], Array]
) -> Problem:
    """The problem, whose scale now follows its data. `solution` gives x its derivatives."""

    def rescaled(problem: Problem, ratio: Array) -> Problem:
        assert problem.scale is not None
        return dataclasses.replace(problem, scale=problem.scale * ratio[0])

    def equation(ratio: Array, inputs: tuple[Problem, Array, Array]) -> Array:
        problem, x, ok = rescaled(inputs[0], ratio), *inputs[1:]
        assert problem.loss is not None
        residual = problem.weighted(solution(problem, x, ok))
        return scale_equation(
            problem.threshold / problem.loss.deviations, residual, problem.freedom(x)
        )[None]

    one = jnp.ones(1, x.dtype)
    return rescaled(problem, implicit_solution(equation, one, (problem, constant(x), ok), ok=ok))
