"""The solvers: ways to minimise a scaled objective at given strengths. Each has a file.

`_base` has the public hooks. `_checked` certifies the answer of a user's solver. `_matrices` and
`_spectra` are what a small and a large problem compute once for all strengths.
"""

from invjax.regularization.solvers._active_set import ActiveSet
from invjax.regularization.solvers._base import Solver
from invjax.regularization.solvers._checked import Checked
from invjax.regularization.solvers._fixed_point import FixedPoint
from invjax.regularization.solvers._matrices import Matrices, Rows, jacobian
from invjax.regularization.solvers._newton import LARGEST_NEWTON, Newton
from invjax.regularization.solvers._proximal import ProximalGradient
from invjax.regularization.solvers._spectra import Spectra, precondition

__all__ = [
    "LARGEST_NEWTON",
    "ActiveSet",
    "Checked",
    "FixedPoint",
    "Matrices",
    "Newton",
    "ProximalGradient",
    "Rows",
    "Solver",
    "Spectra",
    "jacobian",
    "precondition",
]
