"""Libraries that only some features need, and that are imported when one is first used."""

from importlib import import_module
from types import ModuleType


def optional(module: str, purpose: str, *, package: str | None = None) -> ModuleType:
    """Import a module, or say which `package` to install for this `purpose`."""
    try:
        return import_module(module)
    except ImportError as error:
        package = package or module
        raise ImportError(f"{purpose} needs {package}: pip install {package}.") from error
