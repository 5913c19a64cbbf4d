"""Parsing the command line, and turning whatever happens into a message and an exit status.

A subcommand is a module with `HELP`, `EXAMPLES`, `add_arguments(parser)` and `run(args) -> int`.
It imports JAX and the library inside `run`, so that `--help` is quick.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import invjax
from invjax.cli import _demo, _kinetics, _reconstruct, _solve
from invjax.cli._messages import INTERRUPTED, MISTAKE, MISTAKES, describe, held_warnings, say
from invjax.cli._process import jax_settings, stop_on_termination

_COMMANDS = {"solve": _solve, "reconstruct": _reconstruct, "kinetics": _kinetics, "demo": _demo}

_EPILOG = """\
examples:
  invjax solve A.mtx y.txt --out results
  invjax reconstruct y.npy --scan emission --span 180 --angle-unit deg --out results
  invjax kinetics tacs.tsv --blood blood.tsv --model 2tcm --out results
  invjax demo

exit status: 0 done, 1 a fit failed, 2 a mistake in the command or its files"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say("error", f"{message}. See '{self.prog} --help'.")
        sys.exit(MISTAKE)


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="invjax",
        description="Solve inverse problems, reconstruct scans and fit kinetics, with error bars.",
        epilog=_EPILOG,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"invjax {invjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.HELP,
            description=module.HELP,
            epilog=f"examples:\n{module.EXAMPLES}",
            formatter_class=layout,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's own, and return its exit status."""
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        # Warnings wait for the end, so that a mistake is the only line on standard error.
        with stop_on_termination(), held_warnings() as warned, jax_settings():
            status = _COMMANDS[args.command].run(args)
    except KeyboardInterrupt:
        say("error", "interrupted.")
        if argv is None:  # A compiled solve cannot be stopped, and Python's exit would wait for it.
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        return INTERRUPTED
    except MISTAKES as error:
        if args.debug:
            raise
        say("error", describe(error))
        return MISTAKE
    for message in warned:
        say("warning", message)
    return status
