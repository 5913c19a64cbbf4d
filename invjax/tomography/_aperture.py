"""Averaging each view over the shadow of a voxel, for `fbp` onto voxels wider than the detectors.

Back-projection reads a view at one point for each voxel. Without this average it would skip the
detectors between those points, and fold their noise and fine detail into the image.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax.operators import Sizes, View

_ONE = 1 + 1e-6  # detector, to within the rounding of the lengths that were given


class Aperture(NamedTuple):
    """The shadow of a voxel on the axis. A part is None if one detector already covers it."""

    side: Float[np.ndarray, ""] | None  # in detectors
    rows: Float[np.ndarray, " taps"] | None  # how much of each detector row the slice covers

    def over_pixels(self, spectrum: Array, view: View) -> Array:
        """A filter's real FFT, times the spectrum of a square pixel's shadow in this view."""
        if self.side is None:
            return spectrum
        cycles = self.side * jnp.linspace(0, 0.5, len(spectrum), dtype=self.side.dtype)
        return spectrum * (jnp.sinc(cycles * view.cos) * jnp.sinc(cycles * view.sin))

    def over_slices(self, values: Float[Array, "rows detectors"]) -> Float[Array, "rows detectors"]:
        """A view's running mean over its rows. Past the panel's edge, the last row is repeated."""
        if self.rows is None:
            return values
        reach = len(self.rows) // 2
        padded = jnp.pad(values, ((reach, reach), (0, 0)), "edge")
        first, *rest = (share * padded[i : i + len(values)] for i, share in enumerate(self.rows))
        return sum(rest, first)


def pixel_aperture(view: View, sizes: Sizes, dtype: np.dtype) -> Aperture:
    """The aperture for a scan with the pitches of this view."""
    width, height = 1 / view.pitch, min(1 / view.row_pitch, sizes.detector_rows)
    # A detector has already averaged over its own width, and the squares of widths add up.
    side = np.asarray(math.sqrt(width**2 - 1), dtype) if width > _ONE else None
    if height <= _ONE:
        return Aperture(side, None)
    reach = math.ceil((height - 1) / 2)
    covered = np.clip((height + 1) / 2 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
    return Aperture(side, (covered / height).astype(dtype))
