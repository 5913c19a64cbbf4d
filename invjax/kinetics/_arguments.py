"""Checks of what `fit` and `simulate` are given."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from invjax._core import checks
from invjax.kinetics.inputs import Frames, Input, Reference
from invjax.kinetics.models import Analysis


def prepare_input(model: Analysis, frames: Frames, input: Input) -> Input:
    """Refuse an input that does not suit the model or the frames."""
    if not isinstance(frames, Frames):
        raise TypeError(f"frames must be a Frames, not {type(frames).__name__}.")
    if not isinstance(input, Input):
        raise TypeError(f"input must be a Blood or a Reference, not {type(input).__name__}.")
    if not model._accepts(reference=isinstance(input, Reference)):
        other = "Blood" if isinstance(input, Reference) else "Reference"
        raise TypeError(f"{type(model).__name__} needs a {other}, not a {type(input).__name__}.")
    return input._prepare(frames)


def check_names(given: Any, names: Collection[str], argument: str) -> None:
    """Refuse anything but a mapping from some of `names`."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict from parameter names, not {given!r}.")
    for name in given:
        if name not in names:
            choices = ", ".join(names) or "none"
            raise ValueError(f"{argument} names {name!r}, but the choices here are: {choices}.")


def as_parameter(model: Analysis, name: str, value: Any, argument: str, dtype: np.dtype) -> Array:
    """A parameter's values. An array may hold NaN, as a map does outside its mask."""
    label = f'{argument}["{name}"]'
    array = checks.as_real(value, label, dtype)
    if (known := checks.known_value(array)) is not None:
        low, high = model._limits(name)
        bad = (known < low) | (known > high) | (np.isnan(known) & (known.ndim == 0))
        checks.refuse_where(bad, known, label, f"from {low:g} to {high:g}")
    return array


def as_bounds(model: Analysis, name: str, pair: Any, dtype: np.dtype) -> tuple[Array, Array]:
    """A lower and an upper bound. None leaves that side as open as makes sense."""
    label = f'bounds["{name}"]'
    if not hasattr(pair, "__len__") or getattr(pair, "ndim", 1) != 1 or len(pair) != 2:
        raise ValueError(f"{label} must be a pair (lower, upper), not {pair!r}.")
    low, high = (
        as_parameter(model, name, limit if given is None else given, "bounds", dtype)
        for given, limit in zip(pair, model._limits(name), strict=True)
    )
    if low.ndim or high.ndim:
        raise ValueError(f"{label} must hold two numbers: all curves share their bounds.")
    known = checks.known_value(low), checks.known_value(high)
    if known[0] is not None and known[1] is not None:
        if known[0] >= known[1]:
            raise ValueError(
                f"{label} is ({known[0]:g}, {known[1]:g}), but the lower bound must be below the "
                "upper. To hold a parameter at one value, use fixed= (--fix)."
            )
        if name == "delay" and not np.isfinite(known[1] - known[0]):
            raise ValueError(f"{label} must be finite, because the delay is searched for.")
    return low, high


def as_data(value: Any, name: str) -> Any:
    """An array of real numbers. NumPy's stays on the host, where an image is not copied."""
    if type(value) in (np.ndarray, np.memmap):
        checks.check_real(value.dtype, name)
        return value
    return checks.as_real(value, name)


def as_weights(weights: Any, shape: checks.Shape, dtype: np.dtype) -> Any:
    """Weights for each frame, or for each frame of each curve."""
    if weights is None:
        return np.ones(shape[-1], dtype)
    weights = as_data(weights, "weights")
    if weights.shape not in (shape[-1:], shape):
        raise ValueError(
            f"weights has shape {weights.shape}, but must have one entry for each frame, "
            f"{shape[-1:]}, or the shape of curves, {shape}."
        )
    if (known := checks.known_value(weights)) is not None:
        bad = ~(np.isfinite(known) & (known >= 0)) if known.ndim == 1 else known < 0
        checks.refuse_where(bad, known, "weights", "finite and at least 0")
    return weights


def as_mask(mask: Any, shape: checks.Shape) -> Any:
    """Whether to fit each curve."""
    if mask is None:
        return np.ones(shape, bool)
    mask = mask if checks.is_traced(mask) else np.asarray(mask)
    checks.check_shape(mask, shape, "mask", "that of curves without the frames")
    if not checks.is_traced(mask):
        checks.refuse_where((mask != 0) & (mask != 1), mask, "mask", "true or false")
        if not mask.any():
            raise ValueError("mask selects no curve.")
    return mask.astype(bool)
