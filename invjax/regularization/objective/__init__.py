"""What is minimised, posed once from the arguments of `regularize`.

- `_pose` checks every argument and makes the `Objective`, after `_complex` has made the call real.
- Its parts are a model (an operator, or a function from `_models`), a data term (`_data`, which
  `_noise` makes from the noise model), and a `Term` for each strength (`_terms`).
- `_scaled` is the objective at unit size, as a solver sees it. `_survey` takes a first look at it.
"""

from invjax.regularization.objective._data import Counts
from invjax.regularization.objective._models import Function
from invjax.regularization.objective._noise import FIRST_CORRELATION
from invjax.regularization.objective._objective import Objective
from invjax.regularization.objective._pose import Arguments, pose, with_data
from invjax.regularization.objective._scaled import ScaledObjective, Survey
from invjax.regularization.objective._survey import column_lengths, signs, survey, typical
from invjax.regularization.objective._terms import Term

__all__ = [
    "FIRST_CORRELATION",
    "Arguments",
    "Counts",
    "Function",
    "Objective",
    "ScaledObjective",
    "Survey",
    "Term",
    "column_lengths",
    "pose",
    "signs",
    "survey",
    "typical",
    "with_data",
]
