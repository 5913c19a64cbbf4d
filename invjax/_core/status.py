"""The one status enum of the library."""

import enum
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

RUNNING = -1  # in place of a status, inside a loop that has more to do


class Status(enum.IntEnum):
    """How a solve ended. `message` gives the cause and a remedy.

    In a batch or under `jit` a status is an integer array, which compares with these members
    elementwise. The numbers are written to files and never change.
    """

    message: str

    def __new__(cls, code: int, message: str = "") -> Self:
        member = int.__new__(cls, code)
        member._value_ = code
        member.message = message
        return member

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        return format(self.name, spec)

    SUCCESS = 0, "The solve succeeded."
    MAX_STEPS = 1, "The solve reached max_steps before it was finished. Raise max_steps."
    NON_FINITE_INPUT = 2, "The input holds NaN or infinity. Mend it, or give those data weight 0."
    INVALID_INPUT = (
        3,
        "An argument is outside its range. Make the same call outside jit and vmap to see which.",
    )
    DIVERGED = (
        4,
        "The iteration diverged. Take smaller steps (a lower relaxation), or start closer. With a "
        "Denoiser, lower the strength, or mix its result with its input: (x + D(x)) / 2.",
    )
    BREAKDOWN = (
        5,
        "The recurrence broke down. Check that the operators are finite, and check their "
        "adjoints with adjoint_test.",
    )
    INDEFINITE_PRECONDITIONER = (
        6,
        "The preconditioner is not positive definite. Use one that is, or none.",
    )
    RESIDUAL_ABOVE_NOISE = (
        7,
        "The residual is far above the stated noise. Check noise_std and the model; if an "
        "iteration stalled, use a preconditioner or a longer delay.",
    )
    STRENGTH_AT_LOWER_END = (
        8,
        "The rule's optimum is at the weakest strength searched: it sees no noise. If the data "
        "are noisy, use another rule or give a strength; if the noise is within their rounding, "
        "use float64.",
    )
    STRENGTH_AT_UPPER_END = (
        9,
        "The rule's optimum is at the greatest strength searched: it sees no signal beyond what "
        "the penalty leaves free. Check the data, or use a penalty of lower order.",
    )
    NOT_STATIONARY = (
        10,
        "The gradient at the answer is not zero. Start nearer to the minimum, check any "
        "derivative rule of your own, or use float64.",
    )
    SINGULAR_HESSIAN = (
        11,
        "The Hessian is singular to working precision, so the data do not determine every unknown. "
        "Add a penalty, or fix some unknowns. If they should be determined, centre the predictors "
        "or use float64.",
    )
    INDEFINITE_HESSIAN = (
        12,
        "The Hessian is indefinite, so the answer is not a minimum. Start somewhere else.",
    )
    AT_BOUND = 13, "A parameter ended on its bound. Widen the bound, or fix the parameter."
    UNIDENTIFIABLE = (
        14,
        "The data do not determine a parameter. Fix it, or use a simpler model.",
    )
    RANK_DEFICIENT = (
        15,
        "A step's linear system is rank deficient. Use a damped method, or a simpler model.",
    )
    NO_SIGNAL = 16, "The data are all zero or constant, so there is nothing to fit. Check them."
    MASKED = 17, "The item is outside the mask and was not fitted. Widen the mask to fit it."
    LINEAR_SOLVE_FAILED = (
        18,
        "An inner linear solve could not reach its accuracy, because the problem is too "
        "ill-conditioned. Regularize more strongly, or use float64.",
    )
    UNIT_MISMATCH = (
        19,
        "The curve is far too large for its input. Give both in the same unit of activity.",
    )
    OUT_OF_RANGE = (
        20,
        "A method without bounds ended on an impossible value, such as a negative rate. Use LM, "
        "which keeps bounds.",
    )
    OUT_OF_DIGITS = (
        21,
        "The floating-point digits ran out before the answer was accurate. Use float64, with "
        'jax.config.update("jax_enable_x64", True) and float64 input; or centre and rescale the '
        "problem, so that no datum or unknown is a small change on a large offset; or, if a "
        "strength was given, give a less extreme one.",
    )
    NOT_SMOOTH = (
        22,
        "The solve ended on a kink, where the objective's slope jumps, and Newton's method cannot "
        "settle there. Use a smooth function in its place, such as jax.nn.softplus for ReLU or "
        "sqrt(t**2 + delta**2) for abs(t). For outliers, least_squares has loss=; for total "
        "variation or an L1 norm, regularize has ij.penalties.",
    )
    CYCLING = (
        23,
        "The iteration goes round without settling, so the denoiser has no stable fixed point "
        "here. Lower the strength or the level, or mix its result with its input: (x + D(x)) / 2.",
    )


def first_status(
    *cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike = Status.SUCCESS
) -> Int[Array, "..."]:
    """Elementwise, the status of the first `(condition, status)` whose condition holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for condition, status in reversed(cases):
        code = jnp.where(condition, jnp.asarray(status, jnp.int32), code)
    return code
