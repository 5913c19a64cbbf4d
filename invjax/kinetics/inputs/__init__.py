"""What a study measures beside the tissue: its frames, and its blood or reference region.

`_frames` and `_inputs` hold the public classes, whose times are in seconds. `_series` and
`_metabolites` prepare blood samples. Every input hands the models a `Signal` (`_signal`): a
continuous curve, in minutes, that can be integrated and filtered exactly.
"""

from invjax.kinetics.inputs._frames import Frames, as_seconds, count_weights, overlaps
from invjax.kinetics.inputs._inputs import Blood, ExponentialInput, Input, Reference
from invjax.kinetics.inputs._metabolites import fit_parent_fraction
from invjax.kinetics.inputs._signal import (
    Signal,
    bridging,
    cubic_spline,
    evaluate,
    frame_values,
    integration,
    measured,
    phi,
    sample_times,
    through_frames,
    total,
    undispersed,
)

__all__ = [
    "Blood",
    "ExponentialInput",
    "Frames",
    "Input",
    "Reference",
    "Signal",
    "as_seconds",
    "bridging",
    "count_weights",
    "cubic_spline",
    "evaluate",
    "fit_parent_fraction",
    "frame_values",
    "integration",
    "measured",
    "overlaps",
    "phi",
    "sample_times",
    "through_frames",
    "total",
    "undispersed",
]
