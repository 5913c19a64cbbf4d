"""Progress on long work: shown in a terminal and in a notebook, silent anywhere else."""

import sys
from collections.abc import Iterable
from typing import Any, TypeVar

from invjax._core.checks import is_traced

Item = TypeVar("Item")

# Work that ends sooner than this many seconds shows nothing.
PATIENCE = 2.0


def progress(
    items: Iterable[Item], label: str, *, total: int | None = None, unless_traced: Any = None
) -> Iterable[Item]:
    """`items`, with a bar on standard error once they have taken a while.

    Pass the loop's arrays as `unless_traced`: while they are traced no work is being done.
    JAX runs ahead of Python, so the loop must wait for each result for the bar to be true.
    """
    if is_traced(unless_traced) or not _is_watched():
        return items
    # The text bar also works in a notebook, where the graphical one needs ipywidgets.
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, delay=PATIENCE, leave=False, dynamic_ncols=True)


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
