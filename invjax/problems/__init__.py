"""Test problems with their true solutions."""

from invjax.problems._integral import baart, blur_1d, deriv2, foxgood, gravity, heat, phillips, shaw
from invjax.problems._problem import Problem

__all__ = [
    "Problem",
    "baart",
    "blur_1d",
    "deriv2",
    "foxgood",
    "gravity",
    "heat",
    "phillips",
    "shaw",
]
