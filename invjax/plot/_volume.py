"""Three slices through a volume."""

import operator
from typing import Any

import numpy as np

from invjax.plot._panels import Figure, is_one_axes, literal, panels

_AXES = ("slice", "row", "column")


def volume(
    x: Any, *, through: tuple[int, int, int] | None = None, name: str = "Solution", ax: Any = None
) -> Figure:
    """Draw a volume cut along each of its three axes, on one scale of colours.

    Colours span the 0.5th to 99.5th percentile of the three cuts. Ticks at the edges of each panel
    mark where the other two cross it.

    Args:
        x: The volume, of shape (slices, rows, columns), with slice 0 on top.
        through: The (slice, row, column) of the voxel where the cuts meet. The default is the
            middle.
        name: The label of the colour bar.
        ax: Where to draw. A single `Axes` gets the first cut alone.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: If x does not have three axes, or `through` is not one of its voxels.
    """
    x = np.asarray(x)
    if x.ndim != 3 or x.size == 0:
        raise ValueError(f"x must have the axes (slices, rows, columns), but has shape {x.shape}.")
    voxel = [n // 2 for n in x.shape] if through is None else list(map(operator.index, through))
    if len(voxel) != 3 or not all(0 <= at < n for at, n in zip(voxel, x.shape, strict=True)):
        raise ValueError(f"through must be the index of a voxel in {x.shape}, not {through}.")
    cuts = [x.take(at, axis) for axis, at in enumerate(voxel)]
    values = np.concatenate([cut[np.isfinite(cut)] for cut in cuts]).astype(float)
    low, high = np.percentile(values, [0.5, 99.5]) if values.size else (0, 1)
    if low == high:
        low, high = values.min(), values.max()

    figure, axes = panels(ax, 1 if is_one_axes(ax) else 3)
    for axis, panel in enumerate(axes):
        down, right = (other for other in range(3) if other != axis)
        shown = panel.imshow(cuts[axis], vmin=low, vmax=high, interpolation="nearest")
        title = f"{_AXES[axis].capitalize()} {voxel[axis]}"
        panel.set(title=title, xlabel=_AXES[right], ylabel=_AXES[down], facecolor="0.85")
        for ends in ((0, 0.04), (0.96, 1)):
            panel.axhline(voxel[down], *ends, color="white", linewidth=1)
            panel.axvline(voxel[right], *ends, color="white", linewidth=1)
    bar = axes[0].figure.colorbar(shown, ax=axes, shrink=0.85)
    bar.ax.yaxis.label.set(**literal(name))
    return figure
