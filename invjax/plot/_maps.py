"""Kinetic maps, and how they fit the counts that they came from."""

from typing import Any

import numpy as np

from invjax.plot._kinetics import outcome
from invjax.plot._panels import Axes, Figure, check_single, is_one_axes, panels
from invjax.plot._solution import image


def parameter_maps(maps: Any, std: Any, ax: Any) -> Figure:
    """The outcome's map and its deviation, of a stack's middle slice; and the frames' totals."""
    check_single(maps)
    name = outcome(maps)
    if (shape := maps.params[name].shape) and len(shape) not in (2, 3):
        raise ValueError(f"The maps have shape {shape}. Reshape one, and draw it by plot.image.")
    title = f"{name} ({maps.units[name]})" if maps.units[name] else name

    def plane(values: Any) -> np.ndarray:
        return np.asarray(values)[len(values) // 2] if np.ndim(values) == 3 else np.asarray(values)

    if is_one_axes(ax):
        return image(plane(maps.params[name]), name=title, ax=ax)
    figure, axes = panels(ax, 4, columns=2)
    std = maps.std()[name] if std is None else std
    image(plane(maps.params[name]), plane(std), name=title, ax=axes[:2])
    _draw_totals(maps, *axes[2:])
    return figure


def _draw_totals(maps: Any, left: Axes, right: Axes) -> None:
    """A wrong model of the kinetics, of the decay or of the background shows in these sums."""
    counts, fitted = (np.reshape(a, (len(a), -1)).astype(float) for a in (maps.counts, maps.fitted))
    seen = np.isfinite(fitted)
    used, minutes = seen.any(axis=1), np.asarray(maps.frames.mid) / 60
    totals = np.nansum(np.where(seen | ~used[:, None], counts, 0), axis=1)
    means, seconds = np.nansum(fitted, axis=1), np.asarray(maps.frames.duration)
    left.plot(minutes[used], (means / seconds)[used], color="C1", label="fit")
    for shown, face, label in ((used, "C0", "counts"), (~used, "none", "not used")):
        if shown.any():
            rates = (totals / seconds)[shown]
            left.plot(minutes[shown], rates, "o", ms=4, color="C0", mfc=face, label=label)
    left.set(title="Each frame's total", xlabel="time (min)", ylabel="counts a second")
    left.legend(frameon=False, fontsize="small")
    right.axhspan(-1.96, 1.96, color="0.92")
    right.plot(minutes[used], (totals - means)[used] / np.sqrt(means[used].clip(1)), "o", ms=4)
    right.set(title="Residual of that total", xlabel="time (min)", ylabel="standard deviations")
    right.set_xlim(left.get_xlim())
