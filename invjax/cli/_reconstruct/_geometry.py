"""Where the rays run and where the pixels lie."""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from invjax import ModelWarning, io
from invjax import tomography as tomo
from invjax.cli._options import refuse, text_options
from invjax.cli._reconstruct._read import Sinogram

_LENGTHS = ("pixel_size", "resolution", "source_to_axis", "attenuation")
# Views within this many degrees make no image, and a whole turn in radians lies within it.
_LEAST_SPAN = 7


class Layout(NamedTuple):
    """The scanner, and the image of one slice."""

    geometry: tomo.ParallelBeam | tomo.FanBeam
    shape: tuple[int, ...]
    pixel_size: float


def lay_out(
    args: argparse.Namespace,
    sinogram: Sinogram,
    shape: tuple[int, ...] | None,
    centring: Callable[[], tuple[np.ndarray, np.ndarray]],
) -> Layout:
    """The layout for an image of this shape, if it is known.

    `centring` gives one sinogram that looks the same from opposite sides, and its mask.
    """
    angles, bins, fan = _angles(args, sinogram), _bins(args, sinogram), _fan(args)
    beam: Any = tomo.FanBeam if fan else tomo.ParallelBeam
    center = args.center
    if center == "auto":
        values, mask = centring()
        center = tomo.find_center(beam(angles, **bins, **fan), values, mask=mask)
    elif center is not None and not 0 <= center <= sinogram.bins - 1:
        raise ValueError(
            f"--center {center:g} is off the detector. Count it in bins, from 0 to "
            f"{sinogram.bins - 1}."
        )
    geometry = beam(angles, center=center, **bins, **fan)

    # The bins, and all that they see, as wide as they appear at the axis.
    step = geometry.spacing * (args.source_to_axis / args.source_to_detector if fan else 1)
    width = step * (2 * max(geometry.center, sinogram.bins - 1 - geometry.center) + 1)
    pixel_size = args.pixel_size or (width / max(shape) if shape else step)
    return Layout(geometry, shape or (math.ceil(round(width / pixel_size, 6)),) * 2, pixel_size)


def _angles(args: argparse.Namespace, sinogram: Sinogram) -> np.ndarray:
    if args.angles is None:
        angles = np.arange(sinogram.views) * args.span / sinogram.views
    else:
        angles = _one_for_each("views", args.angles, args, sinogram)
    if (span := np.ptp(angles)) == 0:
        raise ValueError("All views have the same angle. Check --angles or --span.")
    if args.angle_unit == "deg" and span < _LEAST_SPAN:
        doubt = f"The views span only {span:.3g} degrees. If these are radians, give"
        warnings.warn(f"{doubt} --angle-unit rad.", ModelWarning, stacklevel=1)
    # Within one turn, the library does not doubt their unit again.
    return np.deg2rad(angles % 360) if args.angle_unit == "deg" else angles


def _bins(args: argparse.Namespace, sinogram: Sinogram) -> dict[str, Any]:
    if args.positions is None:
        given = [name for name in _LENGTHS if getattr(args, name) is not None]
        if given and args.spacing is None:
            raise ValueError(
                f"--{given[0].replace('_', '-')} has a unit of length. Give the bins' --spacing or "
                "--positions in the same unit."
            )
        return {"detectors": sinogram.bins, "spacing": args.spacing or 1.0}
    refuse(args, ("spacing", "center"), "follows from --positions")
    positions = _one_for_each("bins", args.positions, args, sinogram)
    if (falls := np.flatnonzero(np.diff(positions) <= 0)).size:
        before, after = positions[falls[0] : falls[0] + 2]
        cause = f"the bins are out of order: {after:g} comes after {before:g}."
        raise io.FileError(args.positions, f"{cause} Sort them, and the sinogram with them.")
    if not positions[0] <= 0 <= positions[-1]:
        cause = f"the bins run from {positions[0]:g} to {positions[-1]:g}, so none is at the axis."
        raise io.FileError(args.positions, f"{cause} Measure them from there.")
    return {"detectors": positions}


def _fan(args: argparse.Namespace) -> dict[str, float]:
    fan = {name: getattr(args, name) for name in ("source_to_axis", "source_to_detector")}
    if any(fan.values()) and not all(fan.values()):
        raise ValueError("A fan beam needs both --source-to-axis and --source-to-detector.")
    return fan if args.source_to_axis else {}


def _one_for_each(axis: str, path: str, args: argparse.Namespace, sinogram: Sinogram) -> np.ndarray:
    values = io.read_vector(path, **text_options(args))
    if len(values) != getattr(sinogram, axis):
        remedy = f"Give one for each of the {axis}."
        if len(values) in sinogram.shape:
            remedy = "If its axes are in another order, name them with --axes."
        cause = f"has {len(values)} values, but {sinogram.path} has {sinogram.described}."
        raise io.FileError(path, f"{cause} {remedy}")
    return values
