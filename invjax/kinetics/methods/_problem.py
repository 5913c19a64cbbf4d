"""The least-squares problem of one curve, the methods that solve it, and what is reported."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core.status import Status, first_status
from invjax._numerics import safe
from invjax._numerics.linear.covariance import least_squares_covariance
from invjax._numerics.minimize.levenberg_marquardt import with_jacobian
from invjax.kinetics.inputs import total
from invjax.kinetics.models import Forward, Model, Params


class Curve(NamedTuple):
    """One curve or, with a leading axis, a chunk of them."""

    values: Float[Array, " frames"]
    # The roots of the weights, scaled so that the largest weighted value is 1.
    roots: Float[Array, " frames"]
    fixed: Params


class Solved(NamedTuple):
    """What a method found."""

    x: Float[Array, " free"]
    code: Int[Array, ""]
    steps: Int[Array, ""]
    history: Any = None


class Answer(NamedTuple):
    """What is reported of a curve."""

    # The quantities in the order of their names, then their errors for unit noise: one array
    # compiles faster.
    estimates: Float[Array, "2 quantities"]
    fitted: Float[Array, " frames"]
    rss: Float[Array, ""]
    dof: Int[Array, ""]
    code: Int[Array, ""]
    steps: Int[Array, ""]
    history: Any = None


class Problem(eqx.Module):
    """What all curves share. A point x holds the `free` parameters, in that order."""

    forward: Forward
    free: tuple[str, ...] = eqx.field(static=True)
    lower: Float[Array, " free"]
    upper: Float[Array, " free"]

    def params(self, x: Float[Array, " free"], curve: Curve) -> Params:
        """Every parameter by name."""
        return {**curve.fixed, **dict(zip(self.free, x, strict=True))}

    def residual(self, x: Float[Array, " free"], curve: Curve) -> Float[Array, " frames"]:
        """The weighted residual: model minus data."""
        return curve.roots * (self.forward(self.params(x, curve)) - curve.values)


class Method(eqx.Module):
    """The base of the choices of `method=`."""

    # Whether every iterate stays among the rates that the fast path covers.
    _keeps_bounds: ClassVar[bool]

    @abc.abstractmethod
    def _check(self, model: Model, fixed: list[str], bounded: list[str]) -> None:
        """Refuse a model or an option that the method cannot honour."""

    def _plan(self, problem: Problem, fixed: Params, weights: Array | None) -> Any:
        """Work that all curves share, given typical fixed values and any shared weights."""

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

    def quantities(x: Array) -> Array:
        p = problem.params(x, curve)
        return stacked({**p, **model.derived(p)})

    fitted, jacobian = with_jacobian(lambda x: problem.forward(problem.params(x, curve)))(x)
    rss = jnp.sum((curve.roots * (fitted - curve.values)) ** 2)
    dof = jnp.sum(curve.roots > 0, dtype=jnp.int32) - x.size
    inside = (x > problem.lower) & (x < problem.upper)
    ranges = [model._ranges()[name] for name in problem.free]
    widths = jnp.array([high - low or jnp.inf for low, high in ranges], x.dtype)
    std, determined = standard_errors(
        quantities, x, curve.roots[:, None] * jacobian, rss, dof, inside=inside, widths=widths
    )
    solves = solved.code == int(Status.SUCCESS)
    code = first_status(
        (~solves, solved.code),
        (~model._within_limits(problem.params(x, curve)), Status.OUT_OF_RANGE),
        (~determined, Status.UNIDENTIFIABLE),
        (~inside.all(), Status.AT_BOUND),
    )
    names = [*model._ranges(), *model._derived_names()]
    has_error = stacked(
        dict.fromkeys(names, jnp.asarray(True)) | dict(zip(problem.free, inside, strict=True))
    )
    estimates = jnp.stack([quantities(x), jnp.where(solves & has_error, std, jnp.nan)])
    return Answer(estimates, fitted, rss, dof, code, solved.steps, solved.history)


def standard_errors(
    quantities: Callable[[Array], Float[Array, " quantities"]],
    x: Float[Array, " free"],
    jacobian: Float[Array, "frames free"],
    rss: Float[Array, ""],
    dof: Int[Array, ""],
    *,
    inside: Bool[Array, " free"] | None = None,
    widths: Float[Array, " free"] | float = jnp.inf,
) -> tuple[Float[Array, " quantities"], Bool[Array, ""]]:
    """Errors for unit noise, from the covariance (J'J)^-1 of the parameters `inside` their bounds,
    and whether the data determine them all.

    A parameter is not determined if its column of J depends on the others, or if its error
    exceeds `widths`, the whole range that it may plausibly have.
    """
    # A minimum of a sum of squares locates its parameters to only half the digits.
    resolution = float(jnp.finfo(x.dtype).eps) ** 0.5
    covariance = least_squares_covariance(jacobian, inside, rcond=resolution / 10)
    noise = safe.sqrt(rss / jnp.maximum(dof, 1).astype(x.dtype))
    # Exact data must not make a parameter with no effect look determined.
    spread = jnp.maximum(noise, resolution) * safe.sqrt(jnp.sum(covariance.root**2, axis=0))
    slopes = jax.jacfwd(quantities)(x).T
    slopes = slopes if inside is None else jnp.where(inside[:, None], slopes, 0)
    along = [total(row[j] * slopes[j] for j in range(x.size)) for row in covariance.root]
    std = safe.sqrt(total(part**2 for part in along))
    return std, jnp.all(covariance.determined & (spread <= widths))
