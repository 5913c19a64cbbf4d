"""Checking the arguments of `regularize`. Traced values give a flag where known ones raise."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from invjax._core import checks, lapack
from invjax._core.checks import Shape
from invjax._core.compiling import jit
from invjax._core.hooks import hook
from invjax._numerics.counts import check_counts
from invjax.operators import InverseFactor, Operator, as_operator, check_data_shape, split
from invjax.regularization.objective._complex import in_real_form
from invjax.regularization.objective._data import Counts
from invjax.regularization.objective._models import Function, is_function
from invjax.regularization.objective._noise import pose_noise, refuses_negative_mean
from invjax.regularization.objective._objective import Objective
from invjax.regularization.objective._terms import Term, pose_terms, quadratic


class Arguments(NamedTuple):
    """The arguments of `regularize` that say what is minimised, as the user gave them."""

    penalty: Any
    prior_mean: Any
    prior_covariance: Any
    weights: Any
    covariance: Any
    noise: Any
    background: Any
    lower: Any
    upper: Any
    x0: Any
    real: Any


def pose(A: Any, y: Any, arguments: Arguments) -> Objective:
    """The objective of a call."""
    if not is_function(A):
        A = as_operator(A)
    elif arguments.x0 is None:
        raise TypeError(
            "A is a function, so give a start as x0. If it is linear, wrap it in "
            "operators.from_function(f, in_shape)."
        )
    A, y, arguments, complex_x, complex_y = in_real_form(A, y, arguments)
    dtype = checks.working_dtype(*((y, arguments.x0) if is_function(A) else (A, y)))
    y = checks.as_real(y, "y", dtype)
    model, x0 = _model(A, y, arguments.x0)
    shape = model.in_shape

    noise = pose_noise(arguments.noise, y, arguments.weights, arguments.covariance)
    lower = arguments.lower
    if isinstance(noise.data, Counts):
        if complex_y:
            raise TypeError("Counts are real, but A or y is complex.")
        lower = 0.0 if lower is None and isinstance(model, Operator) else lower
    lower, upper, ordered = _bounds(lower, arguments.upper, shape, dtype)
    terms, listed = _terms(arguments.penalty, shape[complex_x:], dtype, complex_x)
    root, definite = _prior_root(arguments, model, dtype, complex_x)
    if root is not None:
        terms = (quadratic(InverseFactor(root, shape)),)

    flags = noise.valid, ordered, definite, *(hook(t.penalty, "is_valid")() for t in terms)
    objective = Objective(
        model=model,
        y=y,
        whitener=noise.whitener,
        data=noise.data,
        background=_known_part(arguments.background, "background", y.shape, dtype, "y"),
        terms=terms,
        prior_mean=_known_part(arguments.prior_mean, "prior_mean", shape, dtype, "x"),
        prior_root=root,
        lower=lower,
        upper=upper,
        x0=x0,
        valid=checks.all_hold(*flags),
        noise=arguments.noise,
        listed=listed,
        complex_x=complex_x,
        complex_y=complex_y,
    )
    return _with_counts_checked(objective)


def with_data(objective: Objective, y: Any) -> Objective:
    """The objective for other data, which are complex if the first were."""
    dtype, shape = objective.y.dtype, objective.y.shape[objective.complex_y :]
    y = (checks.as_numbers if objective.complex_y else checks.as_real)(y, "y", dtype)
    checks.check_shape(y, shape, "y", "that of the first fit's")
    y = split(y) if objective.complex_y else y
    checks.check_finite(objective.data.seen(y), "y")
    return _with_counts_checked(dataclasses.replace(objective, y=y))


def _model(A: Any, y: Array, x0: Any) -> tuple[Operator | Function, Array | None]:
    """The model in y's precision, and the start."""
    if x0 is not None:
        x0 = checks.as_real(x0, "x0", y.dtype)
        checks.check_finite(x0, "x0")
    if is_function(A):
        model = Function.of(A, x0)
        checks.check_shape(y, model.out_shape, "y", "that of the function's result")
        return model, x0
    check_data_shape(A, y)
    if x0 is not None:
        checks.check_shape(x0, A.in_shape, "x0", "the in_shape of A")
    return A.astype(y.dtype), x0


def _with_counts_checked(objective: Objective) -> Objective:
    data = objective.data
    if not (isinstance(data, Counts) and refuses_negative_mean(data.noise, objective.y)):
        return objective
    with jax.ensure_compile_time_eval():
        counts, background = data.seen(objective.y), objective.background
        known_part = 0.0 if background is None else background
        check_counts(objective.model, counts, known_part, "The counts y")
        given = [counts]
        if background is not None:
            given.append(data.seen(background))
            checks.check_positive(given[-1], "background", or_zero=True)
        flags = [~(value < 0).any() for value in given if checks.is_traced(value)]
    return dataclasses.replace(objective, valid=checks.all_hold(objective.valid, *flags))


def _known_part(value: Any, name: str, shape: Shape, dtype: DTypeLike, of: str) -> Array | None:
    """A number or an array, spread to that shape."""
    if value is None:
        return None
    array = checks.as_real(value, name, dtype)
    if array.ndim > 0:
        checks.check_shape(array, shape, name, f"that of {of}")
    checks.check_finite(array, name)
    return _spread(array, shape)


def _spread(array: Array, shape: Shape) -> Array:
    """`broadcast_to`, which for known values compiles nothing."""
    if checks.is_traced(array):
        return jnp.broadcast_to(array, shape)
    with jax.ensure_compile_time_eval():
        return array if array.shape == shape else jax.device_put(np.full(shape, np.asarray(array)))


def _bounds(lower: Any, upper: Any, shape: Shape, dtype: DTypeLike) -> tuple[Any, Any, Any]:
    """The bounds, each shaped like x or None, and whether they are in order."""

    def checked(bound: Any, name: str, wrong: float) -> Array | None:
        if bound is None:
            return None
        array = checks.as_real(bound, name, dtype)
        sizes = zip(array.shape[::-1], shape[::-1], strict=False)
        if array.ndim > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(f"{name} has shape {array.shape}, which does not fit x's {shape}.")
        if (known := checks.known_value(array)) is not None:
            bad = np.isnan(known) | (known == wrong)
            checks.refuse_where(bad, known, name, f"a number other than {wrong}")
        return _spread(array, shape)

    lower, upper = checked(lower, "lower", np.inf), checked(upper, "upper", -np.inf)
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    known = checks.known_value(low), checks.known_value(high)
    if known[0] is None or known[1] is None:
        return lower, upper, jnp.all(low <= high)
    if (crossed := known[0] > known[1]).any():
        place = ", ".join(map(str, np.argwhere(np.atleast_1d(crossed))[0]))
        raise ValueError(f"The bounds are crossed: lower is above upper at x[{place}].")
    return lower, upper, True


def _terms(
    penalty: Any, shape: Shape, dtype: DTypeLike, complex_x: bool
) -> tuple[tuple[Term, ...], bool]:
    """The terms, and whether their strengths form a vector."""
    if penalty is None:
        return (quadratic(None),), False
    if isinstance(penalty, list | tuple) and not penalty:
        raise ValueError("penalty is an empty list. Leave it out to penalize x itself.")
    # A matrix may be written as a list of rows.
    listed = isinstance(penalty, list | tuple) and not (
        isinstance(penalty[0], list | tuple) and np.ndim(penalty[0]) == 1
    )
    named = {f"penalty[{i}]": J for i, J in enumerate(penalty)} if listed else {"penalty": penalty}
    terms = pose_terms(named, shape, dtype, complex_x)
    return terms, listed or len(terms) > 1


def _prior_root(
    arguments: Arguments, model: Operator | Function, dtype: DTypeLike, complex_x: bool
) -> tuple[Array | None, Any]:
    """The Cholesky factor of any prior covariance, and whether it exists."""
    if arguments.prior_covariance is None:
        return None, True
    if complex_x:
        raise ValueError("prior_covariance needs a real x. Give a penalty, or real=True.")
    if arguments.penalty is not None:
        raise ValueError("Give only one of penalty, prior_covariance and scale_columns=True.")
    prior = checks.as_real(arguments.prior_covariance, "prior_covariance", dtype)
    size = int(np.prod(model.in_shape))
    checks.check_shape(prior, (size, size), "prior_covariance", "a row for each unknown")
    checks.check_finite(prior, "prior_covariance")
    factor, valid = _root(prior)
    if checks.is_false(valid):
        raise ValueError(
            "prior_covariance must be symmetric and positive semidefinite, and is not."
        )
    return factor, valid


@jit
def _root(covariance: Array) -> tuple[Array, Array]:
    """A Cholesky factor, after a tiny shift: a smooth kernel is singular to rounding."""
    n, eps = len(covariance), jnp.finfo(covariance.dtype).eps
    fixed = jax.lax.stop_gradient(covariance)
    diagonal = jnp.diagonal(fixed)
    shift = jnp.diag(4 * n * eps * jnp.where(diagonal > 0, diagonal, eps * diagonal.max()))
    # A matrix that was computed to be symmetric is so to far more than half of its digits.
    valid = jnp.max(jnp.abs(fixed - fixed.T)) <= eps**0.5 * diagonal.max()
    valid &= jnp.isfinite(lapack.cholesky(fixed + shift)).all()
    identity = jnp.eye(n, dtype=covariance.dtype)
    return lapack.cholesky(jnp.where(valid, covariance + shift, identity)), valid
