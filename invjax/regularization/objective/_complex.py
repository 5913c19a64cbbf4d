"""Complex problems, which are solved in their real form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core import checks
from invjax.operators import as_real_problem, identity, is_complex, join, split
from invjax.regularization.objective._models import is_function


class RealCall(NamedTuple):
    """The arguments in real form, and which of x and y have been split into their two parts."""

    A: Any
    y: Any
    arguments: Any
    complex_x: bool
    complex_y: bool


def in_real_form(A: Any, y: Any, arguments: Any) -> RealCall:
    """The call on real arrays. A is an operator or a function. Bounds make x real."""
    checks.check_choice(arguments.real, (False, True), "real")
    real = arguments.real or arguments.lower is not None or arguments.upper is not None
    x0, linear = arguments.x0, A
    if real and is_complex(x0):
        raise TypeError("x0 is complex, but x is real because of real=True or the bounds.")
    if is_function(A):
        x0 = checks.as_numbers(x0, "x0", checks.working_dtype(y, x0))
        result = jax.eval_shape(lambda x: jnp.asarray(A(x)), x0)
        if is_complex(result):
            y = checks.as_numbers(y, "y") * (1 + 0j)
        linear = identity(result.shape)
    complex_y = is_complex(linear, y, arguments.covariance)
    posed = as_real_problem(linear, y, arguments.weights, arguments.covariance, real)
    complex_x = is_complex(x0) if is_function(A) else posed.complex_x
    if not (complex_x or complex_y):
        return RealCall(A, y, arguments, False, False)
    background = arguments.background
    if complex_y and background is not None:
        background = checks.as_numbers(background, "background")
        background = split(jnp.broadcast_to(background, linear.out_shape))
    prior_mean = arguments.prior_mean
    if complex_x and prior_mean is not None:
        prior_mean = checks.as_numbers(prior_mean, "prior_mean")
        shape = jnp.shape(x0) if is_function(A) else A.in_shape
        prior_mean = split(jnp.broadcast_to(prior_mean, shape))
    arguments = arguments._replace(
        prior_mean=prior_mean,
        weights=posed.weights,
        covariance=posed.covariance,
        background=background,
        x0=split(x0) if complex_x and x0 is not None else x0,
    )
    model = _on_parts(A, complex_x, complex_y) if is_function(A) else posed.A
    return RealCall(model, posed.y, arguments, complex_x, complex_y)


def _on_parts(function: Callable, complex_x: bool, complex_y: bool) -> Callable:
    def real_function(x: Array) -> Array:
        result = function(join(x) if complex_x else x)
        return split(result) if complex_y else result

    return real_function
