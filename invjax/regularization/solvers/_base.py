"""The base of solvers."""

import abc
from typing import Any

import equinox as eqx


class Solver(eqx.Module):
    """The base of your own solver, which `regularize` takes as `solver=`.

    A solver minimises an objective at given strengths. `regularize` checks its answer against the
    conditions for a minimum, and a wrong one is `NOT_STATIONARY`. The choice of strength, the error
    bars and the derivatives then follow from the objective, so the solver needs no derivative.

    The objective has been scaled to about unit size. These are the parts that a solver may use.

    - `objective.value(x)`: all of it.
    - `objective.smooth(x)`: the misfit, plus the penalties that have no `prox`.
    - `objective.prox(x, step)`: the proximal map of the other penalties and the bounds. It raises a
      `ValueError` if that has no closed form, as for total variation.
    - `objective.bounds`: the lower and the upper bound, which may be infinite.
    - `objective.terms` and `objective.strengths`: each penalty, with `transform`, `value` and
      `prox`, and its strength.

    Example:
        ```python
        import jax
        import invjax as ij

        class Descent(ij.regularization.Solver):
            def solve(self, objective, start):
                def step(_, x):
                    return objective.prox(x - 0.05 * jax.grad(objective.smooth)(x), 0.05)

                return start._replace(x=jax.lax.fori_loop(0, 500, step, start.x))

        lasso = {"penalty": ij.penalties.L1(), "strength": 2.0}
        fit = ij.regularize(ij.operators.identity(2), [3.0, 0.5], solver=Descent(), **lasso)
        assert fit.success and abs(fit.x[0] - 2) < 1e-3 and fit.x[1] == 0
        ```
    """

    def init(self, objective: Any, start: Any) -> tuple["Solver", Any]:
        """Do the work that the solves at all strengths share, such as finding a step size.

        Args:
            objective: the scaled objective, at the strengths where a search would begin.
            start: the first iterate. Its field `x` holds the unknowns.

        Returns:
            A solver that holds the results in its fields, and the first iterate. By default, this
            solver and `start`.
        """
        return self, start

    @abc.abstractmethod
    def solve(self, objective: Any, start: Any) -> Any:
        """Minimise, as a JAX program. It is compiled, and is never differentiated.

        Args:
            objective: the scaled objective.
            start: an iterate near the minimum, such as the answer at another strength.

        Returns:
            `start._replace(x=x)`, with `steps=` too if it counts them.
        """
