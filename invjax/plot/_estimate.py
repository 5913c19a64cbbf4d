"""A least-squares fit beside its data: the fitted curve with its band, and the residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from invjax.estimation import Uncertainty
from invjax.plot._panels import Axes, fit_panel, legend_above, residual_panel

_Z95 = 1.96


def fit_and_residuals(result: Uncertainty, axes: Sequence[Axes], grid: Any) -> None:
    """Fill two panels. `grid` says where each datum lies, in place of its index."""
    data, fitted, std, residual = (np.asarray(a, float) for a in result._beside_data())
    if grid is None and (np.squeeze(data).ndim > 1 or data.size > 2000):
        fit_panel(axes[0], data, fitted)
        residual_panel(axes[1], residual, correlated=result.correlated_noise)
        return
    at = np.arange(data.size) if grid is None else np.ravel(np.asarray(grid, float))
    series = [_as_columns(a, len(at)) for a in (data, fitted, std, residual)]
    order = np.argsort(at)
    for k, (values, curve, half, rest) in enumerate(
        zip(*(a[order].T for a in series), strict=True)
    ):
        colour, first = f"C{k}", k == 0
        shown = np.isfinite(curve)
        where, curve, half = at[order][shown], curve[shown], _Z95 * half[shown]
        axes[0].plot(at[order], values, ".", color=colour, ms=4, alpha=0.6, label="data" * first)
        axes[0].plot(where, curve, color=colour, label="fit" * first)
        if np.isfinite(half).any():
            label = "95 % band" * first
            axes[0].fill_between(
                where, curve - half, curve + half, fc=colour, alpha=0.25, label=label
            )
        axes[1].plot(at[order], rest, ".-", color=colour, ms=4, lw=0.5)
    # With no points of its own, this gives the panel its axis line, its label and its title.
    residual_panel(axes[1], [np.nan], correlated=result.correlated_noise)
    axes[0].set(ylabel="y", title="Fit to the data")
    legend_above(axes[0])
    for panel in axes:
        panel.set_xlabel("index" if grid is None else "")


def _as_columns(values: np.ndarray, length: int) -> np.ndarray:
    """One column for each series that lies along the grid."""
    if values.size == length:
        return values.reshape(length, 1)
    if values.ndim == 2 and length in values.shape:
        return values if len(values) == length else values.T
    raise ValueError(f"grid has {length} entries, and the data have shape {values.shape}.")
