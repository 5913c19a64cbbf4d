"""One estimation problem on flat vectors, and the options of its solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from invjax._core.layout import Layout
from invjax._core.traced import Traced, trace
from invjax._numerics.linear.cg import LinearMap
from invjax.operators import Operator, as_operator


class Units(NamedTuple):
    """The user's unknowns are `x` times ours, and our function is `gain` times theirs."""

    x: Float[Array, " n"]
    gain: Float[Array, ""]

    @classmethod
    def one(cls, x: Array) -> "Units":
        """The user's own units, for unknowns like x."""
        return cls(np.ones(x.shape, x.dtype), np.ones((), x.dtype))  # type: ignore[arg-type]


class Problem(eqx.Module):
    """Minimise `value` inside `bounds`. `function(x, y)` is an objective or a residual.

    The fields are in the user's units, and the methods take and return values in `units`.
    """

    function: Traced
    y: Float[Array, " m"]
    lower: Float[Array, " n"] | None
    upper: Float[Array, " n"] | None
    preconditioner: Traced | None
    units: Units
    x_layout: Layout = eqx.field(static=True)
    y_layout: Layout = eqx.field(static=True)
    output_layout: Layout = eqx.field(static=True)
    least_squares: bool = eqx.field(static=True)
    # Whether the Hessian is factored, or only ever multiplied by.
    dense: bool = eqx.field(static=True)
    # Subtracted from the residual. If present, it is what the noise perturbs, in place of y.
    offset: Float[Array, " r"] | None = None

    @property
    def bounds(self) -> dict[str, Any]:
        """`lower` and `upper`, infinite where there is none."""
        return {
            "lower": -jnp.inf if self.lower is None else self.lower / self.units.x,
            "upper": jnp.inf if self.upper is None else self.upper / self.units.x,
        }

    @property
    def data(self) -> Array:
        """What the noise perturbs."""
        return self.y if self.offset is None else self.offset

    @property
    def chunk(self) -> int:
        """How many solves run side by side: enough to share passes, few enough to stay in cache."""
        if not self.dense:
            return 8
        entries = self.x_layout.size * max(self.x_layout.size, self.function.size, self.y.size)
        return min(max(2**16 // entries, 8), 256)

    def for_user(self, v: Array) -> PyTree:
        """A vector like x in the user's units and structure. Leading axes are kept."""
        return self.x_layout.unflatten(v * jnp.broadcast_to(self.units.x, v.shape))

    def with_y(self, y: Array) -> Self:
        """The same problem for another y."""
        return dataclasses.replace(self, y=y)

    def with_data(self, data: Array) -> Self:
        """The same problem for other values of what the noise perturbs."""
        if self.offset is None:
            return self.with_y(data)
        return dataclasses.replace(self, offset=data)

    def clip(self, x: Array) -> Array:
        """The nearest point inside the bounds."""
        return jnp.clip(x, *self.bounds.values())

    def inside(self, x: Array) -> Bool[Array, " n"]:
        """Which unknowns are strictly inside their bounds."""
        return (x > self.bounds["lower"]) & (x < self.bounds["upper"])

    def output(self, x: Array) -> Array:
        """What the user's function returns."""
        return self.units.gain * self.function(x * self.units.x, self.y)

    def residual(self, x: Array) -> Array:
        """The residual of a least-squares problem."""
        residual = self.output(x)
        return residual if self.offset is None else residual - self.offset

    def value(self, x: Array) -> Float[Array, ""]:
        """The objective."""
        if self.least_squares:
            return jnp.sum(self.residual(x) ** 2) / 2
        # If the user's own terms have underflowed, their sum is wrong though its derivatives are
        # right. A constant 0 makes the solvers judge their steps by the gradient.
        value, info = self.output(x), jnp.finfo(x.dtype)
        lost = jnp.abs(value) < self.units.gain * float(info.tiny / info.eps)
        return value - jax.lax.stop_gradient(jnp.where(lost, value, 0))

    def gradient(self, x: Array) -> Array:
        """The gradient of the objective in x."""
        return jax.grad(self.value)(x)

    def hessian(self, x: Array) -> LinearMap:
        """The product with the Hessian at x."""
        return jax.linearize(self.gradient, x)[1]

    def coupling(self, x: Array) -> LinearMap:
        """How the gradient at x changes with the data: -B in the paper, which maximises."""
        return jax.linearize(lambda data: self.with_data(data).gradient(x), self.data)[1]


class Options(eqx.Module):
    """How to solve. `method` is a name, an Optax optimiser or an Optimistix solver."""

    method: Any = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    rtol: Array | None


def trace_function(
    function: Callable, args: Any, x: Layout, y: Layout, dtype: DTypeLike, least_squares: bool
) -> tuple[Traced, Layout]:
    """The user's objective or residual on flat vectors, and the layout of what it returns."""
    layouts = []
    name = "residual" if least_squares else "objective"

    def flat(extra: tuple, x_flat: Array, y_flat: Array) -> Array:
        function, args = extra
        result = function(x.unflatten(x_flat), y.unflatten(y_flat), args)
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(result)]
        if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
            kinds = ", ".join(str(leaf.dtype) for leaf in leaves) or "nothing"
            raise TypeError(f"{name} must return real floating-point values, but returns {kinds}.")
        layouts.append(Layout.of(result))
        if least_squares:
            return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])
        if Layout.of(result) != Layout.of(0.0):
            raise ValueError(
                f"objective must return a scalar, but returns {Layout.of(result)}. Sum its terms, "
                "or use Estimator.least_squares for a residual."
            )
        return leaves[0].astype(dtype)

    vectors = (jax.ShapeDtypeStruct((layout.size,), dtype) for layout in (x, y))
    return trace(flat, (function, args), *vectors), layouts[0]


def as_preconditioner(value: Any) -> Any:
    """None, a function or an operator."""
    is_function = callable(value) and not hasattr(value, "shape")
    return value if value is None or is_function else as_operator(value, name="preconditioner")


def trace_preconditioner(preconditioner: Any, x: Layout, dtype: DTypeLike) -> Traced | None:
    """The user's approximate inverse Hessian on flat vectors."""

    def flat(preconditioner: Any, v: Array) -> Array:
        if not isinstance(preconditioner, Operator):
            result = preconditioner(x.unflatten(v))
            x.match(result, "what preconditioner returns", "x0")
            return x.flatten(result).astype(dtype)
        if not preconditioner.in_size == preconditioner.out_size == x.size:
            raise ValueError(
                f"preconditioner maps {preconditioner.in_shape} to {preconditioner.out_shape}, "
                f"but must map the {x.size} unknowns to as many."
            )
        return (preconditioner.astype(dtype) @ v.reshape(preconditioner.in_shape)).ravel()

    if preconditioner is None:
        return None
    return trace(flat, preconditioner, jax.ShapeDtypeStruct((x.size,), dtype))
