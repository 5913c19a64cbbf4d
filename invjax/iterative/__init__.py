"""Iterations that stop themselves.

`iterate` (`_iterate`) checks its arguments and packs them into a `System` (`_system`). The method
sets itself up on that, and gives a `Stepper` (`_method`). A `Tracker` (`_probing`) advances the
iterate, with probes beside it if the rule needs a trace. The one loop (`_search`) shows each
iterate to the rule and keeps its choice, which becomes the `Solution`. That loop has no reverse
mode, so a derivative replays the chosen steps (`_system` again). The methods are in `methods`.
"""

from invjax.iterative._iterate import iterate
from invjax.iterative._solution import History, Solution
from invjax.iterative.methods._art import ART
from invjax.iterative.methods._cgls import CGLS
from invjax.iterative.methods._mlem import MLEM
from invjax.iterative.methods._simultaneous import CAV, DROP, SIRT, Cimmino, Landweber
from invjax.iterative.methods._stationary import Stationary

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
