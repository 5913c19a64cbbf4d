"""What a mask or a label image selects, and the mean curves of the labels."""

from pathlib import Path
from typing import Any

import numpy as np

from invjax._core.checks import warn
from invjax.io._source import FileError
from invjax.io.pet import _nifti
from invjax.io.pet._bids import label_table
from invjax.io.tables import read_table

# Cubic and sinc interpolation carry a mask of ones above 1 at its corners, but not beyond this.
_OVERSHOOT = 1.5
_FRINGE = 2  # voxels: the reach of cubic interpolation


def read_mask(path: Path, scan: Any) -> np.ndarray:
    """The voxels that are not 0, or, in a resampled mask, those that are at least half inside."""
    values = _nifti.read_aligned(path, scan)
    present, whole = values != 0, np.array_equal(values, values.round())
    if (level := _inside_level(values, whole)) is None:
        if not whole:
            warn(
                f"{path}: it holds fractions, as no mask does. Every voxel that is not 0 was "
                "taken. If that is too many, apply a threshold first."
            )
        return present
    inside = values >= level / 2
    if fringe := int(np.sum(present & ~inside)):
        warn(
            f"{path}: it holds values between 0 and {level:.3g}, as a resampled mask or a map of "
            f"probabilities does. The {inside.sum():,} voxels of at least {level / 2:.3g} were "
            f"taken, and {fringe:,} left out. For another choice, apply a threshold first."
        )
    return inside


def _inside_level(values: np.ndarray, whole: bool) -> float | None:
    """The value that means "wholly inside", if the others are fractions of it."""
    from scipy import ndimage

    if (top := values.max()) <= 0:
        return None
    if not whole and top <= _OVERSHOOT:
        return min(top, 1.0)
    # Whole numbers are labels, unless the mask may be in per cent, or from 0 to 255.
    if whole and (top < 100 or len(np.unique(values)) <= 3):
        return None
    # Resampling leaves lower values only in a thin fringe, and faint ripples beyond it.
    near = ndimage.maximum_filter(values >= top / _OVERSHOOT, size=2 * _FRINGE + 1)
    return None if (values[~near] > (0 if whole else top / 20)).any() else top


def region_curves(
    image: Any, path: Path, mask: np.ndarray, labels_path: Path
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The labels' names, the mean curve of each one's finite voxels in the mask, and its mm3."""
    labels = _nifti.read_aligned(labels_path, image)
    if not np.array_equal(labels, labels.round()):
        cause = "holds fractions, but labels are whole numbers."
        raise FileError(labels_path, f"{cause} Resample with nearest-neighbour interpolation.")
    inside = mask & (labels != 0)
    if not inside.any():
        raise FileError(labels_path, "has no label inside the mask. Check both.")
    numbers, region = np.unique(labels[inside], return_inverse=True)
    curves = np.full((len(numbers), _nifti.shape_of(image)[3]), np.nan)
    for frame, volume in enumerate(_nifti.volumes(image, path)):
        finite = np.isfinite(values := volume[inside])
        total = np.bincount(region, np.where(finite, values, 0))
        count = np.bincount(region, finite)
        np.divide(total, count, out=curves[:, frame], where=count > 0)
    names = _label_names(labels_path)
    volumes = np.bincount(region) * _nifti.voxel_volume(image)
    return [names.get(number) or f"{number:.0f}" for number in numbers], curves, volumes


def _label_names(path: Path) -> dict[float, str]:
    if (file := label_table(path)) is None:
        return {}
    table = read_table(file)
    return dict(zip(table["index"], table.text("name"), strict=True))
