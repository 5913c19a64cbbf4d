"""Test problems with their true solutions."""

from invjax.problems._blur import blur_2d
from invjax.problems._dynamic_pet import dynamic_pet
from invjax.problems._integral import baart, blur_1d, deriv2, foxgood, gravity, heat, phillips, shaw
from invjax.problems._least_squares import heat_assimilation, spectrum, with_spectrum
from invjax.problems._pet import pet_scan, sweep_study
from invjax.problems._problem import Problem
from invjax.problems._tracer import tracer_test
from invjax.problems._uptake import uptake_study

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
