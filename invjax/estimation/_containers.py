"""Users' containers in `args`: pandas, xarray and lists."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from invjax._core.layout import is_numbers

Traced = TypeVar("Traced")

# A longer list of numbers is taken for data, since each of its items would be traced by itself.
_LONGEST_LIST = 16


def with_readable_args(trace: Callable[[Any], Traced], args: Any, dtype: DTypeLike) -> Traced:
    """`trace(args)`, with the containers in `args` made into arrays if the function needs that.

    A short list may be meant as settings, and a table may be read through its own methods. Only
    the function can tell, so each reading is tried in turn: the containers as they are, as arrays,
    and a table as a dictionary of its columns.
    """
    found = [leaf for leaf in jax.tree.leaves(args, is_leaf=is_numbers) if _is_container(leaf)]
    if not found:
        return trace(args)

    def converted(by_columns: bool) -> Any:
        return jax.tree.map(
            lambda leaf: _convert(leaf, dtype, by_columns), args, is_leaf=is_numbers
        )

    readings = [lambda: args, lambda: converted(False)]
    if any(map(_is_long_list, found)):
        readings.reverse()
    if any(map(_is_table, found)):
        readings.append(lambda: converted(True))
    errors = []
    for reading in readings:
        try:
            return trace(reading())
        except Exception as error:  # Whatever the function raises, another reading may suit it.
            errors.append(error)
    # The last reading is the likeliest to have failed for a reason of the function's own.
    raise errors[-1]


def _is_container(leaf: Any) -> bool:
    return isinstance(leaf, list) or type(leaf).__module__.partition(".")[0] in ("pandas", "xarray")


def _is_long_list(container: Any) -> bool:
    array = _numbers(container if isinstance(container, list) else [])
    return array.size > _LONGEST_LIST and array.dtype.kind == "f"


def _is_table(container: Any) -> bool:
    return hasattr(container, "columns") or hasattr(container, "data_vars")


def _numbers(container: Any) -> np.ndarray:
    """The container as an array, which is empty unless it is a block of numbers."""
    try:
        array = np.asarray(container)
    except (TypeError, ValueError):
        return np.zeros(0, object)
    return array if array.dtype.kind in "biufc" else np.zeros(0, object)


def _convert(leaf: Any, dtype: DTypeLike, by_columns: bool) -> Any:
    if not _is_container(leaf):
        return leaf
    if by_columns and _is_table(leaf):
        names = getattr(leaf, "variables", leaf)  # An xarray Dataset lists its coordinates there.
        return {name: _convert(leaf[name], dtype, False) for name in names}
    array = _numbers(leaf)
    if array.dtype == object:
        return leaf
    return array.astype(dtype) if array.dtype.kind == "f" else array
