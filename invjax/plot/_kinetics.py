"""Fitted tissue curves, each over its residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from invjax._core.status import Status
from invjax.plot._panels import Axes, Figure, is_one_axes, literal, panels

_MOST_CURVES = 12
_OUTCOMES = ("VT", "BPND", "Ki")


def outcome(fit: Any) -> str:
    """The parameter that a study would report."""
    return next((name for name in _OUTCOMES if name in fit.params), fit.free[0])


def kinetics(
    fit: Any,
    *,
    names: Sequence[str] | None = None,
    select: Sequence[int | str] | None = None,
    unit: str | None = None,
    ax: Any = None,
) -> Figure:
    """Draw the curves of `kinetics.fit` with their fits, and the residuals beneath.

    A hollow point has weight 0. Residuals are data minus fit, unweighted.

    Args:
        fit: The result.
        names: Of all its curves.
        select: The curves to draw, by name or flat index. By default all, or, of more than 12,
            12 that run evenly from the best fit to the worst.
        unit: Of the activity, for the axis.
        ax: Where to draw. On a single `Axes` the curves are overlaid.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: If `names` does not match the curves, or `select` names none of them.
    """
    count = len(fit.frames)
    data, fitted = (np.asarray(curves).reshape(-1, count) for curves in (fit.curves, fit.fitted))
    weights = np.broadcast_to(np.asarray(fit.weights).reshape(-1, count), data.shape)
    if names is not None and len(names) != len(data):
        raise ValueError(f"names has {len(names)} entries, but the fit has {len(data)} curves.")
    rows = _spread(fit, data, weights) if select is None else _selected(select, names, len(data))
    overlaid = is_one_axes(ax) and len(rows) > 1
    columns = 3 if len(rows) in (3, 5, 6, 9) else 2 if len(rows) == 4 else 4
    figure, axes = panels(ax, 1 if overlaid else len(rows), columns=columns, room_below=True)
    below = [_add_residual_axes(panel, unit) for panel in axes]
    minutes = np.asarray(fit.frames.mid) / 60
    labels = [names[row] if names is not None else f"curve {row}" for row in rows]
    lines = []
    for index, row in enumerate(rows):
        top, bottom = axes[index % len(axes)], below[index % len(axes)]
        colour = f"C{index if overlaid else 0}"
        lines += top.plot(minutes, fitted[row], color=colour if overlaid else "C1")
        for panel, values in ((top, data[row]), (bottom, data[row] - fitted[row])):
            for used, face in ((weights[row] > 0, colour), (weights[row] == 0, "none")):
                panel.plot(minutes[used], values[used], "o", ms=3.5, color=colour, mfc=face)
        if not overlaid:
            top.title.set(**literal(labels[index]), fontsize="medium")
            top.legend([], [], title=_caption(fit, row), frameon=False, alignment="right")
    for bottom in below:
        reach = np.abs(bottom.get_ylim()).max()
        bottom.set_ylim(-reach, reach)
    if overlaid:
        legend = axes[0].legend(lines, [" "] * len(lines), frameon=False, fontsize="small")
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(**literal(label))
    if select is None and len(rows) < len(data) and (ax is None or ax is figure):
        figure.suptitle(
            f"{len(rows)} of {len(data):,} curves, from the best fit to the worst", y=0.99
        )
    return figure


def _spread(fit: Any, data: np.ndarray, weights: np.ndarray) -> list[int]:
    """Curves at even ranks of relative misfit, so that the picture does not flatter."""
    if len(data) <= _MOST_CURVES:
        return list(range(len(data)))
    # In pieces, for a copy of an image's curves takes gigabytes.
    pieces = (slice(start, start + 10_000) for start in range(0, len(data), 10_000))
    energy = np.concatenate([np.nansum(weights[p] * data[p] ** 2, axis=1) for p in pieces])
    with np.errstate(all="ignore"):
        misfit = np.ravel(fit.rss) / energy
    ranked = np.argsort(misfit)[: np.isfinite(misfit).sum() or None]
    ranks = np.linspace(0, len(ranked) - 1, min(len(ranked), _MOST_CURVES)).round().astype(int)
    return ranked[ranks].tolist()


def _selected(select: Sequence[int | str], names: Sequence[str] | None, count: int) -> list[int]:
    known = {name: row for row, name in enumerate(() if names is None else names)}
    items = [select] if isinstance(select, str | int) else list(select)
    rows = [known.get(item, -1) if isinstance(item, str) else int(item) for item in items]
    if not rows or not all(0 <= row < count for row in rows):
        raise ValueError(f"select must list some of names, or indices below {count}: {select!r}.")
    return rows


def _add_residual_axes(axes: Axes, unit: str | None) -> Axes:
    below = axes.inset_axes((0, -0.36, 1, 0.32), sharex=axes)
    below.axhline(0, color="0.6", lw=0.8)
    below.set(xlabel="time (min)", ylabel="residual")
    below.locator_params(axis="y", nbins=4)
    axes.tick_params(labelbottom=False)
    axes.yaxis.label.set(**literal(f"activity ({unit})" if unit else "activity"))
    return below


def _caption(fit: Any, row: int) -> str:
    name = outcome(fit)
    value, error = (np.ravel(values[name])[row] for values in (fit.params, fit.std()))
    status = Status(int(np.ravel(fit.status)[row]))
    estimate = f"{name} = {value:.3g}" + (f" \N{PLUS-MINUS SIGN} {error:.2g}" if error > 0 else "")
    lines = [estimate] if np.isfinite(value) else []
    return "\n".join(lines + [status.name] * (status != Status.SUCCESS))
