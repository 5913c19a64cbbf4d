"""One call from a scan's files to what `kinetics.fit` takes, and one that finds the scans."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Unpack

import numpy as np

from invjax._core.checks import check_choice, check_positive, warn
from invjax._core.result import ModelWarning
from invjax.io._source import FileError, PathLike, naming, split_part
from invjax.io.pet import _bids, _regions
from invjax.io.pet._blood import TIME_UNITS, Recording, read_recordings
from invjax.io.pet._runs import Reading, Run, read_runs, runs_with
from invjax.io.pet._scan import Scan
from invjax.io.tables import TextOptions, conversion
from invjax.kinetics import Reference


def find_scans(
    root: PathLike,
    *,
    images: bool = False,
    join_runs: bool = True,
    references: bool = True,
    raw: PathLike | None = None,
) -> list[Path]:
    """The tables of curves (`*_tacs.tsv`) under a folder, or else its images (`*_pet.nii.gz`).

    Args:
        root: A BIDS data set, whose derivatives are searched too, or any folder.
        images: Look for images even if there are tables.
        join_runs: Of runs that `read_scan` joins into one scan, list only the first.
        references: Also list the tables in which PETPrep and petfit keep a reference region.
        raw: As for `read_scan`.

    Returns:
        Their paths, sorted, each of which `read_scan` takes. The list may be empty.

    Raises:
        FileError: If `root` is not a folder.
    """
    if not Path(root).is_dir():
        raise FileError(root, "is not a folder. Check the path.")
    paths, options = (
        _bids.scan_files(root, images=images),
        Reading({}, raw=raw, join_runs=join_runs),
    )
    if not references:
        targets = [path for path in paths if not _bids.reference_label(path)]
        paths = sorted(
            set(paths) - {file for path in targets for file in _bids.reference_tables(path)}
        )
    return [path for path in paths if runs_with(path, options)[0] == path]


def read_scan(
    path: PathLike,
    *,
    blood: PathLike | Sequence[PathLike] | None = None,
    mask: PathLike | None = None,
    labels: PathLike | None = None,
    frames: PathLike | None = None,
    reference: PathLike | Sequence[str] | None = None,
    regions: PathLike | Mapping[str, str | Sequence[str]] | None = None,
    volumes: PathLike | None = None,
    raw: PathLike | None = None,
    join_runs: bool = True,
    half_life: float | None = None,
    time_unit: str = "s",
    unit: str | None = None,
    blood_time_unit: str | None = None,
    blood_unit: str | None = None,
    metabolites: str | None = None,
    **text: Unpack[TextOptions],
) -> Scan:
    """Read a table of time-activity curves or a NIfTI image, with its sidecars and blood.

    Args:
        path: The table or the image.
        blood: Its blood recordings, or a folder to search for them by name. None finds them by
            their BIDS names, and `[]` reads none.
        mask: For an image, an image that is not zero at the voxels to read. Of a resampled mask,
            the voxels that are at least half inside are read, with a warning.
        labels: For an image, a label image. The curves are then the labels' means.
        frames: For an image, a table or JSON file with the frame times, in place of its sidecar's.
        reference: The reference region: a name, or several names or patterns to merge; a table of
            its own, or the label in such a table's name; or, for an image, its mask.
        regions: The regions to make in place of the file's, as in `{"Cortex": "ctx-*"}`, or a
            table with the columns `region` and `member`. Each is its members' mean by volume.
        volumes: A table of `name` and `volume-mm3`, for merging. None takes the labels' sizes,
            the table's own volumes, or the `*_morph.tsv` that PETPrep wrote for this person.
        raw: The raw BIDS data set, if `path` is a derivative that is kept elsewhere.
        join_runs: Join the runs beside `path` whose frames follow each other after one injection.
        half_life: Of the isotope, in seconds, in place of what a sidecar shows.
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

    Warns:
        UserWarning: For whatever was read by an assumption. It is a `ModelWarning` if the files
            cast doubt on the fit, as another person's blood does.

    Example:
        ```python
        from pathlib import Path
        from invjax import io

        Path("a_tacs.csv").write_text("start,end,Left,Right\\n0,60,1,5\\n60,120,2,6\\n")
        Path("a_morph.csv").write_text("name,volume-mm3\\nLeft,300\\nRight,100\\n")
        scan = io.read_scan("a_tacs.csv", regions={"Both": ["Left", "Right"]})
        assert scan.curves.tolist() == [[2, 3]]
        ```
    """
    check_choice(time_unit, TIME_UNITS, "time_unit")
    if half_life is not None:
        check_positive(half_life, "half_life")
    if (file := split_part(path)[0]).is_dir():
        raise FileError(file, "is a folder. List its scans with find_scans.")
    if raw is not None and not Path(raw).is_dir():
        raise FileError(raw, "is not a folder. Name the root of the raw data set.")
    options = Reading(text, mask, labels, frames, time_unit, unit, half_life, raw, join_runs)
    scan, runs = read_runs(path, options)
    if (regions is not None or volumes) and scan.regions is None:
        raise FileError(file, "holds voxels, so there are no regions to merge. Give labels.")
    if volumes and regions is None and reference is None:
        raise ValueError("volumes (--volumes) are for merging regions. Leave them out.")
    if isinstance(regions, str | os.PathLike):
        regions = _regions.read_definitions(regions, text)
    if reference is not None:
        curve = _reference_curve(path, scan, reference, regions or {}, volumes, options)
        with naming(file, "the reference region's "):
            scan = dataclasses.replace(scan, reference=Reference(curve))
    if regions is not None:
        scan = _regions.merged(_regions.with_volumes(scan, volumes, text), regions)
    if not (recordings := _recordings(blood, runs, raw)):
        return scan
    timing = blood_time_unit or time_unit
    samples, fractions = read_recordings(
        recordings, scan.unit, blood_unit, timing, metabolites, text
    )
    files = tuple(Path(recording.path) for recording in recordings)
    return dataclasses.replace(scan, blood=samples, blood_files=files, parent_fractions=fractions)


def _recordings(
    blood: PathLike | Sequence[PathLike] | None, runs: list[Run], raw: PathLike | None
) -> list[Recording]:
    """The blood of every run, each file on its own run's clock."""
    given = [blood] if isinstance(blood, str | os.PathLike) else blood
    folder = Path(given[0]) if given and len(given) == 1 and Path(given[0]).is_dir() else None
    found: dict[PathLike, Recording] = {}
    for run in runs:
        if given is None or folder:
            files: Sequence[PathLike] = _bids.find_blood(run.path, raw, folder)
        else:
            own = _bids.entities(run.path).get("run")
            files = [
                f for f in given if run is runs[0] or _bids.entities(Path(f)).get("run") == own
            ]
        for file in files:
            if file not in found or "run" in _bids.entities(Path(file)):
                found[file] = Recording(file, run.injection, run.decay)
    for file in map(Path, found):
        differ, scan = _bids.conflict(runs[0].path, file), _bids.entities(runs[0].path)
        if given is None and "ses" in scan and "ses" not in _bids.entities(file):
            differ = f"ses-{scan['ses']} and no session"
        if differ:
            cause = f"{runs[0].path} and its blood, {file}, are of {differ}."
            warn(f"{cause} Check that it is this scan's blood.", ModelWarning)
    return list(found.values())


def _reference_curve(
    path: PathLike,
    scan: Scan,
    reference: PathLike | Sequence[str],
    definitions: Mapping[str, _regions.Members],
    volumes: PathLike | None,
    options: Reading,
) -> np.ndarray:
    members = os.fspath(reference) if isinstance(reference, os.PathLike) else reference
    if isinstance(members, str):
        defined = {name.casefold(): value for name, value in definitions.items()}
        if members.casefold() in defined:
            members = defined[members.casefold()]
        elif _regions.rows_named(scan.regions or [], members)[1] and (
            source := _own_file(scan, members)
        ):
            return _curve_in_file(path, scan, source, options)
    if scan.regions is None:
        raise FileError(
            scan.files[0],
            f"holds voxels, so the reference {members} must be an existing mask or table.",
        )
    if len(_regions.rows_named(scan.regions, members)[0]) > 1:
        scan = _regions.with_volumes(scan, volumes, options.text)
    return _regions.merged(scan, {"the reference": members}).curves[0]


def _own_file(scan: Scan, name: str) -> PathLike | None:
    """The file that the reference names: by its path, or by the label in a table's name."""
    if split_part(name)[0].is_file():
        return name
    tables = _bids.reference_tables(scan.files[0])
    tables = [f for f in tables if (_bids.reference_label(f) or "").casefold() == name.casefold()]
    if len(tables) > 1:
        cause = f"both {tables[0].name} and {tables[1].name} could be its reference."
        raise FileError(scan.files[0], f"{cause} Give the path of one.")
    return next(iter(tables), None)


def _curve_in_file(path: PathLike, scan: Scan, source: PathLike, options: Reading) -> np.ndarray:
    if _bids.is_image(Path(source)):
        # The region's voxels may lie outside the mask of those to fit.
        return np.nanmean(
            read_runs(path, options._replace(mask=source, labels=None))[0].curves, axis=0
        )
    other = read_runs(source, options._replace(mask=None, labels=None, frames=None))[0]
    if differ := _bids.conflict(scan.files[0], other.files[0]):
        cause = f"and the curves in {scan.files[0]} are of {differ}."
        raise FileError(source, f"{cause} Give this scan's reference; in a data set, by its label.")
    if len(other.curves) != 1:
        raise FileError(source, f"holds {len(other.curves)} regions. A reference's table has one.")
    if len(other.frames) != len(scan.frames) or not np.allclose(
        other.frames.mid, scan.frames.mid, rtol=0.01, atol=1
    ):
        raise FileError(source, f"has other frames than {scan.files[0]}. Check both files' times.")
    factor = conversion(other.unit, scan.unit) if other.unit and scan.unit else 1.0
    if factor is None:
        raise FileError(source, f"is in {other.unit}, and the curves in {scan.unit}. Convert one.")
    return factor * other.curves[0]
