"""Derivatives of a chosen strength, by the implicit function theorem on the rule's slope.

A step of Newton's method from the optimum, with the curvature held fixed, leaves the value as it
is and gains one order of derivatives. The second step is traced only if a second derivative is
taken, because it needs third derivatives of the criterion, which are slow to compile.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from invjax._core import lapack
from invjax._core.derivative_rule import custom_jvp
from invjax._core.status import Status
from invjax._numerics.linear import dense
from invjax._numerics.search import Found
from invjax._numerics.trees import constant
from invjax.regularization._filters import Filter
from invjax.regularization._system import Strengths
from invjax.regularization.engines.common._engine import Engine
from invjax.rules import StrengthRule


def follow_optimum(engine: Engine, rule: StrengthRule, method: Filter, choice: Found) -> Strengths:
    """The chosen log strengths, with two orders of derivatives in the system and the rule."""
    u = choice.x
    if engine.depth == 0 or method._stepwise:
        return u
    fixed = constant((engine.detach(), engine.system, rule, method))
    frozen = fixed[0].attach(fixed[1])
    curvature = jax.jacfwd(lambda u: frozen.slope(*fixed[2:], u))(u)
    free = (choice.side == 0) & (choice.code == int(Status.SUCCESS))
    curvature = dense.restrict(curvature, free)
    definite = jnp.isfinite(dense.cholesky((curvature + curvature.T) / 2)).all()
    # A slope that was estimated by probes is not quite a gradient, so this is not quite symmetric.
    inverse = lapack.pinv(jnp.where(definite, curvature, 0))
    inverse = jnp.where(free[:, None] & free[None, :], inverse, 0)

    first = _step(dataclasses.replace(engine, depth=1), rule, method, u, inverse)
    return first + _second_order((engine.system, rule, method, (engine.detach(), u, inverse)))


def _step(
    engine: Engine, rule: StrengthRule, method: Filter, u: Strengths, inverse: Array
) -> Array:
    """A Newton step from u. The slope's value is taken off, so only its derivatives move u."""
    slope = engine.slope(rule, method, u)
    return u - inverse @ jnp.where(jnp.isfinite(slope), slope - constant(slope), 0)


def _correction(inputs: tuple) -> Strengths:
    """What two exact steps add to the first. Its value and its first derivatives are zero."""
    system, rule, method, (engine, u, inverse) = inputs
    engine = engine.attach(system, 3)
    first = _step(dataclasses.replace(engine, depth=1), rule, method, u, inverse)
    return _step(engine, rule, method, first, inverse) - first


@custom_jvp
def _second_order(inputs: tuple) -> Strengths:
    """Zero, in place of `_correction`.

    Its tangent is `_jacobians` times the tangents of the inputs. Those are zero too, so a first
    derivative never traces `_correction`. Only the derivative of `_jacobians` does.
    """
    return jnp.zeros_like(inputs[-1][1])


@_second_order.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    moved = jax.tree.map(lambda _, tangent: tangent is not None, primals[0], tangents[0])
    jacobians = _jacobians(eqx.partition(primals[0], moved))
    pairs = zip(jax.tree.leaves(jacobians), jax.tree.leaves(tangents[0]), strict=True)
    zero = _second_order(*primals)
    terms = [jnp.tensordot(a, d, d.ndim).astype(zero.dtype) for a, d in pairs]
    return zero, sum(terms[1:], terms[0])


@custom_jvp
def _jacobians(parts: tuple[PyTree, PyTree]) -> PyTree:
    """The Jacobians of `_correction` in the inputs that move. They are zero at the optimum."""
    count = len(eqx.combine(*parts)[-1][1])
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), parts[0])


@_jacobians.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    def exact(parts: tuple[PyTree, PyTree]) -> PyTree:
        return jax.jacrev(lambda moved: _correction(eqx.combine(moved, parts[1])))(parts[0])

    return eqx.filter_jvp(exact, primals, tangents)
