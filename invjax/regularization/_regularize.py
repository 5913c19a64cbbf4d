"""The verb: check the arguments, pick an engine, and solve."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from invjax._core import checks
from invjax.noise import Autoregressive
from invjax.operators import Decorrelation, Product, as_operator, null_space, whiten
from invjax.regularization import _arguments, _autoregression
from invjax.regularization._filters import Filter
from invjax.regularization._fit import Fit, run
from invjax.regularization._system import Setup, System
from invjax.regularization.engines import _selection
from invjax.rules import StrengthRule


def regularize(
    A: Any,
    y: ArrayLike,
    *,
    strength: StrengthRule | ArrayLike | None = None,
    penalty: Any = None,
    weights: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    order: ArrayLike | None = None,
    prior_covariance: ArrayLike | None = None,
    method: Filter | None = None,
    engine: _selection.Name | None = None,
    probes: int | None = None,
    max_steps: int | None = None,
    rtol: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    noise: Autoregressive | None = None,
) -> Fit:
    """Minimise `sum(weights * (y - A x)**2) + sum_i strength[i] * |J_i x|**2`.

    That is order 0. At order p, x is the estimator of least expected error for a prior covariance
    proportional to (A'A)^p (Neumaier 1998, Theorem 9.1). With nothing but A and y, the strength
    and the order are those of greatest likelihood.

    The fit is differentiable to second order in y, A, the penalties, the weights and a given
    strength. A chosen strength is differentiated through the rule's optimum, and held fixed if it
    lies at an end of the range. A chosen order is held fixed.

    Args:
        A: a matrix or an operator.
        y: the data, shaped like A's output. They may be NaN where their weight is 0.
        strength: a number, one for each penalty, or a rule that chooses it. The default is `GML()`,
            or `RobustGCV()` for a filter that has no likelihood.
        penalty: a matrix or an operator J, or a list of them. The default is the identity.
        weights: the inverse variances of the data, up to one factor. 0 marks a missing datum.
        covariance: that of the noise, up to one factor, in place of `weights`.
        order: p, at least 0. By default GML chooses it if there is no penalty, and else it is 0.
        prior_covariance: that of x, up to one factor, in place of a penalty and an order.
        method: the filter: `Tikhonov()`, `IteratedTikhonov()`, `TruncatedSVD()` or `Clipped()`.
        engine: `"spectral"`, `"sparse"` or `"matrix-free"`. By default it is picked from the
            structure and the size of the operators.
        probes: how many random vectors estimate a trace. This option and the next two select the
            matrix-free engine.
        max_steps: the most steps of one matrix-free solve.
        rtol: the relative residual at which such a solve ends; 1e-6 by default.
        key: for the probes.
        noise: `noise.Autoregressive()`, if neighbouring data have correlated noise. Unless it holds
            the correlation, that is estimated too, at the cost of about six fits, and is held fixed
            in derivatives. It applies to the weighted data.

    Returns:
        A `Fit`, with the solution `x`, the `strength`, the residuals, and `std()` for error bars.
        Its `status` is `SUCCESS`, or one of these.

        - `STRENGTH_AT_LOWER_END`, `STRENGTH_AT_UPPER_END`: the rule sees no noise, or no signal.
        - `NO_SIGNAL`: y is zero. `RESIDUAL_ABOVE_NOISE`: no strength meets a `Discrepancy`.
        - `OUT_OF_DIGITS`: rounding has spoilt the fit.
        - `MAX_STEPS`, `LINEAR_SOLVE_FAILED`, `BREAKDOWN`: a matrix-free solve did not converge.
        - `NOT_STATIONARY`: the search for several strengths did not.
        - `NON_FINITE_INPUT`, `INVALID_INPUT`, `SINGULAR_HESSIAN`: under `jit` or `vmap`, what would
            otherwise raise. The numbers are then NaN.

    Raises:
        ValueError: for a wrong shape, input that is not finite, options that conflict or that the
            engine cannot honour, too few data for the rule, or a null vector common to A and the
            penalties.
        TypeError: for complex input, or a `strength` or `method` of the wrong kind.

    Warns:
        SolveWarning: if the status is not `SUCCESS`.
        ModelWarning: if the residuals are serially correlated, or no datum sees some unknown.

    Example:
        ```python
        import invjax as ij

        problem = ij.problems.phillips()
        fit = ij.regularize(problem.A, problem.noisy(0.01))
        assert fit.success and problem.error(fit.x) < 0.1
        ```
    """
    A = as_operator(A)
    white = whiten(A, y, weights, covariance)
    dtype = white.y.dtype
    penalties, listed = _arguments.penalties(penalty, A, dtype)
    strength = _arguments.strength(strength, method, max(len(penalties), 1), dtype)
    rule = strength if isinstance(strength, StrengthRule) else None
    general = penalty is not None or prior_covariance is not None
    method, plain = _arguments.method(method, order, rule, general, len(penalties), dtype)

    weighted = weights is not None or covariance is not None
    whitener = white.A.left if weighted and isinstance(white.A, Product) else None
    valid, pattern = jnp.asarray(white.valid) & plain, A
    if (noise := _arguments.noise(noise, A, covariance)) is not None:
        start = checks.as_real(_autoregression.START, "correlation", dtype)
        correlation = start if noise.correlation is None else noise.correlation.astype(dtype)
        valid &= jnp.abs(correlation) < 1
        last = Decorrelation(correlation, white.observed, A.out_shape)
        whitener = last if whitener is None else Product(last, whitener)
        white = white._replace(A=Product(whitener, A), y=last.apply(white.y))
        pattern = Product(Decorrelation(start, None, A.out_shape), A)

    lift, definite = _arguments.lift(white.A, prior_covariance, method, bool(penalties), dtype)
    forward = white.A if lift is None else Product(white.A, lift)
    fixed = all(not checks.is_traced(J) or null_space(J) is not None for J in penalties)
    system = System(forward, white.y, penalties, white.observed, lift, fixed_penalties=fixed)
    request = _selection.Request(system, A, pattern, rule, method, checks.as_key(key))
    solver = _selection.select(request, engine, probes, max_steps, rtol)
    valid = valid & definite & _selection.assumptions(request, solver)
    unweighted = None if whitener is None else checks.as_real(y, "y", dtype)
    setup = Setup(system, whitener, unweighted, method, valid, noise, A.in_shape, listed)
    if noise is not None and noise.correlation is None:
        correlation = _autoregression.estimate(solver, setup, strength)
        setup = _autoregression.with_correlation(setup, correlation)
        setup = dataclasses.replace(setup, noise=Autoregressive(correlation))
    return run(solver, setup, strength, prepared=False)
