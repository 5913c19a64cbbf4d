"""A scan in memory: what `read_scan` returns, and the choices that are made before a fit."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from invjax._core.checks import check_choice, check_shape
from invjax.io._source import PathLike
from invjax.io.pet import _nifti
from invjax.kinetics import Blood, Frames, Reference, count_weights


@dataclasses.dataclass(frozen=True, repr=False)
class Scan:
    """A dynamic scan, ready to be fitted. Times count from the injection.

    Attributes:
        curves: Decay-corrected activity, shaped (regions or voxels, frames).
        frames: Their `kinetics.Frames`.
        weights: The table's weights, or None. Where cells are missing they are shaped like
            `curves`, and 0 at those cells.
        regions: The name of each curve, or None for voxels.
        unit: Of the curves and the blood, or None if no file states the curves' unit.
        blood: The `kinetics.Blood`, or None if there is none.
        blood_files: The files that it came from.
        reference: The `kinetics.Reference` that `read_scan` was asked for, or None.
        half_life: Of the isotope, in seconds, if a sidecar names it.
        mask: For voxels, which of the image's the curves belong to.
        files: The file of the curves, or one for each run that was joined.
        volumes: Of the regions, where the curves' file gives them or a merge needed them.
        parent_fractions: The times and the values of those that were measured, or None.
    """

    curves: np.ndarray
    frames: Frames
    weights: np.ndarray | None = None
    regions: list[str] | None = None
    unit: str | None = None
    blood: Blood | None = None
    blood_files: tuple[Path, ...] = ()
    half_life: float | None = None
    mask: np.ndarray | None = None
    reference: Reference | None = None
    files: tuple[Path, ...] = ()
    volumes: np.ndarray | None = None
    parent_fractions: tuple[np.ndarray, np.ndarray] | None = None
    _header: Any = None

    def __repr__(self) -> str:
        kind = "regions" if self.regions else "voxels"
        blood = [path.name for path in self.blood_files]
        size = f"{len(self.curves)} {kind}, {len(self.frames)} frames"
        return f"Scan({size}, unit={self.unit!r}, blood={blood})"

    def until(self, seconds: float) -> "Scan":
        """Leave out the late frames, as when the blood ends before the scan does.

        Args:
            seconds: The time from the injection by which a frame must end to be kept.

        Returns:
            A scan whose curves, frames, weights and reference are all cut short.

        Raises:
            ValueError: If no frame is left.
        """
        if not (count := int(np.sum(np.asarray(self.frames.end) <= seconds))):
            raise ValueError(f"no frame ends by {seconds:g} s. Give until (--until) in seconds.")
        timed = {name: getattr(self, name) for name in ("curves", "frames", "weights", "reference")}
        return dataclasses.replace(self, **jax.tree.map(lambda a: a[..., :count], timed))

    def weighted(self, scheme: str) -> "Scan":
        """Replace the weights. Frames and cells that had weight 0 stay left out.

        Args:
            scheme: "equal"; "duration", in proportion to each frame's length; or "counts", which
                is `kinetics.count_weights` of the mean curve, with this scan's `half_life`.

        Returns:
            A scan with the new `weights`.

        Raises:
            ValueError: If the scheme needs durations, and the samples are instants.
        """
        check_choice(scheme, ("equal", "duration", "counts"), "scheme")
        if scheme == "equal":
            weights: Any = np.ones(len(self.frames))
        elif self.frames.duration is None:
            raise ValueError(f"Weights by {scheme} need frame durations. Add that column.")
        elif scheme == "duration":
            weights = self.frames.duration / np.max(self.frames.duration)
        else:
            # The mean curve is smooth: weights from a noisy curve would bias its own fit.
            mean = np.mean(self.curves, axis=0, where=np.isfinite(self.curves))
            weights = count_weights(mean, self.frames, half_life=self.half_life)
        used = True if self.weights is None else self.weights > 0
        return dataclasses.replace(self, weights=np.where(used, weights, 0.0))

    def to_image(self, values: Any, *, outside: float = np.nan) -> np.ndarray:
        """Lay values out as the image that the curves came from.

        Args:
            values: One for each voxel's curve, such as `fit.params["VT"]`.
            outside: The value off the mask.

        Returns:
            An array with the image's three spatial axes.

        Raises:
            ValueError: If the scan holds regions, or `values` has another length than `curves`.
        """
        if self.mask is None:
            raise ValueError("This scan holds regions, not voxels, so it has no image.")
        values = np.asarray(values)
        check_shape(values, self.curves.shape[:1], "values", "one for each curve")
        image = np.full(self.mask.shape, outside, np.result_type(values, outside))
        image[self.mask] = values
        return image


def write_map(
    path: PathLike,
    values: Any,
    scan: Scan | None = None,
    *,
    outside: float = np.nan,
    description: str = "",
    pixel_size: Any = None,
) -> None:
    """Write a map as a NIfTI image: in a scan's space, or on the grid of a reconstruction.

    The file is written whole or not at all.

    Args:
        path: Of the new file, ending in `.nii` or `.nii.gz`.
        values: One for each voxel's curve of the scan. With no scan, an image of (rows, columns) or
            (slices, rows, columns), as `kinetics.reconstruct` gives. They are stored as float32, or
            as int32 if they are integers and so is `outside`, where that applies.
        scan: The scan of voxels that the values belong to.
        outside: The value off the scan's mask.
        description: For the header, which holds 79 characters.
        pixel_size: In place of a scan, in mm: one number, or one for each axis of the image. The
            file's x runs along a row, y towards row 0 and z towards slice 0, from the image's
            centre. It does not know how the patient lay.

    Raises:
        ValueError: If the scan holds regions, `values` or `path` does not suit, or there is not
            exactly one of `scan` and `pixel_size`.
    """
    if (scan is None) == (pixel_size is None):
        raise ValueError("Give either the scan that the values belong to, or pixel_size in mm.")
    if scan is not None:
        image, header = scan.to_image(values, outside=outside), scan._header
    elif np.isnan(outside):
        image, header = _nifti.centred(np.asarray(values), pixel_size)
    else:
        raise ValueError("outside applies only to the mask of a scan. Leave it out.")
    with np.errstate(over="ignore"):
        image = image.astype(np.float32 if image.dtype.kind == "f" else np.int32)
    _nifti.write_volume(path, image, header, description)
