"""Derivatives of any order, as products with Jacobians that one mode has formed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from invjax._core.batching import chunked_map
from invjax._core.derivative_rule import custom_jvp

Function = Callable[[list[Array]], PyTree]
# For each moved array, a pytree like the function's result, with that array's axes added last.
Jacobians = Callable[[Function, tuple[int, ...], list[Array]], list[PyTree]]

# So many rows or columns of a Jacobian are computed side by side.
CHUNK = 256
# Two differences whose steps differ by a factor of 2 must agree this well to be believed.
_AGREEMENT = 0.01
# Where a difference takes its values, in steps.
SHIFTS = (-1, -0.5, 0, 0.5, 1)


def of_moved(
    function: Function, moved: tuple[int, ...], arrays: list[Array]
) -> tuple[Function, list[Array]]:
    """The function of the moved arrays alone, and those arrays."""

    def part(values: list[Array]) -> PyTree:
        new = dict(zip(moved, values, strict=True))
        return function([new.get(i, array) for i, array in enumerate(arrays)])

    return part, [arrays[i] for i in moved]


def _for_each_entry(function: Callable[[Array], PyTree], like: Array) -> PyTree:
    """`function` of each unit array shaped like `like`, stacked along a new first axis."""

    def one(index: Array) -> PyTree:
        return function((jnp.arange(like.size) == index).astype(like.dtype).reshape(like.shape))

    return chunked_map(one, jnp.arange(like.size), CHUNK)


def _as_jacobian(columns: PyTree, array: Array) -> PyTree:
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, -1).reshape(a.shape[1:] + array.shape), columns
    )


def reverse_linearized(function: Callable[[Any], Array], at: PyTree) -> tuple[Array, PyTree]:
    """The value of a function that returns one array, and its Jacobian by reverse mode."""
    value, pull = jax.vjp(function, at)
    rows = _for_each_entry(lambda unit: pull(unit)[0], value)
    return value, jax.tree.map(lambda a: a.reshape(value.shape + a.shape[1:]), rows)


def by_reverse(function: Function, moved: tuple[int, ...], arrays: list[Array]) -> list[PyTree]:
    """Exact Jacobians of a function that returns one array, at a reverse pass for each entry."""
    return reverse_linearized(*of_moved(function, moved, arrays))[1]


def by_forward(function: Function, moved: tuple[int, ...], arrays: list[Array]) -> list[PyTree]:
    """Exact Jacobians, at a forward pass for each moved entry."""

    def jacobian(i: int) -> PyTree:
        part, at = of_moved(function, (i,), arrays)
        columns = _for_each_entry(lambda unit: jax.jvp(part, (at,), ([unit],))[1], arrays[i])
        return _as_jacobian(columns, arrays[i])

    return list(map(jacobian, moved))


def by_differences(function: Function, moved: tuple[int, ...], arrays: list[Array]) -> list[PyTree]:
    """Jacobians by central differences, which are NaN where two sizes of step disagree."""

    def jacobian(i: int) -> PyTree:
        part, array = of_moved(function, (i,), arrays)[0], arrays[i]
        # A wide step, since the function may itself hold differences or an adaptive solver.
        share = float(jnp.finfo(array.dtype).eps) ** 0.2
        sizes = jnp.where(array != 0, jnp.abs(array), 1)

        def column(unit: Array) -> PyTree:
            step = share * jnp.vdot(unit, sizes)
            shifts = step * jnp.array(SHIFTS, array.dtype)
            values = jax.lax.map(lambda shift: part([array + shift * unit]), shifts)
            return jax.tree.map(lambda v: extrapolated(v, step), values)

        return _as_jacobian(_for_each_entry(column, array), array)

    return list(map(jacobian, moved))


def extrapolated(values: Array, step: Array) -> Array:
    """The slope from values at `SHIFTS` steps (Richardson), or NaN if it cannot be believed."""
    far_behind, behind, centre, ahead, far_ahead = values
    wide, narrow = (far_ahead - far_behind) / (2 * step), (ahead - behind) / step
    # A step that is sized by a large baseline may leap over a whole peak. Both slopes are then 0,
    # but the value at the centre is not what the others say that it is.
    bulge = (centre - (4 * (ahead + behind) - far_ahead - far_behind) / 6) / step
    # A slope of zero has no digits to agree on, so the function's own size sets a floor.
    floor = float(jnp.finfo(step.dtype).eps) ** 0.4 * jnp.max(jnp.abs(values)) / step
    error = jnp.max(jnp.maximum(jnp.abs(wide - narrow), jnp.abs(bulge)))
    agree = error <= _AGREEMENT * jnp.max(jnp.abs(narrow)) + floor
    return jnp.where(agree, (4 * narrow - wide) / 3, jnp.nan)


@custom_jvp
def with_jacobians(arrays: list[Array], *, function: Function, jacobians: Jacobians) -> PyTree:
    """`function(arrays)`, differentiable to any order, given a way to form its Jacobians.

    Forward mode serves for every order. Otherwise the higher orders are taken by differences.
    """
    return function(arrays)


@with_jacobians.def_jvp
def _with_jacobians_jvp(
    primals: tuple, tangents: tuple, *, function: Function, jacobians: Jacobians
) -> tuple:
    (arrays,), (changes,) = primals, tangents
    moved = tuple(i for i, change in enumerate(changes) if change is not None)
    blocks = with_jacobians(
        arrays,
        function=functools.partial(jacobians, function, moved),
        jacobians=by_forward if jacobians is by_forward else by_differences,
    )

    def total(value: Array, *parts: Array) -> Array:
        pairs = zip(parts, (changes[i].astype(value.dtype) for i in moved), strict=True)
        return sum(
            (jnp.tensordot(part.astype(value.dtype), d, d.ndim) for part, d in pairs),
            jnp.zeros_like(value),
        )

    value = with_jacobians(arrays, function=function, jacobians=jacobians)
    return value, jax.tree.map(total, value, *blocks)
