"""The one file of `invjax solve series.csv`: which of its two columns is t, and which is y."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from invjax import io
from invjax._core.checks import warn
from invjax.io.tables import seconds_in, split_unit

_UNITS = "ms|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|years?"
# For a name in lower case, with single spaces between its words.
_IS_TIME = re.compile(
    rf"(t|x|(elapsed |sample |mid ?)?times?|timestamp)( (in )?({_UNITS}))?"
    r"|seconds|minutes|hours|days?|years?"
)
_OF_TIME = re.compile(rf"time|\b(date|zeit|temps|tiempo|year|day)s?\b| ({_UNITS})$")


def read_series(path: str, text: Any) -> tuple[np.ndarray, np.ndarray]:
    """t and y. They are the first and the second column, unless the header says otherwise."""
    try:
        matrix = io.read_matrix(path, **text)
    except io.FileError as error:
        hint = "With no Y, the file is read as two columns, t and y."
        raise ValueError(f"{error} ({hint})") from None
    if matrix.shape[1] != 2:
        raise ValueError(
            f"{path} has {matrix.shape[1]} columns. Give a second file with the data, or one file "
            "of two columns, t and y, to smooth."
        )
    first, second = (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix).T
    names = _names(path, text)
    claims = [*map(_claim_to_be_time, names)]
    if claims[0] == 2 or (claims[0] == 1 and claims[1] < 2):
        return first, second
    looks_reversed = _regularity(second) > _regularity(first)
    remedy = "To choose, name the column of times `time`, and the other `y`."
    if claims[1] == 2 or (claims[1] == 1 and looks_reversed):
        if claims[1] == 1 or _regularity(first) > _regularity(second):
            warn(f"{path}: its second column, {names[1]!r}, was taken as t. {remedy}")
        return second, first
    if claims[1] == 1 or looks_reversed:
        warn(f"{path}: its first column was taken as t, though the second may be. {remedy}")
    return first, second


def _names(path: str, text: Any) -> list[str]:
    """Those of the two columns of numbers. Only a table with a header has any."""
    with contextlib.suppress(io.FileError), warnings.catch_warnings(action="ignore"):
        table = io.read_table(path, **text)
        names = [name for i, name in enumerate(table.names or []) if not table._is_text(i)]
        if len(names) == 2:
            return names
    return ["", ""]


def _claim_to_be_time(header: str) -> int:
    """2 for a name such as `time (s)`, 1 for one such as `age (days)`, and else 0."""
    name, unit = split_unit(header)
    words = " ".join(re.findall(r"[a-z]+", name.lower()))
    in_time = unit is not None and bool(seconds_in(unit) or re.fullmatch(_UNITS, unit))
    if name == "T" and unit and not in_time:  # a temperature
        return 0
    return 2 if _IS_TIME.fullmatch(words) else int(in_time or bool(_OF_TIME.search(words)))


def _regularity(values: np.ndarray) -> int:
    """2 for even steps, 1 for steps in one direction, and else 0."""
    steps = np.diff(values)
    if not (steps.any() and ((steps >= 0).all() or (steps <= 0).all())):
        return 0
    return 2 if np.allclose(steps, steps.mean(), rtol=1e-2, atol=0) else 1
