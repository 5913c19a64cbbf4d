"""Putting blood series that were sampled at different times on one clock."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from invjax._core import checks
from invjax.kinetics.inputs._frames import as_samples, as_seconds, check_increasing
from invjax.kinetics.inputs._signal import bridging

Series = tuple[Any, Any]
_Checked = tuple[np.ndarray, Array]


def merge_series(
    plasma: Series | None, whole_blood: Series | None, autosampler: Series | None, unit: str
) -> tuple[np.ndarray, Array, Array]:
    """Every sample time in seconds, with total plasma and whole blood there."""
    total = None if plasma is None else _checked(plasma, "plasma", unit)
    manual = None if whole_blood is None else _checked(whole_blood, "whole_blood", unit)
    whole = manual
    if autosampler is not None:
        whole = _checked(autosampler, "autosampler", unit)
        if total is not None:
            # With no manual whole blood, the autosampler's own readings give the ratio.
            ratio = _plasma_to_blood(total, manual or whole)
            total = _overlay((whole[0], whole[1] * _at(ratio, whole[0])), total)
        if manual is not None:
            whole = _overlay(whole, manual)
    total, whole = total or whole, whole or total
    if total is None or whole is None:
        raise ValueError("Give at least one of plasma, whole_blood and autosampler.")
    # The input ends where the plasma does, so that a short one is warned about.
    time = np.union1d(total[0], whole[0][whole[0] <= total[0][-1]])
    return time, _at(_from_zero(total), time), _at(_from_zero(whole), time)


def _checked(series: Series, name: str, unit: str) -> _Checked:
    if not isinstance(series, tuple | list) or len(series) != 2:
        raise TypeError(f"{name} must be a pair (time, values).")
    time = as_seconds(series[0], f"{name} time", unit)
    check_increasing(time, f"{name} time")
    return np.asarray(time), as_samples(series[1], name, time)


def _at(series: _Checked, time: np.ndarray) -> Array:
    dtype = series[1].dtype
    return jnp.interp(time.astype(dtype), series[0].astype(dtype), series[1])


def _from_zero(series: _Checked) -> _Checked:
    time, values = series
    return series if time[0] <= 0 else (np.pad(time, (1, 0)), jnp.pad(values, (1, 0)))


def _overlay(top: _Checked, below: _Checked) -> _Checked:
    """`top`, with the samples of `below` that lie outside its span or in one of its pauses."""
    gaps = np.diff(top[0], prepend=-np.inf, append=np.inf)
    pause = 30 * np.median(gaps[1:-1]) if len(gaps) > 2 else 0
    kept = (gaps[np.searchsorted(top[0], below[0])] > pause) & ~np.isin(below[0], top[0])
    time = np.concatenate([top[0], below[0][kept]])
    order = np.argsort(time)
    return time[order], jnp.concatenate([top[1], below[1][kept]])[order]


def _plasma_to_blood(plasma: _Checked, whole: _Checked) -> _Checked:
    """The ratio, from the plasma samples that have whole blood beside them, clear of the noise."""
    time, values = plasma
    blood = _at(whole, time)
    usable = (time >= whole[0][0]) & (time <= whole[0][-1])
    # The values may be traced, so they choose by a mask, and the result is the same under `jit`.
    clear = (values > 0.02 * values.max()) & (blood > 0.02 * blood.max()) & usable
    if not usable.any() or checks.is_false(clear.any()):
        raise ValueError(
            "No plasma sample has whole blood measured around its time, so the autosampler "
            "cannot be turned into plasma. Give whole_blood, or leave the autosampler out."
        )
    ratio = jnp.where(clear, values, 0) / jnp.where(clear, blood, 1)
    # Before the first clear sample its ratio is held.
    first = jnp.argmax(clear)
    bridged = jnp.sum(bridging(clear, jnp.asarray(time, ratio.dtype)) * ratio[None, :], axis=1)
    ratio = jnp.where(jnp.arange(time.size) < first, ratio[first], bridged)
    return time, jnp.where(clear.any(), ratio, jnp.nan)
