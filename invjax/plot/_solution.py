"""An estimate with its error: a curve with a band, or an image beside its error map."""

from typing import Any

import jax
import numpy as np

from invjax._core.layout import entry_names
from invjax.plot._panels import (
    Axes,
    Figure,
    envelope,
    is_one_axes,
    legend_above,
    literal,
    outline,
    panels,
)

_Z95 = 1.96


def flat(tree: Any) -> np.ndarray:
    """The entries of an array or a pytree, as one vector."""
    vector = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    return vector.astype(complex if np.iscomplexobj(vector) else float)


def solution(
    x: Any, std: Any = None, *, grid: Any = None, truth: Any = None, ax: Any = None
) -> Figure:
    """Draw a vector, with a band of 1.96 standard deviations.

    Args:
        x: The estimate. A pytree is flattened. Of a complex one both parts are drawn, each with
            the band of the whole, which errs on the wide side.
        std: Its standard deviation, shaped like `x`.
        grid: Where each entry lies, in place of its index.
        truth: A known answer to draw beside it.
        ax: Where to draw.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: if `std`, `grid` or `truth` differs in size from `x`.
    """
    return bounded_solution((None, None), x, std, grid=grid, truth=truth, ax=ax)


def bounded_solution(
    bounds: tuple, x: Any, std: Any = None, *, grid: Any = None, truth: Any = None, ax: Any = None
) -> Figure:
    """`solution`, with the band cut off at the lower and the upper bound, where there are any."""
    values = flat(x)
    lower, upper = (
        far if b is None else flat(b) for b, far in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    given = {"std": std, "grid": grid, "truth": truth}
    others = {name: flat(value) for name, value in given.items() if value is not None}
    for name, other in others.items():
        if other.size != values.size:
            raise ValueError(f"{name} has {other.size} entries, and x has {values.size}.")
    at = others.get("grid", np.arange(values.size))
    figure, (axes,) = panels(ax, 1)
    few = values.size < 16
    parts = {"real part": np.real, "imaginary part": np.imag}
    for k, (name, part) in enumerate(
        parts.items() if np.iscomplexobj(values) else [("estimate", np.real)]
    ):
        middle, half = part(values), _Z95 * others.get("std", 0)
        low, high = np.maximum(middle - half, lower), np.minimum(middle + half, upper)
        if few:
            label = name if std is None else f"{name}, with 95 % interval"
            bars = None if std is None else np.abs([middle - low, high - middle])
            axes.errorbar(at, middle, bars, fmt="os"[k], capsize=3, label=label)
        else:
            (line,) = axes.plot(*outline(at, middle), label=name)
            if std is not None:
                where, low, high = envelope(at, low, high)
                label = "95 % band" * (not k)
                axes.fill_between(where, low, high, fc=line.get_color(), alpha=0.25, label=label)
        if truth is not None:
            known = outline(at, part(others["truth"]))
            axes.plot(*known, "kx" if few else "k--", lw=1, label="truth" * (not k))
    if few:
        axes.locator_params(axis="x", integer=grid is None)
        if grid is None and isinstance(x, dict):
            axes.set_xticks(at, entry_names(jax.tree.map(np.real, x)), parse_math=False)
    axes.set(
        xlabel="index" if grid is None and not (few and isinstance(x, dict)) else "",
        ylabel="x",
        title="Solution",
    )
    legend_above(axes)
    return figure


def image(
    x: Any, std: Any = None, *, name: str = "Solution", aspect: float = 1.0, ax: Any = None
) -> Figure:
    """Draw an image, with row 0 on top, beside the map of its standard deviation.

    Colours span the 1st to 99th percentile, so that a few wild pixels do not hide the rest.

    Args:
        x: An image, or a volume, of which the middle slice of the last axis is drawn. Of a complex
            one it is the magnitude.
        std: Its standard deviation, shaped like `x`.
        name: The title.
        aspect: A pixel's height over its width.
        ax: Where to draw. A single `Axes` gets the image alone.

    Returns:
        The Matplotlib figure.

    Raises:
        ValueError: if `x` has not 2 or 3 axes, or `std` has another shape.
    """
    x = np.asarray(x)
    if x.ndim not in (2, 3):
        raise ValueError(f"x must have 2 or 3 axes, but has shape {x.shape}.")
    if std is not None and np.shape(std) != x.shape:
        raise ValueError(f"std has shape {np.shape(std)}, and x has shape {x.shape}.")
    if np.iscomplexobj(x):
        x, name = np.abs(x), f"{name}, magnitude"
    maps = [(x, name, "viridis")]
    if std is not None and not is_one_axes(ax):
        maps.append((np.asarray(std), "Standard deviation", "magma"))
    figure, axes = panels(ax, len(maps))
    for panel, (values, title, colours) in zip(axes, maps, strict=True):
        plane = values if values.ndim == 2 else values[:, :, values.shape[2] // 2]
        _show(panel, plane, colours, aspect)
        panel.title.set(**literal(title))
    return figure


def _show(axes: Axes, values: np.ndarray, colours: str, aspect: float) -> None:
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [1, 99]) if finite.size else (0, 1)
    limits: dict[str, Any] = {"vmin": low, "vmax": high} if low < high else {}
    shown = axes.imshow(values, cmap=colours, aspect=aspect, interpolation="nearest", **limits)
    axes.set(facecolor="0.85", xticks=[], yticks=[])
    axes.figure.colorbar(shown, ax=axes, shrink=0.85)
