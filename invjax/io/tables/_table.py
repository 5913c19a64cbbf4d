"""The one table reader, and the writer of tables."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

import numpy as np

from invjax._core.checks import check_choice
from invjax.io._atomic import written_whole
from invjax.io._source import FileError, PathLike, decode, listed, quoted, read_bytes, split_part
from invjax.io.tables._cells import Row, sheet_cells, text_cells
from invjax.io.tables._dft import without_dft_titles
from invjax.io.tables._layout import find_table
from invjax.io.tables._numbers import decimal_mark, is_missing, is_number, to_number

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_FORMULA = ("=", "+", "-", "@")


class TextOptions(TypedDict, total=False):
    """What settles an ambiguous text file."""

    encoding: str | None
    decimal: Literal["point", "comma"] | None


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """The cells of a table. `table["name"]` is a column of numbers, with NaN where missing.

    Attributes:
        path: The file.
        names: The header, with spaces trimmed, or None if the file has none.
    """

    path: Path
    names: list[str] | None
    _header_line: int
    _rows: list[Row]
    _mark: str
    # The regions' volumes, where the title lines give them.
    _volumes: dict[str, float]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns, without the header."""
        return len(self._rows), len(self._rows[0].cells)

    @property
    def lines(self) -> list[int]:
        """The line of the file that each row came from."""
        return [row.line for row in self._rows]

    def __repr__(self) -> str:
        return f"Table({str(self.path)!r}, shape={self.shape}, names=[{listed(self.names or [])}])"

    def __getitem__(self, column: str | int) -> np.ndarray:
        return self.numbers([column])[:, 0]

    def text(self, column: str | int) -> list[str]:
        """A column as text.

        Args:
            column: Its name or its index.

        Returns:
            One string for each row.

        Raises:
            FileError: If no column, or more than one, has that name.
        """
        index = self._index(column)
        return [_unguarded(row.cells[index]) for row in self._rows]

    def _is_text(self, column: str | int) -> bool:
        """Whether a column holds words and no number, as labels and remarks do."""
        cells = self.text(column)
        return not any(map(is_number, cells)) and not all(map(is_missing, cells))

    def numbers(
        self, columns: Sequence[str | int] | None = None, *, allow_missing: bool = True
    ) -> np.ndarray:
        """These columns, or all, as a float64 array of shape (rows, columns).

        Args:
            columns: Their names or indices. None means all.
            allow_missing: Give NaN for a missing cell, rather than refuse it.

        Returns:
            The numbers.

        Raises:
            FileError: If a cell is not a number. It names the line and the column.
        """
        indices = range(self.shape[1]) if columns is None else [*map(self._index, columns)]
        values = np.empty((len(self._rows), len(indices)))
        for row, target in zip(self._rows, values, strict=True):
            cells = row.cells if columns is None else [row.cells[i] for i in indices]
            if not self._convert_plain(cells, target):
                target[:] = [self._convert(row, index) for index in indices]
        if not allow_missing and not np.isfinite(values).all():
            at, column = np.argwhere(~np.isfinite(values))[0]
            raise self._bad_cell(self._rows[at], indices[column], "a finite number")
        return values

    def _only(self, rows: Iterable[int]) -> "Table":
        """The table of these rows."""
        return dataclasses.replace(self, _rows=[self._rows[row] for row in rows])

    def _error(self, cause: str, row: int | None = None) -> FileError:
        """An error about a row, or about the header."""
        return FileError(self.path, cause, self._header_line if row is None else self.lines[row])

    def _index(self, column: str | int) -> int:
        if not isinstance(column, str):
            return column
        names = self.names or []
        wanted = column.strip().casefold()
        found = [i for i, name in enumerate(names) if name == column]
        found = found or [i for i, name in enumerate(names) if name.casefold() == wanted]
        if len(found) != 1:
            count = "several columns" if found else "no column"
            raise self._error(f"has {count} named {quoted(column)}. Its names: {listed(names)}.")
        return found[0]

    def _convert_plain(self, cells: list[str], target: np.ndarray) -> bool:
        """The quick way, for a row of numbers as a program writes them."""
        if self._mark != "." or "_" in "".join(cells):
            return False
        try:
            target[:] = [*map(float, cells)]
        except ValueError:
            return False
        return True

    def _convert(self, row: Row, index: int) -> float:
        if (value := to_number(row.cells[index], self._mark)) is None:
            raise self._bad_cell(row, index, "a number")
        return value

    def _bad_cell(self, row: Row, index: int, wanted: str) -> FileError:
        column = quoted(self.names[index]) if self.names else index + 1
        cell = quoted(row.cells[index]) if row.cells[index] else "the empty cell"
        cause = f"{cell} in column {column} is not {wanted}. Correct it, or remove the row."
        return FileError(self.path, cause, row.line)


def read_table(path: PathLike, **options: Unpack[TextOptions]) -> Table:
    """Read a table as people save it: delimited text in any usual form, or an .xlsx sheet.

    Args:
        path: The file. `book.xlsx:name` picks a sheet.
        encoding: The code page of a file that is not Unicode. Without it such a file is read as
            Windows-1252, with a warning.
        decimal: `"point"` or `"comma"`, for a file whose numbers do not show it.

    Returns:
        A `Table`, whose columns are converted to numbers when they are asked for.

    Raises:
        FileError: If the file is damaged or ambiguous. It names the file, line and cause.

    Example:
        ```python
        from pathlib import Path
        from invjax import io

        Path("doses.csv").write_text("name;dose\\nA;1,5\\nB;2,25\\n")
        table = io.read_table("doses.csv")
        assert table["dose"].tolist() == [1.5, 2.25] and table.text("name") == ["A", "B"]
        ```
    """
    return load_table(path, one_column=False, **options)


def load_table(
    source: PathLike, *, one_column: bool, encoding: str | None = None, decimal: str | None = None
) -> Table:
    """`read_table`, for a caller that may know that it wants a single column."""
    check_choice(decimal, (None, "point", "comma"), "decimal")
    mark = {"point": ".", "comma": ","}.get(decimal or "")
    path, sheet = split_part(source)
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(path, "is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        cells = sheet_cells(data, path, sheet, mark)
    elif sheet:
        raise FileError(path, f"is not a workbook, so it has no sheet {quoted(sheet)}.")
    else:
        cells = text_cells(decode(data, path, encoding), path, mark, one_column)
    cells, volumes = without_dft_titles(cells, path)
    header, rows = find_table(cells, path)
    mark = cells.decimal or decimal_mark(path, rows, semicolons=cells.delimiter == ";")
    names = [_unguarded(" ".join(name.split())) for name in header.cells] if header else None
    return Table(path, names, (header or rows[0]).line, rows, mark, volumes)


def write_table(path: PathLike, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write named columns as UTF-8 with tabs, whole or not at all.

    Numbers keep every digit, and NaN is `n/a`. Text that a spreadsheet would run as a formula
    gets an apostrophe before it, which `read_table` takes off again.

    Args:
        path: The file, which is replaced if it exists.
        columns: Numbers or text under each name.

    Raises:
        ValueError: If the columns differ in length.
    """
    cells = {
        name: [*map(_as_cell, np.asarray(v).tolist() if hasattr(v, "dtype") else v)]
        for name, v in columns.items()
    }
    if len(lengths := {len(column) for column in cells.values()}) > 1:
        raise ValueError(f"columns must be equally long, but have lengths {sorted(lengths)}.")
    with written_whole(path) as part, part.open("w", encoding="utf-8", newline="") as file:
        for row in (map(_as_cell, cells), *zip(*cells.values(), strict=True)):
            file.write("\t".join(row) + "\n")


def _as_cell(value: Any) -> str:
    if isinstance(value, str):
        text = " ".join(value.split())
        text = f"'{text}" if text.startswith(_FORMULA) else text
        # Unquoted, a first `#` or `%` would make the row a comment.
        plain = '"' not in text and not text.startswith(("#", "%"))
        return text if plain else '"{}"'.format(text.replace('"', '""'))
    return "n/a" if value is None or math.isnan(value) else str(value)


def _unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA) else text
