"""The JSON files beside a table or an image. Every error names the file and the field."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from invjax.io._source import FileError, decode, quoted, read_bytes

MAX_SIDECAR_BYTES = 10**8
_UNSTATED = ("", "n/a", "arbitrary", "none", "unknown")


class Sidecar:
    """The fields of JSON files, of which a later file overrides an earlier one."""

    def __init__(self, paths: list[Path], encoding: str | None = None) -> None:
        self._fields: dict[str, tuple[Any, Path]] = {}
        for path in paths:
            for name, value in _read_object(path, encoding).items():
                if value is not None and value != "n/a":
                    self._fields[name] = value, path

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._fields

    def forget(self, name: str) -> None:
        """Drop a field that was inherited, and does not hold for this file."""
        del self._fields[name.lower()]

    def path(self, name: str) -> Path:
        """The file that gives a field."""
        return self._fields[name.lower()][1]

    def _get(self, name: str) -> Any:
        return _unboxed(self._fields.get(name.lower(), (None,))[0])

    def _error(self, name: str, wanted: str) -> FileError:
        cause = f"{name} must be {wanted}, not {quoted(self._get(name))}. Correct that field."
        return FileError(self.path(name), cause)

    def number(self, name: str) -> float | None:
        """A field in seconds."""
        if name not in self:
            return None
        if not math.isfinite(value := _as_float(self._get(name))):
            raise self._error(name, "a number of seconds")
        return value

    def numbers(self, name: str) -> np.ndarray:
        """A field that lists seconds."""
        items = self._get(name)
        values = np.array([*map(_as_float, items if isinstance(items, list) else [items])])
        if not (values.size and np.isfinite(values).all()):
            raise self._error(name, "a list of seconds")
        return values

    def keyword(self, name: str) -> str:
        """A field's word in capitals, or "" if it is absent. Here NONE is a word like any other."""
        return str(self._get(name) or "").strip().upper()

    def all_ones(self, name: str) -> bool:
        """Whether a field of factors is absent, or changes nothing."""
        items = self._get(name) if name in self else 1
        return all(_as_float(item) == 1 for item in (items if isinstance(items, list) else [items]))

    def links(self) -> list[str]:
        """Where a `dataset_description.json` says that its source data are."""
        links, sources = self._get("DatasetLinks"), self._get("SourceDatasets")
        sources = sources if isinstance(sources, list) else [sources]
        found = [links.get("raw")] if isinstance(links, dict) else []
        found += [source.get("url") for source in sources if isinstance(source, dict)]
        return [link for link in map(_unboxed, found) if isinstance(link, str)]

    def flag(self, name: str) -> bool | None:
        """A field that is true or false."""
        if name not in self:
            return None
        if (word := str(self._get(name)).strip().lower()) not in ("true", "false", "1", "0"):
            raise self._error(name, "true or false")
        return word in ("true", "1")

    def denies(self, name: str) -> bool:
        """Whether a field is there and false. Anything else may stand in it."""
        return str(self._get(name)).strip().lower() == "false"

    def text(self, name: str) -> str | None:
        """A field of text."""
        if name in self and not isinstance(self._get(name), str):
            raise self._error(name, "text")
        return _stated(self._get(name))

    def column_unit(self, column: str) -> str | None:
        """The `Units` in the description of a table's column."""
        description = self._get(column)
        unit = _unboxed(description.get("units")) if isinstance(description, dict) else None
        if unit is not None and not isinstance(unit, str):
            raise self._error(column, "a description whose Units is text")
        return _stated(unit)


def _unboxed(value: Any) -> Any:
    """R's JSON writer puts every single value in a list."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _stated(text: str | None) -> str | None:
    return None if text is None or text.strip().lower() in _UNSTATED else text.strip()


def _as_float(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _read_object(path: Path, encoding: str | None) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for name, value in pairs:
            if (earlier := fields.setdefault(name.strip().lower(), value)) not in (value,):
                cause = f"gives {quoted(name)} as both {quoted(earlier)} and {quoted(value)}."
                raise FileError(path, f"{cause} Remove one.")
        return fields

    text = decode(read_bytes(path, MAX_SIDECAR_BYTES), path, encoding)
    try:
        fields = json.loads(text, object_pairs_hook=unique, parse_int=float)
    except json.JSONDecodeError as error:
        cause = f"is not valid JSON ({error.msg}). Correct it, at or just before this line."
        raise FileError(path, cause, error.lineno) from None
    except RecursionError:
        fields = None
    if not isinstance(fields, dict):
        raise FileError(path, 'must hold one JSON object, like {"Units": "Bq/mL"}.')
    return fields
