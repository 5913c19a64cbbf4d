"""From a text file or a workbook to rows of cells, each with its line number."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from invjax._core.checks import warn
from invjax._core.memory import check_fits
from invjax._core.optional import optional
from invjax.io._source import MAX_TABLE_BYTES, FileError, listed, parsing, quoted
from invjax.io.tables._numbers import decimal_mark, is_number, is_text

MAX_SHEET_CELLS = 50_000_000

# `#N/A` and `#DIV/0!` are a spreadsheet's values, not comments.
_COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]+[!?])|%)+ *")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+(?: ?(?:\([^()]*\)|\[[^\[\]]*\]))?)')
_COMMA_NUMBER = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Cells(NamedTuple):
    """The rows that hold anything. `comment` is the last comment above the numbers."""

    rows: list[Row]
    delimiter: str
    comment: Row | None = None
    decimal: str | None = None


def text_cells(text: str, path: Path, decimal: str | None, one_column: bool) -> Cells:
    """Split text at its delimiter. `one_column` says that the caller expects a single column."""
    check_fits(12 * len(text), f"{path}: reading it as text", "Save it as .npy or .npz.")
    lines = text.split("\n")
    comment, started = None, False
    for index, line in enumerate(lines):
        if match := _COMMENT.match(line):
            lines[index] = ""
            comment = comment if started else (index + 1, line[match.end() :])
        elif line == '""' and not is_text("".join(lines[index + 1 : index + 2]).strip('" ')):
            # Among the numbers of a single column, that is how a missing value is written.
            lines[index] = "n/a"
        started = started or bool(lines[index].strip())
    delimiter = _delimiter(lines)
    if delimiter == "," and _is_one_column(lines, path, decimal, one_column):
        delimiter = ";"
    rows = _split_all(lines, delimiter, path)
    if delimiter == " ":
        rows = _rejoin_names(rows, lines)
    above = comment and Row(comment[0], _split(comment[1], delimiter))
    return Cells(rows, delimiter, above or None, decimal)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        # Cut to what the csv module takes in one cell, for this line may be anything.
        cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    if line.isascii() and not re.search(r'["(\[]', line):
        return line.split()
    return [(inside or bare).strip() for inside, bare in _WORD.findall(line)]


def _split_all(lines: list[str], delimiter: str, path: Path) -> list[Row]:
    if delimiter == " ":
        rows = [Row(number, _split(line, " ")) for number, line in enumerate(lines, 1)]
        return [row for row in rows if any(row.cells)]
    # An open quote swallows every later line, and so the empty row that is added at the end.
    ended = (f"{line}\n" for line in itertools.chain(lines, [""]))
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileError(path, f"{error}. Check its quotation marks.", line) from None
    if rows[-1].cells:
        raise FileError(path, "a quotation mark is never closed. Remove it.", rows[-1].line)
    return [row for row in rows if any(row.cells)]


def _delimiter(lines: list[str]) -> str:
    """The delimiter that makes the most rows of pure numbers, then the most numbers."""
    numbered = (match[0] for line in reversed(lines) if (match := re.match(r'.*\d"?', line[:300])))
    sample = list(itertools.islice(numbered, 60))

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for line in sample if len(row := _split(line, delimiter)) > 1]
        if delimiter == ",":  # `1,5 200,5` is not 1, 5 200 and 5
            rows = [[cell.replace(" ", "_") for cell in row] for row in rows]
        pure = sum(not any(map(is_text, row)) for row in rows)
        # Spaces inside the names of a table with tabs are no evidence.
        if delimiter == " " and any("\t" in line or ";" in line for line in sample):
            return pure, 0
        return pure, sum(is_number(cell) for row in rows for cell in row)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|, "}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if any(scores[best]):
        return best
    last = next((line for line in reversed(lines) if line.strip()), "")
    return next((delimiter for delimiter in "\t;|," if delimiter in last), "\t")


def _is_one_column(lines: list[str], path: Path, decimal: str | None, expected: bool) -> bool:
    """Whether lines like `1,5` hold one number with a decimal comma, or two integers."""
    filled = [(number, text) for number, line in enumerate(lines, 1) if (text := line.strip())]
    body = list(itertools.dropwhile(lambda item: not _COMMA_NUMBER.fullmatch(item[1]), filled))
    above = filled[: len(filled) - len(body)]
    if not body or any(not _COMMA_NUMBER.fullmatch(t) and is_text(t) for _, t in body):
        return False
    if above and not any(map(is_text, _split(above[-1][1], ",")[:1])):
        return False
    if decimal or above:
        return decimal == "," if decimal else len(_split(above[-1][1], ",")) == 1
    if any("," not in text or re.search(r",0\d|^-0,", text) for _, text in body):
        return True
    if expected:
        warn(
            f"{path}, line {body[0][0]}: {quoted(body[0][1])} was read as one number with a "
            "decimal comma. Confirm that with --decimal comma."
        )
    return expected


def _rejoin_names(rows: list[Row], lines: list[str]) -> list[Row]:
    """In a table aligned with spaces, names may hold single spaces."""
    width = len(rows[-1].cells) if rows else 0
    for index, row in enumerate(rows[:100]):
        if len(row.cells) > width and is_text(row.cells[0]):
            names = re.split(r"\s{2,}|\t", lines[row.line - 1].strip())
            if len(names) == width:
                rows[index] = Row(row.line, names)
    return rows


def sheet_cells(data: bytes, path: Path, sheet: str | None, decimal: str | None) -> Cells:
    """The cells of the named sheet, or of the only sheet that has a table of numbers."""
    with parsing(path, "an .xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
                raise FileError(path, f"unpacks to over the limit of {MAX_TABLE_BYTES / 1e9:g} GB.")
        sheets = _sheets(data, path, formulas=False)
        sheet = _choose_sheet(sheets, path, sheet)
        values = sheets[sheet]
        if any(None in row for row in values):
            # A formula that was never calculated has no value, but is not a missing cell.
            written = _sheets(data, path, formulas=True)[sheet]
            values = [
                [formula if value is None else value for value, formula in zip(*pair, strict=True)]
                for pair in zip(values, written, strict=True)
            ]
    texts = ((n, [v.strip() for v in row if isinstance(v, str)]) for n, row in enumerate(values, 1))
    mark = decimal or decimal_mark(path, texts, semicolons=False)

    def as_text(value: Any) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", mark)
        return "" if value is None else str(value).strip()

    rows = [Row(number, [*map(as_text, row)]) for number, row in enumerate(values, 1)]
    rows = [row for row in rows if any(row.cells)]
    width = max((len(row.cells) for row in rows), default=0)
    _check_cells(path, width * len(rows))
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    return Cells(rows, "\t", None, mark)


def _check_cells(path: Path, count: int) -> None:
    if count > MAX_SHEET_CELLS:
        raise FileError(path, f"spans over the limit of {MAX_SHEET_CELLS:,} cells. Save it as CSV.")


def _sheets(data: bytes, path: Path, formulas: bool) -> dict[str, list[Any]]:
    openpyxl = optional("openpyxl", "Reading .xlsx")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
    sheets: dict[str, list[Any]] = {}
    count = 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated size is often wrong
        sheets[sheet.title] = []
        for row in sheet.iter_rows(values_only=True):
            _check_cells(path, count := count + len(row) + 1)
            sheets[sheet.title].append(row)
    return sheets


def _choose_sheet(sheets: dict[str, list[Any]], path: Path, name: str | None) -> str:
    if name is not None:
        if name not in sheets:
            raise FileError(path, f"has no sheet {quoted(name)}. It has {listed([*sheets])}.")
        return name
    tables = [
        title
        for title, rows in sheets.items()
        if sum(any(is_number(str(value)) for value in row) for row in rows[:200]) > 1
    ]
    if len(tables) > 1:
        cause = f"has numbers on the sheets {listed(tables)}. Name one, as in {path}:{tables[0]}"
        raise FileError(path, cause)
    return tables[0] if tables else max(sheets, key=lambda title: len(sheets[title]))
