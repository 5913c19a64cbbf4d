"""Blood recordings: from tables of samples to series with a role and one unit."""

from pathlib import Path
from typing import NamedTuple, Unpack

import numpy as np

from invjax import kinetics
from invjax._core.checks import check_choice, warn
from invjax._core.result import ModelWarning
from invjax.io._source import FileError, PathLike, listed, quoted
from invjax.io.pet._bids import blood_files, conflict, sidecar_files, stem
from invjax.io.pet._columns import (
    ACTIVITY_ROLES,
    BLOOD_ROLES,
    FRACTION_UNITS,
    Column,
    by_role,
    describe_columns,
    seconds,
)
from invjax.io.pet._merging import Samples, Series, merge, ordered
from invjax.io.pet._roles import MOST, lone_curve
from invjax.io.pet._sidecar import Sidecar
from invjax.io.pet._timing import table_frames
from invjax.io.tables import Table, TextOptions, becquerels_in, conversion, read_table

TIME_UNITS = ("s", "min", "h")
# The field by which a BIDS sidecar says whether each was measured.
_AVAILABLE = {
    "plasma": "PlasmaAvail",
    "whole_blood": "WholeBloodAvail",
    "parent_fraction": "MetaboliteAvail",
}


class Recording(NamedTuple):
    """A file, the injection's time on its clock, and a factor for its activities."""

    path: PathLike
    injection: float
    factor: float = 1.0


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
    PMOD's files hold one curve each, and may give plasma as a ratio to whole blood.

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
    recordings = [Recording(path, injection) for path in paths]
    return read_recordings(recordings, to, unit, time_unit, metabolites, text)[0]


def read_recordings(
    recordings: list[Recording],
    to: str | None,
    unit: str | None,
    time_unit: str,
    metabolites: str | None,
    text: TextOptions,
) -> tuple[kinetics.Blood, Samples | None]:
    """`read_blood`, which also gives the measured parent fractions."""
    check_choice(time_unit, TIME_UNITS, "time_unit")
    check_choice(metabolites, (None, "hill", "linear"), "metabolites")
    if not (paths := [Path(recording.path) for recording in recordings]):
        raise TypeError("read_blood needs at least one file.")
    for other in paths[1:]:
        if differ := conflict(paths[0], other):
            raise FileError(other, f"and {paths[0]} are of {differ}. Give one scan's blood.")
    series = _with_roles([s for each in recordings for s in _read_recording(each, time_unit, text)])
    files, roles = ", ".join(map(str, paths)), {s.role for s in series}
    if not roles & {"plasma", "parent_plasma"} and not ("whole_blood" in roles and len(roles) > 1):
        raise FileError(
            files,
            "has no plasma samples, and whole blood alone is not the input. Add the manual "
            "recording, or a column plasma_radioactivity or parent_plasma.",
        )
    _warn_of_other_recordings(paths)
    if unit:
        series = [s._replace(unit=unit) for s in series]
    return merge(_in_one_unit(series, to), files, metabolites)


def _warn_of_other_recordings(paths: list[Path]) -> None:
    """Manual samples alone often miss the peak that the autosampler beside them has."""
    given = {stem(path) for path in paths}
    beside = blood_files(paths[0]) if "recording-" in paths[0].name else []
    if left := [path for path in beside if stem(path) not in given]:
        warn(f"{left[0]} is of the same scan, but was not read. To merge it, give it too.")


def _read_recording(recording: Recording, time_unit: str, text: TextOptions) -> list[Series]:
    path, injection, factor = recording
    table = read_table(path, **text)
    sidecar = Sidecar(sidecar_files(table.path), text.get("encoding"))
    columns = describe_columns(table, sidecar)
    if curve := lone_curve(table, columns):
        measured = {str(curve.role): curve}
    elif measured := by_role(table, columns, *BLOOD_ROLES):
        _warn_of_misspelling(table, columns, measured)
    else:
        raise table._error(
            "needs a column plasma_radioactivity, parent_plasma, whole_blood_radioactivity or "
            f"metabolite_parent_fraction. It has {listed(table.names or [])}."
        )
    time = _sample_times(table, columns, time_unit) - injection
    series = []
    for role, column in measured.items():
        values = table[column.place]
        if (wrong := np.isinf(values) | (~np.isfinite(time) & ~np.isnan(values))).any():
            cause = f"the {quoted(column.name)} sample needs a finite time and value. Correct it."
            raise table._error(cause, int(np.argmax(wrong)))
        if _is_placeholder(role, values[~np.isnan(values)], sidecar):
            continue
        values = _as_fractions(table, values, column) if role in MOST else factor * values
        if role in ("plasma_ratio", "blood_ratio"):
            # A ratio of 0 stands for 0 / 0, before the tracer has arrived.
            values = np.where(values > 0, values, np.nan) ** (1 if role == "plasma_ratio" else -1)
            role = "plasma_ratio"
        if (kept := ~np.isnan(values) & (time >= 0)).any():
            unit = column.unit or sidecar.text("Units")
            series.append(Series(role, *ordered(time[kept], values[kept]), unit, table.path))
    return series


def _is_placeholder(role: str, values: np.ndarray, sidecar: Sidecar) -> bool:
    """Whether a column only fills a template: activities of 0, or a constant that is disowned."""
    if role in ACTIVITY_ROLES and not values.any():
        return True
    if (field := _AVAILABLE.get(role)) is None or not sidecar.denies(field):
        return False
    if len(np.unique(values)) <= 1:
        return True
    warn(
        f"{sidecar.path(field)}: {field} is false, but the table has such values, and they were "
        "used. If they are no measurements, remove the column; if they are, correct the field.",
        ModelWarning,
    )
    return False


def _with_roles(series: list[Series]) -> list[Series]:
    """Give a curve that nothing names the role that is missing."""
    known = [s for s in series if s.role != "free"]
    has_plasma = any(s.role in ("plasma", "parent_plasma", "plasma_ratio") for s in known)
    role = "whole_blood" if has_plasma else "plasma"
    for s in (s for s in series if s.role == "free"):
        is_fraction = (s.unit or "").lower() in FRACTION_UNITS
        if is_fraction or sum(other.role in ("free", role) for other in series) > 1:
            cause = "neither its name nor its column's says what it holds. Name the column"
            raise FileError(
                s.path, f"{cause} plasma, parent, whole-blood, parent-fraction or plasma-fraction."
            )
        warn(
            f"{s.path}: its curve has no known name, and was taken as "
            f"{role.replace('_', ' ')}. If it is not, rename the column."
        )
        known.append(s._replace(role=role))
    return known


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
    role = str(column.role)
    # A spreadsheet's 95 % is stored as 0.95, whatever the header says.
    if (column.unit or "").lower() in ("%", "percent") and (values > MOST[role]).any():
        values = values / 100
    # The ratio of two samples that hold only noise may be anything, so most of them decide.
    wrong = (values < -0.1) | (values > MOST[role])
    if wrong.sum() > (0 if role == "parent_fraction" else np.isfinite(values).sum() / 2):
        span = f"from 0 to {MOST[role]:.0f}"
        cause = f"the {role.replace('_', ' ')} {values[wrong][0]:g} is not {span}."
        remedy = f"If it is in per cent, name the column '{column.name} (%)'."
        raise table._error(f"{cause} {remedy}", int(np.argmax(wrong)))
    return values


def _per_millilitre(series: Series) -> Series:
    """bloodstream writes Bq for Bq/mL."""
    if not series.unit or not becquerels_in(full := f"{series.unit}/mL"):
        return series
    if not stem(series.path).endswith("inputfunction"):
        warn(
            f"{series.path}: its unit {series.unit} was taken as {full}. If not, give --blood-unit."
        )
    return series._replace(unit=full)


def _in_one_unit(series: list[Series], to: str | None) -> list[Series]:
    activities = [_per_millilitre(s) for s in series if s.role in ACTIVITY_ROLES]
    activities.sort(key=lambda s: BLOOD_ROLES.index(s.role))
    stated = next((s.unit for s in activities if s.unit), None)
    if not (target := to or stated):
        return series
    converted = [s for s in series if s.role not in ACTIVITY_ROLES]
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
