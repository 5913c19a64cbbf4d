"""A scan's clock: its frames, the injection, and the time that activity is corrected to."""

import math
import re
from pathlib import Path

import numpy as np

from invjax._core.checks import warn
from invjax._core.result import ModelWarning
from invjax.io._source import FileError, listed, naming
from invjax.io.pet._columns import Column, by_role, seconds
from invjax.io.pet._sidecar import Sidecar
from invjax.io.tables import Table
from invjax.kinetics import Frames

# Element or symbol, mass number, and half-life in minutes.
_NUCLIDES = (
    ("carbon|c", 11, 20.36),
    ("nitrogen|n", 13, 9.965),
    ("oxygen|o", 15, 2.037),
    ("fluorine|f", 18, 109.77),
    ("copper|cu", 64, 762.1),
    ("gallium|ga", 68, 67.71),
    ("rubidium|rb", 82, 1.258),
    ("zirconium|zr", 89, 4705.0),
)


def injection_time(sidecar: Sidecar) -> float:
    """Seconds from the files' time zero to the injection, which is the models' time zero."""
    sidecar.number("ScanStart")  # a time of day here shows that the offsets cannot be trusted
    return sidecar.number("InjectionStart") or 0.0


def sidecar_frames(sidecar: Sidecar, path: Path) -> Frames:
    """The frames that the sidecar of `path` lists."""
    for name in ("FrameTimesStart", "FrameDuration"):
        if name not in sidecar:
            cause = f"no JSON file beside it gives {name}. Add that, or give --frames FILE."
            raise FileError(path, cause)
    start, duration = sidecar.numbers("FrameTimesStart"), sidecar.numbers("FrameDuration")
    if start[0] < (begun := sidecar.number("ScanStart") or -math.inf) - 1:
        warn(
            f"{sidecar.path('ScanStart')}: ScanStart is {begun:g} s, but the first frame starts at "
            f"{start[0]:g} s. FrameTimesStart was taken to count from TimeZero, as BIDS says."
        )
    start = start - injection_time(sidecar)
    with naming(sidecar.path("FrameDuration"), "FrameTimesStart and FrameDuration: "):
        return Frames(start, duration)


def table_frames(table: Table, columns: list[Column], sidecar: Sidecar, unit: str) -> Frames:
    """The frames in a table's time columns."""
    named = by_role(table, columns, "start", "end", "duration")
    if len(named) < 2:
        named |= by_role(table, columns, "time")
    if not named and (last := by_role(table, columns, "reference_time")):
        named = {"time": last["reference_time"]}  # PETPAL gives no other time
    times = seconds(table, named, unit)
    if len(times) < 2 and "time" not in times:
        raise table._error(
            "needs the columns frame_start, and frame_end or frame_duration; or time, for "
            f"samples at instants. It has {listed(table.names or [])}."
        )
    if len(times) == 3:
        length = times["end"] - times["start"]
        if (wrong := np.abs(length - times["duration"]) > 0.02 * np.abs(length) + 0.1).any():
            cause = "the duration is not the end minus the start. Correct it, or remove a column."
            raise table._error(cause, int(np.argmax(wrong)))
    start, duration = _start_and_duration(times)
    for wrong, cause in (
        (np.diff(start, prepend=-np.inf) <= 0, "does not start after the one above"),
        (np.zeros(1, bool) if duration is None else duration <= 0, "does not end after it starts"),
    ):
        if wrong.any():
            raise table._error(f"this frame {cause}. Check its times.", int(np.argmax(wrong)))
    start = start - injection_time(sidecar)
    with naming(table.path):
        return Frames(start, duration)


def without_empty_first_frame(table: Table, columns: list[Column]) -> Table:
    """kinfitr starts its tables with a frame of no length at time 0, which measured nothing."""
    named = by_role(table, columns, "start", "end", "duration")
    first = table._only([0]).numbers([column.place for column in named.values()])
    empty = table.shape[0] > 1 and named.keys() - {"start"} and not first.any()
    return table._only(range(1, table.shape[0])) if empty else table


def _start_and_duration(times: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
    match times:
        case {"start": start, "duration": duration}:
            return start, duration
        case {"start": start, "end": end}:
            return start, end - start
        case {"end": end, "duration": duration}:
            return end - duration, duration
        case {"time": middle, "duration": duration}:
            return middle - duration / 2, duration
        case {"time": middle, "start": start}:
            return start, 2 * (middle - start)
        case {"time": middle, "end": end}:
            return 2 * middle - end, 2 * (end - middle)
    return times["time"], None


def half_life(sidecar: Sidecar) -> float | None:
    """The isotope's half-life in seconds, if the sidecar shows it."""
    name = re.sub(r"[\W_]", "", sidecar.text("TracerRadionuclide") or "").lower()
    for element, mass, minutes in _NUCLIDES:
        if re.fullmatch(rf"({element}){mass}|{mass}({element})", name):
            return 60 * minutes
    stated = sidecar.number("RadionuclideHalfLife")
    return stated if stated and stated > 0 else None


def _corrected_to(sidecar: Sidecar, frames: Frames) -> tuple[float | None, str]:
    """The time that the curves are corrected to, or None if they are not, and the field for it.

    The fields of BIDS decide. DICOM's DecayCorrection, which converters pass on, fills their gaps.
    """
    flag, stated = sidecar.flag("ImageDecayCorrected"), sidecar.number("ImageDecayCorrectionTime")
    injection, word = injection_time(sidecar), sidecar.keyword("DecayCorrection")
    begun = sidecar.number("ScanStart") or float(frames.start[0]) + injection
    dicom = {"NONE": None, "START": begun, "ADMIN": injection}
    if flag is False:
        time, field = None, "ImageDecayCorrected"
    elif word in dicom and stated is None and not (flag and word == "NONE"):
        return dicom[word], "DecayCorrection"
    else:
        time, field = stated or 0.0, "ImageDecayCorrectionTime"
    other = dicom.get(word, time)
    # Half a minute is under 2 % for C-11.
    if (time is None) != (other is None) or abs((time or 0) - (other or 0)) > 30:
        warn(
            f"{sidecar.path('DecayCorrection')}: DecayCorrection is {word}, which contradicts "
            "ImageDecayCorrected or ImageDecayCorrectionTime. Those two were believed. Check which "
            "is right, and correct the other.",
            ModelWarning,
        )
    return time, field


def warn_of_scaling(sidecar: Sidecar) -> None:
    """Converters write ScaleFactor both where they have applied it and where they have not."""
    if not sidecar.all_ones("ScaleFactor"):
        warn(
            f"{sidecar.path('ScaleFactor')}: ScaleFactor is not 1, and was taken as already "
            "applied. If the values are still unscaled, multiply each frame by its factor; "
            "either way, then remove the field.",
            ModelWarning,
        )


def decay_factors(sidecar: Sidecar, frames: Frames, life: float | None) -> np.ndarray:
    """What corrects each frame for decay to time zero, to which BIDS corrects the blood."""
    time, field = _corrected_to(sidecar, frames)
    if time == 0:
        return np.ones(len(frames))
    corrected = time is not None
    shown = f"{time:g} s" if corrected else "false"
    state = f"{field} is {sidecar.keyword(field) if field == 'DecayCorrection' else shown}"
    if life is None:
        cause = f"{state}, and the half-life is not known. Add TracerRadionuclide, such as C11,"
        raise FileError(sidecar.path(field), f"{cause} or give --half-life.")
    rate = math.log(2) / life
    start = np.asarray(frames.start) + injection_time(sidecar)
    elapsed = np.full(len(frames), time) if corrected else start
    if np.abs(elapsed).max() > 60 * life:
        cause = f"{state}, but the correction would span over 60 half-lives. Check the times."
        raise FileError(sidecar.path(field), cause)
    factors = np.exp(rate * elapsed)
    if not corrected and frames.duration is not None:
        during = rate * np.asarray(frames.duration)
        factors *= during / -np.expm1(-during)
    warn(
        f"{sidecar.path(field)}: {state}, so the curves were corrected for decay to TimeZero, with "
        f"a half-life of {life / 60:.4g} min. The blood is taken as corrected to TimeZero."
    )
    return factors
