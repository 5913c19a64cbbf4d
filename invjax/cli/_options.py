"""Options that several commands share, and the types of their values."""

import argparse
import contextlib
import math
from typing import Any


def number(text: str) -> float:
    """A finite number."""
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a number like 0.05")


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
