"""Test problems with their true solutions.

`_problem` has the container, `Problem`. `_integral` has the classical integral equations, `_blur`
an image, and `_least_squares` the matrices of Arioli and Gratton. `_pet`, `_dynamic_pet` and
`_tracer` simulate scans and tracer curves. Experiments on them are in `invjax.studies`.
"""

import importlib
from typing import Any

from invjax.problems._blur import blur_2d
from invjax.problems._dynamic_pet import DynamicScan as DynamicScan
from invjax.problems._dynamic_pet import dynamic_pet
from invjax.problems._integral import baart, blur_1d, deriv2, foxgood, gravity, heat, phillips, shaw
from invjax.problems._least_squares import heat_assimilation, spectrum, with_spectrum
from invjax.problems._pet import pet_scan
from invjax.problems._problem import Problem
from invjax.problems._tracer import tracer_test

__all__ = [
    "Problem",
    "baart",
    "blur_1d",
    "blur_2d",
    "deriv2",
    "dynamic_pet",
    "foxgood",
    "gravity",
    "heat",
    "heat_assimilation",
    "pet_scan",
    "phillips",
    "shaw",
    "spectrum",
    "sweep_study",
    "tracer_test",
    "uptake_study",
    "with_spectrum",
]


def __getattr__(name: str) -> Any:
    # These were released here. They lie in a later layer, so they are imported only on request.
    if name in ("sweep_study", "uptake_study"):
        return getattr(importlib.import_module("invjax.studies"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
