"""The errors and warnings of `regularize` that only the finished solve can reveal."""

import numpy as np
from jaxtyping import ArrayLike

from invjax._core import checks
from invjax._core.result import ModelWarning, warn_if_failed
from invjax._core.status import Status
from invjax._numerics.counts import warn_of_dead_bins
from invjax.regularization._fit import Fit
from invjax.regularization.objective import Counts

# Data whose variance is off from their noise model's by more than this factor do not follow it. A
# median, which estimates it for noise other than counts, depends on the tails: it gets more room.
_DISPERSION_OF_COUNTS, _DISPERSION = 2.0, 4.0


def report(fit: Fit) -> None:
    """Raise for bad input, and warn of a failed solve or a doubtful model. Not under `jit`."""
    if checks.is_traced(fit._code):
        return
    if checks.is_false(fit._state.solved.answer.posed):
        _raise_for_bad_input(fit)
    if fit.rule is not None:
        _warn_of_overflow(fit)
    warn_if_failed(fit, "regularize")
    if (unseen := checks.known_value(fit.unseen)) is not None:
        _warn_of_unseen_unknowns(np.argwhere(np.atleast_1d(unseen)))
    if fit.rule is not None and checks.known_value(fit.misfit_at_border):
        return _warn_of_border()  # It would also cause the findings below.
    if checks.known_value(dead_bins := _dead_bins(fit)):
        return warn_of_dead_bins(dead_bins)  # So would they.
    if not fit._state.objective.data.is_quadratic and fit.rule is not None and fit.success:
        _warn_of_dispersion(fit)
    if checks.known_value(fit.correlated_noise):
        _warn_of_correlation(fit)


def _dead_bins(fit: Fit) -> ArrayLike:
    """`fit.dead_bins`, which is not compiled unless it could be above 0."""
    objective = fit._state.objective
    has_empty = isinstance(objective.data, Counts) and np.any(checks.known_value(objective.y) == 0)
    return fit.dead_bins if has_empty and fit.success else 0  # type: ignore[return-value]


def _raise_for_bad_input(fit: Fit) -> None:
    objective, answer = fit._state.objective, fit._state.solved.answer
    if fit.status == Status.NON_FINITE_INPUT and objective.is_linear:
        raise ValueError("A, a penalty or a denoiser gives NaN or infinity for a finite input.")
    if fit.status == Status.NON_FINITE_INPUT:
        raise ValueError(
            "The function or its derivative is not finite at x0. Start where both are, and use "
            "lower and upper to keep x there."
        )
    if fit.status == Status.SINGULAR_HESSIAN:
        raise ValueError(
            "A and the penalty have a common null vector, so x is not determined. Add a penalty "
            "that sees it, or data that do. If they only come within rounding of having one, as "
            "across a long gap in the data, use float64 or a lower order."
        )
    count = checks.known_value(answer.evidence.observations)
    fewest = checks.known_value(answer.fewest_data)
    if fit.rule is not None and count is not None and fewest is not None and count < fewest:
        raise ValueError(
            f"Too few data for {type(fit.rule).__name__}: y has {count:.0f} of non-zero weight, "
            f"and needs at least {fewest:.0f}, two more than the dimension of the penalty's null "
            "space."
        )


def _warn_of_border() -> None:
    checks.warn(
        "The residuals gather at the border (see fit.misfit_at_border), so x may ring far into the "
        "image. The scene seems to go on past the frame, as in any photograph. Give the "
        'convolution boundary="open", which also estimates the margin that is blurred into it.',
        ModelWarning,
    )


def _warn_of_dispersion(fit: Fit) -> None:
    observations = fit._state.solved.answer.evidence.observations
    noise_std, count, dof = map(checks.known_value, (fit.noise_std, observations, fit.dof))
    if noise_std is None or count is None or dof is None or not count - dof > 1:
        return
    is_counts = isinstance(fit._state.objective.data, Counts)
    # The log of a variance has the standard error sqrt(2 / (count - dof)).
    allowed = np.log(_DISPERSION_OF_COUNTS if is_counts else _DISPERSION)
    if abs(np.log(noise_std**2 + 1e-30)) <= allowed + 3 * np.sqrt(2 / (count - dof)):
        return
    law, remedy = "their noise model says", "Multiply its std by fit.noise_std."
    if is_counts:
        law = "Poisson counts would"
        remedy = (
            "If they are counts times a gain, give weights=1 / gain. If the gain is unknown, use "
            "strength=ij.GCV(). Otherwise check the model and the background."
        )
    checks.warn(
        f"The data vary {'more' if noise_std > 1 else 'less'} than {law} (see fit.noise_std, "
        f"which should be near 1), so the strength may be far off. {remedy}",
        ModelWarning,
    )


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
    model = model if fit.noise is None else ""
    remedy = f"If the noise is correlated, give {model}its covariance=. If it is white, {smoothed}"
    if not fit._state.objective.data.is_quadratic:
        remedy = f"If the background is right, {smoothed}"
    checks.warn(
        "The residuals are serially correlated (see fit.correlation_score), so the strength and "
        f"the error bars may be far off. {remedy}. plot.result(fit) shows the residuals.",
        ModelWarning,
    )


def _warn_of_overflow(fit: Fit) -> None:
    strength = checks.known_value(fit.strength)
    if strength is not None and not np.all((strength > 0) & (strength < np.inf)):
        checks.warn(
            f"The chosen strength is outside the range of {fit.dof.dtype}, though the rest of the "
            "fit is right. Rescale A to read it."
        )
