"""One run of a scan from its file, and the runs of one injection joined into one scan."""

import dataclasses
import itertools
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from invjax._core.checks import warn
from invjax._core.result import ModelWarning
from invjax.io._source import FileError, PathLike, naming, split_part
from invjax.io.pet import _curves, _timing
from invjax.io.pet._bids import entities, is_image, is_petfit, siblings, sidecar_files
from invjax.io.pet._scan import Scan
from invjax.io.pet._sidecar import Sidecar
from invjax.io.tables import Table, TextOptions, conversion, read_table
from invjax.kinetics import Frames


class Reading(NamedTuple):
    """The options of `read_scan` that bear on the curves of each run."""

    text: TextOptions
    mask: PathLike | None = None
    labels: PathLike | None = None
    frames: PathLike | None = None
    time_unit: str = "s"
    unit: str | None = None
    half_life: float | None = None
    raw: PathLike | None = None
    join_runs: bool = True


class Run(NamedTuple):
    """A file, the injection's time on its clock, and what puts its activity on the scan's scale."""

    path: Path
    injection: float
    decay: float


def _read_run(path: PathLike, options: Reading) -> tuple[Scan, float]:
    """The curves, corrected for decay to the run's time zero, and the injection's time."""
    text, mask, labels, frames, time_unit = options[:5]
    file = split_part(path)[0]
    extra = [Path(frames)] if frames and Path(frames).suffix.lower() == ".json" else []
    sidecar = Sidecar(sidecar_files(file, "pet", raw=options.raw) + extra, text.get("encoding"))
    if is_image(file):
        times = None if extra else frames
        scan = _curves.from_image(file, sidecar, mask, labels, times, time_unit, text)
    elif mask or labels or frames:
        raise FileError(file, "is a table, and a mask, labels or frames apply only to an image.")
    elif is_petfit(file):
        scan = _from_petfit(read_table(path, **text), sidecar, options)
    else:
        scan = _curves.from_table(read_table(path, **text), sidecar, time_unit)
    if entities(file).get("rec", "").startswith(("nacdyn", "nacstat")):
        cause = "its name says that it is not corrected for attenuation, so it is not quantitative"
        warn(f"{file}: {cause}. Fit the corrected reconstruction.", ModelWarning)
    life = options.half_life or _timing.half_life(sidecar)
    _timing.warn_of_scaling(sidecar)
    np.multiply(
        scan.curves, _timing.decay_factors(sidecar, scan.frames, life)[None], out=scan.curves
    )
    scan = dataclasses.replace(scan, unit=options.unit or scan.unit, half_life=life, files=(file,))
    return scan, _timing.injection_time(sidecar)


def _from_petfit(table: Table, sidecar: Sidecar, options: Reading) -> Scan:
    """petfit converts its curves, so the unit of the raw image is not theirs."""
    if "Units" in sidecar and sidecar.path("Units").name.endswith("pet.json"):
        sidecar.forget("Units")
    scan = _curves.from_table(table, sidecar, options.time_unit)
    if (unit := options.unit or scan.unit or sidecar.column_unit("TAC")) is None:
        unit = "kBq/mL"
        warn(
            f"{table.path}: no desc-combinedregions_tacs.json above it states its unit, so "
            f"petfit's usual {unit} was assumed. If that is wrong, give --unit."
        )
    return dataclasses.replace(scan, unit=unit)


def runs_with(path: Path, options: Reading) -> list[Path]:
    """The runs that continue each other and include this one, in the order of time.

    Runs whose frames overlap, counted from the injection, had injections of their own. So then,
    or if the times of one cannot be read, each run stands alone.
    """
    if "run" not in entities(path) or not options.join_runs or options.frames:
        return [path]
    runs = [run for run in siblings(path, "run") if "run" in entities(run)]
    if len(runs) < 2 or path not in runs:
        return [path]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they come again when the curves are read
            spans = sorted((*_span(run, options), run) for run in runs)
    except (FileError, OSError):
        return [path]
    follow = all(later[0] >= earlier[1] - 1 for earlier, later in itertools.pairwise(spans))
    return [run for *_, run in spans] if follow else [path]


def _span(path: Path, options: Reading) -> tuple[float, float]:
    sidecar = Sidecar(sidecar_files(path, "pet", raw=options.raw), options.text.get("encoding"))
    if is_image(path):
        frames = _timing.sidecar_frames(sidecar, path)
    else:
        frames = _curves.from_table(
            read_table(path, **options.text), sidecar, options.time_unit
        ).frames
    return float(frames.start[0]), float(frames.end[-1])


def read_runs(path: PathLike, options: Reading) -> tuple[Scan, list[Run]]:
    """The scan that a file belongs to, corrected for decay to its first run's time zero."""
    paths = runs_with(split_part(path)[0], options)
    parts = [_read_run(each, options) for each in (paths if len(paths) > 1 else [path])]
    first, zero = parts[0]
    runs = [Run(paths[0], zero, 1.0)]
    if len(parts) == 1:
        return first, runs
    for file, (scan, injection) in zip(paths[1:], parts[1:], strict=True):
        units = conversion(scan.unit, first.unit) if scan.unit and first.unit else 1.0
        same = scan.regions == first.regions and np.array_equal(scan.mask, first.mask)  # type: ignore[arg-type]
        if (
            units is None
            or not same
            or (scan.frames.duration is None) != (first.frames.duration is None)
        ):
            cause = f"continues {paths[0].name}, but has other regions, voxels or units."
            raise FileError(file, f"{cause} Make them agree, or give --separate-runs.")
        if injection != zero and first.half_life is None:
            cause = (
                f"continues {paths[0].name} from another time zero, and the half-life is not known."
            )
            raise FileError(file, f"{cause} Add TracerRadionuclide, or give --half-life.")
        runs.append(Run(file, injection, 2 ** ((zero - injection) / (first.half_life or math.inf))))
        np.multiply(scan.curves, units * runs[-1].decay, out=scan.curves)
    return _joined([scan for scan, _ in parts]), runs


def _joined(scans: list[Scan]) -> Scan:
    files = tuple(scan.files[0] for scan in scans)
    start, duration = (
        None
        if getattr(scans[0].frames, name) is None
        else np.concatenate([getattr(scan.frames, name) for scan in scans])
        for name in ("start", "duration")
    )
    weights = None
    if any(scan.weights is not None for scan in scans):
        each = [np.ones(len(s.frames)) if s.weights is None else s.weights for s in scans]
        rows = np.broadcast_shapes(*(w.shape[:-1] for w in each))
        weights = np.concatenate([np.broadcast_to(w, (*rows, w.shape[-1])) for w in each], axis=-1)
    with naming(files[0], "joined with its other runs: "):
        frames = Frames(start, duration)
    curves = np.concatenate([scan.curves for scan in scans], axis=1)
    return dataclasses.replace(scans[0], curves=curves, frames=frames, weights=weights, files=files)
