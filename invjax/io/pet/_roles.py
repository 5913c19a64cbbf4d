"""What the one curve of a PMOD or Turku file is, where its column's name does not settle it.

PMOD lets the header be anything, and the user says what a file holds when loading it. So a ratio
is often headed `value[kBq/cc]`, and only the file's name tells it from plasma.
"""

import re
from pathlib import Path

import numpy as np

from invjax._core.checks import warn
from invjax.io._source import quoted
from invjax.io.pet._bids import stem
from invjax.io.pet._columns import ACTIVITY_ROLES, FRACTION_UNITS, Column
from invjax.io.tables import Table

# The most that each may be. Plasma has about twice the concentration of whole blood if the cells
# take up nothing, and a tenth of it only if they bind nearly everything.
MOST = {"parent_fraction": 1.1, "plasma_ratio": 10.0, "blood_ratio": 10.0}

# Patterns for the words of a file's name. The first that matches decides.
_RATIO = r"(ratio(?!n)|frac(tion)?s?\b)"
_WHOLE = r"(whole ?blood|\bwb\b)"
_RATIO_NAMES = {
    "parent_fraction": rf"\bp?pf\b|(parent|metab|unchanged|intact).*{_RATIO}|{_RATIO} parent",
    "blood_ratio": rf"\bbpr\b|^(?=.*{_RATIO}).*(blood|{_WHOLE}) ?(to|over)? ?plasma",
    "plasma_ratio": rf"\bpob\b|ratio(?!n)|plasma.*{_RATIO}"
    rf"|plasma ?((to|over) ?blood|(to|over)? ?{_WHOLE})",
}
_ACTIVITY_NAMES = {
    "parent_plasma": r"parent|\baif\b|\binput|metab\w* ?corr",
    "plasma": "plasma",
    "whole_blood": _WHOLE,
}
# These name a fraction only if the unit is no activity's.
_LOOSE_NAMES = {"parent_fraction": "metab|parent", "plasma_ratio": "plasma"}


def _named(path: Path, patterns: dict[str, str]) -> str | None:
    """The first role whose pattern is in the name. `PlasmaWB_ratio` has three words."""
    name = re.sub(r"\b(sub|ses)-[A-Za-z0-9]+", "", stem(path).replace("_", " "))
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()
    return next((role for role, pattern in patterns.items() if re.search(pattern, words)), None)


def lone_curve(table: Table, columns: list[Column]) -> Column | None:
    """The table's only curve, with its role. That is "free" if nothing says what it is."""
    curves = [c for c in columns if c.role not in ("time", "start", "end", "duration")]
    curves = [c for c in curves if c.role or not table._is_text(c.place)]  # not remarks
    if len(curves) != 1 or (curve := curves[0]).role not in (None, *ACTIVITY_ROLES):
        return None
    unit = (curve.unit or "").lower()
    if (ratio := _named(table.path, _RATIO_NAMES)) and (found := _as_ratio(table, curve, ratio)):
        return found
    if curve.role:
        return None
    role = None if unit in FRACTION_UNITS else _named(table.path, _ACTIVITY_NAMES)
    if role is None and (unit in FRACTION_UNITS or not unit):
        role = _named(table.path, _LOOSE_NAMES)
    known_form = role or unit or table.path.suffix.lower() in (".bld", ".crv")
    return curve._replace(role=role or "free") if known_form else None


def _as_ratio(table: Table, curve: Column, role: str) -> Column | None:
    """The curve of a file that is named as a ratio. Where its header differs, the values decide."""
    words = role.replace("_", " ")
    agrees = curve.role is None or (curve.role, role) == ("parent_plasma", "parent_fraction")
    if (curve.unit or "").lower() in FRACTION_UNITS or (agrees and not curve.unit):
        return curve._replace(role=role)
    if np.any(table[curve.place] > MOST[role]):
        if curve.role:
            return None
        raise table._error(
            f"is named as a {words}, but is in {curve.unit} and has values above {MOST[role]:g}. "
            "If it is an activity, name the column plasma, parent or whole-blood. If it is in "
            "per cent, give its unit as [%]."
        )
    if curve.role:
        warn(
            f"{table.path}: its column is {quoted(curve.name)}, but by its name and its values it "
            f"was taken as the {words}. If it is not, rename the file."
        )
    return curve._replace(role=role, unit=None)
