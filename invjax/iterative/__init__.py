"""Iterations that stop themselves."""

from invjax.iterative._art import ART
from invjax.iterative._cgls import CGLS
from invjax.iterative._iterate import iterate
from invjax.iterative._mlem import MLEM
from invjax.iterative._simultaneous import CAV, DROP, SIRT, Cimmino, Landweber
from invjax.iterative._solution import History, Solution
from invjax.iterative._stationary import Stationary

__all__ = [
    "ART",
    "CAV",
    "CGLS",
    "DROP",
    "MLEM",
    "SIRT",
    "Cimmino",
    "History",
    "Landweber",
    "Solution",
    "Stationary",
    "iterate",
]
