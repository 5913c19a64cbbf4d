"""Exit statuses, and messages of one line."""

import contextlib
import errno
import sys
import threading
import warnings
from collections.abc import Iterator

DONE, FAILED, MISTAKE, INTERRUPTED = 0, 1, 2, 130

# What the library raises for bad input. Anything else is a fault of ours, and keeps its traceback.
MISTAKES = (ValueError, TypeError, OSError, MemoryError, ImportError)

_REMEDIES = {
    errno.ENOENT: "Check the path.",
    errno.ENOSPC: "Free some space, or choose another --out.",
    errno.EACCES: "Check its permissions, or choose another path.",
    errno.EISDIR: "Name a file.",
    errno.ENOTDIR: "Check the path.",
    errno.EROFS: "Choose another --out.",
}


def one_line(text: object) -> str:
    """Text without line breaks or terminal codes, which names from files may hold."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))


def say(kind: str, message: str) -> None:
    """Print one line on standard error."""
    print(f"invjax: {kind}: {one_line(message)}", file=sys.stderr)


def describe(error: BaseException) -> str:
    """The cause of an error, with a remedy where the system gives none."""
    if isinstance(error, OSError) and error.strerror:
        where = f"{error.filename}: " if error.filename else ""
        return one_line(f"{where}{error.strerror}. {_REMEDIES.get(error.errno or 0, '')}")
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory. Use a smaller problem, or a mask."
    return one_line(error)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Gather the texts of the warnings that are meant for users, each once, in place of showing."""
    texts: list[str] = []

    def hold(message: Warning | str, *_: object, **__: object) -> None:
        if (text := one_line(message)) not in texts:
            texts.append(text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = hold
        yield texts


@contextlib.contextmanager
def working(label: str) -> Iterator[None]:
    """In a terminal, show the time spent on work that has no steps to count, such as compiling."""
    from tqdm import tqdm

    from invjax._core.progress import PATIENCE

    def tick() -> None:
        while not done.wait(PATIENCE / 4):
            bar.update()

    done = threading.Event()
    form = f"{label}: {{elapsed}}"
    with tqdm(bar_format=form, delay=PATIENCE, leave=False, disable=None) as bar:
        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            clock.join()


def warn_again(texts: list[str], source: str = "") -> None:
    """Pass on warnings that were held for a summary."""
    for text in texts:
        warnings.warn(f"{source}: {text}" if source else text, stacklevel=2)
