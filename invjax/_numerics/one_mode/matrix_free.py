"""First derivatives of a large function that has reverse mode only."""

import functools
from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from invjax._core.derivative_rule import custom_jvp
from invjax._numerics.one_mode.jacobians import SHIFTS, Function, extrapolated, of_moved


def _central_difference(function: Function, at: list[Array], direction: list[Array]) -> PyTree:
    """The derivative along a direction, by a step that is small beside each array that it moves.

    That step is too long for an array with a large baseline. So where more than the unknowns are
    given, which is not in a solver's loop, the result is checked and may be NaN.
    """
    sizes = [jnp.max(jnp.abs(a), initial=0) for a in at]
    pairs = zip(sizes, direction, strict=True)
    speed = functools.reduce(
        jnp.maximum,
        [
            (jnp.max(jnp.abs(d), initial=0) / jnp.where(s > 0, s, 1)).astype(at[0].dtype)
            for s, d in pairs
        ],
    )
    # The cube root of eps balances rounding against the error of third order.
    step = float(jnp.finfo(speed.dtype).eps) ** (1 / 3) / jnp.where(speed > 0, speed, 1)

    def shifted(t: Array) -> PyTree:
        return function([a + t.astype(a.dtype) * d for a, d in zip(at, direction, strict=True)])

    def slope(values: Array) -> Array:
        wide = (values[-1] - values[0]) / (2 * step).astype(values.dtype)
        if len(at) == 1:
            return wide
        return jnp.where(jnp.isnan(extrapolated(values, step.astype(values.dtype))), jnp.nan, wide)

    shifts = jnp.array((-1, 1) if len(at) == 1 else SHIFTS, step.dtype)
    return jax.tree.map(slope, jax.lax.map(shifted, step * shifts))


@custom_jvp
def with_differences(arrays: list[Array], *, function: Function, gradient: bool) -> PyTree:
    """`function(arrays)` with first derivatives, which forms no matrix and uses reverse mode only.

    With `gradient`, the function is a scalar, and the result is its value and its gradient in the
    first array. Products with the Hessian are then differences of exact gradients.
    """
    if not gradient:
        return function(arrays)
    value, slopes = jax.value_and_grad(of_moved(function, (0,), arrays)[0])(arrays[:1])
    return value, slopes[0]


@with_differences.def_jvp
def _with_differences_jvp(
    primals: tuple, tangents: tuple, *, function: Function, gradient: bool
) -> tuple:
    (arrays,), (changes,) = primals, tangents
    result = with_differences(arrays, function=function, gradient=gradient)
    arrays = eqxi.nondifferentiable(
        arrays,
        msg="A large model with reverse-mode derivatives only has no second derivatives. Give it a "
        "jax.custom_jvp, or with Diffrax use adjoint=diffrax.DirectAdjoint().",
    )
    moved = tuple(i for i, change in enumerate(changes) if change is not None or i == 0)
    part, at = of_moved(function, moved, arrays)
    changes = [jnp.zeros_like(arrays[i]) if changes[i] is None else changes[i] for i in moved]
    if not gradient:
        forward = functools.partial(_central_difference, part, at)
        return result, _linear(forward, lambda c: jax.vjp(part, at)[1](c)[0], changes, result)

    slopes, still = jax.grad(part), [jnp.zeros_like(a) for a in at[1:]]
    # The Hessian is symmetric, so its transposed product is a difference along x.
    change = _linear(
        lambda changes: _central_difference(lambda at: slopes(at)[0], at, changes),
        lambda c: _central_difference(slopes, at, [c, *still]),
        changes,
        result[1],
    )
    terms = (jnp.vdot(*pair).astype(change.dtype) for pair in zip(slopes(at), changes, strict=True))
    return result, (sum(terms), change)


def _linear(forward: Callable, backward: Callable, v: PyTree, like: Array) -> Array:
    """`forward(v)` as a linear map whose transpose is `backward`, however they are computed.

    `custom_linear_solve` is JAX's public way to say that, and it takes only square maps. So this
    one acts on pairs of an input and an output.
    """
    no_input, no_output = jax.tree.map(jnp.zeros_like, (v, like))
    # JAX transposes the solve only if every part of its input depends on v. An empty sum does.
    zero = sum(jnp.sum(leaf.ravel()[:0]).astype(like.dtype) for leaf in v)
    padded = jax.tree.map(lambda leaf: leaf + jnp.asarray(zero, leaf.dtype), (v, no_output))
    return jax.lax.custom_linear_solve(
        lambda pair: pair,
        padded,
        lambda _, pair: (no_input, forward(pair[0])),
        lambda _, pair: (backward(pair[1]), no_output),
    )[1]
