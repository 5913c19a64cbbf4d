"""Which lines a scan measures once, twice or never, and what weight that gives each ray.

The ray at view angle t and fan angle g lies on the same line as its *opposite*, the ray at view
angle t + pi - 2 g and fan angle -g. Parallel rays have g = 0. Filtered back-projection must count
each line once, so a ray and its opposite share it. The shares must change smoothly along the
detector, because the ramp filter turns a step into a streak.
"""

import numpy as np
from jaxtyping import Bool, Float

from invjax._core import checks
from invjax._core.result import ModelWarning
from invjax.tomography._geometry import FanBeam, Geometry

TURN = 2 * np.pi
# The fewest detectors over which a share can change without leaving a mark.
SMOOTH_DETECTORS = 16
# Angles closer than a period over this number are one angle, as at the two ends of a turn.
_TICKS = 2**20
# A gap between views is a missing wedge if it is 8 times as wide as those around it, or if it is
# above 30 degrees and 3 times the usual gap. Up to 5 degrees, the views beside it can stand in.
_BRIDGED, _WIDE = np.deg2rad(5), np.deg2rad(30)
# Runs of views between such gaps are bursts, and the gaps are the scan's sampling, in two cases.
# There are at least 3 runs, each a third as long as a gap or less, and so as good as single views.
# Or there are at least 4, which begin at most this far apart.
_BURST_PERIOD = np.deg2rad(46)
# Data above this fraction of their peak, where the measured lines end, show that the object goes
# on. A disc's projection has this height at 1 % of its radius from the rim.
_CUT_OFF = 0.15


class Circle:
    """The views' angles on a circle of length `period`, and the gaps between them."""

    def __init__(self, angles: np.ndarray, period: float = TURN) -> None:
        ticks = np.round(angles % period / period * _TICKS) % _TICKS
        # `views` has one view for each distinct angle, and `which` the angle's index for each view.
        distinct, self.views, self.which = np.unique(ticks, return_index=True, return_inverse=True)
        self.period, self.angles = period, distinct * period / _TICKS
        self.gaps = gaps = np.diff(self.angles, append=self.angles[0] + period)  # after each angle
        self.usual, self.wedges = _usual_gap_and_wedges(gaps, period)
        tick = period / _TICKS  # keeps a run of one view from rounding to a whole turn
        self.groups = np.arange(gaps.size)  # of the angles that stand for one arc together
        while (ends := np.flatnonzero(self.wedges)).size >= 3:
            pause = np.median(gaps[ends])
            runs = (self.angles[ends] - np.roll(self.angles[ends] + gaps[ends], 1) + tick) % period
            if np.median(runs) <= pause / 3:
                run = (np.cumsum(self.wedges) - self.wedges) % ends.size
                self.groups = np.where(runs[run] <= pause / 3, gaps.size + run, self.groups)
            elif ends.size < 4 or np.median(runs) + pause > _BURST_PERIOD:
                break
            self.usual, self.wedges[ends] = _usual_gap_and_wedges(gaps[ends], period)

    def arcs(self) -> Float[np.ndarray, "views 1"]:
        """The angle that each view stands for. Views at one angle or in a short burst share it."""
        gaps = np.where(self.wedges, self.usual, self.gaps)
        arcs = np.bincount(self.groups, (gaps + np.roll(gaps, 1)) / 2)
        group = self.groups[self.which]
        return (arcs[group] / np.bincount(group)[group])[:, None]

    def inside(self, angles: np.ndarray) -> np.ndarray:
        """How far each angle is from the nearest missing wedge. Within a wedge it is negative."""
        distance = np.array([[np.inf]])
        for start, gap in zip(self.angles[self.wedges], self.gaps[self.wedges], strict=True):
            from_middle = np.abs((angles - start - gap / 2 + np.pi) % TURN - np.pi)
            distance = np.minimum(distance, from_middle - (gap - self.usual) / 2)
        return distance

    def neighbours(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The views before and after each angle, and the weight of the second between them."""
        views, angles = self.views, angles % self.period
        before = np.searchsorted(self.angles, angles, side="right") - 1
        weight = (angles - self.angles[before]) % self.period / self.gaps[before]
        return views[before], views[(before + 1) % views.size], weight


def _usual_gap_and_wedges(gaps: np.ndarray, period: float) -> tuple[float, np.ndarray]:
    usual = float(np.quantile(np.sort(gaps)[:-1], 0.75)) if gaps.size > 1 else period
    around = np.maximum(usual, np.maximum(np.roll(gaps, 1), np.roll(gaps, -1)))
    return usual, gaps > np.clip(8 * around, _BRIDGED, max(_WIDE, 3 * usual))


def opposite_angles(geometry: Geometry, angles: np.ndarray, detectors: np.ndarray) -> np.ndarray:
    """The view angles of the opposites of the rays to these detector indices, whole or not."""
    return angles + np.pi - 2 * geometry._fan_angles(detectors)


def overlap(geometry: Geometry) -> float:
    """The detectors from the axis to the nearer edge. It is negative if the axis is beyond it."""
    return min(geometry.center + 0.5, geometry.detectors - 0.5 - geometry.center)


def ray_weights(geometry: Geometry, dtype: np.dtype) -> Float[np.ndarray, "views detectors"]:
    """Each ray's arc, times its share of its line.

    A ray's claim on its line fades towards the ends of the scan (Noo et al. 2002) and towards the
    edges of the detector (Wang 2002). Its share is its part of the two claims.
    """
    circle, angles = Circle(geometry.angles), geometry.angles[:, None]
    count, near = geometry.detectors, overlap(geometry)
    detectors = np.arange(count)[None, :]
    width = max(min(2 * near, max(count - 2 * near, SMOOTH_DETECTORS)), 1)
    own, other = (
        _fade((count / 2 - np.abs(index - (count - 1) / 2)) / width)
        for index in (detectors, 2 * geometry.center - detectors)
    )
    arcs = circle.arcs()
    claim, opposite_claim = (
        _fade(circle.inside(at) / (arcs.sum() / 8))
        for at in (angles, opposite_angles(geometry, angles, detectors))
    )
    # The arithmetic is in place, since the array is as large as a sinogram.
    weights = (opposite_claim / claim).astype(dtype) * (other / own).astype(dtype)
    weights = np.add(weights, 1, out=np.empty(geometry.shape, dtype))
    np.divide(arcs.astype(dtype), weights, out=weights)
    if not isinstance(geometry, FanBeam):
        # Where both sides of the axis are seen alike, views from opposite sides interleave.
        interleaved = Circle(geometry.angles, np.pi).arcs().astype(dtype)
        weights -= interleaved
        weights *= (np.abs(own - other) / (own + other)).astype(dtype)
        weights += interleaved
    return weights


def _fade(fraction: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def warn_of_missing_lines(geometry: Geometry, sinogram: np.ndarray | None) -> None:
    """Warn if some lines through the object are not measured. Traced data are given as None."""
    half_turn, circle = Circle(geometry.angles, np.pi), Circle(geometry.angles)
    if overlap(geometry) < 0:
        fault = (
            f"The axis, at center={geometry.center:g}, is not on the detector, so no ray passes "
            "near it. Check center: it is a detector index, counted from 0."
        )
    elif half_turn.wedges.any():
        missing = np.rad2deg(np.sum(half_turn.gaps[half_turn.wedges] - half_turn.usual))
        fault = (
            f"The views miss {missing:.0f} degrees of the half turn that fbp needs. Use iterate or "
            "regularize, with lower=0.0 if the image cannot be negative."
        )
    elif sinogram is None:
        return
    elif _goes_past_an_edge(geometry, circle, sinogram):
        fault = (
            "The data do not fall to 0 at an edge of the detector, and no opposite view sees past "
            "it. Subtract any background. If the object is wider than the detector, use iterate "
            "with a shape that holds all of it; an axis near one edge needs a full turn."
        )
    elif _goes_past_an_end(geometry, circle, sinogram):
        fault = (
            "The scan ends before every line through the object is measured. A fan needs half a "
            "turn plus the angle that the object fills. Use iterate or regularize."
        )
    else:
        return
    checks.warn(f"The image of fbp is distorted. {fault}", ModelWarning)


def _has_opposite(
    geometry: Geometry, circle: Circle, angles: np.ndarray, detectors: np.ndarray
) -> Bool[np.ndarray, "..."]:
    middle = (geometry.detectors - 1) / 2
    on_detector = np.abs(2 * geometry.center - detectors - middle) <= middle + 0.5
    inside = circle.inside(opposite_angles(geometry, angles, detectors))
    return (on_detector & (inside > -max(_BRIDGED, 2 * circle.usual))).ravel()


def _goes_past_an_edge(geometry: Geometry, circle: Circle, sinogram: np.ndarray) -> bool:
    order = np.argsort(circle.which)
    for edge, beyond in ((0, -1.0), (-1, float(geometry.detectors))):
        seen = _has_opposite(geometry, circle, geometry.angles[order], np.array(beyond))
        if _stands_out(np.where(seen, 0, sinogram[order, edge]), sinogram):
            return True
    return False


def _goes_past_an_end(geometry: Geometry, circle: Circle, sinogram: np.ndarray) -> bool:
    detectors = np.arange(geometry.detectors)
    for ends, step in ((circle.wedges, circle.usual), (np.roll(circle.wedges, 1), -circle.usual)):
        for view in np.flatnonzero(ends[circle.which]):
            seen = _has_opposite(geometry, circle, geometry.angles[view] + step, detectors)
            if _stands_out(np.where(seen, 0, sinogram[view]), sinogram):
                return True
    return False


def _stands_out(values: np.ndarray, sinogram: np.ndarray) -> bool:
    """Whether an eighth of `values` is, on average, well above both 0 and the noise."""
    if not values.any():
        return False
    sample, parts = (
        sinogram[:: 1 + len(sinogram) // 32],
        np.array_split(values, min(8, values.size)),
    )
    peak, steps = np.quantile(np.abs(sample), 0.99), np.abs(np.diff(sample, prepend=0))
    noise = np.median(steps) / np.sqrt(parts[-1].size)  # about one standard error of a mean
    return max(abs(part.mean()) for part in parts) > max(_CUT_OFF * peak, 5 * noise)
