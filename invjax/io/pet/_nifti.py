"""NIfTI images: scans, other images on their grid, and maps in a scan's space."""

import errno
import logging
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from invjax._core.checks import check_positive
from invjax._core.memory import check_fits
from invjax._core.optional import optional
from invjax._core.progress import progress
from invjax.io._atomic import written_whole
from invjax.io._source import FileError, PathLike, check_claim, parsing
from invjax.io.pet._bids import is_image

_DEFLATE_RATIO = 1032  # the most that gzip can compress
# The bits of `xyzt_units` that give the unit of length, and two of their values.
_LENGTH, _METRES, _MICRONS = 7, 1, 3


def open_image(path: Path, axes: int) -> Any:
    """The image with its header checked and its data unread. It may have this many axes."""
    nibabel = optional("nibabel", "Reading NIfTI")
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
    if math.prod(shape[axes:]) > 1:
        wanted = "a dynamic scan has 4 axes" if axes == 4 else "a mask or label image has 3 axes"
        raise FileError(path, f"has shape {shape}, but {wanted}. Check that it is the right file.")
    if dtype.kind not in "iuf":
        raise FileError(path, f"holds {dtype}, not real numbers.")
    check_claim(path, shape[:3])
    return image


def shape_of(image: Any) -> tuple[int, ...]:
    """Three axes of space and one of time. A file may leave out the last ones, if they are 1."""
    return (*map(int, image.shape), 1, 1, 1)[:4]


def voxel_volume(image: Any) -> float:
    """In mm3. A header that states no unit of length means millimetres."""
    millimetres = {_METRES: 1e3, _MICRONS: 1e-3}.get(int(image.header["xyzt_units"]) & _LENGTH, 1)
    return float(np.prod(millimetres * image.header["pixdim"][1:4].astype(float)))


def _volume(image: Any, path: Path, frame: int = 0) -> np.ndarray:
    index = np.s_[:, :, :, frame] if len(image.shape) > 3 else ...
    with parsing(path, "NIfTI"):
        return np.asarray(image.dataobj[index], np.float64).reshape(shape_of(image)[:3])


def volumes(image: Any, path: Path) -> Iterator[np.ndarray]:
    """Each frame in turn."""
    for frame in progress(range(shape_of(image)[3]), "Reading frames"):
        yield _volume(image, path, frame)


def read_aligned(path: Path, scan: Any) -> np.ndarray:
    """A mask or label image, which must lie on the scan's grid. NaN counts as 0."""
    image = open_image(path, 3)
    values, affine = _in_order_of(scan, _volume(image, path), image.affine)
    remedy = "Resample it to the scan, with nearest-neighbour interpolation."
    own, grid = shape_of(image)[:3], shape_of(scan)[:3]
    if grid not in (own, values.shape):
        raise FileError(path, f"has shape {own}, and the scan {grid}. {remedy}")
    tolerance = 1e-3 * np.abs(scan.affine[:3, :3]).max()
    if values.shape != grid or not np.allclose(affine, scan.affine, atol=tolerance):
        raise FileError(path, f"has another affine than the scan, so it lies elsewhere. {remedy}")
    values = np.where(np.isfinite(values), values, 0)
    if not values.any():
        raise FileError(path, "is zero everywhere, so it selects nothing. Check it.")
    return _as_meant(values, abs(float(image.dataobj.slope)))


def _in_order_of(scan: Any, values: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, Any]:
    """The same voxels and their affine, with the axes swapped and flipped to match the scan's."""
    orientations = optional("nibabel", "Reading NIfTI").orientations
    try:
        turn = orientations.ornt_transform(*map(orientations.io_orientation, (affine, scan.affine)))
    except ValueError:  # An affine is singular or not finite, so it has no order.
        return values, affine
    affine = affine @ orientations.inv_ornt_aff(turn, values.shape)
    return orientations.apply_orientation(values, turn), affine


def _as_meant(values: np.ndarray, step: float) -> np.ndarray:
    """Whole numbers, if the values differ from them only through the way they were stored.

    A file with a scale factor holds multiples of that `step`, so each label is off by up to half
    of it. But then each label has one value, where resampling would have given it many.
    """
    distinct = np.unique(values)
    whole = distinct.round()
    slack = 1e-3 + 1e-6 * np.abs(whole).max()  # The factor is a float32.
    if step < 1 and len(np.unique(whole)) == len(distinct):
        slack += step / 2
    return values.round() if whole.any() and np.abs(distinct - whole).max() <= slack else values


def voxel_curves(image: Any, path: Path, mask: np.ndarray) -> np.ndarray:
    """The curves of the voxels in the mask. Only they and one frame are in memory at a time."""
    shape = int(mask.sum()), shape_of(image)[3]
    check_fits(8 * math.prod(shape), f"{path}: reading it", "Read fewer voxels, with a mask.")
    check_claim(path, shape)
    curves = np.empty(shape)
    for frame, volume in enumerate(volumes(image, path)):
        curves[:, frame] = volume[mask]
    return curves


def centred(image: np.ndarray, pixel_size: Any) -> tuple[np.ndarray, Any]:
    """A reconstruction's image along x, y and z, and a header that puts its centre at 0."""
    if image.ndim not in (2, 3) or image.dtype.kind not in "biuf":
        raise ValueError(
            "values must be real, with the axes (rows, columns) or (slices, rows, columns), but "
            f"is {image.dtype} of shape {image.shape}."
        )
    sizes = np.asarray(pixel_size, float)
    if sizes.shape not in ((), (image.ndim,)):
        raise ValueError(f"pixel_size must be one number or {image.ndim}, not {pixel_size!r}.")
    check_positive(sizes, "pixel_size")
    volume = image.reshape(-1, *image.shape[-2:])[::-1, ::-1].T
    steps = np.resize(np.broadcast_to(sizes, image.ndim)[::-1], 3)
    affine = np.diag([*steps, 1])
    affine[:3, 3] = -steps * (np.array(volume.shape) - 1) / 2
    header = optional("nibabel", "Writing NIfTI").Nifti1Header()
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    return volume, header


def write_volume(path: PathLike, volume: np.ndarray, header: Any, description: str) -> None:
    """Write a 3-D image with the geometry of `header`, and nothing else of it."""
    nibabel = optional("nibabel", "Writing NIfTI")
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
    fresh["xyzt_units"] = header["xyzt_units"] & _LENGTH
    fresh["descrip"] = description.encode("ascii", "replace")[:79]
    with written_whole(path) as part:
        kind(volume, None, fresh).to_filename(part)
