"""Where to draw, and what all pictures share."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:  # Matplotlib is imported when something is first drawn
    Axes = Figure = Any

__all__ = ["Axes", "Figure"]  # Other modules take these two names from here.

CHOSEN = "tab:red"
_MOST_POINTS = 4000


def is_one_axes(ax: Any) -> bool:
    """Whether the caller gave a single `Axes`, which then gets the main panel alone."""
    return hasattr(ax, "plot")


def panels(
    ax: Any, count: int, *, columns: int = 4, room_below: bool = False
) -> tuple[Figure, list[Axes]]:
    """The figure and `count` axes: the caller's, or new ones, with `room_below` for residuals."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure()
    if hasattr(ax, "add_subplot"):
        axes = _fill(ax, count, min(columns, count), room_below)
    else:
        axes = list(np.ravel(ax))
    if len(axes) != count or not all(map(is_one_axes, axes)):
        raise ValueError(f"ax must be a figure or {count} Axes, one for each panel, not {ax!r}.")
    return axes[0].figure.figure, axes


def _fill(figure: Figure, count: int, columns: int, room_below: bool) -> list[Axes]:
    rows = math.ceil(count / columns)
    width, height = (4.2 * columns, 3.7 * rows + 0.3) if room_below else (4.6 * columns, 3.6 * rows)
    if figure is figure.figure:  # a subfigure has neither size nor layout of its own
        figure.set_size_inches(width, height)
        figure.set_layout_engine("none" if room_below else "constrained")
    if not room_below:
        return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    # Placed in inches: a layout engine takes seconds over two dozen axes, and misjudges insets.
    corners = (divmod(index, columns) for index in range(count))
    boxes = ((0.9 + 4.2 * column, 1.35 + 3.7 * (rows - 1 - row)) for row, column in corners)
    return [figure.add_axes((x / width, y / height, 3.15 / width, 2 / height)) for x, y in boxes]


def legend_above(axes: Axes) -> None:
    """A legend at the top of a crowded panel, whose vertical range grows to keep the data clear."""
    count = len(axes.get_legend_handles_labels()[1])
    columns = count if count < 4 else 2
    legend = axes.legend(loc="upper center", ncols=columns, fontsize="small", columnspacing=1)
    points = legend.prop.get_size_in_points() * (1.6 * math.ceil(count / columns) + 1)
    share = min(points / 72 * axes.figure.dpi / axes.bbox.height, 0.5)
    scale = axes.yaxis.get_transform()
    low, high = scale.transform(np.array(axes.get_ylim()))
    axes.set_ylim(*scale.inverted().transform(np.array([low, low + (high - low) / (1 - share)])))


def literal(text: str) -> dict[str, Any]:
    """Properties under which Matplotlib shows a name as it is, dollar signs and all."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    shown = text if len(text) <= 40 else f"{text[:37]}..."
    return {"text": shown, "parse_math": False, "usetex": False}


def check_single(result: Any) -> None:
    """Refuse a batch of results."""
    if shape := np.shape(result.success):
        raise ValueError(
            f"The result is a batch of shape {shape}. Draw one of its items, as in "
            "jax.tree.map(lambda leaf: leaf[0], result)."
        )


def envelope(at: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """The extremes of runs of points, where there are more than a picture can show."""
    starts = np.arange(0, at.size, -(-at.size // _MOST_POINTS))
    return at[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def outline(at: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points of a curve, or for a very long one a zigzag between its extremes."""
    if at.size <= _MOST_POINTS:
        return at, values
    at, low, high = envelope(at, values, values)
    return np.repeat(at, 2), np.stack([low, high], axis=1).ravel()


def fit_panel(axes: Axes, data: Any, fitted: Any) -> None:
    """Draw the data as points and the fitted values as a line, by index. NaN marks a gap.

    Of data with several axes only the middle row is drawn, since all rows would hide each other.
    """
    data, fitted = (np.atleast_1d(np.squeeze(np.asarray(a, float))) for a in (data, fitted))
    title = "Fit to the data"
    if data.ndim > 1:
        row = tuple(size // 2 for size in data.shape[:-1])
        data, fitted, title = data[row], fitted[row], f"{title}, row {', '.join(map(str, row))}"
    at = np.arange(data.size)
    axes.plot(*outline(at, data), ".", color="0.45", ms=4 if at.size < 500 else 1.5, label="data")
    axes.plot(*outline(at, fitted), label="fit")
    axes.set(xlabel="index", ylabel="y", title=title)
    legend_above(axes)


def residual_panel(axes: Axes, residual: Any, *, correlated: Any = False) -> None:
    """Draw residuals by index, or as a map if they have several axes. NaN marks a gap.

    Give them weighted, so that they should look like white noise. If they were found to be
    `correlated`, the title says so.
    """
    residual = np.atleast_1d(np.squeeze(np.asarray(residual, float)))
    if residual.ndim > 1:
        plane = residual[tuple(size // 2 for size in residual.shape[:-2])]
        sizes = np.abs(plane[np.isfinite(plane)])
        reach = (np.percentile(sizes, 99) if sizes.size else 0) or 1
        shown = axes.imshow(plane, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
        axes.set(facecolor="0.6", xticks=[], yticks=[])
        axes.figure.colorbar(shown, ax=axes, shrink=0.85)
    else:
        style = ".-" if residual.size < 500 else "-"
        axes.plot(*outline(np.arange(residual.size), residual), style, ms=4, lw=0.5)
        axes.axhline(0, color="k", lw=0.8)
        axes.set(xlabel="index", ylabel="data - fit, weighted")
    if correlated:
        axes.set_title("Residuals: serially correlated", color=CHOSEN)
    else:
        axes.set_title("Residuals")
