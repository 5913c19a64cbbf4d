"""The errors and warnings of `regularize` that only the finished solve can reveal."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from invjax._core import checks
from invjax._core.result import ModelWarning, warn_if_failed
from invjax.noise import Poisson
from invjax.regularization._fit import Fit


def report(fit: Fit, check: Callable[[Fit], None]) -> None:
    """Warn of a failed solve or a doubtful model, after the solver's `check`. Not under `jit`."""
    if checks.is_traced(fit._code):
        return
    check(fit)
    if fit.rule is not None:
        _warn_of_overflow(fit)
    warn_if_failed(fit, "regularize")
    if (unseen := checks.known_value(fit.unseen)) is not None:
        _warn_of_unseen_unknowns(np.argwhere(np.atleast_1d(unseen)))
    if checks.known_value(fit.correlated_noise):
        _warn_of_correlation(fit)


def _warn_of_unseen_unknowns(places: np.ndarray) -> None:
    if len(places):
        others = f" and {len(places) - 1:,} more unknowns" if len(places) > 1 else ""
        checks.warn(
            f"No datum sees x[{', '.join(map(str, places[0]))}]{others} (see fit.unseen), so the "
            "value 0 there means nothing. To fill in from the neighbours, give a penalty such as "
            "operators.difference. Otherwise drop those columns of A.",
            ModelWarning,
        )


def _warn_of_correlation(fit: Fit) -> None:
    # The score is left out of the text, so that Python shows the warning only once in a loop.
    smoothed = (
        "the strength is too great: leave it out to have it chosen"
        if fit.rule is None
        else "A or the penalty does not suit the data: try a penalty of lower order"
    )
    model = "noise=ij.noise.Autoregressive() (--noise ar1 in the command) or "
    model = model if fit.noise is None and fit.penalty is None else ""
    remedy = f"If the noise is correlated, give {model}its covariance=. If it is white, {smoothed}"
    if isinstance(fit.noise, Poisson):
        remedy = f"If the background is right, {smoothed}"
    checks.warn(
        "The residuals are serially correlated (see fit.correlation_score), so the strength and "
        f"the error bars may be far off. {remedy}. plot.result(fit) shows the residuals.",
        ModelWarning,
    )


def raise_for_common_null_vector() -> NoReturn:
    """Refuse a problem that has no one solution."""
    raise ValueError(
        "A and the penalty have a common null vector, so x is not determined. Add a penalty "
        "that sees it, or data that do. If they only come within rounding of having one, as "
        "across a long gap in the data, use float64 or a lower order."
    )


def _warn_of_overflow(fit: Fit) -> None:
    strength = checks.known_value(fit.strength)
    if strength is not None and not np.all((strength > 0) & (strength < np.inf)):
        checks.warn(
            f"The chosen strength is outside the range of {fit.dof.dtype}, though the rest of the "
            "fit is right. Rescale A to read it."
        )
