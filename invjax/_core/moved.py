"""Released names that have moved to another package, and still work where they were."""

import importlib
from collections.abc import Callable
from typing import Any

# The new package is imported only when a program asks for the old name, so the old package never
# depends on it, even if it lies in a later layer.
_MOVED = {
    "invjax.problems.sweep_study": "invjax.studies",
    "invjax.problems.uptake_study": "invjax.studies",
}


def find_moved(package: str) -> Callable[[str], Any]:
    """The `__getattr__` of a package that names have left."""

    def find(name: str) -> Any:
        if (new := _MOVED.get(f"{package}.{name}")) is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(new), name)

    return find
