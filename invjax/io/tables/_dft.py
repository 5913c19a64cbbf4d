"""The four title lines of Turku PET Centre's DFT format, turned into one header."""

import re
from pathlib import Path

from invjax.io._source import FileError
from invjax.io.tables._cells import Cells, Row
from invjax.io.tables._numbers import is_missing, to_number
from invjax.io.tables._units import is_unit


def without_dft_titles(cells: Cells, path: Path) -> tuple[Cells, dict[str, float]]:
    """The cells of a plain table, and the regions' volumes by name. Other files pass through.

    After its first cell, each title line has a cell for each curve: its name, its hemisphere, its
    plane and its volume. The first cells of the last two give the units of activity and of time.
    """
    first = next((i for i, row in enumerate(cells.rows[:9]) if _is_mark(row)), None)
    if first is None:
        return cells, {}
    titles, body = cells.rows[first : first + 4], cells.rows[first + 4 :]
    time_unit = body and re.fullmatch(r"(?i)times?\s*(?:\((.*)\))?", titles[3].cells[0])
    if not time_unit:
        cause = "starts as a DFT file, but its fourth line is not like `Times (min)`, above data."
        raise FileError(path, f"{cause} Check that it is whole.", titles[-1].line)
    names = [name for name in titles[0].cells[1:] if name]
    sides, planes, sizes = ((row.cells[1:] + [""] * len(names))[: len(names)] for row in titles[1:])
    names = _extended(names, sides)
    names = names if len(set(names)) == len(names) else _extended(names, planes)
    # A frame's start and end may share the first cell.
    body = [
        Row(line, [*row[0].split(), *row[1:]]) if row[0] else Row(line, row) for line, row in body
    ]
    pair = titles[3].cells[0].lower().startswith("times")
    times = [
        f"{name} ({time_unit[1]})" if time_unit[1] else name
        for name in (["start", "end"] if pair else ["time"])
    ]
    unit = f" ({titles[2].cells[0]})" if is_unit(titles[2].cells[0]) else ""
    header = Row(titles[0].line, [*times, *(name + unit for name in names)])
    if (width := sum(map(bool, body[0].cells))) > len(header.cells):
        cause = f"has {width} cells, but the DFT title lines name {len(header.cells)} columns."
        raise FileError(
            path, f"{cause} Write Times for starts and ends, and name every curve.", body[0].line
        )
    numbers = (to_number(size, ".") or to_number(size, ",") or 0 for size in sizes)
    volumes = {name: size for name, size in zip(names, numbers, strict=True) if size > 0}
    return cells._replace(rows=[header, *body], comment=None), volumes


def _is_mark(row: Row) -> bool:
    return row.cells[0].upper() in ("DFT", "DFT1") and len(row.cells) > 1


def _extended(names: list[str], parts: list[str]) -> list[str]:
    return [n if is_missing(part) else f"{n} {part}" for n, part in zip(names, parts, strict=True)]
