"""Numbers as people write them: decimal commas, grouped thousands, and words for "missing"."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from invjax._core.checks import warn
from invjax.io._source import FileError, quoted

_MISSING = {
    *("", "n/a", "na", "n.a.", "n.a", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "none"),
    *("nd", "n.d.", "missing", "\\n", ".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}"),
}
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019"


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)" if mark == "." else rf"{whole}(?:,\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{digits}(?:e[-+\u2212]?\d+|d[-+]\d+)?(?: ?%)?|inf)", re.I)


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans(
        {mark: ".", "\u2212": "-", "d": "e", "D": "e"} | dict.fromkeys(f"{other}{_SPACERS}%")
    )
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or says `n/a` or the like."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(grammar.fullmatch(cell) for grammar in _GRAMMAR.values())


def is_text(cell: str) -> bool:
    """Whether the cell is neither a number nor missing."""
    return not (is_number(cell) or is_missing(cell))


def to_number(cell: str, mark: str) -> float | None:
    """The cell's value: NaN if it is missing, and None if it is not a number."""
    if is_missing(cell):
        return math.nan
    if not _GRAMMAR[mark].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PYTHON[mark]))
    return value / 100 if cell.endswith("%") else value


def decimal_mark(path: Path, rows: Iterable[tuple[int, list[str]]], semicolons: bool) -> str:
    """The decimal mark of a whole table. `1,234` alone does not show it, and is not guessed."""
    rows = list(rows)
    if not any("," in "".join(cells) for _, cells in rows):
        if semicolons:
            _warn_if_points_may_group(path, rows)
        return "."
    # The first cell that can be read only with a point, only with a comma, or with either.
    first: dict[str, tuple[int, str]] = {}
    grouped = False
    for line, cells in rows:
        for cell in cells:
            if written := "".join(mark for mark in ".," if mark in cell):
                marks = [mark for mark in ".," if _GRAMMAR[mark].fullmatch(cell)]
                if len(marks) == 1:
                    first.setdefault(marks[0], (line, cell))
                    grouped |= written != marks[0]
                elif marks:
                    first.setdefault(f"either{written}", (line, cell))
    if "." in first and "," in first:
        (line, cell), (later, other) = sorted([first["."], first[","]])
        cause = f"{quoted(other)} has another decimal mark than {quoted(cell)} on line {line}."
        raise FileError(path, f"{cause} Use one mark throughout.", later)
    comma = "," in first or (semicolons and "either," in first and "." not in first)
    if not grouped and (doubt := first.get("either." if comma else "either,")):
        raise FileError(
            path,
            f"{quoted(doubt[1])} may have a decimal mark or a thousands mark. Say which is the "
            "decimal mark with --decimal point or --decimal comma.",
            doubt[0],
        )
    return "," if comma else "."


def _warn_if_points_may_group(path: Path, rows: list[tuple[int, list[str]]]) -> None:
    """Where semicolons part the cells, a column of counts may be written 826, 1.061 and 2.018."""
    first = None
    for line, cells in rows:
        for cell in cells:
            if "." in cell and is_number(cell):
                if not _GRAMMAR[","].fullmatch(cell):
                    return
                first = first or (line, cell)
    if first:
        warn(
            f"{path}, line {first[0]}: the point in {quoted(first[1])} was read as a decimal mark, "
            "but may mark thousands. Say which with --decimal point or --decimal comma."
        )
