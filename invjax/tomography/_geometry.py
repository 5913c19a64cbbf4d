"""Scan geometries.

Row 0 of an image is on top, x points right and y up, and the rotation axis is at its centre. At
angle t the detector index grows along e = (cos t, sin t), and the rays travel along
v = (-sin t, cos t). A position u on the detector is a length, 0 where the axis projects.
In a cone z points up the axis, and slice 0 and detector row 0 are on top.
"""

import abc
import copy
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from invjax._core import checks
from invjax._core.checks import Shape

# Lengths that agree this well are equal. Files store them in float32.
SAME_LENGTH = 1e-6


class Geometry(eqx.Module):
    """Views at some angles, each seen by a straight row of detectors."""

    # These two are JAX arrays while they are being differentiated.
    angles: Float[np.ndarray, " views"]
    center: float
    detectors: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)
    # The detectors' positions, unless they are evenly spaced.
    _uneven: tuple[float, ...] | None = eqx.field(
        static=True, repr=False, default=None, kw_only=True
    )

    # How many Gauss nodes the strip model needs to integrate a pixel's chord length exactly.
    _nodes: ClassVar[int]

    def __init__(
        self,
        angles: ArrayLike,
        *,
        detectors: int | ArrayLike,
        spacing: float = 1.0,
        center: ArrayLike | None = None,
    ) -> None:
        self.angles = _as_angles(angles)
        if np.ndim(detectors) == 0:
            self.detectors, self._uneven = checks.as_count(detectors, "detectors"), None
            self.spacing = as_length(spacing, "spacing")
            self.center = _as_center(center, self.detectors)
            return
        if center is not None or as_length(spacing, "spacing") != 1:
            raise ValueError(
                "detectors holds positions, which fix the spacing and the center. Leave those out."
            )
        positions = _as_positions(detectors)
        self.detectors, self.spacing = positions.size, float(np.diff(positions).mean())
        self.center = float(-positions[0] / self.spacing)
        evenly = (np.arange(self.detectors) - self.center) * self.spacing
        is_even = np.abs(positions - evenly).max() <= SAME_LENGTH * np.ptp(positions)
        self._uneven = None if is_even else tuple(positions.tolist())

    @property
    def shape(self) -> Shape:
        """The shape of a sinogram: (views, detectors)."""
        return (self.angles.size, self.detectors)

    @property
    def _plane(self) -> "Geometry":
        """The scan in the plane of the source, which for a cone is a fan."""
        return self

    def _positions(self) -> Float[np.ndarray, " detectors"]:
        """The position u of each detector's centre."""
        if self._uneven is not None:
            return np.array(self._uneven)
        return (np.arange(self.detectors) - self.center) * self.spacing

    def _widths(self) -> Float[np.ndarray, " detectors"]:
        """Each detector's distance to its nearer neighbour, so that a gap widens no detector."""
        if self._uneven is None:
            return np.full(self.detectors, self.spacing)
        steps = np.pad(np.diff(self._uneven), 1, "edge")
        return np.minimum(steps[:-1], steps[1:])

    def _evenly(self, first: float, spacing: float, count: int) -> Self:
        """The same views, seen by `count` evenly spaced detectors from the position `first`."""
        fields = {"detectors": count, "spacing": spacing, "center": -first / spacing}
        return changed(self, _uneven=None, **fields)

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
        detectors: how many there are in a view. For unevenly spaced ones, as in a PET scanner, give
            their positions instead: rising, in the unit of `pixel_size`, and 0 at the axis. The
            attributes then describe evenly spaced detectors with the same first and last.
        spacing: between detectors, in the unit of `pixel_size`.
        center: the detector index, whole or not, where the rotation axis falls. The default is the
            middle, `(detectors - 1) / 2`.

    Raises:
        ValueError: if a value is not finite, the spacing is not above 0, or positions do not rise.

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
        detectors: how many there are in a view, or their positions, as for `ParallelBeam`.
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
        detectors: int | ArrayLike,
        source_to_axis: float,
        source_to_detector: float,
        spacing: float = 1.0,
        center: ArrayLike | None = None,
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


class ConeBeam(eqx.Module):
    """A scan with rays from a point source to a flat panel, on a circle around the z axis.

    Seen from above it is a `FanBeam`. The source is level with the middle of the volume. Slice 0
    of a volume and row 0 of the detector are on top.

    Args:
        angles: of the views, in radians. At angle t the column index grows along (cos t, sin t).
        detectors: the panel's (rows, columns).
        source_to_axis: at angle t the source is at `source_to_axis * (sin t, -cos t, 0)`.
        source_to_detector: the distance from the source to the panel, along the central ray.
        spacing: between detectors, measured on the panel, in the unit of `pixel_size`. It is one
            number, or the pair (between rows, between columns).
        center: the column index, whole or not, where the rotation axis falls; or the pair
            (row, column), to give the row that is level with the source too. The default is the
            middle of the panel.

    Attributes:
        row_spacing: the spacing between rows. `spacing` holds that between columns.
        center_row: the row that is level with the source. `center` holds the column of the axis.

    Raises:
        ValueError: if a value is not finite, a length is not above 0, or the panel is nearer to
            the source than the axis is.

    Warns:
        UserWarning: if the angles span more than a turn, as angles in degrees would.
    """

    _plane: FanBeam
    center_row: float
    row_spacing: float = eqx.field(static=True)
    detectors: tuple[int, int] = eqx.field(static=True)

    def __init__(
        self,
        angles: ArrayLike,
        *,
        detectors: tuple[int, int],
        source_to_axis: float,
        source_to_detector: float,
        spacing: float | tuple[float, float] = 1.0,
        center: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        if len(counts := checks.as_shape(detectors, "detectors")) != 2:
            raise ValueError(f"detectors must be the panel's (rows, columns), not {detectors!r}.")
        row_spacing, spacing = _as_pair(spacing, spacing, "spacing")
        center_row, center = _as_pair(center, None, "center")
        self._plane = FanBeam(
            angles,
            detectors=counts[1],
            source_to_axis=source_to_axis,
            source_to_detector=source_to_detector,
            spacing=spacing,  # type: ignore[arg-type]
            center=center,  # type: ignore[arg-type]
        )
        self.detectors = (counts[0], counts[1])
        self.row_spacing = as_length(row_spacing, "spacing")
        self.center_row = _as_center(center_row, counts[0])

    @property
    def shape(self) -> Shape:
        """The shape of the data: (views, rows, columns)."""
        return (self.angles.size, *self.detectors)

    @property
    def angles(self) -> Float[np.ndarray, " views"]:
        """The angle of each view."""
        return self._plane.angles

    @property
    def center(self) -> float:
        """The column where the rotation axis falls."""
        return self._plane.center

    @property
    def spacing(self) -> float:
        """The distance between columns."""
        return self._plane.spacing

    @property
    def source_to_axis(self) -> float:
        """The radius of the source's circle."""
        return self._plane.source_to_axis

    @property
    def source_to_detector(self) -> float:
        """The distance from the source to the panel."""
        return self._plane.source_to_detector

    def _with_plane(self, plane: Geometry) -> "ConeBeam":
        """The same detector rows, with other views or columns."""
        return changed(self, _plane=plane, detectors=(self.detectors[0], plane.detectors))

    def _heights(self) -> Float[np.ndarray, " rows"]:
        """The z of each detector row."""
        return (self.center_row - np.arange(self.detectors[0])) * self.row_spacing


Scan = Geometry | ConeBeam
AnyScan = TypeVar("AnyScan", bound=Scan)


def changed(scan: AnyScan, **fields: Any) -> AnyScan:
    """A copy with other values in some fields, which are not checked."""
    scan = copy.copy(scan)
    for name, value in fields.items():
        object.__setattr__(scan, name, value)
    return scan


def check_geometry(geometry: Any, *, may_be_traced: bool = False) -> None:
    if not isinstance(geometry, Scan):
        raise TypeError(
            f"geometry must be a ParallelBeam, FanBeam or ConeBeam, not {type(geometry).__name__}."
        )
    if checks.is_traced(geometry) and not may_be_traced:
        raise TypeError(
            "The geometry's angles and center cannot be traced here. Set up the geometry outside "
            'jit, vmap and grad, or use projector with model="linear".'
        )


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


def _as_pair(value: Any, default_first: Any, name: str) -> tuple[Any, Any]:
    """The parts of a pair, or `default_first` and a single value."""
    if not isinstance(value, tuple | list) and np.ndim(value) == 0:
        return default_first, value
    if len(value) != 2:
        raise ValueError(f"{name} must be one number, or a pair for the rows and the columns.")
    return value[0], value[1]


def _as_center(value: Any, detectors: int) -> Any:
    if value is None:
        return (detectors - 1) / 2
    if not checks.is_traced(value):
        return _as_number(value, "center")
    checks.check_finite(value, "center")
    return checks.as_scalar(value, "center")


def _as_positions(value: Any) -> np.ndarray:
    positions = on_host(value, "detectors")
    if positions.ndim != 1 or positions.size < 2:
        raise ValueError(
            "detectors must be a count, or the positions of 2 or more detectors, but has shape "
            f"{positions.shape}."
        )
    if (falls := np.flatnonzero(np.diff(positions) <= 0)).size:
        k = falls[0] + 1
        raise ValueError(
            f"The positions in detectors are out of order: they must be increasing, but "
            f"detectors[{k}] is {positions[k]:g}, after {positions[k - 1]:g}. Sort them, and the "
            "last axis of the data with them."
        )
    return positions


def _as_angles(value: Any) -> Any:
    traced = checks.is_traced(value)
    angles: Any = checks.as_real(value, "angles") if traced else on_host(value, "angles")
    checks.check_finite(angles, "angles")
    if angles.ndim != 1 or angles.size == 0:
        raise ValueError(f"angles must list one angle for each view, but has shape {angles.shape}.")
    if not traced and (np.ptp(angles) > 2.05 * np.pi or np.abs(angles).max() > 4 * np.pi):
        checks.warn(
            f"angles run from {angles.min():g} to {angles.max():g}, which looks like degrees. They "
            "are read as radians: convert them with numpy.deg2rad, or reduce them modulo 2 pi."
        )
    return angles
