"""The verb: check the arguments, pick a way to solve, and solve."""

from typing import Any

from jaxtyping import ArrayLike, PRNGKeyArray

from invjax.noise import Noise
from invjax.regularization import _autoregression
from invjax.regularization._filters import Filter
from invjax.regularization._fit import Fit
from invjax.regularization._route import Options
from invjax.regularization._select import checked_strength, select
from invjax.regularization._solve import solve
from invjax.regularization.engines import _selection
from invjax.regularization.objective import Arguments, pose
from invjax.regularization.solvers import Solver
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
    noise: Noise | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    background: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    real: bool = False,
    prior_mean: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Fit:
    """Minimise `sum(weights * (y - A x)**2) + sum_i strength[i] * penalty_i(x)` within bounds.

    A penalty is `|J x|**2` for a matrix J, or one of `invjax.penalties`. With no penalty there is
    also an order p: x is the estimator of least expected error for a prior covariance proportional
    to (A'A)^p (Neumaier 1998, Theorem 9.1), and order 0 penalizes `|x|**2`. With nothing but A and
    y, the strength and the order are those of greatest likelihood. For counts, the Poisson deviance
    takes the place of the sum of squares, and any other noise model's deviance can too.

    Bounds, counts, a nonlinear function or a penalty that is not quadratic make a fit nonlinear in
    the data. It then has order 0, and takes no `method` or `engine`.

    The fit is differentiable to second order in every array that it is given. A chosen strength is
    differentiated through the rule's optimum. With a penalty that has kinks, that strength and
    `dof` are held fixed. The manual's page on derivatives lists all that is.

    Args:
        A: a matrix or an operator, real or complex; or any JAX function of x, with `x0`.
        y: the data, shaped like A's output. They may be NaN where their weight is 0. A complex
            datum counts as two observations.
        strength: a number, one for each penalty, or a rule that chooses it. The default is `GML()`;
            `RobustGCV()` for a filter that has no likelihood; `UnbiasedRisk()` for a deviance; and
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
        noise: a model from `invjax.noise`, or your own: `Poisson()` for counts, or `Huber(std)` for
            data with outliers. `Autoregressive()` is for neighbouring weighted data whose noise is
            correlated. Unless that holds the correlation, it is estimated too, from about six fits.
        lower: a bound on x: a number, or an array that broadcasts to x. For counts with a linear A
            the default is 0; give `-inf` for none.
        upper: the same from above. Equal bounds fix an unknown.
        background: a known part of the data, which is added to `A x`: a number, or shaped like y.
        x0: the start of an iterative solver. A function needs one, and the exact engines take none.
        real: whether x is real although A or y is complex. Bounds imply it.
        prior_mean: what the penalties pull towards: they act on `x - prior_mean`. It is a number,
            or shaped like x.
        solver: your own `regularization.Solver`, whose answer is then checked.

    Returns:
        A `Fit`, with the solution `x`, the `strength`, the residuals, and `std()` for error bars.
        Its `status` is `SUCCESS`, or one of these.

        - `STRENGTH_AT_LOWER_END`, `STRENGTH_AT_UPPER_END`: the rule sees no noise, or no signal.
        - `NO_SIGNAL`: y is zero. `RESIDUAL_ABOVE_NOISE`: no strength meets a `Discrepancy`.
        - `OUT_OF_DIGITS`: rounding has spoilt the fit.
        - `MAX_STEPS`, `LINEAR_SOLVE_FAILED`, `BREAKDOWN`: an iterative solve did not converge.
        - `NOT_STATIONARY`: the search for several strengths, or your own solver, did not.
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
        ModelWarning: if the residuals are serially correlated or gather at an image's border,
            if no datum sees some unknown, or if the data do not scatter as `noise` says. For
            counts also if bins look dead, if y looks corrected, or the background like raw counts.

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
    arguments = Arguments(
        penalty=penalty,
        prior_mean=prior_mean,
        prior_covariance=prior_covariance,
        weights=weights,
        covariance=covariance,
        noise=noise,
        background=background,
        lower=lower,
        upper=upper,
        x0=x0,
        real=real,
    )
    options = Options(
        order=order,
        method=method,
        engine=engine,
        solver=solver,
        probes=probes,
        max_steps=max_steps,
        rtol=rtol,
        key=key,
    )
    objective = pose(A, y, arguments)
    checked = checked_strength(strength, objective, method)
    route = select(objective, checked, options)
    objective = _autoregression.with_estimate(objective, strength, options)
    return solve(route, objective, checked, options)
