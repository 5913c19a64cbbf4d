"""Tracer kinetics: compartment models for a curve, a table of regions or every voxel."""

from invjax.kinetics.fitting._fit import UnitError, fit
from invjax.kinetics.fitting._result import Fit
from invjax.kinetics.inputs._frames import Frames, count_weights
from invjax.kinetics.inputs._inputs import Blood, ExponentialInput, Reference
from invjax.kinetics.inputs._metabolites import fit_parent_fraction
from invjax.kinetics.methods._glls import GLLS, LS, AlternatingGaussNewton, GaussNewton
from invjax.kinetics.methods._graphical import MA1, Logan, Patlak
from invjax.kinetics.methods._marquardt import LM
from invjax.kinetics.models._forward import simulate
from invjax.kinetics.models._models import SRTM, LinearSystem, Model, OneTissue, System, TwoTissue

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
