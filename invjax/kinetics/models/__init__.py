"""Compartment models, and the curves that they predict.

`_models` states each model as a linear system. `_forward` binds one to an input and to frames, and
evaluates it by `_exact`, which serves any system, or by `_table`, which is the fast path for sums
of exponentials.
"""

from invjax.kinetics.models._exact import filtered
from invjax.kinetics.models._forward import Forward, make_forward
from invjax.kinetics.models._models import (
    SRTM,
    SRTM2,
    Analysis,
    LinearSystem,
    Model,
    OneTissue,
    Params,
    System,
    Transfer,
    TwoTissue,
    companion,
    keys_of,
)

__all__ = [
    "SRTM",
    "SRTM2",
    "Analysis",
    "Forward",
    "LinearSystem",
    "Model",
    "OneTissue",
    "Params",
    "System",
    "Transfer",
    "TwoTissue",
    "companion",
    "filtered",
    "keys_of",
    "make_forward",
]
