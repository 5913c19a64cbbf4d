"""Scan geometries.

Row 0 of an image is on top, x points right and y up, and the rotation axis is at its centre. At
angle t the detector index grows along e = (cos t, sin t), and the rays travel along
v = (-sin t, cos t). A position u on the detector is a length, 0 where the axis projects.
"""

import abc
import copy
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from invjax._core import checks
from invjax._core.checks import Shape


class Geometry(eqx.Module):
    """Views at some angles, each seen by a straight row of evenly spaced detectors."""

    angles: Float[np.ndarray, " views"]
    detectors: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)
    center: float = eqx.field(static=True)

    # How many Gauss nodes the strip model needs to integrate a pixel's chord length exactly.
    _nodes: ClassVar[int]

    def __init__(
        self,
        angles: ArrayLike,
        *,
        detectors: int,
        spacing: float = 1.0,
        center: float | None = None,
    ) -> None:
        self.angles = _as_angles(angles)
        self.detectors = checks.as_count(detectors, "detectors")
        self.spacing = as_length(spacing, "spacing")
        self.center = (self.detectors - 1) / 2 if center is None else _as_number(center, "center")

    @property
    def shape(self) -> Shape:
        """The shape of a sinogram: (views, detectors)."""
        return (self.angles.size, self.detectors)

    def _with(self, **fields: Any) -> Self:
        """A copy with other values in some fields, which are not checked."""
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    def _positions(self) -> Float[np.ndarray, " detectors"]:
        """The position u of each detector's centre."""
        return (np.arange(self.detectors) - self.center) * self.spacing

    def _fan_angles(self, detectors: np.ndarray) -> np.ndarray:
        """The angles from the central ray to the rays at these detector indices, whole or not."""
        return np.zeros(())

    def _check_clears(self, radius: float) -> None:
        """Refuse an image that reaches this far from the axis, if the scanner would hit it."""

    @abc.abstractmethod
    def _magnification(self, along: Any) -> Any:
        """The magnification at `along` v. A point's u is this times its distance along e."""

    @abc.abstractmethod
    def _ray(self, cos: Any, sin: Any, u: Any) -> tuple[Any, Any, Any]:
        """The ray to u as the line `nx x + ny y = offset`, with a unit normal."""

    def _shadow(self, cos: Any, sin: Any, x: Any, y: Any) -> Any:
        """Where on the detector the point (x, y) falls."""
        return (x * cos + y * sin) * self._magnification(y * cos - x * sin)


class ParallelBeam(Geometry):
    """A scan with parallel rays.

    Args:
        angles: of the views, in radians. At angle t the detector index grows along (cos t, sin t),
            with x to the right and y up, and the central ray travels along (-sin t, cos t).
        detectors: how many there are in a view.
        spacing: between detectors, in the unit of `pixel_size`.
        center: the detector index, whole or not, where the rotation axis falls. The default is the
            middle, `(detectors - 1) / 2`.

    Raises:
        ValueError: if a value is not finite, or the spacing is not above 0.

    Warns:
        UserWarning: if the angles span more than a turn, as angles in degrees would.
    """

    _nodes = 1

    def _magnification(self, along: Any) -> float:
        return 1.0

    def _ray(self, cos: Any, sin: Any, u: Any) -> tuple[Any, Any, Any]:
        return cos, sin, u


class FanBeam(Geometry):
    """A scan with rays from a point source to a flat detector.

    Args:
        angles: of the views, in radians. At angle t the detector index grows along (cos t, sin t),
            with x to the right and y up, and the central ray travels along (-sin t, cos t).
        detectors: how many there are in a view.
        source_to_axis: at angle t the source is at `source_to_axis * (sin t, -cos t)`.
        source_to_detector: the distance from the source to the detector, along the central ray.
        spacing: between detectors, measured on the detector, in the unit of `pixel_size`.
        center: the detector index, whole or not, where the rotation axis falls. The default is the
            middle, `(detectors - 1) / 2`.

    Raises:
        ValueError: if a value is not finite, a length is not above 0, or the detector is nearer to
            the source than the axis is.

    Warns:
        UserWarning: if the angles span more than a turn, as angles in degrees would.
    """

    source_to_axis: float = eqx.field(static=True)
    source_to_detector: float = eqx.field(static=True)

    _nodes = 3

    def __init__(
        self,
        angles: ArrayLike,
        *,
        detectors: int,
        source_to_axis: float,
        source_to_detector: float,
        spacing: float = 1.0,
        center: float | None = None,
    ) -> None:
        super().__init__(angles, detectors=detectors, spacing=spacing, center=center)
        self.source_to_axis = as_length(source_to_axis, "source_to_axis")
        self.source_to_detector = as_length(source_to_detector, "source_to_detector")
        if self.source_to_detector < self.source_to_axis:
            raise ValueError(
                f"source_to_detector ({source_to_detector}) is less than source_to_axis "
                f"({source_to_axis}). Both are measured from the source."
            )

    def _fan_angles(self, detectors: np.ndarray) -> np.ndarray:
        return np.arctan((detectors - self.center) * self.spacing / self.source_to_detector)

    def _check_clears(self, radius: float) -> None:
        if radius >= self.source_to_axis:
            raise ValueError(
                f"The image reaches {radius:g} from the axis, so the source would pass through it "
                f"at source_to_axis={self.source_to_axis:g}. Give pixel_size in the same unit."
            )

    def _magnification(self, along: Any) -> Any:
        return self.source_to_detector / (self.source_to_axis + along)

    def _ray(self, cos: Any, sin: Any, u: Any) -> tuple[Any, Any, Any]:
        length = np.sqrt(u * u + self.source_to_detector**2)
        fan_cos, fan_sin = self.source_to_detector / length, u / length
        normal = (cos * fan_cos + sin * fan_sin, sin * fan_cos - cos * fan_sin)
        return *normal, self.source_to_axis * fan_sin


class Grid(eqx.Module):
    """Square pixels centred on the rotation axis."""

    shape: Shape = eqx.field(static=True)
    pixel_size: float = eqx.field(static=True)

    def __init__(self, shape: Shape, pixel_size: float) -> None:
        self.shape = checks.as_shape(shape, "shape")
        if len(self.shape) != 2:
            raise ValueError(f"shape must be (rows, columns), not {shape}. A stack is a jax.vmap.")
        self.pixel_size = as_length(pixel_size, "pixel_size")

    @property
    def radius(self) -> float:
        """How far the corners are from the axis."""
        return math.hypot(*self.shape) * self.pixel_size / 2

    def centres(self) -> tuple[Float[np.ndarray, "1 columns"], Float[np.ndarray, "rows 1"]]:
        """The x of each column and the y of each row."""
        down, right = ((np.arange(n) - (n - 1) / 2) * self.pixel_size for n in self.shape)
        return right[None, :], -down[:, None]


def check_geometry(geometry: Any) -> None:
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"geometry must be a ParallelBeam or FanBeam, not {type(geometry).__name__}."
        )
    on_host(geometry.angles, "geometry.angles")


def on_host(value: Any, name: str) -> np.ndarray:
    """Finite float64 values that are known now. Geometry is worked out in float64 on the host."""
    if checks.is_traced(value):
        raise TypeError(f"{name} cannot be traced. Set up the geometry outside jit, vmap and grad.")
    if (array := np.asarray(value)).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real, but has dtype {array.dtype}.")
    checks.check_finite(array, name)
    return array.astype(np.float64)


def _as_number(value: Any, name: str) -> float:
    if (array := on_host(value, name)).ndim != 0:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return float(array)


def as_length(value: Any, name: str) -> float:
    length = _as_number(value, name)
    checks.check_positive(length, name)
    return length


def _as_angles(value: Any) -> np.ndarray:
    angles = on_host(value, "angles")
    if angles.ndim != 1 or angles.size == 0:
        raise ValueError(f"angles must list one angle for each view, but has shape {angles.shape}.")
    if np.ptp(angles) > 2.05 * np.pi or np.abs(angles).max() > 4 * np.pi:
        checks.warn(
            f"angles run from {angles.min():g} to {angles.max():g}, which looks like degrees. They "
            "are read as radians: convert them with numpy.deg2rad, or reduce them modulo 2 pi."
        )
    return angles
