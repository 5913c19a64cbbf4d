"""The search for the strengths that minimise a rule's criterion.

The variables are the logs of the strengths. Nothing here knows of engines or rules: whatever can
score a trial can search, in one of three ways.

- `scan` is global, and needs the criterion's value to working precision. It scores a grid and
  refines the best point. `polish` then adds the last digits from the slope.
- `walk` is local, and needs only a rough slope, such as random probes give. It suits a criterion
  of which each value costs an iterative solve.
- `Sweep` needs only values, and leaves the loop to its caller, whose solves then start from each
  other's answers. It suits a fit that is not linear in the data. `Polish` then finds the zero of
  a central difference, so that the choice is a smooth function of the data. For several
  variables, `QuasiNewton` or `SignDescent` goes on from the sweep by gradients.

`_line` holds their steps along a single variable. Nothing here has a reverse mode: search on
constants, and differentiate the optimum by the implicit function theorem.
"""

from invjax._numerics.search._descent import QuasiNewton, SignDescent
from invjax._numerics.search._line import Found, scan_outwards
from invjax._numerics.search._polish import HALF_WIDTH, Polish
from invjax._numerics.search._scan import polish, scan
from invjax._numerics.search._sweep import MOST_POINTS, Sweep, Visit
from invjax._numerics.search._walk import Slope, walk

__all__ = [
    "HALF_WIDTH",
    "MOST_POINTS",
    "Found",
    "Polish",
    "QuasiNewton",
    "SignDescent",
    "Slope",
    "Sweep",
    "Visit",
    "polish",
    "scan",
    "scan_outwards",
    "walk",
]
