"""The iterations of Negoita and Renaut (2005) as their tables ran them, faults included."""

import jax.numpy as jnp
from jaxtyping import Array

from invjax import kinetics as kin
from invjax._core import lapack
from invjax.kinetics import GLLS, AlternatingGaussNewton, Fit, GaussNewton
from invjax.kinetics.methods import Regression, Step, Undamped, newton_step
from invjax.kinetics.models import companion
from invjax.problems import tracer_test

__all__ = ["paper_fit"]


def paper_fit(test: int, case: int, method: Undamped, *, as_printed: bool = True) -> Fit:
    """Run one of the paper's methods as its tables did, for reproducing them.

    Both Gauss-Newton methods then use the incomplete Jacobian of equation 50.

    Args:
        test, case: as for `problems.tracer_test`.
        method: such as `GaussNewton(steps=4)` or `GLLS(rtol=1e-3, history=True)`.
        as_printed: False adds two details that the tables imply and the text does not give: the
            unrounded test 1, and in test 2 a second integral of y by the trapezoid rule.

    Returns:
        What `kinetics.fit` returns.
    """
    problem = tracer_test(test, case, as_printed=as_printed)
    return kin.fit(*problem[:4], method=_Published(method, trapezoid=test == 2 and not as_printed))


class _IncompleteNewton(GaussNewton):
    def _derivative(self, r: Regression, theta: Array) -> Array:
        """Equation 50 forgets that A'(s) = 2 s - alpha1 depends on alpha1 directly."""
        slope = 2 * companion(theta[:2]).T - theta[0] * jnp.eye(2, dtype=theta.dtype)
        omitted = r.linear_columns(theta) @ lapack.solve(slope, theta[2:])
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

    def _step(self, r: Regression, theta: Array) -> Step:
        return self.inner._step(r, theta)

    def _start(self, r: Regression) -> tuple[Array, Array]:
        once, twice = r.data_columns(r.zero()).T
        pieces = jnp.diff(r.problem.forward.frames.start / 60) * (once[1:] + once[:-1]) / 2
        twice = jnp.where(self.trapezoid, jnp.cumulative_sum(pieces, include_initial=True), twice)
        step = newton_step(r, r.zero(), jnp.stack([once, twice], axis=1))
        return step.theta, step.full_rank
