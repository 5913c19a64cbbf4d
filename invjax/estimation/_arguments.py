"""From a user's arguments to the parts of a `Problem`. Every error names the argument."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from invjax._core.checks import cast_floats, check_real, known_value, number_dtype, refuse_where
from invjax._core.layout import Layout, named_leaves
from invjax._core.memory import check_fits
from invjax._core.traced import Traced, trace
from invjax.estimation._problem import Problem
from invjax.estimation.solving import _foreign
from invjax.estimation.solving._methods import MAX_STEPS
from invjax.noise import Noise
from invjax.operators import Operator, as_operator


def trace_function(
    function: Callable, args: Any, x: Layout, y: Layout, dtype: DTypeLike, name: str
) -> tuple[Traced, Layout]:
    """A user's function on flat vectors, and the layout of what it returns.

    `name` is what errors call it. An "objective" must return a scalar.
    """
    layouts = []

    def flat(extra: tuple, x_flat: Array, y_flat: Array) -> Array:
        function, args = extra
        result = function(x.join(x_flat), y.join(y_flat), args)
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(result)]
        kind, what = (
            (jnp.floating, "real ") if name == "objective" else (jnp.inexact, "real or complex ")
        )
        if not leaves or not all(jnp.issubdtype(leaf.dtype, kind) for leaf in leaves):
            kinds = ", ".join(str(leaf.dtype) for leaf in leaves) or "nothing"
            raise TypeError(f"{name} must return {what}floating-point values, but returns {kinds}.")
        layouts.append(Layout.of(result))
        if name != "objective":
            return layouts[0].flatten(cast_floats(leaves, dtype))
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
            result = x.conform(preconditioner(x.join(v)), "what preconditioner returns", "x0")
            return x.flatten(result).astype(dtype)
        if not preconditioner.in_size == preconditioner.out_size == x.plain.size:
            raise ValueError(
                f"preconditioner maps {preconditioner.in_shape} to {preconditioner.out_shape}, "
                f"but must map the {x.plain.size} unknowns to as many."
            )
        if all(x.complex_leaves):
            v = jax.lax.complex(v[0::2], v[1::2])
        elif any(x.complex_leaves):
            raise TypeError(
                "With both real and complex unknowns, preconditioner must be a function."
            )
        else:
            check_real(number_dtype(preconditioner), "preconditioner")
        return x.flatten(preconditioner.astype(dtype) @ v.reshape(preconditioner.in_shape))

    if preconditioner is None:
        return None
    return trace(flat, preconditioner, jax.ShapeDtypeStruct((x.size,), dtype))


def as_pytree(function: Any) -> Any:
    """A plain function as a pytree with no leaves, so that `jax.jit` accepts an `Estimator`."""
    is_leaf = function is not None and jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def check_bounds(layout: Layout, lower: PyTree, upper: PyTree) -> None:
    """Refuse bounds that do not fit x0, are NaN or are crossed."""
    lows = layout.plain.spread(lower, -np.inf, "lower", "x0")
    highs = layout.plain.spread(upper, np.inf, "upper", "x0")
    paths = named_leaves(layout.structure.unflatten(lows), "")
    for (path, low), high, is_complex in zip(paths, highs, layout.complex_leaves, strict=True):
        low, high = known_value(low), known_value(high)
        if is_complex and any(end is None or np.isfinite(end).any() for end in (low, high)):
            raise ValueError(
                f"x0{path} is complex, and so can have no bounds. Give None for it in lower and "
                "upper, or make it real."
            )
        if low is not None:
            refuse_where(~(low < np.inf), low, f"lower{path}", "a number or -inf")
        if high is not None:
            refuse_where(~(high > -np.inf), high, f"upper{path}", "a number or inf")
        if low is not None and high is not None:
            low, high = np.broadcast_arrays(low, high)
            refuse_where(low > high, low, f"lower{path}", "at most upper (the bounds are crossed)")


def check_method(method: Any, least_squares: bool, preconditioner: Any) -> None:
    """Refuse an unknown method, or one that would ignore the preconditioner."""
    names = [name for name in MAX_STEPS if least_squares or name != "levenberg-marquardt"]
    foreign = _foreign.is_optax(method) or _foreign.is_optimistix(method, least_squares)
    if not (foreign or method is None or (isinstance(method, str) and method in names)):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, names))}, an Optax optimiser or an "
            f"Optimistix solver, not {method!r}."
            + ("" if least_squares else " Least-squares methods need Estimator.least_squares.")
        )
    if preconditioner is not None and isinstance(method, str) and method != "newton-cg":
        raise ValueError(
            f"method={method!r} factors the Hessian and has no use for a preconditioner. "
            'Use method="newton-cg".'
        )


def check_noise(noise: Any, least_squares: bool, loss: str | None) -> None:
    """Refuse a noise model that is missing, is none, or cannot be honoured."""
    if noise is None and not least_squares:
        raise TypeError(
            "noise is needed, such as ij.noise.Poisson() or ij.noise.Gaussian(std=...). Only "
            "Estimator.least_squares can take the noise level from its residual."
        )
    if not (noise is None or isinstance(noise, Noise)):
        raise TypeError(
            f"noise must be a model such as ij.noise.Poisson(), not {type(noise).__name__}. "
            "To give args with no noise model, write args=..."
        )
    if noise is not None and loss is not None:
        raise ValueError(
            "A robust loss takes its error bars from the residuals, because no noise model "
            "describes the outliers. Leave out noise, and give unequal noise as weights=1 / std**2."
        )


def check_jacobian_fits(problem: Problem) -> None:
    """Refuse a model without reverse mode that is too large for its Jacobian to be formed."""
    if problem.modes.working == "forward":
        n = problem.x_layout.size
        check_fits(
            4 * n * max(n, problem.function.size) * problem.y.dtype.itemsize,
            f"The function has no reverse mode, and its Jacobian in {n:,} unknowns",
            "Replace its lax.while_loop by lax.scan.",
        )
