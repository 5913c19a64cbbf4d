"""The least-squares problem of one curve, the methods that solve it, and what is reported."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core.status import Status, first_status
from invjax._numerics.minimize.levenberg_marquardt import with_jacobian
from invjax.kinetics.methods._errors import Coupling, Optimum
from invjax.kinetics.models import Forward, Model, Params


class Curve(NamedTuple):
    """One curve or, with a leading axis, a chunk of them."""

    values: Float[Array, " frames"]
    # The roots of the weights, scaled so that the largest weighted value is 1.
    roots: Float[Array, " frames"]
    # The parameters that this curve's own solve does not move, the shared ones among them.
    fixed: Params

    def changed(self, change: Params) -> "Curve":
        """The curve with these amounts added to its fixed parameters."""
        return self._replace(fixed=self.fixed | {n: self.fixed[n] + change[n] for n in change})


class Solved(NamedTuple):
    """What a method found."""

    x: Float[Array, " free"]
    code: Int[Array, ""]
    steps: Int[Array, ""]
    history: Any = None
    # The derivative of x in the weighted data, unless it is that of the least-squares optimum.
    response: Float[Array, "frames free"] | None = None


class Answer(NamedTuple):
    """What is reported of a curve."""

    # The quantities in the order of their names, then their errors for unit noise: one array
    # compiles faster. With shared parameters, a last row holds the variances that those add.
    estimates: Float[Array, "rows quantities"]
    fitted: Float[Array, " frames"]
    rss: Float[Array, ""]
    dof: Int[Array, ""]
    code: Int[Array, ""]
    steps: Int[Array, ""]
    history: Any = None
    coupling: Coupling | None = None
    # The variance of a frame of weight 1, where `rss / dof` does not estimate it.
    variance: Float[Array, ""] | None = None


class Problem(eqx.Module):
    """What all curves share. A point x holds the `free` parameters, in that order."""

    forward: Forward
    free: tuple[str, ...] = eqx.field(static=True)
    lower: Float[Array, " free"]
    upper: Float[Array, " free"]
    shared: tuple[str, ...] = eqx.field(static=True)
    # The derivatives of the forward model's arrays in a shared delay or dispersion.
    slopes: dict[str, Forward]

    def changed(self, change: Params) -> "Problem":
        """The problem after a change of the shared parameters, to first order."""
        arrays = self.forward._replace(model=None)  # type: ignore[arg-type]
        for name, slopes in self.slopes.items():
            arrays = jax.tree.map(lambda a, s, by=change[name]: a + by * s, arrays, slopes)
        forward = arrays._replace(model=self.forward.model, frames=self.forward.frames)
        return eqx.tree_at(lambda problem: problem.forward, self, forward)

    def widths(self) -> Float[Array, " free"]:
        """The whole range that each free parameter may plausibly have."""
        ranges = [self.forward.model._ranges()[name] for name in self.free]
        return jnp.array([high - low or jnp.inf for low, high in ranges], self.lower.dtype)

    def params(self, x: Float[Array, " free"], curve: Curve) -> Params:
        """Every parameter by name."""
        return {**curve.fixed, **dict(zip(self.free, jnp.unstack(x), strict=True))}

    def residual(self, x: Float[Array, " free"], curve: Curve) -> Float[Array, " frames"]:
        """The weighted residual: model minus data."""
        return curve.roots * (self.forward(self.params(x, curve)) - curve.values)


# A fit's program holds this in its solver and in its report, and `jit` has it traced once.
@eqx.filter_jit
def linearized(
    problem: Problem, x: Float[Array, " free"], curve: Curve
) -> tuple[Float[Array, " frames"], Float[Array, "frames free"]]:
    """The model's curve, and the Jacobian of the weighted residual."""
    fitted, jacobian = with_jacobian(lambda x: problem.forward(problem.params(x, curve)))(x)
    return fitted, curve.roots[:, None] * jacobian


class Method(eqx.Module):
    """The base of the choices of `method=`."""

    # Whether every iterate stays among the rates that the fast path covers.
    _keeps_bounds: ClassVar[bool]

    @abc.abstractmethod
    def _check(self, model: Model, fixed: list[str], bounded: list[str]) -> None:
        """Refuse a model or an option that the method cannot honour."""

    def _plan(self, problem: Problem, fixed: Params, weights: Array | None) -> Any:
        """Work that all curves share, given typical fixed values and any shared weights."""

    def _is_isolated(self, problem: Problem, curve: Curve, x: Array) -> Bool[Array, ""]:
        """Whether the derivative that `_solve` gave to a converged `x` holds."""
        return jnp.asarray(True)

    @abc.abstractmethod
    def _solve(
        self, problem: Problem, plan: Any, curves: Curve, wanted: Bool[Array, " n"]
    ) -> Solved:
        """Solve a chunk. The answers are finite, and differentiable where they are `wanted`."""


def stacked(quantities: Params) -> Float[Array, " quantities"]:
    """The values in the order of their names."""
    return jnp.stack([quantities[name] for name in sorted(quantities)])


def report(problem: Problem, curve: Curve, solved: Solved) -> Answer:
    """The parameters with their standard errors, and a status that says how far to trust them."""
    model, x = problem.forward.model, solved.x

    def quantities(x: Array, change: Params) -> Array:
        p = problem.params(x, curve.changed(change))
        return stacked({**p, **model.derived(p)})

    def residual(change: Params) -> Array:
        return problem.changed(change).residual(x, curve.changed(change))

    fitted, jacobian = linearized(problem, x, curve)
    rss = jnp.sum((curve.roots * (fitted - curve.values)) ** 2)
    dof = jnp.sum(curve.roots > 0, dtype=jnp.int32) - x.size
    inside = (x > problem.lower) & (x < problem.upper)
    at = Optimum(quantities, x, jacobian, inside)
    std, determined = at.standard_errors(rss, dof, problem.widths(), solved.response)
    solves = solved.code == int(Status.SUCCESS)
    code = first_status(
        (~solves, solved.code),
        (~model._within_limits(problem.params(x, curve)), Status.OUT_OF_RANGE),
        (~determined, Status.UNIDENTIFIABLE),
        (~inside.all(), Status.AT_BOUND),
    )
    estimates = jnp.stack([quantities(x, {}), jnp.where(solves, std, jnp.nan)])
    coupling = at.coupling(residual, problem.shared)
    return Answer(estimates, fitted, rss, dof, code, solved.steps, solved.history, coupling)
