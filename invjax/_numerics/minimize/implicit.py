"""Derivatives of a minimiser by the implicit function theorem, on the free set."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from invjax._core.derivative_rule import custom_jvp
from invjax._numerics.linear import dense
from invjax._numerics.linear.cg import LinearMap
from invjax._numerics.trees import constant

Gradient = Callable[[Array, Any], Array]
# From (x, params, free): the inverse Hessian on the free set.
Inverse = Callable[[Array, Any, Array], LinearMap]


def free_set(
    x: Float[Array, " n"], gradient: Float[Array, " n"], lower: ArrayLike, upper: ArrayLike
) -> Bool[Array, " n"]:
    """The unknowns that no bound holds. One that merely touches its bound is free."""
    return ~((x <= lower) & (gradient > 0) | (x >= upper) & (gradient < 0) | (lower == upper))


def implicit_solution(
    gradient: Gradient,
    x: Float[Array, " n"],
    params: PyTree,
    *,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    free: Bool[Array, " n"] | None = None,
    ok: ArrayLike = True,
    inverse: Inverse | None = None,
) -> Float[Array, " n"]:
    """`x` itself, with the derivatives of a minimiser in `params` and in the bounds.

    On the free set dx = -H^-1 (dg/dparams) dparams, where g = `gradient(x, params)` and H = dg/dx
    (Fessler, 1995, equation 9). The other unknowns follow their bound. This holds forward, in
    reverse and to any order.

    `gradient` must not close over traced values. `free` defaults to the unknowns strictly inside
    their bounds, and `inverse` to a dense Cholesky factor. Unless `ok`, or if H is not positive
    definite, every derivative is exactly 0, even where the item is NaN: a bad item of a batch then
    adds nothing to the gradient of what the batch shares.
    """
    lower, upper = (jnp.broadcast_to(jnp.asarray(b, x.dtype), x.shape) for b in (lower, upper))
    free = (x > lower) & (x < upper) if free is None else free
    inputs = params, lower, upper
    return _solution(inputs, constant(x), free, jnp.asarray(ok), gradient=gradient, inverse=inverse)


def free_solver(hessian: LinearMap, solve: LinearMap, free: Bool[Array, " n"]) -> LinearMap:
    """b -> H^-1 b on the free set and 0 elsewhere, differentiable through `hessian` alone."""

    def restricted(function: LinearMap, v: Array) -> Array:
        return jnp.where(free, function(jnp.where(free, v, 0)), v)

    return lambda b: jax.lax.custom_linear_solve(
        lambda v: restricted(hessian, v),
        jnp.where(free, b, 0),
        lambda _, b: restricted(solve, b),
        symmetric=True,
    )


def where_ok(function: Callable[[Any], PyTree], inputs: PyTree, ok: Array) -> PyTree:
    """`function(inputs)` if `ok`; else NaN, from which no derivative reaches the inputs."""

    def masked(inputs: PyTree, ok: Array) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), function(inputs))

    guarded = custom_jvp(masked)

    @guarded.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        inputs, tangent = _guard(primals[0], tangents[0], primals[1])
        return eqx.filter_jvp(masked, (inputs, primals[1]), (tangent, None))

    return guarded(inputs, ok)


def _guard(inputs: PyTree, tangents: PyTree, ok: Array) -> tuple[PyTree, PyTree]:
    """Cut derivatives of every order unless `ok`. A select stops a NaN; a product would not."""

    def guard(value: Any, tangent: Array | None) -> Any:
        return value if tangent is None else jnp.where(ok, value, jax.lax.stop_gradient(value))

    inputs = jax.tree.map(guard, inputs, tangents, is_leaf=lambda leaf: leaf is None)
    return inputs, jax.tree.map(lambda tangent: jnp.where(ok, tangent, 0), tangents)


@custom_jvp
def _solution(inputs: tuple, x: Array, free: Array, ok: Array, **_: Any) -> Array:
    return x


@_solution.def_jvp
def _solution_jvp(
    primals: tuple, tangents: tuple, *, gradient: Gradient, inverse: Inverse | None
) -> tuple[Array, Array]:
    inputs, start, free, ok = primals
    x = _solution(*primals, gradient=gradient, inverse=inverse)
    fixed = constant(inputs[0])
    solve: LinearMap
    if inverse is None:
        factor = dense.cholesky(dense.restrict(jax.jacfwd(gradient)(start, fixed), free))
        solve, ok = functools.partial(dense.cho_solve, factor), ok & jnp.isfinite(factor).all()
    else:
        solve = inverse(start, fixed, free & ok)
    (params, lower, _), (d_params, d_lower, d_upper) = _guard(inputs, tangents[0], ok)

    held = None
    if d_lower is not None or d_upper is not None:
        d_lower, d_upper = (0 if d is None else d for d in (d_lower, d_upper))
        held = jnp.where(free, 0, jnp.where(start <= lower, d_lower, d_upper))
    push = eqx.filter_jvp(gradient, (x, params), (held, d_params))[1]
    push = jnp.zeros_like(x) if push is None else push

    def hessian(v: Array) -> Array:
        return jax.jvp(lambda x: gradient(x, params), (x,), (v,))[1]

    dx = -free_solver(hessian, solve, free & ok)(push)
    return x, dx if held is None else dx + held
