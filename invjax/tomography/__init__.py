"""Tomography: geometries, projectors, filtered back-projection and phantoms.

A geometry says where the rays run. `projector` turns it into an operator for the verbs, `fbp`
reconstructs directly, and a `Phantom` gives exact data to test either on. `objectives` holds the
terms of statistical reconstruction.

Inside, `_geometry` fixes the axes, `_projector` works out the matrix, and `_coverage` tells `_fbp`
which lines a scan measures once, twice or never.
"""

from invjax.tomography._fbp import fbp
from invjax.tomography._geometry import FanBeam, ParallelBeam
from invjax.tomography._phantom import Phantom, shepp_logan
from invjax.tomography._projector import projector

__all__ = ["FanBeam", "ParallelBeam", "Phantom", "fbp", "projector", "shepp_logan"]
