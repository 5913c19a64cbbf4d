"""The certificate for the answer of a user's solver."""

import jax.numpy as jnp

from invjax._core import checks
from invjax._core.status import Status, first_status
from invjax._numerics.iterate import Iterate
from invjax.regularization.objective import ScaledObjective
from invjax.regularization.solvers._base import Solver

# The objective may exceed its minimum by this many variances of a datum, which is a tenth of an
# error bar; or by the second number for each unknown, which is a hundredth for each.
_EXCESS, _EXCESS_PER_UNKNOWN = 1e-2, 1e-4


class Checked(Solver):
    """A user's solver, whose answer one of ours goes on from.

    Ours certifies a minimum, and finds the dual variables that a derivative needs. If the answer
    was right that takes few steps, and lowers the objective by next to nothing.
    """

    own: Solver
    reference: Solver

    def solve(self, objective: ScaledObjective, start: Iterate) -> Iterate:
        found, name = self.own.solve(objective, start), type(self.own).__name__
        if not isinstance(found, Iterate):
            raise TypeError(f"{name}.solve must return start._replace(x=x), not {found!r}.")
        checks.check_shape(found.x, start.x.shape, f"The x that {name} returns", "that of start.x")
        finite = jnp.isfinite(found.x).all()
        x = jnp.clip(jnp.where(finite, found.x, start.x).astype(start.x.dtype), *objective.bounds)
        best = self.reference.solve(objective, start._replace(x=x))

        least, count = objective.value(best.x), objective.data.count(objective.y)
        allowed = max(_EXCESS, _EXCESS_PER_UNKNOWN * x.size) * least / count
        eps = jnp.finfo(x.dtype).eps
        allowed += best.gap + 32 * eps * least + (16 * eps * objective.data_norm) ** 2
        code = first_status(
            (~finite, Status.DIVERGED),
            (~(objective.value(x) - least <= allowed), Status.NOT_STATIONARY),
            otherwise=best.code,
        )
        return best._replace(x=x, steps=jnp.asarray(found.steps, jnp.int32), code=code)
