"""Telling a solve that a kink has stopped from one that only needs more steps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Bool

from invjax._numerics.one_mode.detection import operations
from invjax._numerics.singular.operations import is_inexact
from invjax.estimation._problem import Problem

# The operations from which a function with a jump in its slope is built.
_PIECEWISE = {
    *("abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort", "sqrt"),
    *("sign", "floor", "ceil", "round", "rem", "stop_gradient"),
}
# These make one only if x decides the choice.
_CHOICES = {"select_n", "cond"}


def may_have_kinks(problem: Problem) -> bool:
    """Whether the test is worth compiling. An adaptive solver's slope jumps for other reasons."""
    return problem.modes.working == "both" and _is_piecewise(problem.function.program.as_written)


@functools.lru_cache(maxsize=256)
def _is_piecewise(program: Any) -> bool:
    return _follow(program.jaxpr, {program.jaxpr.invars[-2]})


def _follow(jaxpr: Any, moving: set[Any]) -> bool:
    """Whether a `moving` variable meets such an operation. It adds those that follow from them."""

    def moves(var: Any) -> bool:
        return not isinstance(var, core.Literal) and var in moving

    for eqn in jaxpr.eqns:
        if not any(map(moves, eqn.invars)):
            continue
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"].jaxpr
            pairs = zip(inner.invars, eqn.invars, strict=True)
            if _follow(inner, {own for own, given in pairs if moves(given)}):
                return True
        else:
            within = {name for sub in core.jaxprs_in_params(eqn.params) for name in operations(sub)}
            # A comparison, or any other result that has no slope, can decide a choice.
            jumps = eqn.primitive.name in _PIECEWISE or not all(map(is_inexact, eqn.outvars))
            if jumps or within & (_PIECEWISE | _CHOICES):
                return True
        moving.update(eqn.outvars)
    return False


def at_kink(problem: Problem, x: Array) -> Bool[Array, ""]:
    """Whether the slope of the objective jumps close to x.

    Over a short step, the slope of a smooth function changes twice as much as over half of that
    step. A jump adds the same to both changes, or adds to only one.
    """
    eps = float(jnp.finfo(x.dtype).eps)
    sizes = jax.tree.map(lambda a: jnp.abs(a) + jnp.mean(jnp.abs(a)), problem.x_layout.unflatten(x))
    sizes = problem.x_layout.flatten(sizes)
    gradient = jnp.where(problem.inside(x), problem.gradient(x), 0)
    step = eps**0.4 * jnp.sign(gradient) * jnp.where(sizes > 0, sizes, 1)
    step = jnp.where(problem.inside(x + step) & problem.inside(x - step), step, 0)
    shares = jnp.array([-1, -0.5, 0.5, 1], x.dtype)
    slopes = jax.lax.map(lambda share: jnp.vdot(problem.gradient(x + share * step), step), shares)
    whole, half = slopes[3] - slopes[0], slopes[2] - slopes[1]
    jump = jnp.abs(whole - 2 * half)
    return (jump > 0.02 * jnp.abs(whole)) & (jump > 0.01 * jnp.vdot(gradient, step))
