"""The rotation axis from the data: the centre at which each ray best agrees with its opposite."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import ArrayLike

from invjax._core import checks
from invjax._core.result import ModelWarning
from invjax.tomography._coverage import Circle, opposite_angles
from invjax.tomography._geometry import ConeBeam, Geometry, Scan, changed, check_geometry
from invjax.tomography._mask import read_sinogram

# The search over the whole detector compares this many views, at as many detectors.
_SAMPLES = 48
# Of a cone, the rows within this angle of the source's plane are close enough to being a fan.
_NEAR_PLANE = 0.02
# A parallel scan may stop this far short of half a turn, or by three views if that is more.
_MOST_MISSING = np.deg2rad(3)
# The mismatch is 0 for rays that agree, and 1 for unrelated ones.
_CLEAR_MATCH, _WORST_MISMATCH = 0.05, 0.3
# A blur of one detector makes the mismatch smooth in the centre. Noisy data need the wider ones.
_BLURS = (1, 2, 4)
# After the median and a blur of b, noise is correlated over about this many times b + 1 detectors.
_BLURRED_TOGETHER = 3.5


def find_center(geometry: Scan, sinogram: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """Find where the rotation axis falls on the detector.

    A line that is measured from both ends must give the same value twice, which it does only for
    the right centre. A full turn measures every line twice. On half a turn of parallel rays, the
    last views must run on smoothly into the mirror image of the first. The object may be wider
    than the detector, and single dead detectors do no harm.

    The axis must be at least 2 detectors from an edge, and on a half turn an eighth of the
    detector. This runs on the host, so not under `jit` or `vmap`.

    Args:
        geometry: the scan. Its `center` is not used. Of a cone, only the rows near the plane of
            the source are used.
        sinogram: the line integrals, of shape `geometry.shape`.
        mask: booleans that broadcast to the sinogram, True where a bin was measured.

    Returns:
        The detector index of the axis, as `center=` takes it. For a cone it is the column.

    Raises:
        ValueError: if the views span less than half a turn, or the data are constant.

    Warns:
        ModelWarning: if no centre makes opposite rays agree, as with wrong angles, or if noise
            leaves it uncertain by more than half a detector.

    Example:
        ```python
        import numpy as np
        from invjax import tomography as tomo

        angles = np.arange(90) * np.pi / 90
        scanner = tomo.ParallelBeam(angles, detectors=64, center=29.3)
        sinogram = tomo.shepp_logan(50).sinogram(scanner)
        center = tomo.find_center(tomo.ParallelBeam(angles, detectors=64), sinogram)
        assert abs(center - 29.3) < 0.5
        ```
    """
    check_geometry(geometry)
    if geometry._plane._uneven is not None:
        raise ValueError(
            "find_center needs evenly spaced detectors. Uneven positions fix the axis."
        )
    if checks.is_traced(sinogram, mask):
        raise TypeError("find_center cannot be traced. Call it outside jit, vmap and grad.")
    plane, data = read_sinogram(geometry, sinogram, mask)
    rows = np.array([True])
    if isinstance(geometry, ConeBeam):
        heights = np.abs(geometry._heights())
        rows = heights <= max(heights.min(), _NEAR_PLANE * geometry.source_to_detector)
    views = np.asarray(data)[:, rows].mean(axis=1, dtype=np.float64)
    views = scipy.ndimage.median_filter(views, (1, 5), mode="mirror")  # removes dead detectors
    if plane.detectors < 8 or not np.ptp(views, axis=1).any():
        raise ValueError("To find the axis, sinogram must vary along at least 8 detectors.")

    for blur in _BLURS:
        blurred = scipy.ndimage.gaussian_filter1d(views, blur, axis=1, mode="nearest")
        pairs = _pairs(plane, blurred / blurred.std())
        # With a single pair of views, a short overlap could agree by chance.
        nearest = 2 if pairs.views.size > 2 else max(2, plane.detectors // 8)
        # At whole and half indices, the opposite of a detector is another detector.
        centers = np.arange(2 * nearest - 1, 2 * (plane.detectors - nearest)) / 2
        mismatch = np.array([pairs.relative_mismatch(center) for center in centers])
        if mismatch.min() < _CLEAR_MATCH:
            break
    center, error = pairs.refined(centers[mismatch.argmin()])
    if not mismatch.min() < _WORST_MISMATCH or mismatch.argmin() in (0, centers.size - 1):
        checks.warn(
            "No center makes opposite rays agree, so the one returned may be wrong. Check the "
            "angles, and that the axis is on the detector. Bin data that are very noisy.",
            ModelWarning,
        )
    elif error * np.sqrt(_BLURRED_TOGETHER * (blur + 1)) > 0.5:
        checks.warn(
            "The data are too noisy to fix the center to half a detector. Use the mean of several "
            "slices, or a full turn.",
            ModelWarning,
        )
    return center


class _Pairs(NamedTuple):
    """A sinogram, and those of its views in which some rays have an opposite."""

    geometry: Geometry
    sinogram: np.ndarray
    circle: Circle
    views: np.ndarray

    def values(
        self, center: float, views: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rays at about these offsets from the centre that have opposites, and those."""
        own = np.floor(center + offsets).astype(int)[None, :]
        other = round(2 * center) - own
        moved = changed(self.geometry, center=center)
        angles = opposite_angles(moved, moved.angles[views, None], own)
        before, after, weight = self.circle.neighbours(angles)
        opposite = (1 - weight) * self.sinogram[before, other] + weight * self.sinogram[
            after, other
        ]
        scanned = self.circle.inside(angles) > 0.49 * self.circle.usual
        scanned = np.broadcast_to(scanned, opposite.shape)
        return self.sinogram[views[:, None], own][scanned], opposite[scanned]

    def _reach(self, center: float) -> int:
        return int(min(center, self.geometry.detectors - 1 - center))

    def relative_mismatch(self, center: float) -> float:
        """The mean squared difference of a sample of pairs, over that of unrelated rays."""
        views = self.views[:: 1 + self.views.size // _SAMPLES]
        reach = self._reach(center)
        offsets = np.arange(1 - reach, reach + 1)[:: 1 + 2 * reach * views.size // _SAMPLES**2]
        own, opposite = self.values(center, views, offsets)
        if own.size < 4:
            return np.inf
        floor = 1e-3  # The data have variance 1. Without this, empty air would agree with itself.
        return (np.mean((own - opposite) ** 2) + floor) / (own.var() + opposite.var() + floor)

    def refined(self, center: float) -> tuple[float, float]:
        """The nearby centre with the least squared difference over all pairs, and its error.

        The error is the standard error that it would have if the differences were independent.
        """
        steps = min(4, 2 * self._reach(center) - 2)
        if steps < 1:
            return float(center), np.inf
        centers = center + np.arange(-steps, steps + 1) / 2
        reach = min(map(self._reach, centers))
        squares = []
        for trial in centers:
            own, opposite = self.values(trial, self.views, np.arange(1 - reach, reach + 1))
            squares.append(np.mean((own - opposite) ** 2))
        # A parabola through the best three, which are half a detector apart.
        best = int(np.clip(np.argmin(squares), 1, centers.size - 2))
        left, middle, right = squares[best - 1 : best + 2]
        if not (bend := left - 2 * middle + right) > 0:
            return float(centers[best]), np.inf
        shift = np.clip((left - right) / (4 * bend), -0.5, 0.5)
        return float(centers[best] + shift), np.sqrt(middle / (bend * own.size))


def _pairs(geometry: Geometry, sinogram: np.ndarray) -> _Pairs:
    circle = Circle(geometry.angles)
    widest_fan = np.abs(changed(geometry, center=0.0)._fan_angles(np.array(geometry.detectors)))
    slack = circle.inside(geometry.angles + np.pi).ravel() - 0.49 * circle.usual
    views = np.flatnonzero(np.broadcast_to(slack + widest_fan > 0, geometry.angles.shape))
    if views.size > 0:
        return _Pairs(geometry, sinogram, circle, views)

    widest = circle.gaps.argmax()
    missing = circle.gaps[widest] - np.pi
    if circle.angles.size < 4 or missing > max(_MOST_MISSING, 3 * circle.usual):
        raise ValueError(
            "To find the axis the views must span half a turn, and these span "
            f"{360 - np.rad2deg(circle.gaps[widest]):.0f} degrees. Take center from a calibration "
            "scan."
        )
    # Each end is continued in a straight line to the middle of what is missing, where they meet.
    angles, ends = [], []
    for end, inward in ((widest, -1), (widest + 1, 1)):
        last, previous = circle.views.take([end, end + inward], mode="wrap")
        step = circle.gaps[min(end, end + inward) % circle.gaps.size]
        angles.append(geometry.angles[last] - inward * missing / 2)
        ends.append(sinogram[last] + (sinogram[last] - sinogram[previous]) * missing / 2 / step)
    geometry = changed(geometry, angles=np.append(angles, geometry.angles))
    return _Pairs(geometry, np.vstack([*ends, sinogram]), Circle(geometry.angles), np.arange(2))
