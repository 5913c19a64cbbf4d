"""From a `Problem` to a checked answer with derivatives.

`_solve` runs the chosen method, and `_foreign` runs other libraries' solvers. `_units` rescales a
problem whose numbers are too large or small to square. `_judge` decides the status, with the
Hessian of `_curvature`, which also serves the derivatives. Matrix-free solves use
`_preconditioner`.
"""
