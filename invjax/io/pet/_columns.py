"""What the columns of a PET table mean, and which unit each has."""

import re
from typing import NamedTuple

import numpy as np

from invjax.io._source import listed, quoted
from invjax.io.pet._sidecar import Sidecar
from invjax.io.tables import Table, is_unit, same_unit, seconds_in, split_unit

# Names in lower case, with nothing but their letters and digits.
_NAMES = {
    "start": "framestart frametimesstart frametimestart framestarttime start starttime timestart "
    "tstart",
    "end": "frameend frametimesend frametimeend frameendtime end endtime timeend tend stop",
    "duration": "frameduration framedurations framelength duration durations dur",
    "time": "time times t ttac sampletime mid midtime midtimes tmid timemid framemid framemidtime "
    "midframe frametimesmid",
    "weight": "weight weights",
    "reference_time": "framereferencetime",
    "region": "region regionname roi roiname voi voiname",
    "volume": "volume volumemm3 volumeml volumeccm volmm3 nvoxels numvoxels voxels voxelcount",
    "ignored": "frame frames framenumber frameno frameindex index decaycorrectionfactor "
    "decayfactor bodyweight injectedradioactivity injecteddose injrad injectedmass age sub ses "
    "run subject session participantid segmeantac uncertainty unc std stdev sd prompts "
    "randoms trues scatterfraction scalefactor reftacoriginal",
    "plasma": "plasmaradioactivity plasma plasma1 totalplasma plasmaactivity",
    "plasma_ratio": "plasmafraction plasmafraction1 plasmaratio plasmawholebloodratio "
    "plasmatowholebloodratio plasmatobloodratio plasmabloodratio",
    "blood_ratio": "bpr bloodplasmaratio bloodtoplasmaratio wholebloodplasmaratio "
    "wholebloodtoplasmaratio",
    "parent_plasma": "parent parentplasma plasmaparent parentplasmaradioactivity aif input "
    "inputfunction",
    "whole_blood": "wholebloodradioactivity wholeblood wholebloodactivity blood",
    "parent_fraction": "metaboliteparentfraction parentfraction parentfraction1",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
ACTIVITY_ROLES = ("plasma", "parent_plasma", "whole_blood")
BLOOD_ROLES = (*ACTIVITY_ROLES, "parent_fraction", "plasma_ratio", "blood_ratio")
FRACTION_UNITS = ("1/1", "%", "percent", "fraction", "unitless")


class Column(NamedTuple):
    """A column's place, its name without the unit, its role if it has one, and its unit."""

    place: int
    name: str
    role: str | None
    unit: str | None


def describe_columns(table: Table, sidecar: Sidecar) -> list[Column]:
    """Every column of a table that must have a header."""
    if table.names is None:
        raise table._error(
            f"needs a header with one name for each of its {table.shape[1]} columns above this "
            "line. If names hold spaces, separate the cells by tabs or commas."
        )
    columns, parsed = [], [*map(_parse, table.names)]
    # PMOD writes the unit of the curves after `end`.
    after_end = next((unit for _, role, unit in parsed if role == "end" and _of_values(unit)), None)
    for place, (name, role, unit) in enumerate(parsed):
        if role == "end" and unit == after_end:
            unit = None
        elif role is None or role in BLOOD_ROLES:
            unit = unit or after_end
        beside = sidecar.column_unit(name)
        if unit and beside and not same_unit(unit, beside):
            cause = f"{quoted(name)} is in {unit} here, and in {beside} in {sidecar.path(name)}."
            raise table._error(f"{cause} Correct one of them.")
        if role == "parent_plasma" and (unit or beside or "").lower() in FRACTION_UNITS:
            role = "parent_fraction"
        columns.append(Column(place, name, role, unit or beside))
    return columns


def _of_values(unit: str | None) -> bool:
    return unit is not None and is_unit(unit) and seconds_in(unit) is None


def _role(name: str) -> str | None:
    return _ROLES.get(re.sub(r"[\W_]", "", name.lower()))


def _parse(header: str) -> tuple[str, str | None, str | None]:
    name, unit = split_unit(header)
    if unit and (_role(name) or is_unit(unit)):
        return name, _role(name), unit
    for gap in re.finditer(r"[ _/,.]+(in[ _])?", header):  # as in `time_min`
        name, unit = header[: gap.start()], header[gap.end() :]
        if _role(name) and is_unit(unit):
            return name, _role(name), unit
    return header, _role(header), None


def by_role(table: Table, columns: list[Column], *roles: str) -> dict[str, Column]:
    """The one column for each of these roles that the table has."""
    found = {role: [c for c in columns if c.role == role] for role in roles}
    for role, same in found.items():
        if len(same) > 1:
            raise table._error(f"{listed([c.name for c in same])} all give the {role}. Keep one.")
    return {role: same[0] for role, same in found.items() if same}


def seconds(
    table: Table, times: dict[str, Column], default: str, *, allow_missing: bool = False
) -> dict[str, np.ndarray]:
    """Time columns in seconds. One with no unit shares the others', or else has the default."""
    scales = {}
    for role, column in times.items():
        if column.unit:
            if (scale := seconds_in(column.unit)) is None:
                cause = f"{quoted(column.unit)}, the unit of {quoted(column.name)}, is not a time."
                raise table._error(f"{cause} Write s, min or h.")
            scales[role] = scale
    shared = set(scales.values()) or {seconds_in(default) or 1.0}
    if len(shared) > 1 and len(scales) < len(times):
        raise table._error("its time columns have different units. State the unit of each.")
    return {
        role: scales.get(role, min(shared))
        * table.numbers([column.place], allow_missing=allow_missing)[:, 0]
        for role, column in times.items()
    }
