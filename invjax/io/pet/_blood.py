"""Blood recordings: from tables of samples to the input of a model."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Unpack

import numpy as np

from invjax import kinetics
from invjax._core.checks import check_choice, warn
from invjax.io._source import FileError, PathLike, listed, naming, quoted
from invjax.io.pet._bids import blood_files, sidecar_files, stem
from invjax.io.pet._columns import Column, by_role, describe_columns, seconds
from invjax.io.pet._sidecar import Sidecar
from invjax.io.pet._timing import table_frames
from invjax.io.tables import Table, TextOptions, conversion, read_table

TIME_UNITS = ("s", "min", "h")
BLOOD_ROLES = ("plasma", "parent_plasma", "whole_blood", "parent_fraction")

_Samples = tuple[np.ndarray, np.ndarray]


class _Series(NamedTuple):
    """One column's samples, in order of time and without the missing ones."""

    role: str
    time: np.ndarray
    values: np.ndarray
    unit: str | None
    path: Path


def read_blood(
    *paths: PathLike,
    to: str | None = "kBq/mL",
    unit: str | None = None,
    time_unit: str = "s",
    injection: float = 0.0,
    metabolites: str | None = None,
    **text: Unpack[TextOptions],
) -> kinetics.Blood:
    """Read the blood recordings of one scan, and merge them into a model's input.

    A table has a `time` column and any of `plasma_radioactivity`, `whole_blood_radioactivity`,
    `metabolite_parent_fraction` and `parent_plasma` (already corrected for metabolites). Units
    come from its header or its JSON sidecar. A missing cell is dropped for its column alone.

    Args:
        paths: The recordings, such as a manual one and an autosampler's. They share one clock.
        to: The unit of activity to convert to. None keeps the plasma's.
        unit: Of the files' activity, in place of what they state.
        time_unit: Of times whose unit no file states: "s", "min" or "h".
        injection: Its time in seconds on the files' clock. The result counts from it.
        metabolites: "hill" fits a curve to the parent fractions, and "linear" joins them by
            lines. None takes them as measured if every plasma sample has one, and else fits.
        encoding, decimal: As for `read_table`.

    Returns:
        A `kinetics.Blood`, whose plasma is corrected for metabolites.

    Raises:
        FileError: If a file is damaged or ambiguous, no file gives plasma, or the units cannot be
            converted. What is read by an assumption gives a warning.
    """
    check_choice(time_unit, TIME_UNITS, "time_unit")
    check_choice(metabolites, (None, "hill", "linear"), "metabolites")
    if not paths:
        raise TypeError("read_blood needs at least one file.")
    series = [s for path in paths for s in _read_recording(path, time_unit, injection, text)]
    files = ", ".join(map(str, paths))
    if not any(s.role in ("plasma", "parent_plasma") for s in series):
        raise FileError(
            files,
            "has no plasma samples, and whole blood alone is not the input. Add the manual "
            "recording, or a column plasma_radioactivity or parent_plasma.",
        )
    _warn_of_other_recordings([*map(Path, paths)])
    if unit:
        series = [s._replace(unit=unit) for s in series]
    return _merge(_in_one_unit(series, to), files, metabolites)


def _warn_of_other_recordings(paths: list[Path]) -> None:
    """Manual samples alone often miss the peak that the autosampler beside them has."""
    given = {stem(path) for path in paths}
    beside = blood_files(paths[0]) if "recording-" in paths[0].name else []
    if left := [path for path in beside if stem(path) not in given]:
        warn(f"{left[0]} is of the same scan, but was not read. To merge it, give it too.")


def _read_recording(
    path: PathLike, time_unit: str, injection: float, text: TextOptions
) -> list[_Series]:
    table = read_table(path, **text)
    sidecar = Sidecar(sidecar_files(table.path), text.get("encoding"))
    columns = describe_columns(table, sidecar)
    if not (measured := by_role(table, columns, *BLOOD_ROLES)):
        raise table._error(
            "needs a column plasma_radioactivity, parent_plasma, whole_blood_radioactivity or "
            f"metabolite_parent_fraction. It has {listed(table.names or [])}."
        )
    _warn_of_misspelling(table, columns, measured)
    time = _sample_times(table, columns, time_unit) - injection
    series = []
    for role, column in measured.items():
        values = table[column.place]
        if (wrong := np.isinf(values) | (~np.isfinite(time) & ~np.isnan(values))).any():
            cause = f"the {quoted(column.name)} sample needs a finite time and value. Correct it."
            raise table._error(cause, int(np.argmax(wrong)))
        if role == "parent_fraction":
            values = _as_fractions(table, values, column)
        if (kept := ~np.isnan(values) & (time >= 0)).any():
            unit = column.unit or sidecar.text("Units")
            series.append(_Series(role, *_ordered(time[kept], values[kept]), unit, table.path))
    return series


def _warn_of_misspelling(table: Table, columns: list[Column], known: dict[str, Column]) -> None:
    """A parent fraction under another name would otherwise be left out in silence."""
    unknown = [c.name for c in columns if c.role is None and c.name]
    unknown = [name for name in unknown if not name.lower().startswith(("metabolite_", "hplc_"))]
    if unknown and "parent_plasma" not in known and "parent_fraction" not in known:
        warn(f"{table.path}: the columns {listed(unknown)} are not known, and were left out.")


def _sample_times(table: Table, columns: list[Column], unit: str) -> np.ndarray:
    if not (named := by_role(table, columns, "time")):
        if not by_role(table, columns, "start"):
            raise table._error(f"needs a column named time. It has {listed(table.names or [])}.")
        return np.asarray(table_frames(table, columns, Sidecar([]), unit).mid, np.float64)
    time = seconds(table, named, unit, allow_missing=True)["time"]
    rows = np.flatnonzero(np.isfinite(time))
    if (back := np.flatnonzero(np.diff(time[rows]) < 0)).size:
        before, row = rows[back[0]], rows[back[0] + 1]
        warn(
            f"{table.path}, line {table.lines[row]}: the blood times are out of order, for "
            f"{time[row]:g} s follows {time[before]:g} s. The samples were sorted by time. If one "
            "of these times is a slip, correct it."
        )
    return time


def _as_fractions(table: Table, values: np.ndarray, column: Column) -> np.ndarray:
    # A spreadsheet's 95 % is stored as 0.95, whatever the header says.
    if (column.unit or "").lower() in ("%", "percent") and (values > 1.1).any():
        values = values / 100
    if (wrong := (values < -0.1) | (values > 1.1)).any():
        cause = f"the parent fraction {values[wrong][0]:g} is not from 0 to 1."
        remedy = f"If it is in per cent, name the column '{column.name} (%)'."
        raise table._error(f"{cause} {remedy}", int(np.argmax(wrong)))
    return values


def _ordered(time: np.ndarray, values: np.ndarray) -> _Samples:
    """Sorted by time, with the mean of the samples that share one."""
    times, group = np.unique(time, return_inverse=True)
    return times, np.bincount(group, values) / np.bincount(group)


def _in_one_unit(series: list[_Series], to: str | None) -> list[_Series]:
    activities = [s for s in series if s.role != "parent_fraction"]
    activities.sort(key=lambda s: BLOOD_ROLES.index(s.role))
    stated = next((s.unit for s in activities if s.unit), None)
    if not (target := to or stated):
        return series
    converted = [s for s in series if s.role == "parent_fraction"]
    for s in activities:
        source = s.unit or stated or target
        if s.unit is None:
            warn(
                f"{s.path}: no unit of activity is stated, so {source} was assumed. If that is "
                "wrong, give --blood-unit."
            )
        if (factor := conversion(source, target)) is None:
            cause = f"its unit {quoted(source)} cannot be converted to {quoted(target)}."
            raise FileError(s.path, f"{cause} State the units with --blood-unit and --unit.")
        converted.append(s._replace(values=s.values * factor, unit=target))
    return converted


def _merge(series: list[_Series], files: str, metabolites: str | None) -> kinetics.Blood:
    def pooled(role: str, among: list[_Series]) -> _Samples | None:
        if not (chosen := [(s.time, s.values) for s in among if s.role == role]):
            return None
        return _ordered(*map(np.concatenate, zip(*chosen, strict=True)))

    automatic = [s for s in series if _is_autosampler(s, series)]
    manual = [s for s in series if not _is_autosampler(s, series)]
    plasma, fraction = pooled("parent_plasma", series), pooled("parent_fraction", series)
    if corrected := plasma is not None:
        automatic, manual, fraction = [], series, None
    elif fraction is None:
        warn(f"{files}: there is no parent fraction, so plasma is not corrected for metabolites.")
    if metabolites and fraction is None:
        raise FileError(files, "there is no parent fraction to apply. Leave --metabolites out.")
    plasma, whole_blood = plasma or pooled("plasma", series), pooled("whole_blood", manual)
    if whole_blood is None and not automatic:
        whole_blood = pooled("plasma", series) if corrected else None
        warn(
            f"{files}: there is no whole blood, so plasma stands in for it in the blood volume "
            "term. That can move VT by several per cent."
        )
    with naming(files):
        return kinetics.Blood.from_series(
            plasma,
            whole_blood=whole_blood,
            autosampler=pooled("whole_blood", automatic),
            parent_fraction=fraction and plasma and _fraction_curve(fraction, plasma, metabolites),
        )


def _is_autosampler(one: _Series, series: list[_Series]) -> bool:
    """Whether it is whole blood alone in its file, and so named or beside other whole blood."""
    if one.role != "whole_blood" or sum(s.path == one.path for s in series) > 1:
        return False
    others = [s for s in series if s.role == "whole_blood" and s.path != one.path]
    densest = bool(others) and all(len(s.time) < len(one.time) for s in others)
    return densest or "autosampler" in one.path.name.lower()


def _fraction_curve(fraction: _Samples, plasma: _Samples, metabolites: str | None) -> Callable:
    time, values = fraction
    complete = np.isin(plasma[0][plasma[0] > 0], time).all()
    if metabolites == "hill" or not (metabolites or complete):
        return kinetics.fit_parent_fraction(time, values)
    if time[0] > 0:
        time, values = np.append(0, time), np.append(1, values)
    return lambda seconds: np.interp(seconds, time, values)
