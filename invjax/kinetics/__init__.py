"""Tracer kinetics: compartment models for a curve, a table of regions or every voxel."""

from invjax.kinetics._fit import UnitError, fit
from invjax.kinetics._forward import simulate
from invjax.kinetics._frames import Frames, count_weights
from invjax.kinetics._glls import GLLS, LS, AlternatingGaussNewton, GaussNewton
from invjax.kinetics._graphical import MA1, Logan, Patlak
from invjax.kinetics._inputs import Blood, ExponentialInput, Reference
from invjax.kinetics._marquardt import LM
from invjax.kinetics._metabolites import fit_parent_fraction
from invjax.kinetics._models import SRTM, LinearSystem, Model, OneTissue, System, TwoTissue
from invjax.kinetics._result import Fit

__all__ = [
    "GLLS",
    "LM",
    "LS",
    "MA1",
    "SRTM",
    "AlternatingGaussNewton",
    "Blood",
    "ExponentialInput",
    "Fit",
    "Frames",
    "GaussNewton",
    "LinearSystem",
    "Logan",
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
    "simulate",
]
