"""Units of time and of radioactivity concentration, as they are spelled in files."""

import re

_SECONDS = {
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
# "m" before Bq is mega in a file written in lower case: nobody measures millibecquerels in PET.
_BECQUERELS = {"bq": 1, "kbq": 1e3, "mbq": 1e6, "gbq": 1e9, "nci": 37, "uci": 37e3, "mci": 37e6}
_MILLILITRES = {"ml": 1, "cc": 1, "ccm": 1, "cm3": 1, "l": 1e3, "ul": 1e-3, "mm3": 1e-3}
_OTHERS = {
    "%",
    "percent",
    "unitless",
    "fraction",
    "suv",
    "g/ml",
    "a.u.",
    "cps",
    "cpm",
    "counts",
    "1/1",
}
# Micro signs, superscripts and minus signs as ASCII, without carets and spaces.
_PLAIN = str.maketrans("\xb5\u03bc\xb9\xb3\u207b\u2212", "uu13--", "^ ")


def seconds_in(unit: str) -> float | None:
    """The seconds in one of this unit, or None if it is no unit of time."""
    return _SECONDS.get(unit.strip(" .").lower())


def becquerels_in(unit: str) -> float | None:
    """The Bq/mL in one of this unit, or None if it is no such concentration."""
    plain = unit.lower().translate(_PLAIN)
    # `kBq.mL-1` and `kBq cm-3` are `kBq/mL` and `kBq/cm3`.
    plain = re.sub(r"(?<=l)-1$|(?<=cc)-1$|(?<=m)-(?=3$)", "", plain)
    match = re.fullmatch(r"(\w*?(?:bq|ci))(?:[/.*\xb7]|_?per_?|_)?(\w+)", plain)
    if match and match[1] in _BECQUERELS and match[2] in _MILLILITRES:
        return _BECQUERELS[match[1]] / _MILLILITRES[match[2]]
    return None


def is_unit(text: str) -> bool:
    """Whether the text is a unit, rather than a part of a name such as `(left)`."""
    known = seconds_in(text) or text.lower() in _OTHERS
    return bool(known or becquerels_in(text) or re.match(r"(?i)\w?(bq|ci)\b|%\s*id", text))


def split_unit(name: str) -> tuple[str, str | None]:
    """A header without its bracketed end, and that end: `time (min)` gives `time` and `min`."""
    match = re.fullmatch(r"(.*\S) ?(?:\(([^()]*)\)|\[([^\[\]]*)\])", name)
    return (match[1], match[match.lastindex or 0].strip()) if match else (name, None)


def same_unit(one: str, other: str) -> bool:
    """Whether two spellings mean one unit."""
    sizes = [(seconds_in(unit), becquerels_in(unit)) for unit in (one, other)]
    return sizes[0] == sizes[1] and (any(sizes[0]) or one.lower() == other.lower())


def conversion(source: str, target: str) -> float | None:
    """The factor from one unit of activity to another, or None if there is none."""
    top, bottom = becquerels_in(source), becquerels_in(target)
    if top and bottom:
        return top / bottom
    return 1.0 if same_unit(source, target) else None
