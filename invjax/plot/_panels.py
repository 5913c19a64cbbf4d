"""Where to draw, and what all pictures share."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:  # Matplotlib is imported when something is first drawn
    Axes = Figure = Any

__all__ = ["CHOSEN", "Axes", "Figure", "check_single", "is_one_axes", "literal", "panels"]

CHOSEN = "tab:red"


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
