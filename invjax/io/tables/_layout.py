"""Finding the table among a file's rows: titles, the header, a row of units, and the body."""

import re
from collections import Counter
from pathlib import Path

from invjax.io._source import FileError
from invjax.io.tables._cells import Cells, Row
from invjax.io.tables._numbers import is_missing, is_number, is_text
from invjax.io.tables._units import is_unit

_BRACKETS = "()[] "


def find_table(cells: Cells, path: Path) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data, all of one width."""
    rows = [row for row in cells.rows if not _is_ruling(row)]
    if not rows or (len(rows) == 1 and not any(map(is_number, rows[0].cells))):
        raise FileError(path, "holds no rows of data. Check that it was saved whole.")
    if rows[0].cells == ["", *map(str, range(len(rows[0].cells) - 1))] and _counts(rows[1:]):
        return _rectangle(rows[0], rows[1:], path, cells.delimiter)  # pandas' unnamed columns
    numeric = _numeric_columns(rows)
    # In a table of words alone, the header is the first row that is as wide as the last.
    named = next(i for i, row in enumerate(rows) if _filled_width(row) >= _filled_width(rows[-1]))
    start = next(
        (i for i, row in enumerate(rows) if _is_data(row, numeric)), min(named + 1, len(rows) - 1)
    )
    # A row of numbers with a slip in it must reach the check of its cells, not pass as a title.
    while start and _is_damaged_data(rows[:start], numeric):
        start -= 1
    above, body = rows[:start], rows[start:]
    while len(numeric) > 1 and len(body) > 1 and _is_remark(body[-1]):
        body.pop()
    width = Counter(_filled_width(row) for row in body[:200]).most_common(1)[0][0]
    header = _header(above, width)
    if header is None and cells.comment and _filled_width(cells.comment) == width:
        header = cells.comment if any(map(is_text, cells.comment.cells)) else None
    if header and _filled_width(header) == width - 1 and header.cells[0] and _counts(body):
        header = Row(header.line, ["", *header.cells])  # R leaves its row names unnamed
    if header and cells.delimiter == " " and len(header.cells) != width:
        header = None
    return _rectangle(header, body, path, cells.delimiter)


def _is_ruling(row: Row) -> bool:
    """A row of dashes is an ornament, but one dash alone is a missing value."""
    text = "".join(row.cells)
    return len(text) > 1 and not text.strip("-=_:+| ")


def _filled_width(row: Row) -> int:
    return next((i for i in range(len(row.cells), 0, -1) if row.cells[i - 1]), 0)


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Those of the first columns that hold mostly numbers, judged at the foot of the table."""
    votes: Counter[int] = Counter()
    for row in rows[len(rows) // 2 :][-30:]:
        for index, cell in enumerate(row.cells[:200]):
            if not is_missing(cell):
                votes[index] += 2 if is_number(cell) else -1
    return sorted(index for index, vote in votes.items() if vote > 0)


def _at(row: Row, columns: list[int]) -> list[str]:
    return [row.cells[index] for index in columns if index < len(row.cells)]


def _is_data(row: Row, numeric: list[int]) -> bool:
    cells = _at(row, numeric)
    return any(cells) and not any(map(is_text, cells))


def _is_damaged_data(above: list[Row], numeric: list[int]) -> bool:
    """Whether the last of the rows above the data is one of them."""
    row = above[-1]
    cells = [cell for cell in _at(row, numeric) if cell]
    if not cells or not row.cells[numeric[0] if numeric[0] < len(row.cells) else 0]:
        return False
    if _starts_as_number(cells[0]):
        return 2 * sum(map(_starts_as_number, cells)) >= len(cells)
    if len(cells) == len(numeric) == 1:  # a lone cell would pass as the column's name
        return bool(re.search(r"^#|\d[.,]\d", cells[0]))
    if len(cells) != len(numeric) or not (numbers := [*filter(is_number, cells[1:])]):
        return False
    # Regions may be named by their labels, but those are whole numbers, after a word like `time`.
    under_names = len(above) > 1 and sum(map(is_text, _at(above[-2], numeric))) == len(numeric)
    slip = re.search(r"^#.|\d" if under_names else r"^#[A-Z]|\d[.,]\d", cells[0])
    return bool(slip) or not all(map(str.isdigit, numbers))


def _starts_as_number(cell: str) -> bool:
    return bool(re.match(r"[-+<>~]?[.,]?\d", cell)) and sum(map(str.isalpha, cell)) < 3


def _is_remark(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return not any(map(_starts_as_number, filled)) and len(filled) == 1 and is_text(filled[0])


def _is_units(row: Row) -> bool:
    filled = [cell for cell in row.cells if not is_missing(cell)]
    units = [cell for cell in filled if is_unit(cell.strip(_BRACKETS)) or cell[0] in "(["]
    return 2 * len(units) > len(filled)


def _header(above: list[Row], width: int) -> Row | None:
    """The last row above the data that names columns, joined with a row of units below it."""
    named = [row for row in above if sum(map(bool, row.cells)) >= min(2, width)]
    if len(named) > 1 and _is_units(named[-1]):
        header, units = named[-2], [unit.strip(_BRACKETS) for unit in named[-1].cells]
        units += [""] * len(header.cells)
        pairs = zip(header.cells, units, strict=False)
        return Row(header.line, [n if is_missing(u) else f"{n} ({u})" for n, u in pairs])
    if named and width == 1 and _filled_width(named[-1]) > 1:
        return None  # a title with a delimiter in it
    return named[-1] if named else None


def _counts(body: list[Row]) -> bool:
    """Whether the first column numbers the rows."""
    first = [row.cells[0] for row in body]
    return bool(body) and any(first == [str(i + base) for i in range(len(body))] for base in (0, 1))


def _rectangle(
    header: Row | None, body: list[Row], path: Path, delimiter: str
) -> tuple[Row | None, list[Row]]:
    """Check the widths, and drop empty columns and a spreadsheet's unnamed row numbers."""
    model = header or body[0]
    width = _filled_width(model)
    if all(len(row.cells) >= len(model.cells) for row in body):
        width = len(model.cells)
    for row in body:
        if len(row.cells) < width or _filled_width(row) > width:
            remedy = "Write n/a in each empty cell."
            if len(row.cells) > width:
                commas = "With decimal commas, separate cells by semicolons or tabs."
                remedy = commas if delimiter == "," else "Name every column, or remove the extras."
            cause = f"has {len(row.cells)} cells, but line {model.line} has {width}. {remedy}"
            raise FileError(path, cause, row.line)
    names = header.cells if header else [""] * width
    kept = [i for i in range(width) if names[i] or any(row.cells[i] for row in body)]
    if header and not names[0] and len(kept) > 1 and _counts(body):
        kept = kept[1:]

    def cut(row: Row) -> Row:
        return row if len(kept) == len(row.cells) else Row(row.line, [row.cells[i] for i in kept])

    return header and cut(header), [cut(row) for row in body]
