"""The folder in which the commands keep compiled programs.

JAX reads and writes the entries. It never replaces one that it cannot read, such as the
half-written file of a killed run, so that program would be compiled on every later run. Its own
bound on the size needs a lock and fails on a folder that was filled without one. Both are handled
here.
"""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MOST_BYTES = 256 * 2**20
# An entry is named after its function and a hash. The user's other files are never touched.
_ENTRY = re.compile(r"(.+)-[0-9a-f]{64}-cache")
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")


def cache_folder() -> Path | None:
    """Where compiled programs are kept, or None if that is turned off or cannot be made."""
    try:
        if (chosen := os.environ.get("INVJAX_CACHE_DIR")) == "":
            return None
        usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
        folder = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual, "invjax")
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        return None
    return folder


@contextlib.contextmanager
def looked_after(folder: Path) -> Iterator[None]:
    """Drop damaged entries as JAX meets them, and prune the folder at the end."""
    show = warnings.showwarning

    def mend(message: Warning | str, *where: Any, **options: Any) -> None:
        if not (unreadable := _UNREADABLE.match(str(message))):
            return show(message, *where, **options)
        # JAX names the function but not the hash, so all its entries go. It writes this one anew.
        for function, path, _ in _entries(folder):
            if function == unreadable[1]:
                _remove(path)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _UNREADABLE.pattern)
            warnings.showwarning = mend
            yield
    finally:
        _prune(folder)


def _entries(folder: Path) -> list[tuple[str, Path, os.stat_result]]:
    """Each entry with the name of its function. Another command may be removing some."""
    found = []
    for path in folder.glob("*-cache"):
        if name := _ENTRY.fullmatch(path.name):
            with contextlib.suppress(OSError):
                found.append((name[1], path, path.stat()))
    return found


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _prune(folder: Path) -> None:
    """Keep the entries that were used last, as far as the file system records that."""
    entries = sorted(_entries(folder), key=lambda entry: -max(entry[2].st_atime, entry[2].st_mtime))
    total = 0
    for _, path, status in entries:
        total += status.st_size
        if total > MOST_BYTES:
            _remove(path)
