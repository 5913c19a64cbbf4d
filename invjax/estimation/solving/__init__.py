"""From a `Problem` to a checked answer with derivatives. `_solve` holds the whole sequence.

1. The search runs one of `_methods`, or another library's solver through `_foreign`. It runs again
   if `_units` finds the numbers out of range, or while `_scale` changes the scale of a robust loss.
   `_singular` takes each run past starts and bounds at which a slope is infinite.
2. `_judge` decides the status, with the Hessian of `_curvature`. `_kinks` explains some failures.
3. The answer gets its derivatives, which solve with the same Hessian.

Matrix-free solves use `_preconditioner`, which `_quadratic` learns only once if the Hessian is
constant. `_anchor` saves compiling a costly model more than once.
"""
