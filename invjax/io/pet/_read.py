"""One call from a scan's files to what `kinetics.fit` takes."""

import dataclasses
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np

from invjax._core.checks import check_choice, warn
from invjax.io._source import FileError, PathLike, listed, naming, quoted, split_part
from invjax.io.pet import _nifti
from invjax.io.pet._bids import blood_files, is_image, sidecar_files
from invjax.io.pet._blood import BLOOD_ROLES, TIME_UNITS, read_blood
from invjax.io.pet._columns import Column, by_role, describe_columns
from invjax.io.pet._scan import Scan
from invjax.io.pet._sidecar import Sidecar
from invjax.io.pet._timing import (
    decay_factors,
    half_life,
    injection_time,
    sidecar_frames,
    table_frames,
)
from invjax.io.tables import Table, TextOptions, becquerels_in, conversion, read_table
from invjax.kinetics import Frames, Reference


def read_scan(
    path: PathLike,
    *,
    blood: PathLike | Sequence[PathLike] | None = None,
    mask: PathLike | None = None,
    labels: PathLike | None = None,
    frames: PathLike | None = None,
    reference: PathLike | None = None,
    time_unit: str = "s",
    unit: str | None = None,
    blood_time_unit: str | None = None,
    blood_unit: str | None = None,
    metabolites: str | None = None,
    **text: Unpack[TextOptions],
) -> Scan:
    """Read a table of time-activity curves or a 4-D NIfTI image, with its sidecars and blood.

    Args:
        path: The table or the image.
        blood: Its blood recordings. None finds them by their BIDS names, and `[]` reads none.
        mask: For an image, an image that is not zero at the voxels to read.
        labels: For an image, a label image. The curves are then the labels' means.
        frames: For an image, a table or JSON file with the frame times, in place of its sidecar's.
        reference: The name of the reference region or, for voxels, an image of its mask.
        time_unit: Of times whose unit no file states: "s", "min" or "h".
        unit: Of the curves, in place of what the files state.
        blood_time_unit: As `time_unit`, for the blood alone.
        blood_unit: Of the blood, in place of what its files state.
        metabolites: As for `read_blood`.
        encoding, decimal: As for `read_table`.

    Returns:
        A `Scan`, with the curves corrected for decay and the blood in the curves' unit.

    Raises:
        FileError: If a file is damaged or ambiguous. It names the file and the cause.
    """
    check_choice(time_unit, TIME_UNITS, "time_unit")
    file = split_part(path)[0]
    if file.is_dir():
        raise FileError(file, "is a folder. List its scans with find_scans.")
    extra = [Path(frames)] if frames and Path(frames).suffix.lower() == ".json" else []
    sidecar = Sidecar(sidecar_files(file, "pet") + extra, text.get("encoding"))
    if is_image(file):
        scan = _from_image(file, sidecar, mask, labels, None if extra else frames, time_unit, text)
    elif mask or labels or frames:
        raise FileError(file, "is a table, and a mask, labels or frames apply only to an image.")
    else:
        scan = _from_table(read_table(path, **text), sidecar, time_unit)
    np.multiply(scan.curves, decay_factors(sidecar, scan.frames)[None], out=scan.curves)
    scan = dataclasses.replace(scan, unit=unit or scan.unit, half_life=half_life(sidecar))
    if reference is not None:
        if scan.regions is None:
            # The region's voxels may lie outside the mask of those to fit.
            options = {"mask": reference, "frames": frames, "time_unit": time_unit, **text}
            curve = np.nanmean(read_scan(path, blood=[], **options).curves, axis=0)  # type: ignore[arg-type]
        else:
            curve = scan.curves[_row_named(file, scan.regions, str(reference))]
        with naming(file, "the reference region's "):
            scan = dataclasses.replace(scan, reference=Reference(curve))
    if blood is None:
        blood = blood_files(file)
    if not (files := [blood] if isinstance(blood, str | os.PathLike) else list(blood)):
        return scan
    samples = read_blood(
        *files,
        to=scan.unit,
        unit=blood_unit,
        time_unit=blood_time_unit or time_unit,
        injection=injection_time(sidecar),
        metabolites=metabolites,
        **text,
    )
    return dataclasses.replace(scan, blood=samples, blood_files=tuple(map(Path, files)))


def _row_named(path: Path, regions: list[str], wanted: str) -> int:
    rows = [row for row, name in enumerate(regions) if name.casefold() == wanted.strip().casefold()]
    if len(rows) != 1:
        names = ", ".join(regions[:12]) + (", ..." if len(regions) > 12 else "")
        raise FileError(path, f"the reference {wanted} must name one of {names}.")
    return rows[0]


def _from_image(
    path: Path,
    sidecar: Sidecar,
    mask: PathLike | None,
    labels: PathLike | None,
    times: PathLike | None,
    time_unit: str,
    text: TextOptions,
) -> Scan:
    image, weights = _nifti.open_image(path, 4), None
    if times:
        table = read_table(times, **text)
        columns = describe_columns(table, sidecar)
        frames, weights = table_frames(table, columns, sidecar, time_unit), _weights(table, columns)
    else:
        frames = sidecar_frames(sidecar, path)
    _check_count(path, image.shape[3], "volumes", frames)
    inside = _nifti.read_aligned(Path(mask), image) != 0 if mask else np.ones(image.shape[:3], bool)
    unit = sidecar.text("Units")
    if labels:
        regions, curves = _nifti.region_curves(image, path, inside, Path(labels))
        return Scan(curves, frames, weights, regions, unit)
    curves = _nifti.voxel_curves(image, path, inside)
    return Scan(curves, frames, weights, None, unit, mask=inside, _header=image.header)


def _check_count(path: Path, count: int, things: str, frames: Frames) -> None:
    if count != len(frames):
        cause = f"has {count} {things}, but times are given for {len(frames)} frames."
        raise FileError(path, f"{cause} Check FrameTimesStart and FrameDuration.")


def _from_table(table: Table, sidecar: Sidecar, time_unit: str) -> Scan:
    columns = describe_columns(table, sidecar)
    times = [c for c in columns if c.role in ("start", "end", "duration", "time")]
    if len(times) < 2 and "FrameTimesStart" in sidecar:
        frames = sidecar_frames(sidecar, table.path)
    else:
        frames = table_frames(table, columns, sidecar, time_unit)
    _check_count(table.path, table.shape[0], "rows", frames)
    regions = _regions(table, columns)
    curves = np.ascontiguousarray(table.numbers([region.place for region in regions]).T)
    after_end = [c.unit for c in columns if c.role == "end" and becquerels_in(c.unit or "")]
    shared = next(iter(after_end), None) or sidecar.text("Units")
    unit = next((region.unit for region in regions if region.unit), shared)
    for region, curve in zip(regions, curves, strict=True):
        if unit and (own := region.unit or shared):
            if (factor := conversion(own, unit)) is None:
                raise table._error(f"{quoted(region.name)} is in {own}, and others in {unit}.")
            curve *= factor
    weights = _weights(table, columns)
    # A region with no value at all keeps its weights, so that its status says what is wrong.
    if (gaps := np.isnan(curves) & ~np.isnan(curves).all(1, keepdims=True)).any():
        region, row = np.argwhere(gaps)[0]
        warn(
            f"{table.path}, line {table.lines[row]}: {quoted(regions[region].name)} has no value. "
            f"Missing cells ({gaps.sum()} in all) were given weight 0."
        )
        weights = np.where(gaps, 0.0, 1.0 if weights is None else weights[None])
    return Scan(curves, frames, weights, [region.name for region in regions], unit)


def _regions(table: Table, columns: list[Column]) -> list[Column]:
    def is_region(column: Column) -> bool:
        if column.role not in (None, "time") or table._is_text(column.place):
            return False
        # `MID` may be the midbrain, and then its values do not rise as times do.
        return column.role is None or (framed and bool((np.diff(table[column.place]) <= 0).any()))

    framed = len(by_role(table, columns, "start", "end", "duration")) > 1
    regions = [*filter(is_region, columns)]
    places = {region.place for region in regions}
    if left := [
        c.name for c in columns if c.role in (None, *BLOOD_ROLES) and c.place not in places
    ]:
        warn(f"{table.path}: columns of text or blood are not regions: {listed(left)}.")
    if not regions:
        raise table._error("has no column of a region's activity. Check that it is the right file.")
    if unnamed := [region.place + 1 for region in regions if not region.name]:
        raise table._error(f"column {unnamed[0]} has no name. Name it, or remove it.")
    if twice := [name for name, n in Counter(r.name for r in regions).items() if n > 1]:
        raise table._error(f"several columns are named {listed(twice)}. Rename them.")
    return regions


def _weights(table: Table, columns: list[Column]) -> np.ndarray | None:
    if not (found := by_role(table, columns, "weight")):
        return None
    weights = table.numbers([found["weight"].place], allow_missing=False)[:, 0]
    if (weights < 0).any():
        raise table._error(
            "the weight is negative. Make it 0 or more.", int(np.argmax(weights < 0))
        )
    return weights
