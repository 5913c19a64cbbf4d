"""Regions as a study defines them: several of a segmentation's, merged by their volumes."""

import dataclasses
import fnmatch
import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from invjax._core.checks import warn
from invjax._core.result import ModelWarning
from invjax.io._source import FileError, PathLike, listed, quoted
from invjax.io.pet._bids import conflict, volume_files
from invjax.io.pet._scan import Scan
from invjax.io.tables import Table, TextOptions, read_table

Members = str | Sequence[str]


def read_definitions(path: PathLike, text: TextOptions) -> dict[str, list[str]]:
    """Each merged region's members, from a table that has a row for each member."""
    table = read_table(path, **text)
    names = table.text(_column(table, "region|regionname|name|group", "region"))
    members = table.text(_column(table, "members?|constituentregion|labels?", "member"))
    regions: dict[str, list[str]] = {}
    spellings: dict[str, str] = {}
    for row, (name, member) in enumerate(zip(names, members, strict=True)):
        if not (name and member):
            raise table._error("this row needs both a region and a member. Fill them in.", row)
        regions.setdefault(spellings.setdefault(_folded(name), name), []).append(member)
    return regions


def _folded(name: str) -> str:
    """A name without its case, or the way in which a system composes its accents."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _column(table: Table, pattern: str, usual: str) -> int:
    for place, name in enumerate(table.names or []):
        if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.lower())):
            return place
    raise table._error(f"needs a column named {usual}. It has {listed(table.names or [])}.")


def with_volumes(scan: Scan, given: PathLike | None, text: TextOptions) -> Scan:
    """The scan with the volumes of a morphometry table: the given one, or else its own."""
    path = scan.files[0]
    files = [given] if given else [] if scan.volumes is not None else volume_files(path)
    if not files:
        return scan
    if len(files) > 1:
        cause = f"both {files[0]} and {files[1]} could give its volumes."
        raise FileError(path, f"{cause} Name one with --volumes.")
    table = read_table(files[0], **text)
    if differ := conflict(path, table.path):
        cause = f"{path} and the volumes in {table.path} are of {differ}"
        warn(f"{cause}. Leave --volumes out to use each person's own.", ModelWarning)
    names = table.text(_column(table, "name|region|regionname|structname", "name"))
    sizes = table[_column(table, "vol.*|n?voxels|numvoxels|voxelcount", "volume-mm3")]
    if (wrong := (sizes < 0) | np.isinf(sizes)).any():
        raise table._error("the volume is negative or infinite. Correct it.", int(wrong.argmax()))
    known = {_folded(name): size for name, size in zip(names, sizes, strict=True)}
    volumes = [known.get(_folded(name), np.nan) for name in scan.regions or ()]
    return dataclasses.replace(scan, volumes=np.array(volumes))


def rows_named(regions: list[str], members: Members) -> tuple[list[int], list[str]]:
    """The rows that the members name, and the members that name none.

    A member is a name, a pattern with * and ?, or several of those between commas. Case is free.
    """
    names, rows, unknown = [*map(_folded, regions)], set[int](), []
    for member in [members] if isinstance(members, str) else members:
        for part in [member] if _folded(member) in names else member.split(","):
            wanted = _folded(part)
            found = [row for row, name in enumerate(regions) if name == part.strip()]
            found = found or [row for row, name in enumerate(names) if name == wanted]
            found = found or [row for row, n in enumerate(names) if fnmatch.fnmatchcase(n, wanted)]
            rows |= set(found)
            unknown += [] if found else [part]
    return sorted(rows), unknown


def merged(scan: Scan, definitions: Mapping[str, Members]) -> Scan:
    """The scan of these regions alone. Each is the mean of its members, weighted by volume."""
    path, regions = scan.files[0], scan.regions or []
    if not definitions:
        raise ValueError("regions is empty. Give at least one, as in {'Cortex': 'ctx-*'}.")
    empty = ~np.any(np.nan_to_num(scan.curves) != 0, axis=1)
    weights = np.broadcast_to(1.0 if scan.weights is None else scan.weights, scan.curves.shape)
    curves, least, volumes, equal = [], [], [], []
    for name, members in definitions.items():
        rows, unknown = rows_named(regions, members)
        if unknown:
            names = ", ".join(regions[:12]) + (", ..." if len(regions) > 12 else "")
            raise FileError(path, f"{quoted(unknown[0])}, in {name}, must name one of {names}.")
        if empty[rows].any() and not empty[rows].all():
            left = listed([regions[row] for row in rows if empty[row]])
            warn(f"{path}: the empty regions {left} were left out of {name}.", ModelWarning)
            rows = [row for row in rows if not empty[row]]
        sizes = np.full(len(rows), np.nan) if scan.volumes is None else scan.volumes[rows]
        volumes.append(sizes.sum())
        if (
            len(rows) > 1
            and scan.volumes is not None
            and not empty[rows].all()
            and not sizes.sum() > 0
        ):
            lacking = listed([regions[row] for row in rows if not scan.volumes[row] > 0])
            raise FileError(path, f"{name} needs the volumes of {lacking}. Add them to the table.")
        equal += [name] * (len(rows) > 1 and scan.volumes is None)
        curves.append(np.average(scan.curves[rows], 0, sizes if sizes.sum() > 0 else None))
        least.append(weights[rows].min(axis=0))
    if equal:
        warn(
            f"{path}: no volumes were found, so the members of {listed(equal)} count equally, "
            "large or small. Give a morphometry table with volumes= (--volumes).",
            ModelWarning,
        )
    return dataclasses.replace(
        scan,
        curves=np.array(curves),
        regions=list(definitions),
        weights=np.array(least) if np.ndim(scan.weights) == 2 else scan.weights,  # type: ignore[arg-type]
        volumes=None if scan.volumes is None else np.array(volumes),
    )
