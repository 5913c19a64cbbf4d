"""A nonlinear forward function, with both modes of differentiation whichever it came with."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core.checks import Shape
from invjax._core.traced import Traced, trace
from invjax._numerics.one_mode.detection import modes_of
from invjax._numerics.one_mode.jacobians import by_forward, by_reverse, with_jacobians
from invjax._numerics.one_mode.matrix_free import with_differences
from invjax.operators import Operator

# The most entries of a Jacobian that is formed for a function with reverse mode only.
_LARGEST_JACOBIAN = 1_000_000


def is_function(A: Any) -> bool:
    """Whether A is a function of x, and no kind of matrix."""
    like_a_matrix = isinstance(A, Operator) or hasattr(A, "matvec") or hasattr(A, "mv")
    return callable(A) and not like_a_matrix


class Function(eqx.Module):
    """The user's function of x. Like an operator it has `apply` and two shapes."""

    traced: Traced
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    mode: str = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[[Array], Any], x0: Array) -> "Function":
        """Trace a function that returns one real array, on inputs like `x0`."""

        # `modes_of` examines functions of unknowns and data, so this one ignores a datum.
        def call(function: Callable, x: Array, _: Array) -> Array:
            return jnp.asarray(function(x)).astype(x.dtype)

        traced = trace(call, function, x0, jnp.zeros((), x0.dtype))
        shape = traced.program.jaxpr.outvars[0].aval.shape
        return cls(traced, x0.shape, shape, modes_of(traced).working)

    def apply(self, x: Array) -> Array:
        """The function's value."""
        if self.mode == "both":
            return self.traced(x, jnp.zeros((), x.dtype))
        arrays, structure = jax.tree.flatten(self.as_given())
        call = functools.partial(_call, structure)
        if self.mode == "reverse" and x.size * self.traced.size > _LARGEST_JACOBIAN:
            return with_differences([x, *arrays], function=call, gradient=False)
        jacobians = by_forward if self.mode == "forward" else by_reverse
        return with_jacobians([x, *arrays], function=call, jacobians=jacobians)

    def as_given(self) -> "Function":
        """The function with only its own mode, for an `Estimator`, which adds the other itself."""
        return dataclasses.replace(self, mode="both")


def _call(structure: Any, arrays: list[Array]) -> Array:
    return jax.tree.unflatten(structure, arrays[1:]).apply(arrays[0])
