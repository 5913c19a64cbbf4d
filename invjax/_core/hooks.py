"""Hooks that a base class gains after users have written subclasses of it.

A user's field may have the name of a hook that came later, as `variance` might. The field must then
mean what it did, and the library must still find the hook.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx


class WithHooks(eqx.Module):
    """A base class whose subclasses may have fields with the names of its methods."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in inspect.get_annotations(cls):
            # A dataclass would take the inherited method for the field's default value.
            if name not in vars(cls) and inspect.isfunction(getattr(cls, name, None)):
                setattr(cls, name, dataclasses.field())


def _method(kind: type, name: str) -> Callable[..., Any]:
    owners = (owner for owner in kind.__mro__ if name not in inspect.get_annotations(owner))
    return next(vars(o)[name] for o in owners if inspect.isfunction(vars(o).get(name)))


def hook(module: WithHooks, name: str) -> Callable[..., Any]:
    """The method of that name, passing over any field or property that hides it."""
    return functools.partial(_method(type(module), name), module)


def overrides(module: WithHooks, base: type, name: str) -> bool:
    """Whether the module has its own version of a method of `base`."""
    return _method(type(module), name) is not vars(base)[name]
