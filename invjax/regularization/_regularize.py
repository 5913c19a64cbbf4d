"""The verb: check the arguments, pick a way to solve, and solve."""

import dataclasses
import warnings
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from invjax._core import checks
from invjax.noise import Autoregressive, Poisson
from invjax.operators import Decorrelation, Operator, Product, as_operator, null_space, whiten
from invjax.regularization import _arguments, _autoregression, _complex, general
from invjax.regularization._filters import Filter, Tikhonov
from invjax.regularization._fit import Fit
from invjax.regularization._state import run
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
    noise: Autoregressive | Poisson | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    background: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    real: bool = False,
) -> Fit:
    """Minimise `sum(weights * (y - A x)**2) + sum_i strength[i] * penalty_i(x)` within bounds.

    A penalty is `|J x|**2` for a matrix J, or one of `invjax.penalties`. With no penalty there is
    also an order p: x is the estimator of least expected error for a prior covariance proportional
    to (A'A)^p (Neumaier 1998, Theorem 9.1), and order 0 penalizes `|x|**2`. With nothing but A and
    y, the strength and the order are those of greatest likelihood. For counts, the Poisson deviance
    takes the place of the sum of squares.

    The fit is differentiable to second order in y, A, the penalties, the weights, the bounds and a
    given strength. A chosen strength is differentiated through the rule's optimum, and held fixed
    if it lies at an end of the range. A chosen order is held fixed.

    Bounds, counts, a nonlinear function or a penalty that is not quadratic make a fit nonlinear in
    the data. It then has order 0, and takes no `method`, `engine` or `prior_covariance`. A rule
    chooses only one strength, and that and `dof` are held fixed in derivatives.

    Args:
        A: a matrix or an operator, real or complex; or any JAX function of x, with `x0`.
        y: the data, shaped like A's output. They may be NaN where their weight is 0. A complex
            datum counts as two observations.
        strength: a number, one for each penalty, or a rule that chooses it. The default is `GML()`;
            `RobustGCV()` for a filter that has no likelihood; `UnbiasedRisk()` for counts; and
            `GCV()` for any other fit that is nonlinear in the data.
        penalty: a matrix or an operator J, one of `invjax.penalties`, or a list of them. The
            default is the identity.
        weights: the inverse variances of the data, up to one factor. 0 marks a missing datum. For
            counts they multiply each datum's deviance.
        covariance: that of the noise, up to one factor, in place of `weights`.
        order: p, at least 0. By default GML chooses it if there is no penalty, and else it is 0.
        prior_covariance: that of x, up to one factor, in place of a penalty and an order.
        method: the filter: `Tikhonov()`, `IteratedTikhonov()`, `TruncatedSVD()` or `Clipped()`.
        engine: `"spectral"`, `"sparse"` or `"matrix-free"`. By default it is picked from the
            structure and the size of the operators.
        probes: how many random vectors estimate a trace. For a linear fit, this option and the next
            two select the matrix-free engine.
        max_steps: the most steps of one iterative solve.
        rtol: where such a solve ends: the relative residual of the matrix-free engine (1e-6 by
            default); the gradient's imbalance beside the penalty's part of it, for a penalty with
            a `prox` (1e-2, and far less while that is cheap); or else as for `Estimator`.
        key: for the probes.
        noise: `noise.Poisson()` for counts. Or `noise.Autoregressive()`, if neighbouring weighted
            data have correlated noise. Unless that holds the correlation, it is estimated too, from
            about six fits without bounds, and is held fixed in derivatives.
        lower: a bound on x: a number, or an array that broadcasts to x. For counts with a linear A
            the default is 0; give `-inf` for none.
        upper: the same from above. Equal bounds fix an unknown.
        background: a known part of the data, which is added to `A x`: a number, or shaped like y.
        x0: the start for a function, or for any other fit that is nonlinear in the data.
        real: whether x is real although A or y is complex. Bounds imply it.

    Returns:
        A `Fit`, with the solution `x`, the `strength`, the residuals, and `std()` for error bars.
        Its `status` is `SUCCESS`, or one of these.

        - `STRENGTH_AT_LOWER_END`, `STRENGTH_AT_UPPER_END`: the rule sees no noise, or no signal.
        - `NO_SIGNAL`: y is zero. `RESIDUAL_ABOVE_NOISE`: no strength meets a `Discrepancy`.
        - `OUT_OF_DIGITS`: rounding has spoilt the fit.
        - `MAX_STEPS`, `LINEAR_SOLVE_FAILED`, `BREAKDOWN`: an iterative solve did not converge.
        - `NOT_STATIONARY`: the search for several strengths did not.
        - Any status of an `Estimator`, if `engine` is `"newton"`.
        - `NON_FINITE_INPUT`, `INVALID_INPUT`, `SINGULAR_HESSIAN`: under `jit` or `vmap`, what would
            otherwise raise. The numbers are then NaN.

    Raises:
        ValueError: for a wrong shape, input that is not finite, options that conflict or that the
            engine cannot honour, too few data for the rule, a null vector common to A and the
            penalties, crossed bounds, negative counts, or a function that is not finite at `x0`.
        TypeError: for a `strength`, `method` or `noise` of the wrong kind, or a function with
            no `x0`.

    Warns:
        SolveWarning: if the status is not `SUCCESS`.
        ModelWarning: if the residuals are serially correlated, no datum sees some unknown, or
            counts do not scatter as Poisson's law says.

    Example:
        ```python
        import invjax as ij

        problem = ij.problems.phillips()
        fit = ij.regularize(problem.A, problem.noisy(0.01))
        assert fit.success and problem.error(fit.x) < 0.1
        bounded = ij.regularize(problem.A, problem.noisy(0.01), lower=0.0)
        assert bounded.success and bounded.x.min() >= 0
        ```
    """
    if not general.is_function(A):
        A = as_operator(A)
    elif x0 is None:
        raise TypeError(
            "A is a function, so give a start as x0. If it is linear, wrap it in "
            "operators.from_function(f, in_shape)."
        )
    options = general.Options(
        weights, covariance, noise, background, lower, upper, x0, probes, max_steps, rtol, key
    )
    A, y, options, complex_x, complex_y = _complex.in_real_form(A, y, options, real)
    if complex_y and isinstance(noise, Poisson):
        raise TypeError("Counts are real, but A or y is complex.")
    if complex_x and prior_covariance is not None:
        raise ValueError("prior_covariance needs a real x. Give a penalty, or real=True.")
    linear_only = {
        "order": order,
        "prior_covariance": prior_covariance,
        "method": method,
        "engine": engine,
    }
    has_linear_model = isinstance(A, Operator) and not isinstance(noise, Poisson)
    has_linear_model &= _arguments.is_quadratic(penalty)
    if has_linear_model and lower is None and upper is None:
        if x0 is not None:
            raise ValueError("This fit is linear in the data, and needs no start. Leave out x0.")
        fit = _linear(A, y, strength, penalty, options, complex_x, **linear_only)
    else:
        _refuse_linear_options(linear_only)
        if isinstance(noise, Autoregressive) and noise.correlation is None:
            if not has_linear_model:
                raise ValueError(
                    "The noise's correlation is estimated only for a linear A with a quadratic "
                    "penalty. Make such a fit with penalty=penalties.Smoothness(), and pass its "
                    "fit.noise here; or give Autoregressive the correlation."
                )
            options = options._replace(noise=_noise_without_bounds(A, y, penalty, options))
        fit = general.run(*general.pose(A, y, penalty, strength, options, complex_x))
    return _complex.joined(fit, complex_x, complex_y)


def _refuse_linear_options(options: dict[str, Any]) -> None:
    for name, value in options.items():
        plain = isinstance(value, Tikhonov) or (name == "order" and checks.known_value(value) == 0)
        if value is not None and not plain:
            raise ValueError(
                f"{name} applies only to a fit that is linear in the data: one with no bounds, "
                "counts or nonlinear function, and only quadratic penalties. Leave it out, and for "
                "a smooth x give penalty=penalties.Smoothness()."
            )


def _noise_without_bounds(A: Operator, y: Any, penalty: Any, options: general.Options) -> Any:
    """The noise model with its correlation estimated by GML. Only that is kept of the fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = options._replace(probes=None, max_steps=None, rtol=None)
        return _linear(A, y, None, penalty, options, False).noise


def _linear(
    A: Operator,
    y: Any,
    strength: Any,
    penalty: Any,
    options: general.Options,
    complex_x: bool,
    *,
    order: Any = None,
    prior_covariance: Any = None,
    method: Any = None,
    engine: Any = None,
) -> Fit:
    """A fit that is linear in the data, by one of the engines."""
    weights, covariance, background = options.weights, options.covariance, None
    if options.background is not None:
        y = checks.as_real(y, "y", checks.working_dtype(A, y))
        y = y - (background := _arguments.background(options.background, y))
    white = whiten(A, y, weights, covariance)
    dtype = white.y.dtype
    given, listed = _arguments.penalties(penalty, A.in_shape, dtype, complex_x)
    penalties = tuple(J for J in given if isinstance(J, Operator))
    strength = _arguments.strength(strength, method, max(len(penalties), 1), dtype)
    rule = strength if isinstance(strength, StrengthRule) else None
    has_prior = penalty is not None or prior_covariance is not None
    method, plain = _arguments.method(method, order, rule, has_prior, len(penalties), dtype)

    weighted = weights is not None or covariance is not None
    whitener = white.A.left if weighted and isinstance(white.A, Product) else None
    valid, pattern = jnp.asarray(white.valid) & plain, A
    if (noise := _arguments.noise(options.noise, A, covariance)) is not None:
        last, in_range = _autoregression.whitener(noise, None, white.observed, white.y)
        whitener, valid = last if whitener is None else Product(last, whitener), valid & in_range
        white = white._replace(A=Product(whitener, A), y=last.apply(white.y))
        start = checks.as_real(_autoregression.START, "correlation", dtype)
        pattern = Product(Decorrelation(start, None, A.out_shape), A)

    lift, definite = _arguments.lift(white.A, prior_covariance, method, bool(penalties), dtype)
    forward = white.A if lift is None else Product(white.A, lift)
    fixed = all(not checks.is_traced(J) or null_space(J) is not None for J in penalties)
    system = System(forward, white.y, penalties, white.observed, lift, fixed_penalties=fixed)
    request = _selection.Request(system, A, pattern, rule, method, checks.as_key(options.key))
    solver = _selection.select(request, engine, options.probes, options.max_steps, options.rtol)
    valid = valid & definite & _selection.assumptions(request, solver)
    unweighted = None if whitener is None else checks.as_real(y, "y", dtype)
    setup = Setup(
        system, whitener, unweighted, method, valid, noise, background, A.in_shape, listed
    )
    if noise is not None and noise.correlation is None:
        correlation = _autoregression.estimate(solver, setup, strength)
        setup = _autoregression.with_correlation(setup, correlation)
        setup = dataclasses.replace(setup, noise=Autoregressive(correlation))
    return run(solver, setup, strength, prepared=False)
