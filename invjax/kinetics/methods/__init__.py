"""The ways to fit one curve: iterative solvers and graphical methods.

`_problem` defines a `Curve`, its least-squares `Problem`, and the `Answer` that is reported.
`_marquardt` is the default solver, and takes its starts from `_search`. `_glls` holds the methods
of Negoita and Renaut (2005), on the matrices that `_regression` builds. `_graphical` states the
linear methods, `_line` fits them, and `_line_noise` follows the noise through that fit. Both kinds
get their standard errors from `_errors`.
"""

from invjax.kinetics.methods._errors import set_by_bound
from invjax.kinetics.methods._glls import (
    GLLS,
    LS,
    AlternatingGaussNewton,
    GaussNewton,
    Step,
    Undamped,
    newton_step,
)
from invjax.kinetics.methods._graphical import MA1, MRTM, SUVR, Graphical, Logan, Patlak
from invjax.kinetics.methods._line import fit_line
from invjax.kinetics.methods._marquardt import LM
from invjax.kinetics.methods._problem import Answer, Curve, Method, Problem, report
from invjax.kinetics.methods._regression import Regression

__all__ = [
    "GLLS",
    "LM",
    "LS",
    "MA1",
    "MRTM",
    "SUVR",
    "AlternatingGaussNewton",
    "Answer",
    "Curve",
    "GaussNewton",
    "Graphical",
    "Logan",
    "Method",
    "Patlak",
    "Problem",
    "Regression",
    "Step",
    "Undamped",
    "fit_line",
    "newton_step",
    "report",
    "set_by_bound",
]
