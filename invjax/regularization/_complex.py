"""Complex problems, which are solved in their real form. Only this file sees complex arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core import checks
from invjax.operators import as_real_problem, identity, is_complex, join, split
from invjax.regularization._fit import Curve, Fit, Picard, Request, Source
from invjax.regularization.general import Options, is_function


class RealCall(NamedTuple):
    """The arguments in real form, and which of x and y have been split into their two parts."""

    A: Any
    y: Any
    options: Options
    complex_x: bool
    complex_y: bool


def in_real_form(A: Any, y: Any, options: Options, real: bool) -> RealCall:
    """The call on real arrays. A is an operator or a function. Bounds make x real."""
    checks.check_choice(real, (False, True), "real")
    real = real or options.lower is not None or options.upper is not None
    x0, linear = options.x0, A
    if real and is_complex(x0):
        raise TypeError("x0 is complex, but x is real because of real=True or the bounds.")
    if is_function(A):
        x0 = checks.as_numbers(x0, "x0", checks.working_dtype(y, x0))
        result = jax.eval_shape(lambda x: jnp.asarray(A(x)), x0)
        if is_complex(result):
            y = checks.as_numbers(y, "y") * (1 + 0j)
        linear = identity(result.shape)
    complex_y = is_complex(linear, y, options.covariance)
    posed = as_real_problem(linear, y, options.weights, options.covariance, real)
    complex_x = is_complex(x0) if is_function(A) else posed.complex_x
    if not (complex_x or complex_y):
        return RealCall(A, y, options, False, False)
    background = options.background
    if complex_y and background is not None:
        background = checks.as_numbers(background, "background")
        background = split(jnp.broadcast_to(background, linear.out_shape))
    options = options._replace(
        weights=posed.weights,
        covariance=posed.covariance,
        background=background,
        x0=split(x0) if complex_x and x0 is not None else x0,
    )
    model = _on_parts(A, complex_x, complex_y) if is_function(A) else posed.A
    return RealCall(model, posed.y, options, complex_x, complex_y)


def _on_parts(function: Callable, complex_x: bool, complex_y: bool) -> Callable:
    def real_function(x: Array) -> Array:
        result = function(join(x) if complex_x else x)
        return split(result) if complex_y else result

    return real_function


def joined(fit: Fit, complex_x: bool, complex_y: bool) -> Fit:
    """The fit of the real form, as the user sees it."""
    if not (complex_x or complex_y):
        return fit
    changes: dict[str, Any] = {"_state": _Parts(fit, complex_x, complex_y)}
    if complex_x:
        changes |= {"x": join(fit.x), "unseen": fit.unseen.any(axis=0)}
    if complex_y:
        changes |= {"fitted": join(fit.fitted), "residual": join(fit.residual)}
    return dataclasses.replace(fit, **changes)


class _Parts(Source):
    """Passes each question on to the fit of the real form."""

    real: Fit
    complex_x: bool = eqx.field(static=True)
    complex_y: bool = eqx.field(static=True)

    @property
    def facts(self) -> Any:
        return self.real._state.facts

    def weighted_residual(self, fit: Fit) -> Array:
        residual = self.real.weighted_residual
        return join(residual) if self.complex_y else residual

    def std(self, fit: Fit, request: Request) -> tuple[Array, Array]:
        value, error = self.real._state.std(self.real, request)
        if not self.complex_x:
            return value, error
        total = jnp.hypot(*value)
        return total, jnp.hypot(*error) / 2**0.5

    def curve(self, fit: Fit, strengths: Array | None) -> Curve:
        return self.real._state.curve(self.real, strengths)

    def picard(self, fit: Fit) -> Picard:
        return self.real.picard()

    def refit(self, fit: Fit, y: Any, strength: Any) -> Fit:
        if y is not None and self.complex_y:
            y = checks.as_numbers(y, "y", fit.dof.dtype)
            checks.check_shape(y, fit.fitted.shape, "y", "that of the first fit's")
            y = split(y)
        return joined(self.real.refit(y, strength=strength), self.complex_x, self.complex_y)
