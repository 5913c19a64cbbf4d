"""Refusing an allocation that cannot fit, before it is tried."""

import contextlib
import math
import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> float:
    """Bytes of memory in the machine or its container; infinite where that cannot be read."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(size: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `what` needs more bytes than the machine has."""
    if size > (total := total_memory()):
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB, and this machine has "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )
