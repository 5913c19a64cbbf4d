"""Tracer kinetics: compartment models for a curve, a table of regions or every voxel."""

from invjax.kinetics._frames import Frames, count_weights
from invjax.kinetics._inputs import Blood, ExponentialInput, Reference
from invjax.kinetics._metabolites import fit_parent_fraction

__all__ = [
    "Blood",
    "ExponentialInput",
    "Frames",
    "Reference",
    "count_weights",
    "fit_parent_fraction",
]
