"""Two-dimensional tomography: geometries, projectors, filtered back-projection and phantoms."""

from invjax.tomography._fbp import fbp
from invjax.tomography._geometry import FanBeam, ParallelBeam
from invjax.tomography._phantom import Phantom, shepp_logan
from invjax.tomography._projector import projector

__all__ = ["FanBeam", "ParallelBeam", "Phantom", "fbp", "projector", "shepp_logan"]
