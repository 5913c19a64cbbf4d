"""Options that several commands share, and the types of their values."""

import argparse
import contextlib
import math
from collections.abc import Callable
from typing import Any


def number(text: str) -> float:
    """A finite number."""
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a number like 0.05")


def positive(text: str) -> float:
    """A finite number above 0."""
    if (value := number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not above 0")
    return value


def count(text: str, least: int = 1) -> int:
    """A whole number."""
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
    return int(text)


def number_or(*words: str) -> Callable[[str], float | str]:
    """The type of a finite number or one of these words."""
    return lambda text: text.lower() if text.lower() in words else number(text)


def sizes(text: str, axes: tuple[int, ...] = (2, 3)) -> tuple[int, ...]:
    """A shape with one of these numbers of axes."""
    parts = text.lower().replace(",", "x").split("x")
    if len(parts) not in axes or not all(part.isdecimal() and int(part) for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape like 64x48")
    return tuple(map(int, parts))


def add_text_arguments(parser: argparse.ArgumentParser) -> None:
    """Add what settles an ambiguous text file."""
    group = parser.add_argument_group("ambiguous text files")
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    group.add_argument("--encoding", metavar="NAME", help="the code page, such as cp1250")


def text_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those options, as the readers take them."""
    return {"decimal": args.decimal, "encoding": args.encoding}


def refuse(args: argparse.Namespace, names: tuple[str, ...], why: str) -> None:
    """Refuse options that would have no effect."""
    for name in names:
        if getattr(args, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} {why}. Leave it out.")
