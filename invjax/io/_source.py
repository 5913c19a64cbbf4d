"""Opening a user's file: its name, its size, its compression and its text encoding."""

import bz2
import codecs
import contextlib
import gzip
import math
import os
import re
from collections.abc import Iterator, Sequence
from io import BufferedIOBase
from pathlib import Path

from invjax._core.checks import warn
from invjax._core.memory import check_fits

PathLike = str | os.PathLike[str]

MAX_TABLE_BYTES = 10**9
# The most that one array may claim in a header. The machine's memory is a limit too.
MAX_ARRAY_BYTES = 64 * 10**9
MAX_SIDE = 10**8

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class FileError(ValueError):
    """A file cannot be read as it is. The message names the file, the line and the cause."""

    def __init__(self, path: PathLike, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)

    def __str__(self) -> str:
        path, cause, line = self.args
        return f"{path}{f', line {line}' if line else ''}: {cause}"


def quoted(text: object) -> str:
    """Text from a file, short enough for a message."""
    shown = repr(text)
    return shown if len(shown) <= 60 else f"{shown[:56]}..."


def listed(names: list[str]) -> str:
    """The first few names."""
    return ", ".join(map(quoted, names[:8])) + (", ..." if len(names) > 8 else "")


def split_part(path: PathLike) -> tuple[Path, str | None]:
    """`data.mat:A` names a variable, `book.xlsx:blood` a sheet and `data.csv:y` a column."""
    match = re.fullmatch(r"(.+\.\w+):(.+)", os.fspath(path))
    if match and not Path(path).exists() and Path(match[1]).is_file():
        return Path(match[1]), match[2]
    return Path(path), None


@contextlib.contextmanager
def parsing(path: PathLike, form: str) -> Iterator[None]:
    """Name the file in whatever another library's parser raises for a damaged one."""
    try:
        yield
    except (FileError, ImportError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise
        reason = str(error).rstrip(".") or type(error).__name__
        cause = f"cannot be read as {form} ({reason}). Check that it is whole, or save it again."
        raise FileError(path, cause) from error


@contextlib.contextmanager
def naming(path: PathLike, fields: str = "") -> Iterator[None]:
    """Name the file in the library's own objection to the values read from it."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        raise FileError(path, f"{fields}{error}") from None


def check_claim(path: PathLike, shape: Sequence[int], entries: int | None = None) -> None:
    """Refuse a header's claim before anything is allocated. `entries` is for a sparse array."""
    what = f"shape {tuple(map(int, shape))}"
    if entries is None:
        size = 8 * math.prod(map(int, shape))
    else:
        size, what = 8 * sum(map(int, shape)) + 24 * entries, f"{what} with {entries:,} entries"
    if not all(0 <= side <= MAX_SIDE for side in shape) or size < 0:
        cause = f"its header claims {what}; the limit is {MAX_SIDE:,} a side. Check the header."
        raise FileError(path, cause)
    if size > MAX_ARRAY_BYTES:
        raise FileError(
            path,
            f"its header claims {what}, which needs {size / 1e9:.3g} GB; the limit is "
            f"{MAX_ARRAY_BYTES / 1e9:g} GB. Check the header.",
        )
    check_fits(size, f"{path}: {what}", "Check the header, or use a larger machine.")


def open_binary(path: Path) -> BufferedIOBase:
    """The file's bytes, unpacked if its name ends in .gz or .bz2."""
    if path.suffix.lower() == ".gz":
        return gzip.open(path)
    return bz2.open(path) if path.suffix.lower() == ".bz2" else path.open("rb")


def read_bytes(path: Path, limit: int = MAX_TABLE_BYTES) -> bytes:
    """The whole file, which must not be empty or above `limit` when unpacked."""
    blocks, size = [], 0
    with parsing(path, "a compressed file"), open_binary(path) as file:
        while block := file.read(1 << 22):
            blocks.append(block)
            if (size := size + len(block)) > limit:
                raise FileError(path, f"is larger than the limit of {limit / 1e9:g} GB.")
    if not size:
        raise FileError(path, "is empty. Check that it was saved or copied whole.")
    return b"".join(blocks)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of unmarked UTF-16."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """The text with `\\n` line ends. `encoding` is for a file that is not marked or UTF-8."""
    try:
        b"a".decode(encoding or "utf-8", "ignore")
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is not known. Name one such as cp1250.") from None
    marked = marked_encoding(data)
    if not marked and b"\0" in data:
        raise FileError(path, "is not a text file. Save it as CSV, TSV or .xlsx.")
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            cause = f"starts as {marked} but is not valid {marked}. Save it again."
            raise FileError(path, cause) from None
        text = _decode_code_page(data, path, encoding, len(data[: error.start + 1].splitlines()))
    text = re.sub("\r+\n|\r", "\n", text) if "\r" in text else text
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")


def _decode_code_page(data: bytes, path: Path, encoding: str | None, line: int) -> str:
    try:
        text = data.decode(encoding or "cp1252")
    except UnicodeError:
        cause = f"is neither UTF-8 nor {encoding or 'cp1252'}. Name its code page with --encoding."
        raise FileError(path, cause, line) from None
    if encoding is None:
        warn(
            f"{path}, line {line}: not UTF-8, so it was read as Windows-1252. If names look "
            "wrong, name the code page with --encoding."
        )
    return text
