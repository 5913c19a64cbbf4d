"""The public interface as text. `python -m tests.interface > tests/interface.txt` records it."""

import argparse
import dataclasses
import enum
import importlib
import inspect
import types
from inspect import Parameter
from typing import Unpack, get_args, get_origin

import invjax
from invjax.cli._main import _parser


def signature(function):
    """Names, kinds and defaults: what a call depends on."""

    def plain(parameter):
        default = parameter.default
        if inspect.isfunction(default):
            default = default.__name__
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = [*inspect.signature(function).parameters.values()]
    if parameters and get_origin(parameters[-1].annotation) is Unpack:
        options = get_args(parameters.pop().annotation)[0].__annotations__
        parameters += [Parameter(name, Parameter.KEYWORD_ONLY, default=None) for name in options]
    return inspect.Signature([plain(p) for p in parameters if p.name != "self"])


def is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith("invjax")


def members(cls):
    """Attributes and methods, with those inherited from our other classes."""
    names = {name for base in filter(is_ours, cls.__mro__) for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    names |= getattr(cls, "__abstractvars__", set())
    for name in sorted(names):
        value = getattr(cls, name, None)
        if not name.startswith("_") or (name == "__call__" and value is not None):
            yield f"{name}{signature(value)}" if inspect.isroutine(value) else name


def describe(name, value, *, built_by_users=True):
    if not inspect.isclass(value):
        yield f"{name}{signature(value)}"
    elif issubclass(value, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif issubclass(value, Exception):
        yield f"{name} is a {value.__base__.__name__}"
    else:
        private = any(name.startswith("_") for name in signature(value).parameters)
        is_result = private or inspect.isabstract(value) or not built_by_users
        yield name if is_result else f"{name}{signature(value)}"
        if issubclass(value, tuple):
            yield f"{name} unpacks as {', '.join(value._fields)}"
        yield from (f"{name}.{member}" for member in members(value))


def public_objects():
    """Each public function and class under each of its names, without the leading `invjax`."""
    modules = [invjax, importlib.import_module("invjax.tomography.objectives")]
    for module in modules:
        for name in module.__all__:
            if isinstance(value := getattr(module, name), types.ModuleType):
                modules.append(value)
            else:
                yield f"{module.__name__}.{name}".removeprefix("invjax."), value


def returned_classes(objects):
    """Private classes that users meet as what a public function returns."""
    found = list(objects)
    for value in found:
        methods = vars(value).values() if inspect.isclass(value) else [value]
        for method in methods:
            if not getattr(method, "__name__", "_").startswith("_"):
                result = getattr(method, "__annotations__", {}).get("return")
                if is_ours(result) and result not in found:
                    found.append(result)
                    yield result


def library():
    first_names = {}
    for name, value in public_objects():
        if value in first_names:
            yield f"{name} is {first_names[value]}"
        else:
            first_names[value] = name
            yield from describe(name, value)
    for cls in returned_classes(first_names):
        yield from describe(f"<{cls.__name__}>", cls, built_by_users=False)


def commands(parser=None):
    parser = parser or _parser()
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from commands(command)
        else:
            name = f"{parser.prog} {'/'.join(action.option_strings) or action.metavar}"
            yield name + (" is required" if action.required else f" = {action.default}")
            yield from (f"{name} takes {choice}" for choice in action.choices or ())


def lines():
    return [*library(), *commands()]


if __name__ == "__main__":
    print(*lines(), sep="\n")
