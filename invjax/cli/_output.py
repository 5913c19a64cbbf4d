"""A folder of results that appears whole or not at all."""

import argparse
import contextlib
import errno
import json
import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import invjax
from invjax.cli._process import uninterrupted

FORMAT_VERSION = 1
SUMMARY = "summary.json"


def add_output_arguments(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    """Add `--out` and `--overwrite`."""
    parser.add_argument(
        "--out",
        type=Path,
        default=default,
        required=default is None,
        metavar="DIR",
        help="the folder for the results" + (f" (default: {default})" if default else ""),
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")


@contextlib.contextmanager
def results_folder(out: Path, *, overwrite: bool) -> Iterator[Path]:
    """An empty folder to write in, whose files move to `out` if the block ends without an error.

    Enter it before the work, so that an unusable `out` is refused early. Files in `out` that are
    not results are left alone.
    """
    target = Path(os.path.realpath(out))
    home = next(folder for folder in (target, *target.parents) if folder.exists())
    if not home.is_dir():
        raise ValueError(f"--out must name a folder, but {home} is a file. Choose another.")
    if not overwrite:
        _refuse_existing(out, [Path(SUMMARY)])
    try:
        # On the target's own file system a move is a rename, which needs no space.
        scratch = Path(tempfile.mkdtemp(prefix=".invjax-", dir=home))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(out)) from None
    try:
        (new := scratch / "new").mkdir()
        yield new
        _flush(new)
        with uninterrupted():
            if not overwrite:
                _refuse_existing(out, _files_in(new))
            _publish(new, target, scratch / "old")
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
            reason = f"{error.strerror}, so nothing was written"
            raise OSError(errno.ENOSPC, reason, str(out)) from None
        raise
    finally:
        with uninterrupted():
            shutil.rmtree(scratch, ignore_errors=True)


def _files_in(folder: Path) -> list[Path]:
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())


def _flush(folder: Path) -> None:
    """Some file systems report a full disk only now."""
    for name in _files_in(folder):
        with (folder / name).open("r+b") as file:
            os.fsync(file.fileno())


def _refuse_existing(out: Path, names: list[Path]) -> None:
    for name in names:
        if os.path.lexists(out / name):
            raise FileExistsError(
                f"{out / name} exists. Add --overwrite to replace the results, or choose "
                "another --out."
            )


def _earlier_results(out: Path) -> set[Path]:
    """The files that an earlier run lists as its own and that really lie inside `out`."""
    try:
        summary = json.loads((out / SUMMARY).read_bytes())
        listed = [out / name for name in summary["files"]] if "invjax_version" in summary else []
        return {p.relative_to(out) for p in listed if p.is_file() and p.resolve() == p}
    except (OSError, ValueError, TypeError, KeyError):
        return set()


def _publish(new: Path, out: Path, old: Path) -> None:
    """Move the results into place, and undo every move if one fails."""
    if not out.exists():
        out.parent.mkdir(parents=True, exist_ok=True)
        new.rename(out)
        return
    # The summary leaves first and arrives last: where there is one, the results are whole.
    arriving = sorted(_files_in(new), key=lambda name: name == Path(SUMMARY))
    replaced = {name for name in arriving if os.path.lexists(out / name)}
    if folders := [name for name in replaced if (out / name).is_dir()]:
        raise ValueError(f"{out / folders[0]} is a folder. Move it, or choose another --out.")
    if Path(SUMMARY) in replaced:
        replaced |= _earlier_results(out)
    leaving = sorted(replaced, key=lambda name: name != Path(SUMMARY))
    moves = [(out / name, old / name) for name in leaving]
    moves += [(new / name, out / name) for name in arriving]
    with contextlib.ExitStack() as undo:
        for source, target in moves:
            if not target.parent.exists():
                target.parent.mkdir(parents=True)
                undo.callback(target.parent.rmdir)
            source.rename(target)
            undo.callback(target.rename, source)
        undo.pop_all()
    for folder in {(out / name).parent for name in leaving} - {out}:
        with contextlib.suppress(OSError):  # it still holds something
            folder.rmdir()


def write_summary(folder: Path, args: argparse.Namespace, **fields: Any) -> None:
    """Write `summary.json`. Do it last, for it lists the other files."""
    summary = {
        "format_version": FORMAT_VERSION,
        "invjax_version": invjax.__version__,
        "command": args.command,
        "options": {k: v for k, v in vars(args).items() if k not in ("command", "debug")},
        **fields,
        "files": [name.as_posix() for name in _files_in(folder)],
    }
    (folder / SUMMARY).write_text(json.dumps(_plain(summary), indent=2) + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    """The value in JSON's own types. JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


@contextlib.contextmanager
def saved_figure(path: Path) -> Iterator[Any]:
    """An empty figure that is saved at the end. It needs no display, nor pyplot."""
    from matplotlib.figure import Figure

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a name's missing glyph says nothing about the results
        yield (figure := Figure())
        figure.savefig(path, dpi=110)
