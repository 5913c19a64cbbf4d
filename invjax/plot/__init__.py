"""Pictures of results. `result` draws the natural one; the others each draw one kind.

Every function returns the Matplotlib figure. Its `ax` is None for a new pyplot figure, an empty
figure to fill, one `Axes`, or a sequence of them with one for each panel.
"""

from invjax.plot._choice import criterion, history, lcurve, picard
from invjax.plot._kinetics import blood, kinetics
from invjax.plot._result import result
from invjax.plot._solution import image, solution
from invjax.plot._volume import volume

__all__ = [
    "blood",
    "criterion",
    "history",
    "image",
    "kinetics",
    "lcurve",
    "picard",
    "result",
    "solution",
    "volume",
]
