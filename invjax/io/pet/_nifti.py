"""NIfTI images: dynamic scans, masks and labels, and maps in a scan's space."""

import errno
import logging
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from invjax._core.memory import check_fits
from invjax._core.progress import progress
from invjax.io._atomic import written_whole
from invjax.io._source import FileError, PathLike, check_claim, extra, parsing
from invjax.io.pet._bids import is_image, stem
from invjax.io.tables import read_table

_DEFLATE_RATIO = 1032  # the most that gzip can compress


def open_image(path: Path, axes: int) -> Any:
    """The image with its header checked and its data unread. It must have this many axes."""
    nibabel = extra("nibabel", "Reading NIfTI")
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if not is_image(path):
        raise FileError(path, "is not named .nii or .nii.gz. Convert it to NIfTI.")
    logger = logging.getLogger("nibabel.global")
    was_off, logger.disabled = logger.disabled, True  # it prints what it then raises
    try:
        with parsing(path, "NIfTI"):
            # Kept open, so that a compressed file is unpacked once and not once a frame.
            image = nibabel.load(path, keep_file_open=True, mmap=False)
    finally:
        logger.disabled = was_off
    shape, dtype = tuple(map(int, image.shape)), image.get_data_dtype()
    room = path.stat().st_size * (_DEFLATE_RATIO if path.suffix.lower() == ".gz" else 1)
    if min(shape, default=0) < 1 or math.prod(shape) * dtype.itemsize > room:
        cause = f"its header claims shape {shape}, which the file cannot hold."
        raise FileError(path, f"{cause} Check that it was copied whole.")
    if len(shape) < axes or math.prod(shape[axes:]) > 1:
        wanted = "a dynamic scan has 4 axes" if axes == 4 else "a mask or label image has 3 axes"
        raise FileError(path, f"has shape {shape}, but {wanted}. Check that it is the right file.")
    if dtype.kind not in "iuf":
        raise FileError(path, f"holds {dtype}, not real numbers.")
    check_claim(path, shape[:3])
    return image


def _volume(image: Any, path: Path, index: Any = ...) -> np.ndarray:
    with parsing(path, "NIfTI"):
        return np.asarray(image.dataobj[index], np.float64).reshape(image.shape[:3])


def _volumes(image: Any, path: Path) -> Iterator[np.ndarray]:
    for frame in progress(range(image.shape[3]), "Reading frames"):
        yield _volume(image, path, np.s_[:, :, :, frame])


def read_aligned(path: Path, scan: Any) -> np.ndarray:
    """A mask or label image, which must lie on the scan's grid. NaN counts as 0."""
    image = open_image(path, 3)
    remedy = "Resample it to the scan, with nearest-neighbour interpolation."
    if image.shape[:3] != scan.shape[:3]:
        cause = f"has shape {image.shape[:3]}, and the scan {scan.shape[:3]}."
        raise FileError(path, f"{cause} {remedy}")
    if not np.allclose(image.affine, scan.affine, atol=1e-3 * np.abs(scan.affine[:3, :3]).max()):
        raise FileError(path, f"has another affine than the scan, so it lies elsewhere. {remedy}")
    values = _volume(image, path)
    values = np.where(np.isfinite(values), values, 0)
    if not values.any():
        raise FileError(path, "is zero everywhere, so it selects nothing. Check it.")
    return values


def voxel_curves(image: Any, path: Path, mask: np.ndarray) -> np.ndarray:
    """The curves of the voxels in the mask. Only they and one frame are in memory at a time."""
    shape = int(mask.sum()), int(image.shape[3])
    check_fits(8 * math.prod(shape), f"{path}: reading it", "Read fewer voxels, with a mask.")
    check_claim(path, shape)
    curves = np.empty(shape)
    for frame, volume in enumerate(_volumes(image, path)):
        curves[:, frame] = volume[mask]
    return curves


def region_curves(
    image: Any, path: Path, mask: np.ndarray, labels_path: Path
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The labels' names, the mean curve of each one's finite voxels in the mask, and its mm3."""
    labels = read_aligned(labels_path, image)
    if not np.allclose(labels, labels.round(), rtol=0, atol=1e-3):
        cause = "holds fractions, but labels are whole numbers."
        raise FileError(labels_path, f"{cause} Resample with nearest-neighbour interpolation.")
    inside = mask & (labels.round() != 0)
    if not inside.any():
        raise FileError(labels_path, "has no label inside the mask. Check both.")
    numbers, region = np.unique(labels[inside].round(), return_inverse=True)
    curves = np.full((len(numbers), image.shape[3]), np.nan)
    for frame, volume in enumerate(_volumes(image, path)):
        finite = np.isfinite(values := volume[inside])
        total = np.bincount(region, np.where(finite, values, 0))
        count = np.bincount(region, finite)
        np.divide(total, count, out=curves[:, frame], where=count > 0)
    names = _label_names(labels_path)
    volumes = np.bincount(region) * np.prod(image.header.get_zooms()[:3], dtype=float)
    return [names.get(number) or f"{number:.0f}" for number in numbers], curves, volumes


def _label_names(path: Path) -> dict[float, str]:
    """From the table that BIDS puts beside a label image."""
    if not (beside := path.with_name(f"{stem(path)}.tsv")).exists():
        return {}
    table = read_table(beside)
    return dict(zip(table["index"], table.text("name"), strict=True))


def write_volume(path: PathLike, volume: np.ndarray, header: Any, description: str) -> None:
    """Write a 3-D image with the geometry of `header`, and nothing else of it."""
    nibabel = extra("nibabel", "Writing NIfTI")
    if not is_image(Path(path)):
        raise ValueError(f"path must end in .nii or .nii.gz, not {str(path)!r}.")
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    fresh = kind.header_class()
    fresh.set_data_dtype(volume.dtype)
    fresh.set_data_shape(volume.shape)
    for field in fresh:
        if field.startswith(("qform", "sform", "quatern", "qoffset", "srow")):
            fresh[field] = header[field]
    fresh["pixdim"][:4] = header["pixdim"][:4]
    fresh["xyzt_units"] = header["xyzt_units"] & 7  # the low bits are the unit of length
    fresh["descrip"] = description.encode("ascii", "replace")[:79]
    with written_whole(path) as part:
        kind(volume, None, fresh).to_filename(part)
