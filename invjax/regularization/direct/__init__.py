"""The route for least squares without bounds, whose fit is linear in the data.

- `_direct` checks the filter (`_arguments`), and has `engines` pick the way to solve.
- `_answer` is the compiled program. It has the engine search for the strength on the scaled
  `_system`, and evaluates the fit there, with the derivatives of that optimum (`_optimum`).
- `_questions` later answers `std`, `curve` and `picard` from what the engine has kept.
"""

from invjax.regularization.direct._direct import select_direct

__all__ = ["select_direct"]
