"""Fitted tissue curves, each over its residuals, and the blood behind them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from invjax._core.status import Status
from invjax.plot._panels import Axes, Figure, is_one_axes, literal, panels

_MOST_CURVES = 12
_OUTCOMES = ("VT", "BPND", "Ki", "SUVR")
_EARLY = 5.0  # minutes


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

    A hollow point has weight 0. Residuals are data minus fit, unweighted. In a long scan the first
    five minutes, which are shaded, are stretched to a third of the time axis: that is where a wrong
    delay or blood volume shows.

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
    minutes = np.asarray(fit.frames.mid) / 60
    below = [_add_residual_axes(panel, unit) for panel in axes]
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
    for top, bottom in zip(axes, below, strict=True):
        _stretch_start([top, bottom], minutes[0], float(fit.frames.end[-1]) / 60)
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


def blood(
    fit: Any, *, parent_fractions: Any = None, unit: str | None = None, ax: Any = None
) -> Figure:
    """Draw the blood of a fit: its curves, its parent fraction, and its alignment with the tissue.

    In the last panel the blood is moved by the fit's delay, and both it and the mean tissue curve
    are scaled to their early peaks. They should leave zero together.

    Args:
        fit: A result of `kinetics.fit` whose input was a `Blood`.
        parent_fractions: The measured ones as (seconds, values), such as `scan.parent_fractions`.
        unit: Of the activity, for the axis.
        ax: Where to draw: a figure, or three `Axes`.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: If the fit had no sampled blood.
    """
    if not hasattr(samples := fit.input, "plasma"):
        raise ValueError(f"The fit's input is a {type(samples).__name__}, and not a Blood.")
    figure, (curves, fraction, timing) = panels(ax, 3)
    minutes, end = np.asarray(samples.time) / 60, float(fit.frames.end[-1]) / 60
    style: dict[str, Any] = {"marker": "o" if len(minutes) < 100 else "", "ms": 3}
    curves.plot(minutes, samples.plasma, color="C0", label="parent plasma", **style)
    curves.plot(minutes, samples.whole_blood, color="C3", label="whole blood", **style)
    curves.set(title="Blood", xlabel="time (min)")
    curves.yaxis.label.set(**literal(f"activity ({unit})" if unit else "activity"))
    _stretch_start([curves], 0, max(end, minutes[-1]))

    fraction.set(
        title="Parent fraction",
        xlabel="time (min)",
        ylim=(0, 1.05),
        xlim=(0, 1.02 * max(end, minutes[-1])),
    )
    if samples.parent_fraction is None:
        fraction.text(0.5, 0.5, "none was applied here", ha="center", transform=fraction.transAxes)
    else:
        fraction.plot(minutes, samples.parent_fraction, color="C1", label="applied")
    if parent_fractions is not None:
        time, values = map(np.asarray, parent_fractions)
        fraction.plot(time / 60, values, "o", ms=3.5, color="C0", label="measured")
    _draw_alignment(timing, fit)
    for panel in (curves, fraction, timing):
        if panel.lines:
            panel.legend(frameon=False, fontsize="small")
    return figure


def _draw_alignment(axes: Axes, fit: Any) -> None:
    delays = np.ravel(fit.params.get("delay", 0.0))
    delay = np.nanmedian(delays) if np.isfinite(delays).any() else 0.0
    time, plasma = np.asarray(fit.input.time), np.asarray(fit.input.plasma)
    if time[0] > 0:  # the models assume a straight rise to the first sample
        time, plasma = np.append(0, time), np.append(0, plasma)
    # The frames of weight 0 are drawn too, since they often hold the rise.
    rows = np.asarray(fit._curves).reshape(-1, len(fit.frames))
    tissue = np.ma.masked_invalid(rows[:: len(rows) // 4001 + 1]).mean(axis=0).filled(np.nan)
    start, end = np.asarray(fit.frames.start), np.asarray(fit.frames.end)
    until = max(120 + time[np.argmax(plasma)] + max(delay, 0), end[0])
    scaled = tissue / (np.nanmax(np.abs(tissue[start <= until]), initial=0) or 1)
    axes.hlines(scaled, start, end, color="C2")
    axes.plot((start + end) / 2, scaled, "o", ms=3.5, color="C2", label="mean tissue")
    axes.plot(time + delay, plasma / plasma.max(), color="C0", label="plasma")
    if delay:
        axes.plot(time, plasma / plasma.max(), ":", color="0.5", label="as sampled")
    title = f"Alignment, with a delay of {delay:.1f} s"
    axes.set(
        title=title,
        xlabel="time (s)",
        ylabel="share of the peak",
        xlim=(0, until),
        ylim=(-0.05, 1.1),
    )


def _stretch_start(stack: list[Axes], first: float, last: float) -> None:
    """Give the first minutes a third of the time axis that these panels share."""
    if last < 4 * _EARLY or first > _EARLY / 2:
        return
    factor = (last - _EARLY) / (2 * _EARLY)

    def forward(t: Any) -> Any:
        return np.where(t < _EARLY, factor * (t - _EARLY), t - _EARLY)

    def inverse(x: Any) -> Any:
        return _EARLY + np.where(x < 0, x / factor, x)

    step = next((s for s in (5, 10, 20, 30, 60, 120) if last / s <= 5), 60 * np.ceil(last / 300))
    stack[0].set_xscale("function", functions=(forward, inverse))
    stack[0].set_xticks([0, 1, 2, 3, 4, _EARLY, *np.arange(max(step, 10), last + 1, step)])
    stack[0].set_xlim(-0.2, 1.02 * last)
    for panel in stack:
        panel.axvspan(-0.2, _EARLY, color="0.94", zorder=0)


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
