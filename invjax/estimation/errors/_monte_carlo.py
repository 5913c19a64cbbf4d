"""Sampling: the Monte Carlo check of the linear model, and the constrained quadratic model."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from invjax._core import safe
from invjax._core.batching import chunked_map, chunked_sum
from invjax._core.compiling import jit
from invjax._core.result import Result
from invjax._core.status import Status, first_status
from invjax._numerics.minimize.newton import DampedNewton, Quadratic
from invjax._numerics.minimize.newton_cg import NewtonCG
from invjax.estimation._problem import Options
from invjax.estimation.errors._linear import Point
from invjax.estimation.solving._judge import judged
from invjax.estimation.solving._methods import MAX_STEPS, minimise
from invjax.estimation.solving._preconditioner import Learned, learn


class MonteCarloCheck(Result):
    """How the estimator really scatters. Every field but `draws` is shaped like x.

    Attributes:
        ratio: The true deviation over the predicted one: `std / linear_std`. NaN on a bound.
        ratio_error: Its standard error, `ratio * sqrt((1 - rho**2) / draws)`, where rho is the
            correlation of the estimates with their linear prediction.
        std: The sample deviation of the estimates, on a bound too.
        linear_std: The sample deviation of the linear prediction for the same noise.
        bias: The mean of the estimates minus `Uncertainty.x`, with the same control variate.
        bias_error: Its standard error.
        draws: How many solves converged. The others are left out, and set the status.
    """

    draws: Int[Array, ""]
    ratio: PyTree
    ratio_error: PyTree
    std: PyTree
    linear_std: PyTree
    bias: PyTree
    bias_error: PyTree

    _shown: ClassVar[tuple[str, ...]] = ("draws", "ratio", "ratio_error")


@jit
def monte_carlo(
    point: Point, options: Options, code: Array, key: PRNGKeyArray, draws: int
) -> MonteCarloCheck:
    """Solve for noisy data, with the linear prediction H^-1 B (Y - mean) as a control variate."""
    point = point.unanchored
    problem, usable = point.problem, code == int(Status.SUCCESS)
    solve, coupling = point.solver(), problem.coupling(point.x)

    def moments(key: PRNGKeyArray) -> tuple[Array, Array]:
        data = point.noise.draw(point.mean, key)
        noisy = problem.with_data(data)
        found = minimise(noisy, jnp.where(usable, point.x, jnp.nan), options)
        found = judged(noisy, found) if problem.dense else found  # as the estimator itself does
        linear = -solve(coupling(data - problem.data))
        # The remainder is small, so sums of it keep digits that sums of the estimates would lose.
        rest = found.x - point.x - linear
        ok = found.code == int(Status.SUCCESS)
        terms = jnp.stack([linear, rest, linear**2, rest**2, linear * rest])
        return jnp.where(ok, terms, 0), jax.nn.one_hot(found.code, len(Status), dtype=jnp.int32)

    sums, tally = chunked_sum(moments, jax.random.split(key, draws), problem.chunk)
    count = jnp.where(tally[0] > 1, tally[0].astype(sums.dtype), jnp.nan)
    linear, rest, linear2, rest2, mixed = sums / count
    var_linear, var_rest, cross = (
        count / (count - 1) * moment
        for moment in (linear2 - linear**2, rest2 - rest**2, mixed - linear * rest)
    )
    std, linear_std = jnp.sqrt(var_linear + 2 * cross + var_rest), point.hide(jnp.sqrt(var_linear))
    unexplained = jnp.maximum(var_rest - cross * safe.divide(cross, var_linear), 0)
    errors = jnp.sqrt(unexplained / count), jnp.sqrt(var_rest / count)
    std, linear_std, std_error, bias_error = map(problem.sizes_for_user, (std, linear_std, *errors))
    ratio, ratio_error = (jax.tree.map(jnp.divide, size, linear_std) for size in (std, std_error))
    sizes = std, linear_std, problem.for_user(rest), bias_error
    code = first_status((~usable, code), (tally[0] < draws, 1 + jnp.argmax(tally[1:])))
    return MonteCarloCheck(code, tally[0], ratio, ratio_error, *sizes)


def constrained_samples(point: Point, key: PRNGKeyArray, draws: int) -> Float[Array, "draws n"]:
    """For each noise draw, the minimiser within the bounds of the objective's quadratic model."""
    problem, centre = point.problem, point.x
    (gradient, hessian), coupling = (
        jax.linearize(problem.gradient, centre),
        problem.coupling(centre),
    )
    if problem.dense:
        matrix = jax.vmap(hessian)(jnp.eye(len(centre), dtype=centre.dtype))
    else:
        known = point.hessian
        learned = known if isinstance(known, Learned) else learn(problem, centre)
        preconditioner = learned.lengths, learned.inverse(problem)

    def one(key: PRNGKeyArray) -> Array:
        slope = gradient + coupling(point.noise.draw(point.mean, key) - problem.data)

        def model(x: Array) -> tuple[Array, Array]:
            bent = matrix @ (x - centre) if problem.dense else hessian(x - centre)
            return slope + bent, jnp.vdot(slope + bent / 2, x - centre)

        if problem.dense:
            solver = DampedNewton(lambda x: Quadratic(*model(x)[::-1], matrix), **problem.bounds)
            x, *_, code = solver.solve(centre, MAX_STEPS["newton"])
        else:
            large = NewtonCG(model, lambda _: preconditioner, **problem.bounds)
            state = large.solve(centre, MAX_STEPS["newton-cg"])
            x, code = state.point.x, state.code
        return jnp.where((code == int(Status.SUCCESS)) & ~jnp.any(problem.singular), x, jnp.nan)

    return chunked_map(one, jax.random.split(key, draws), problem.chunk)
