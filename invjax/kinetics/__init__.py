"""Tracer kinetics: compartment models for a curve, a table of regions or every voxel.

`fit` takes a model, the curves, their `Frames` and an input, which is `Blood` or a `Reference`.
`simulate` goes the other way, from parameters to curves. `reconstruct` takes a scanner's counts in
place of curves.

Each sub-package builds on those before it. `inputs` turns samples into continuous curves, `models`
filters those into what the frames measure, `methods` fits one measured curve, and `fitting` runs a
method over many curves and gathers a `Fit`. `maps` joins a model to a scanner, and gives `Maps`.
"""

from invjax.kinetics._simulate import simulate
from invjax.kinetics.fitting import Fit, UnitError, fit
from invjax.kinetics.inputs import (
    Blood,
    ExponentialInput,
    Frames,
    Reference,
    count_weights,
    fit_parent_fraction,
)
from invjax.kinetics.maps import Maps, reconstruct
from invjax.kinetics.methods import (
    GLLS,
    LM,
    LS,
    MA1,
    MRTM,
    SUVR,
    AlternatingGaussNewton,
    GaussNewton,
    Logan,
    Patlak,
)
from invjax.kinetics.models import SRTM, SRTM2, LinearSystem, Model, OneTissue, System, TwoTissue

__all__ = [
    "GLLS",
    "LM",
    "LS",
    "MA1",
    "MRTM",
    "SRTM",
    "SRTM2",
    "SUVR",
    "AlternatingGaussNewton",
    "Blood",
    "ExponentialInput",
    "Fit",
    "Frames",
    "GaussNewton",
    "LinearSystem",
    "Logan",
    "Maps",
    "Model",
    "OneTissue",
    "Patlak",
    "Reference",
    "System",
    "TwoTissue",
    "UnitError",
    "count_weights",
    "fit",
    "fit_parent_fraction",
    "reconstruct",
    "simulate",
]
