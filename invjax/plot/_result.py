"""The natural picture of each kind of result."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from invjax import estimation, iterative, kinetics, regularization
from invjax.plot import _choice, _kinetics
from invjax.plot._estimate import fit_and_residuals
from invjax.plot._maps import parameter_maps
from invjax.plot._panels import Figure, check_single, fit_panel, is_one_axes, panels, residual_panel
from invjax.plot._solution import bounded_solution, image


def result(
    result: Any, *, std: Any = None, shape: Any = None, grid: Any = None, ax: Any = None
) -> Figure:
    """Draw the natural picture of a result.

    | Result of | Picture |
    |---|---|
    | `iterate` | the solution, and the stopping curve |
    | `regularize` | the solution and its error, the criterion or L-curve, the fit, the residuals |
    | an `Estimator`, or its `uncertainty` | the estimate, with its band or error map if known |
    | a least-squares `uncertainty` | also the fit to the data with its band, and the residuals |
    | `monte_carlo` | the ratio of true to predicted deviation, with its own error |
    | `kinetics.fit` | the fits over their residuals; for an image, the outcome's map and error |
    | `kinetics.reconstruct` | the outcome's map and error, and each frame's counts with their fit |

    Args:
        result: What one of those calls returned.
        std: A standard deviation that is already at hand, in place of computing it. That of a
            fit is left out if it has no posterior, or if that takes many solves of a large problem.
            For `reconstruct` it is the outcome's map from `std()`.
        shape: Of the image that a flat solution stands for.
        grid: For a least-squares `uncertainty`, where each datum lies, in place of its index.
            For a fit by `regularize`, where each unknown lies.
        ax: Where to draw. A single `Axes` gets the first panel alone. Two fewer than there are
            panels leave out the fit to the data and the residuals.

    Returns:
        The Matplotlib figure.

    Raises:
        TypeError: if `result` is no result of invjax.
        ValueError: for a batch of results, or a `shape`, `grid` or `ax` that does not suit it.
    """
    is_curve_fit = isinstance(result, estimation.Uncertainty) and result._has_data_view
    box = result._state.objective if isinstance(result, regularization.Fit) else None
    if grid is not None and not is_curve_fit and (box is None or shape or result.x.ndim != 1):
        raise ValueError(
            "grid applies to the uncertainty of a least-squares fit with a residual for each "
            "datum, and to a fit by regularize whose x is a vector."
        )
    if isinstance(result, kinetics.Fit):
        if std is not None or shape is not None:
            raise ValueError("std and shape do not apply to a kinetic fit.")
        if result.rss.ndim not in (2, 3):
            return _kinetics.kinetics(result, ax=ax)
        name = _kinetics.outcome(result)
        return image(result.params[name], result.std()[name], name=name, ax=ax)
    if isinstance(result, kinetics.Maps):
        if shape is not None:
            raise ValueError("shape does not apply to kinetic maps.")
        return parameter_maps(result, std, ax)
    x, error, choice = _contents(result)
    std = error() if std is None and error else std
    if shape is not None:
        if math.prod(shape) != np.size(x):
            raise ValueError(f"shape is {shape}, but the solution has {np.size(x)} entries.")
        x, std = np.reshape(x, shape), None if std is None else np.reshape(std, shape)
    is_image = getattr(x, "ndim", 1) in (2, 3) and min(x.shape[:2]) > 1
    draw: Callable = partial(image, x, std)
    if not is_image:
        bounds, at = ((None, None), None) if box is None else ((box.lower, box.upper), grid)
        draw = partial(bounded_solution, bounds, x, std, grid=at)
    if is_one_axes(ax):
        figure, axes = draw(ax=ax), [ax]
    else:
        count = 2 if is_image and std is not None else 1
        total = count + (choice is not None)
        has_room = np.ndim(ax) == 0 or np.size(ax) != total
        with_data = has_room and (is_curve_fit or isinstance(result, regularization.Fit))
        figure, axes = panels(
            ax, total + 2 * with_data, columns=3 if is_curve_fit and total == 1 else max(total, 2)
        )
        draw(ax=axes[:count])
        if choice:
            choice(result, ax=axes[count])
        if with_data and is_curve_fit:
            fit_and_residuals(result, axes[-2:], grid)
        elif with_data:
            data = result.fitted + result.residual
            fit_panel(axes[-2], _side_by_side(data), _side_by_side(result.fitted))
            residual = _side_by_side(result.weighted_residual)
            residual_panel(axes[-1], residual, correlated=result.correlated_noise)
            if np.iscomplexobj(data):
                axes[-2].set_xlabel("index: the real parts, then the imaginary ones")
    if isinstance(result, estimation.MonteCarloCheck):
        axes[0].set(title="True over predicted deviation", ylabel="")
    return figure


def _side_by_side(values: Any) -> Any:
    """Real values as they are, and of complex ones the real parts and then the imaginary ones."""
    values = np.atleast_1d(values)
    return np.concatenate([values.real, values.imag], -1) if np.iscomplexobj(values) else values


def _contents(result: Any) -> tuple[Any, Callable | None, Callable | None]:
    """What to draw, how to get its error, and what draws the choice that led to it."""
    match result:
        case iterative.Solution():
            contents: Any = result.x, None, _choice.history
        case regularization.Fit():
            error = result.std if result._state.solved.has_quick_band else None
            contents = result.x, error, _choice.criterion if result.rule else _choice.lcurve
        case estimation.Uncertainty():
            contents = result.x, result.std, None
        case estimation.MonteCarloCheck():
            contents = result.ratio, lambda: result.ratio_error, None
        case estimation.Solution():
            contents = result.x, None, None
        case _:
            raise TypeError(
                f"result must be a result of invjax, not {type(result).__name__}. For an array, "
                "use plot.solution or plot.image."
            )
    check_single(result)
    return contents
