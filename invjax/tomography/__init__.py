"""Tomography in two and three dimensions: geometries, projectors, back-projection and phantoms.

A geometry says where the rays run, and `find_center` finds its axis from the data. `projector`
turns it into an operator for the verbs, and `emission` adds the physics of a PET scanner. `fbp`
reconstructs directly, and a `Phantom` gives exact data to test on. `objectives` holds the terms of
statistical reconstruction. `line_integrals` and `randoms` prepare raw counts for a fit.

Inside, `_geometry` fixes the axes, and `_grid` the pixels. `_projector` works out the stored
matrices, and `_matrix_free` the other operators. `_views` puts a geometry in the form that their
kernel takes. `_coverage` knows which lines a scan measures once, twice or never, and `_mask` fills
dead bins; `_fbp` and `_center` use both. `_aperture` averages the views over wide pixels.
"""

from invjax.tomography._center import find_center
from invjax.tomography._counts import line_integrals, randoms
from invjax.tomography._emission import emission
from invjax.tomography._fbp import fbp
from invjax.tomography._geometry import ConeBeam, FanBeam, ParallelBeam
from invjax.tomography._phantom import Phantom, shepp_logan
from invjax.tomography._projector import projector

__all__ = [
    "ConeBeam",
    "FanBeam",
    "ParallelBeam",
    "Phantom",
    "emission",
    "fbp",
    "find_center",
    "line_integrals",
    "projector",
    "randoms",
    "shepp_logan",
]
