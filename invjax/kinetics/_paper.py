"""The nine problems of Negoita and Renaut (2005), and the iterations as their tables ran them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import checks
from invjax.kinetics._fit import fit
from invjax.kinetics._forward import simulate
from invjax.kinetics._frames import Frames
from invjax.kinetics._glls import (
    GLLS,
    AlternatingGaussNewton,
    GaussNewton,
    Step,
    Undamped,
    newton_step,
)
from invjax.kinetics._inputs import ExponentialInput
from invjax.kinetics._models import LinearSystem, companion
from invjax.kinetics._regression import Regression
from invjax.kinetics._result import Fit

_MINUTES = (
    *(0, 0.1, 0.2167, 0.25, 0.2833, 0.3167, 0.35, 0.3833, 0.4167, 0.45, 0.55, 0.7167, 0.9),
    *(1.25, 2, 3, 4.25, 5.75, 8.25, 12.5, 17.5, 25, 45),
)
_TABLE_1 = {
    1: (-0.1988, -0.0009, 0.1020, 0.0070),
    2: (-1.0053, -0.1225, 0.1389, 0.1115),
    3: (-1.2614, -0.0037, 0.1630, 0.2049),
}
# K1, k2, k3, k4 = 0.102, 0.13, 0.062, 0.0068, which round to the first row and fit its tables best.
_TEST_1_UNROUNDED = (-0.1988, -0.000884, 0.102, 0.0070176)


class PaperProblem(NamedTuple):
    """The arguments of `fit`, and the true (alpha1, alpha2, beta1, beta2)."""

    model: LinearSystem
    curve: Float[Array, " 23"]
    frames: Frames
    input: ExponentialInput
    theta: Float[Array, " 4"]


def paper_problem(test: int, case: int, *, as_printed: bool = True) -> PaperProblem:
    """A problem of Negoita and Renaut (2005), section 4.1. Fit it by `fit(*problem[:4])`.

    Args:
        test: 1, 2 or 3: the row of their table 1.
        case: 1 for exact samples, 2 for the noise of equation 58, 3 for that of equation 59.
        as_printed: False gives test 1 the digits that table 1 seems to have rounded away.
    """
    checks.check_choice(test, (1, 2, 3), "test")
    checks.check_choice(case, (1, 2, 3), "case")
    theta = jnp.array(_TEST_1_UNROUNDED if test == 1 and not as_printed else _TABLE_1[test])
    model, frames = LinearSystem(2), Frames(_MINUTES, None, "min")
    input = ExponentialInput([28.0975, -28.0975], [0.857642, 1.21986])
    y = simulate(model, dict(zip(model.parameters, theta, strict=True)), frames, input)
    # Each sample's noise goes with the interval before it, and the first sample has none.
    root = jnp.sqrt(jnp.diff(frames.start / 60, prepend=-jnp.inf))
    noise = (0 * y, jnp.cos(60 * y) / 200, y * jnp.cos(3 * y) ** 2 / 8)[case - 1]
    return PaperProblem(model, y + noise / root, frames, input, theta)


def paper_fit(test: int, case: int, method: Undamped, *, as_printed: bool = True) -> Fit:
    """Run one of the paper's methods as its tables did, for reproducing them.

    Both Gauss-Newton methods then use the incomplete Jacobian of equation 50.

    Args:
        test, case: as for `paper_problem`.
        method: such as `GaussNewton(steps=4)` or `GLLS(rtol=1e-3, history=True)`.
        as_printed: False adds two details that the tables imply and the text does not give: the
            unrounded test 1, and in test 2 a second integral of y by the trapezoid rule.
    """
    if not isinstance(method, Undamped):
        raise TypeError(f"method must be one of the paper's, such as GLLS(), not {method!r}.")
    problem = paper_problem(test, case, as_printed=as_printed)
    return fit(*problem[:4], method=_Published(method, trapezoid=test == 2 and not as_printed))


class _IncompleteNewton(GaussNewton):
    def derivative(self, r: Regression, theta: Array) -> Array:
        """Equation 50 forgets that A'(s) = 2 s - alpha1 depends on alpha1 directly."""
        slope = 2 * companion(theta[:2]).T - theta[0] * jnp.eye(2, dtype=theta.dtype)
        omitted = r.linear_columns(theta) @ jnp.linalg.solve(slope, theta[2:])
        return r.model_columns(theta).at[:, 0].add(-omitted)


class _IncompleteAlternation(_IncompleteNewton, AlternatingGaussNewton):
    pass


class _Published(Undamped):
    inner: Undamped
    trapezoid: Array

    def __init__(self, method: Undamped, *, trapezoid: bool) -> None:
        self.steps, self.max_steps = method.steps, method.max_steps
        self.rtol, self.history = method.rtol, method.history
        published: dict[type, type] = {
            GaussNewton: _IncompleteNewton,
            AlternatingGaussNewton: _IncompleteAlternation,
        }
        self.inner = published.get(type(method), GLLS)()
        self.trapezoid = jnp.asarray(trapezoid)

    def step(self, r: Regression, theta: Array) -> Step:
        return self.inner.step(r, theta)

    def start(self, r: Regression) -> tuple[Array, Array]:
        once, twice = r.data_columns(r.zero()).T
        pieces = jnp.diff(r.problem.forward.frames.start / 60) * (once[1:] + once[:-1]) / 2
        twice = jnp.where(self.trapezoid, jnp.cumulative_sum(pieces, include_initial=True), twice)
        step = newton_step(r, r.zero(), jnp.stack([once, twice], axis=1))
        return step.theta, step.full_rank
