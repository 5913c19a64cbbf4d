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

    For two strengths it is a map, which takes 25 more solves. For more, it is the path of their
    search; or if the fit is linear in the data, the criterion as they are scaled together.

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
    check_single(fit)
    figure, (axes,) = panels(ax, 1)
    axes.set_title(type(fit.rule).__name__)
    if np.size(fit.strength) == 2:
        _criterion_map(fit, axes)
    elif fit._state.solved.has_path:
        _search_path(fit, axes)
    else:
        _criterion_curve(fit, axes)
    return figure


def _criterion_map(fit: Any, axes: Axes) -> None:
    chosen = np.asarray(fit.strength)
    first, second = chosen[:, None] * 3.0 ** np.arange(-2, 3)[None]
    grid = np.stack(np.meshgrid(first, second), axis=-1)
    values = np.asarray(fit.curve(grid.reshape(-1, 2)).criterion).reshape(grid.shape[:2])
    if np.isfinite(values).any():
        # The root spreads the levels near the minimum.
        excess = np.sqrt(values - np.nanmin(values))
        shades = axes.contourf(first, second, excess, 12, cmap="Blues_r")
        axes.figure.colorbar(shades, ax=axes, label="root of the criterion's excess")
    _mark(axes, chosen[0], chosen[1], f"chosen: {chosen[0]:.3g}, {chosen[1]:.3g}")
    axes.set(xscale="log", yscale="log", xlabel="first strength", ylabel="second strength")
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    legend_above(axes)


def _search_path(fit: Any, axes: Axes) -> None:
    curve = fit.curve()
    strengths = np.asarray(curve.strength).reshape(len(curve.strength), -1)
    trials = np.arange(1, len(strengths) + 1)
    for i, path in enumerate(strengths.T):
        axes.semilogy(trials, path, lw=1, label=f"strength {i + 1}" if i < 4 else None)
    axes.plot(
        np.full(strengths.shape[1], len(trials) + 1), np.ravel(fit.strength), "o", color=CHOSEN
    )
    axes.set(xlabel="trial, and the choice", ylabel="strength")
    axes.locator_params(axis="x", integer=True)
    other = axes.twinx()
    other.plot(trials, curve.criterion, "k.:", lw=1)
    other.set_ylabel("criterion (logarithm, dotted)")
    other.grid(visible=False)
    legend_above(axes)


def _criterion_curve(fit: Any, axes: Axes) -> None:
    curve, strengths, chosen = _curve(fit)
    axes.semilogx(strengths, curve.criterion, marker="." if len(strengths) < 20 else None)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    _mark(axes, chosen, _at(chosen, strengths, curve.criterion), f"chosen: {chosen:.3g}")
    axes.set(
        xlabel="strength" if np.size(fit.strength) == 1 else "first strength (all scale together)",
        ylabel="criterion (logarithm)",
    )
    axes.legend()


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
