"""Writing one file whole or not at all."""

import contextlib
import secrets
from collections.abc import Iterator
from pathlib import Path

from invjax.io._source import PathLike


@contextlib.contextmanager
def written_whole(path: PathLike) -> Iterator[Path]:
    """A name to write to, with the same extension, that replaces `path` if no error occurs."""
    path = Path(path)
    part = path.with_name(f".{secrets.token_hex(4)}-{path.name}")
    try:
        yield part
        part.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        part.unlink(missing_ok=True)
