"""How a step or a strength was chosen."""

from typing import Any

import numpy as np

from invjax.plot._panels import CHOSEN, Axes, Figure, check_single, legend_above, panels


def _mark(axes: Axes, x: float, y: float, label: str) -> None:
    axes.plot([x], [y], "o", color=CHOSEN, zorder=3, label=label)


def history(sol: Any, *, ax: Any = None) -> Figure:
    """Draw the stopping curve of `iterate`: the rule's criterion by step, and the chosen step.

    With no rule it is the residual norm.

    Args:
        sol: What `iterate` returned.
        ax: Where to draw: an `Axes` or an empty figure. By default, a new figure.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: for a batch of results.
    """
    check_single(sol)
    values, name = np.asarray(sol.history.residual_norm), "residual norm"
    if sol.rule is not None and np.isfinite(sol.history.criterion).any():
        values, name = np.asarray(sol.history.criterion), f"{type(sol.rule).__name__} criterion"
    figure, (axes,) = panels(ax, 1)
    steps = np.flatnonzero(np.isfinite(values))
    axes.plot(steps, values[steps], marker="." if steps.size < 60 else None)
    step = int(sol.step)
    axes.axvline(step, color=CHOSEN, lw=0.8, ls=":")
    _mark(axes, step, values[step], f"chosen: step {step}")
    if steps.size and (values[steps] > 0).all():
        axes.set_yscale("log")
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="step", ylabel=name, title="Stopping curve")
    axes.legend()
    return figure


def _curve(fit: Any) -> tuple[Any, np.ndarray, float]:
    """The fit's curve in order of strength, and the chosen strength. Several go by the first."""
    check_single(fit)
    curve = fit.curve()
    strengths = np.asarray(curve.strength).reshape(len(curve.strength), -1)[:, 0]
    return curve, strengths, float(np.ravel(fit.strength)[0])


def _at(chosen: float, strengths: np.ndarray, values: Any) -> float:
    known = np.flatnonzero(np.isfinite(values))
    known = known[np.argsort(strengths[known])]
    if not known.size or not chosen > 0:
        return np.nan
    return float(np.interp(np.log(chosen), np.log(strengths[known]), np.asarray(values)[known]))


def criterion(fit: Any, *, ax: Any = None) -> Figure:
    """Draw the criterion that `regularize` minimised, by strength, with the chosen point.

    With several penalties, the strengths are scaled together and the first is shown.

    Args:
        fit: What `regularize` returned.
        ax: Where to draw: an `Axes` or an empty figure. By default, a new figure.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: if the strength was given, or for a batch of fits.
    """
    if fit.rule is None:
        raise ValueError("fit has no criterion, because its strength was given. Use plot.lcurve.")
    curve, strengths, chosen = _curve(fit)
    figure, (axes,) = panels(ax, 1)
    axes.semilogx(strengths, curve.criterion, marker="." if len(strengths) < 20 else None)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    _mark(axes, chosen, _at(chosen, strengths, curve.criterion), f"chosen: {chosen:.3g}")
    axes.set(
        xlabel="strength" if np.size(fit.strength) == 1 else "first strength (all scale together)",
        ylabel="criterion (logarithm)",
        title=type(fit.rule).__name__,
    )
    axes.legend()
    return figure


def lcurve(fit: Any, *, ax: Any = None) -> Figure:
    """Draw the penalty's norm against the residual's, as the strength of `regularize` varies.

    Args:
        fit: What `regularize` returned.
        ax: Where to draw: an `Axes` or an empty figure. By default, a new figure.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: for a batch of fits.
    """
    curve, strengths, chosen = _curve(fit)
    norms = np.asarray(curve.residual_norm), np.asarray(curve.penalty_norm)
    figure, (axes,) = panels(ax, 1)
    axes.plot(*norms)
    residual, penalty = (_at(chosen, strengths, norm) for norm in norms)
    _mark(axes, residual, penalty, f"strength {chosen:.3g}")
    if all((norm > 0).any() for norm in norms):
        axes.set(xscale="log", yscale="log")
    axes.set(xlabel="residual norm", ylabel="penalty norm", title="L-curve")
    axes.legend()
    return figure


def picard(fit: Any, *, ax: Any = None) -> Figure:
    """Draw the Picard plot of a fit by the spectral engine (Hansen, 1990).

    Where the data's coefficients stop falling with the singular values, they are noise. The
    dotted line is where the filter has fallen to a half.

    Args:
        fit: What `regularize` returned.
        ax: Where to draw: an `Axes` or an empty figure. By default, a new figure.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: for another engine, several penalties, or a batch of fits.
    """
    check_single(fit)
    singular, coefficients, filters = map(np.asarray, fit.picard())
    figure, (axes,) = panels(ax, 1)
    shown = np.unique(np.linspace(0, singular.size - 1, min(singular.size, 4000)).astype(int))
    ratio = coefficients / np.where(singular > 0, singular, np.nan)
    axes.plot(shown + 1, singular[shown], label=r"$\sigma_i$")
    axes.plot(shown + 1, coefficients[shown], ".", ms=4, label=r"$|u_i^T y|$")
    axes.plot(shown + 1, ratio[shown], "+", ms=4, label=r"$|u_i^T y| / \sigma_i$")
    axes.axvline(np.sum(filters >= 0.5) + 0.5, color=CHOSEN, ls=":", label="filter = 1/2")
    axes.set(xlabel="index i", yscale="log", title="Picard plot")
    legend_above(axes)
    return figure
