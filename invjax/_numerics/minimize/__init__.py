"""Minimisation inside a box, and the derivatives of a minimiser.

- `stationarity` is the one test of whether a point is a minimum, which every solver answers to.
- `newton` and `levenberg_marquardt` solve problems whose curvature fits in a dense matrix, and
  `lanes` steps many of those side by side.
- `newton_cg` solves large problems by products with the Hessian, after steps of `lbfgs`.
- `implicit` gives the answer its derivatives. The solvers have none, so they run on constants.
"""
