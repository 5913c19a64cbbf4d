"""From a solved problem to its `Uncertainty`: the noise level, and checks of the noise model."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from invjax._core import safe
from invjax._core.checks import known_value, warn
from invjax._core.compiling import jit, quickly
from invjax._core.result import ModelWarning, SolveWarning, warn_if_failed
from invjax._core.status import Status, first_status
from invjax._numerics.linear import probes
from invjax._numerics.minimize.implicit import where_ok
from invjax._numerics.serial import HIGH_SCORE
from invjax._numerics.trees import constant
from invjax.estimation._losses import equivalent_noise
from invjax.estimation._problem import Options, Problem
from invjax.estimation.errors._correlation import correlation_score
from invjax.estimation.errors._linear import Point
from invjax.estimation.errors._uncertainty import Uncertainty
from invjax.estimation.solving._judge import Found
from invjax.estimation.solving._solve import Solved
from invjax.noise import Gaussian, Noise


class _Classical(NamedTuple):
    """The weighted residual, and the noise that it shows."""

    residual: Float[Array, " r"]
    level: Float[Array, ""]
    stiffness: Float[Array, ""] | None


class _Assessed(NamedTuple):
    code: Int[Array, ""]
    free: Bool[Array, " n"]
    score: Float[Array, ""]
    # Whether the data that the noise model describes have no effect.
    unread: Bool[Array, ""]
    # With no noise model: the `offset` of the problem, and the last fields of its `Point`.
    classical: tuple | None


def _classical(inputs: tuple[Problem, Array]) -> _Classical:
    problem, x = inputs
    residual, freedom = problem.weighted(x), problem.freedom(x)
    if problem.loss is None:
        return _Classical(residual, safe.norm(residual) / jnp.sqrt(freedom), None)
    unknowns = jnp.sum(problem.inside(x)).astype(x.dtype)
    noise = equivalent_noise(problem.loss, residual, problem.threshold, problem.used, unknowns)
    return _Classical(residual, *noise)


@jit
def _assess(problem: Problem, found: Found, noise: Noise | None, valid: ArrayLike) -> _Assessed:
    ok, inside = found.code == int(Status.SUCCESS), problem.inside(found.x)
    fixed, x = constant((problem, found.x))
    classical, unread = None, jnp.asarray(False)
    if noise is None:
        offset, level, stiffness = where_ok(_classical, (problem, found.x), ok)
        white = Gaussian(jnp.where(level >= 0, jnp.nan_to_num(level, posinf=0), 0))
        classical = offset, white, problem.freedom(x), stiffness
        valid = (problem.freedom(x) > 0) & ~(level < 0)
    else:
        effect = fixed.data_effect(x) if problem.least_squares else fixed.coupling(x)
        change = safe.magnitude(fixed.y) * probes.irregular(fixed.y.size, x.dtype)
        unread = ok & jnp.all(effect(change) == 0)
    code = first_status(
        (found.code == int(Status.NON_FINITE_INPUT), found.code),
        (~jnp.asarray(valid) | unread, Status.INVALID_INPUT),
        otherwise=found.code,
    )
    ok, score = code == int(Status.SUCCESS), jnp.full((), jnp.nan, x.dtype)
    if problem.least_squares:
        root = found.gauss_newton if noise is None and problem.loss is None else None
        score = jnp.where(ok, correlation_score(fixed, x, inside, constant(noise), root), score)
    return _Assessed(code, inside & ok, score, unread, classical)


def assess(
    solved: Solved, residual: PyTree, noise: Noise | None, valid: ArrayLike | None, options: Options
) -> Uncertainty:
    """The uncertainty of an answer. With no noise model it is the classical one."""
    problem, found, x = solved.problem, solved.found, solved.found.x
    with quickly(problem.tiny):
        code, free, score, unread, classical = _assess(problem, found, noise, valid)
    if noise is None:
        # Data that the fit matches exactly have H = J'J and B = J', so equation 10 with white noise
        # on them is the classical formula.
        exact = dataclasses.replace(problem, offset=classical[0])
        # A preconditioner need only be close. A robust loss has other weights in its J'J.
        hessian = found.gauss_newton if problem.dense else found.hessian
        _, white, freedom, stiffness = classical
        point = Point(exact, x, free, white, freedom, stiffness, None if problem.loss else hessian)
        if known_value(code) == Status.INVALID_INPUT:
            _explain_no_level(problem, x)
    else:
        point = Point(problem, x, free, noise, hessian=found.hessian).unanchored
    result = Uncertainty(code, solved.x, solved.value, residual, score, point, options)

    if known_value(unread):
        remedy = ", or give no noise model" if problem.least_squares else ""
        warn(
            "uncertainty ended with INVALID_INPUT. The noise model describes y, but y has no "
            "effect on the estimate, so every error bar would be 0. Make the function read its "
            f"data from its argument y{remedy}.",
            SolveWarning,
        )
    else:
        warn_if_failed(result, "uncertainty")
    if (known := known_value(score)) is not None and known > HIGH_SCORE:
        remedy = "give noise=ij.noise.Autoregressive(correlation, std=...), or its covariance"
        warn(
            f"Neighbouring residuals are correlated ({known:.1f} deviations above white noise), so "
            "the error bars are probably too small. Either the model misses a feature of the data "
            "(look at ij.plot.result), or the noise is correlated: then "
            f"{remedy if problem.loss is None else 'whiten the residual in your function'}.",
            ModelWarning,
        )
    return result


def _explain_no_level(problem: Problem, x: Array) -> None:
    count, unknowns = int(problem.count), int(jnp.sum(problem.inside(x)))
    if count > unknowns:
        raise ValueError(
            "The loss discounts most of the residuals, so they give no noise level. Give a larger "
            "scale, or scale=None to take it from the data."
        )
    raise ValueError(
        f"The noise level cannot be taken from {count} residuals with {unknowns} free unknowns. "
        + ("Give a noise model." if problem.loss is None else "Give more data.")
    )
