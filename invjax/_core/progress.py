"""Progress on long work: shown in a terminal and in a notebook, silent anywhere else."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import jax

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


# The bars that are open. A compiled loop is reused, so it cannot hold a bar of its own.
_bars: list[Any] = []


@contextlib.contextmanager
def compiled_progress(label: str, total: int | None, *, is_long: bool) -> Iterator[bool]:
    """A bar for a compiled loop. It yields whether the loop should call `count_step`."""
    # Inside a caller's jit, even a new constant is traced.
    if not is_long or not _is_watched() or is_traced(jax.device_put(0)):
        yield False
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, unit=" steps", delay=PATIENCE, leave=False) as bar:
        _bars.append(bar)
        try:
            yield True
            jax.effects_barrier()
        finally:
            _bars.remove(bar)


def count_step() -> None:
    """From inside a compiled loop, move the newest bar on by one."""
    jax.debug.callback(_move_newest_bar)


def _move_newest_bar() -> None:
    for bar in _bars[-1:]:
        bar.update()


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
