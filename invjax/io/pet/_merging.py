"""From the series of a scan's blood recordings to the input of a model."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from invjax import kinetics
from invjax._core.checks import warn
from invjax._core.result import ModelWarning
from invjax.io._source import FileError, naming
from invjax.io.pet._roles import MOST

Samples = tuple[np.ndarray, np.ndarray]


class Series(NamedTuple):
    """One column's samples, in order of time and without the missing ones."""

    role: str
    time: np.ndarray
    values: np.ndarray
    unit: str | None
    path: Path


def ordered(time: np.ndarray, values: np.ndarray) -> Samples:
    """Sorted by time, with the mean of the samples that share one."""
    times, group = np.unique(time, return_inverse=True)
    return times, np.bincount(group, values) / np.bincount(group)


def merge(
    series: list[Series], files: str, metabolites: str | None
) -> tuple[kinetics.Blood, Samples | None]:
    """The blood, and the measured parent fractions that were applied to it."""
    automatic = [s for s in series if _is_autosampler(s, series)]
    manual = [s for s in series if not _is_autosampler(s, series)]
    plasma, fraction = _pooled("parent_plasma", series), _pooled("parent_fraction", series)
    if corrected := plasma is not None:
        _warn_of_unused_plasma(series)
        automatic, manual, fraction = [], series, None
    elif fraction is None:
        warn(f"{files}: there is no parent fraction, so plasma is not corrected for metabolites.")
    if metabolites and fraction is None:
        raise FileError(files, "there is no parent fraction to apply. Leave --metabolites out.")
    plasma = plasma or _pooled("plasma", series) or _plasma_from_whole_blood(series, files)
    whole_blood = _pooled("whole_blood", manual)
    if whole_blood is None and not automatic:
        whole_blood = _pooled("plasma", series) if corrected else None
        warn(
            f"{files}: there is no whole blood, so plasma stands in for it in the blood volume "
            "term. That can move VT by several per cent."
        )
    if whole_blood and not corrected:
        _warn_of_impossible_ratio(plasma, whole_blood, files)
    with naming(files):
        curve = None
        if fraction is not None:
            complete = np.isin(plasma[0][plasma[0] > 0], fraction[0]).all()
            fraction = _measured_fractions(fraction, plasma)
            curve = _fraction_curve(fraction, metabolites or ("linear" if complete else "hill"))
        autosampler = _pooled("whole_blood", automatic)
        if whole_blood and not (autosampler or corrected):
            autosampler = _peak_before_plasma(whole_blood, plasma, files)
        options = {"whole_blood": whole_blood, "autosampler": autosampler}
        return kinetics.Blood.from_series(plasma, **options, parent_fraction=curve), fraction  # type: ignore[arg-type]


def _pooled(role: str, series: list[Series]) -> Samples | None:
    """The samples of one kind from all files, which should agree where they overlap."""
    if not (chosen := [s for s in series if s.role == role]):
        return None
    for dense, sparse in itertools.combinations(sorted(chosen, key=lambda s: -len(s.time)), 2):
        other = np.interp(sparse.time, dense.time, dense.values, left=np.nan, right=np.nan)
        both = np.isfinite(other)
        gap = np.abs(other - sparse.values)[both].sum()
        if gap > 0.2 * (size := np.abs(other + sparse.values)[both].sum() / 2):
            warn(
                f"{dense.path} and {sparse.path} both give the {role.replace('_', ' ')}, and "
                f"differ by {gap / size:.0%}. They were mixed. Give only one, with --blood.",
                ModelWarning,
            )
    return ordered(
        *(np.concatenate(part) for part in zip(*((s.time, s.values) for s in chosen), strict=True))
    )


def _warn_of_unused_plasma(series: list[Series]) -> None:
    used = [s.path for s in series if s.role == "parent_plasma"]
    if left := [s.path for s in series if s.role == "parent_fraction" and s.path not in used]:
        warn(
            f"{used[0]} gives plasma that is already corrected, so the parent fractions of "
            f"{left[0]} were not used. Give one source of the input, with --blood.",
            ModelWarning,
        )


def _warn_of_impossible_ratio(plasma: Samples, whole: Samples, files: str) -> None:
    """A wrong unit, or a file that holds something else, shows in the ratio of the two."""
    blood = np.interp(plasma[0], *whole, left=np.nan, right=np.nan)
    both = np.isfinite(blood)
    ours, theirs, most = plasma[1][both].sum(), blood[both].sum(), MOST["plasma_ratio"]
    if min(ours, theirs) > 0 and not 1 / most <= ours / theirs <= most:
        warn(
            f"{files}: the plasma is {ours / theirs:.2g} times the whole blood, where 0.5 to 2 is "
            "usual. Check the unit of each, and what each file holds.",
            ModelWarning,
        )


def _plasma_from_whole_blood(series: list[Series], files: str) -> Samples:
    whole, ratio = _pooled("whole_blood", series), _pooled("plasma_ratio", series)
    assert whole is not None
    if ratio is None:
        warn(
            f"{files}: there is no plasma, so whole blood stands in for it. K1 and VT are then off "
            "by the ratio of the two. Add plasma, or that ratio in a column plasma-fraction.",
            ModelWarning,
        )
    return whole if ratio is None else (whole[0], whole[1] * np.interp(whole[0], *ratio))


def _measured_fractions(fraction: Samples, plasma: Samples) -> Samples:
    """Leave out what was written before there was any activity to measure.

    That is a first fraction of 0, or a low one beside no activity. The usual 1 there is harmless.
    """
    time, values = fraction
    arrived = np.maximum.accumulate(np.interp(time, *plasma, left=0)) > 1e-3 * plasma[1].max()
    placeholder = (np.maximum.accumulate(values) <= 0) | (~arrived & (values < 0.8 * values.max()))
    if placeholder.all():
        raise ValueError("every parent fraction is 0. Correct them, or remove the column.")
    return time[~placeholder], values[~placeholder]


def _is_autosampler(one: Series, series: list[Series]) -> bool:
    """Whether it is whole blood alone in its file, and so named or beside other whole blood."""
    if one.role != "whole_blood" or sum(s.path == one.path for s in series) > 1:
        return False
    others = [s for s in series if s.role == "whole_blood" and s.path != one.path]
    densest = bool(others) and all(len(s.time) < len(one.time) for s in others)
    return densest or bool(re.search("auto.?sampl|automat|continuous", one.path.name.lower()))


def _peak_before_plasma(whole: Samples, plasma: Samples, files: str) -> Samples | None:
    """The whole blood before the first plasma sample, if only it has the peak."""
    time, values = whole
    first = plasma[0][np.argmax(plasma[1] > 0)]
    early = time < first
    # By a fifth, so that the noise of an infusion's plateau is no peak.
    if early.all() or not early.any() or values[early].max() <= 1.2 * values[~early].max():
        return None
    warn(
        f"{files}: the plasma starts at {first:g} s, after the peak of the whole blood. Before "
        "that it was taken from the whole blood, by the first ratio of the two."
    )
    return time[early], values[early]


def _fraction_curve(fraction: Samples, kind: str) -> Callable:
    time, values = fraction
    if kind == "hill":
        return kinetics.fit_parent_fraction(time, values)
    if time[0] > 0:
        time, values = np.append(0, time), np.append(1, values)
    return lambda seconds: np.interp(seconds, time, values)
