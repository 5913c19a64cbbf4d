"""The `invjax` command."""

from invjax.cli._main import main

__all__ = ["main"]
