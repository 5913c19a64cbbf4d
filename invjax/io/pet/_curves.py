"""The curves of one table or image, with their frames, before anything is done to them."""

import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from invjax._core.checks import warn
from invjax.io._source import FileError, PathLike, listed, quoted
from invjax.io.pet import _labels, _nifti
from invjax.io.pet._columns import BLOOD_ROLES, Column, by_role, describe_columns
from invjax.io.pet._scan import Scan
from invjax.io.pet._sidecar import Sidecar
from invjax.io.pet._timing import sidecar_frames, table_frames, without_empty_first_frame
from invjax.io.tables import Table, TextOptions, conversion, read_table
from invjax.kinetics import Frames

# The column of a long table that holds the activity.
_ACTIVITY = ("tac", "reftac", "activity", "radioactivity", "mean_activity", "mean", "value")
# The columns of a long table that tell one scan from another.
_OF_SCANS = ("sub", "ses", "trc", "task", "rec", "run", "pet", "subject", "session")
# A column so named, beside the column NAME, describes that region and is no region itself.
_COMPANION = re.compile(r"(?i)(.+)[ _.-](unc|uncertainty|std|stdev|sd|se|sem|var|variance)")


def from_image(
    path: Path,
    sidecar: Sidecar,
    mask: PathLike | None,
    labels: PathLike | None,
    times: PathLike | None,
    time_unit: str,
    text: TextOptions,
) -> Scan:
    """The curves of the voxels in the mask, or the mean curves of the labels."""
    image, weights = _nifti.open_image(path, 4), None
    *grid, count = _nifti.shape_of(image)
    if times:
        table = read_table(times, **text)
        columns = describe_columns(table, sidecar)
        table = without_empty_first_frame(table, columns)
        frames, weights = table_frames(table, columns, sidecar, time_unit), _weights(table, columns)
    else:
        frames = sidecar_frames(sidecar, path)
    if len(image.shape) < 4 and len(frames) > 1:
        cause = f"has shape {image.shape}, but a dynamic scan has 4 axes, and times are given for"
        raise FileError(path, f"{cause} {len(frames)} frames. Check that it is the right file.")
    _check_count(path, count, "volumes", frames)
    inside = _labels.read_mask(Path(mask), image) if mask else np.ones(grid, bool)
    unit = sidecar.text("Units")
    if labels:
        regions, curves, volumes = _labels.region_curves(image, path, inside, Path(labels))
        return Scan(curves, frames, weights, regions, unit, volumes=volumes)
    curves = _nifti.voxel_curves(image, path, inside)
    return Scan(curves, frames, weights, None, unit, mask=inside, _header=image.header)


def _check_count(path: Path, count: int, things: str, frames: Frames) -> None:
    if count != len(frames):
        cause = f"has {count} {things}, but times are given for {len(frames)} frames."
        raise FileError(path, f"{cause} Check FrameTimesStart and FrameDuration.")


def from_table(table: Table, sidecar: Sidecar, time_unit: str) -> Scan:
    """The regions of a table that has a column for each, or a row for each region and frame."""
    columns = describe_columns(table, sidecar)
    # Each region, with the rows that hold its curve.
    parts = _long_regions(table, columns)
    table = parts[0][1] if parts else without_empty_first_frame(table, columns)
    frames = _frames(table, columns, sidecar, time_unit)
    if parts:
        _check_same_times(parts, columns)
        regions = [region for region, _ in parts]
        curves = np.array([rows[region.place] for region, rows in parts])
        size = by_role(table, columns, "volume").get("volume")
        volumes = [rows[size.place][0] if size else np.nan for _, rows in parts]
        if wrong := [
            rows for (_, rows), v in zip(parts, volumes, strict=True) if v < 0 or v == np.inf
        ]:
            raise wrong[0]._error("the volume is negative or infinite. Correct it.", 0)
    else:
        regions = _wide_regions(table, columns)
        curves = np.ascontiguousarray(table.numbers([region.place for region in regions]).T)
        volumes = [table._volumes.get(region.name, np.nan) for region in regions]
    unit = _to_one_unit(table, sidecar, regions, curves)
    weights = _weights(table, columns)
    if parts and weights is not None:
        each = np.array([_weights(rows, columns) for _, rows in parts])
        weights = weights if (each == weights).all() else each
    # A region with no value at all keeps its weights, so that its status says what is wrong.
    if (gaps := np.isnan(curves) & ~np.isnan(curves).all(1, keepdims=True)).any():
        region, row = np.argwhere(gaps)[0]
        line = (parts[region][1] if parts else table).lines[row]
        warn(
            f"{table.path}, line {line}: {quoted(regions[region].name)} has no value. "
            f"Missing cells ({gaps.sum()} in all) were given weight 0."
        )
        weights = np.where(gaps, 0.0, 1.0 if weights is None else weights)
    known = np.array(volumes) if np.isfinite(volumes).any() else None
    return Scan(curves, frames, weights, [region.name for region in regions], unit, volumes=known)


def _frames(table: Table, columns: list[Column], sidecar: Sidecar, time_unit: str) -> Frames:
    times = [c for c in columns if c.role in ("start", "end", "duration", "time")]
    if len(times) < 2 and "FrameTimesStart" in sidecar:
        frames = sidecar_frames(sidecar, table.path)
    else:
        frames = table_frames(table, columns, sidecar, time_unit)
    _check_count(table.path, table.shape[0], "rows", frames)
    return frames


def _to_one_unit(
    table: Table, sidecar: Sidecar, regions: list[Column], curves: np.ndarray
) -> str | None:
    """Convert the curves in place to the first unit that is stated, and return it."""
    shared = sidecar.column_unit("radioactivity") or sidecar.text("Units")
    unit = next((region.unit for region in regions if region.unit), shared)
    for region, curve in zip(regions, curves, strict=True):
        if unit and (own := region.unit or shared):
            if (factor := conversion(own, unit)) is None:
                raise table._error(f"{quoted(region.name)} is in {own}, and others in {unit}.")
            curve *= factor
    return unit


def _long_regions(table: Table, columns: list[Column]) -> list[tuple[Column, Table]]:
    """If a column names each row's region, as petfit's does: the regions, with their rows."""

    def repeats(column: Column) -> bool:
        return len(set(table.text(column.place))) < table.shape[0]

    # With one frame no name repeats, but the times do.
    one_frame = table.shape[0] == 1 or any(repeats(c) for c in columns if c.role == "start")
    named = [c for c in columns if c.role == "region"]
    if not (named := [c for c in named if repeats(c) or (one_frame and table._is_text(c.place))]):
        return []
    values = [c for c in columns if c.role is None and not table._is_text(c.place)]
    values = [c for c in values if c.name.lower() in _ACTIVITY] or values
    if len(values) != 1:
        raise table._error(
            f"has a row for each {quoted(named[0].name)} and frame, but it is not clear which "
            f"column is the activity, of {listed([c.name for c in values])}. Name it TAC."
        )
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(table.text(named[0].place)):
        if not name:
            raise table._error("this row names no region. Name it, or remove the row.", row)
        rows.setdefault(unicodedata.normalize("NFC", name), []).append(row)
    for column in columns:
        if column.name.lower() in _OF_SCANS and len(set(table.text(column.place))) > 1:
            cause = f"holds several scans, for its column {quoted(column.name)} varies."
            raise table._error(f"{cause} Give a table of one scan.")
    return [
        (values[0]._replace(name=name), without_empty_first_frame(table._only(own), columns))
        for name, own in rows.items()
    ]


def _check_same_times(parts: list[tuple[Column, Table]], columns: list[Column]) -> None:
    places = [c.place for c in columns if c.role in ("start", "end", "duration", "time")]
    times = parts[0][1].numbers(places)
    for region, rows in parts[1:]:
        if rows.shape[0] != len(times) or not np.allclose(rows.numbers(places), times):
            cause = f"{quoted(region.name)} has other frames than {quoted(parts[0][0].name)}."
            raise rows._error(f"{cause} Give every region a row for every frame.", 0)


def _wide_regions(table: Table, columns: list[Column]) -> list[Column]:
    def is_region(column: Column) -> bool:
        if column.role not in (None, "time", "region") or table._is_text(column.place):
            return False
        # `MID` may be the midbrain, and then its values do not rise as times do.
        return column.role != "time" or (framed and bool((np.diff(table[column.place]) <= 0).any()))

    def is_companion(column: Column) -> bool:
        return bool((match := _COMPANION.fullmatch(column.name)) and match[1].casefold() in names)

    framed = len(by_role(table, columns, "start", "end", "duration")) > 1
    names = {column.name.casefold() for column in columns}
    columns = [column for column in columns if not is_companion(column)]
    regions = [*filter(is_region, columns)]
    places = {region.place for region in regions}
    if left := [
        c.name for c in columns if c.role in (None, *BLOOD_ROLES) and c.place not in places
    ]:
        warn(f"{table.path}: columns of text or blood are not regions: {listed(left)}.")
    regions = _without_constants(table, regions)
    if not regions:
        raise table._error("has no column of a region's activity. Check that it is the right file.")
    if unnamed := [region.place + 1 for region in regions if not region.name]:
        raise table._error(f"column {unnamed[0]} has no name. Name it, or remove it.")
    if twice := [name for name, n in Counter(r.name for r in regions).items() if n > 1]:
        raise table._error(f"several columns are named {listed(twice)}. Rename them.")
    return regions


def _without_constants(table: Table, regions: list[Column]) -> list[Column]:
    """One number down a whole column, beside real curves, is a dose or the like. Zeros stay."""
    values = table.numbers([region.place for region in regions])
    same = (values == values[:1]).all(axis=0) & (values[0] != 0)
    if len(values) < 6 or same.all() or not same.any():
        return regions
    constants = [region.name for region, is_same in zip(regions, same, strict=True) if is_same]
    warn(f"{table.path}: columns that never change are not regions: {listed(constants)}.")
    return [region for region in regions if region.name not in constants]


def _weights(table: Table, columns: list[Column]) -> np.ndarray | None:
    if not (found := by_role(table, columns, "weight")):
        return None
    weights = table.numbers([found["weight"].place], allow_missing=False)[:, 0]
    if (weights < 0).any():
        raise table._error(
            "the weight is negative. Make it 0 or more.", int(np.argmax(weights < 0))
        )
    return weights
