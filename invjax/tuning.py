"""Hyperparameters without ground truth: differentiable risk estimates, and their minimisation."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from invjax._core import checks
from invjax._core.batching import chunked_map
from invjax._core.compiling import jit
from invjax._core.layout import as_arrays, named_leaves, tree_dtype
from invjax._core.precision import full_precision, users_precision
from invjax._core.result import Result, warn_if_failed
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics import safe
from invjax._numerics.linear.probes import apart, draw, mean_with_error
from invjax.operators import as_operator, identity, whiten
from invjax.rules import gcv_function

__all__ = ["Tuned", "gcv", "minimize", "sure"]

Scalar = Float[Array, ""]
_CHUNK = 8
# `minimize` stops once this many steps in a row have gained next to nothing.
_PATIENCE = 10


def gcv(
    reconstruct: Callable[[Array], Any],
    A: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    probes: int | Literal["exact"] = 4,
    key: PRNGKeyArray | None = None,
    with_error: bool = False,
) -> Scalar | tuple[Scalar, Scalar]:
    """Generalized cross-validation of any reconstruction, for noise of unknown level.

    It is `(|y - A x|^2 / m) / (1 - tr(P) / m)^2`, where P is the derivative of `A x` in y (Golub,
    Heath and Wahba 1979). That estimates the noise's variance plus the mean squared error of `A x`.
    The reconstruction runs once, and each probe of the trace is one JVP.

    Args:
        reconstruct: From y to x, or to a result of `iterate`, `regularize` or an `Estimator`. A
            result without `success` makes the risk NaN.
        A: The forward map: a matrix, an operator, or a function that need not be linear.
        y: The data.
        weights: Inverse variances, up to a factor. A datum of weight 0 is missing and may be NaN;
            `reconstruct` gets 0 in its place.
        probes: How many random vectors estimate the trace, or `"exact"` for one for each datum.
        key: Draws the probes. Keep it fixed, so that the risk is smooth in the hyperparameters.
        with_error: Also return the standard error that the probes put on the risk.

    Returns:
        The risk, or with `with_error` the risk and its standard error. It is differentiable in y
            and in whatever `reconstruct` and A close over. Its gradient takes second derivatives
            of the reconstruction.
    """
    fit = _measure(reconstruct, A, y, weights, probes, key)
    left = fit.observations - fit.dof
    risk = jnp.where(fit.ok, gcv_function(fit.rss, left, fit.observations), jnp.nan)
    return (risk, 2 * risk * fit.dof_error / jnp.abs(left)) if with_error else risk


def sure(
    reconstruct: Callable[[Array], Any],
    A: Any,
    y: ArrayLike,
    *,
    noise_std: ArrayLike,
    weights: ArrayLike | None = None,
    probes: int | Literal["exact"] = 4,
    key: PRNGKeyArray | None = None,
    with_error: bool = False,
) -> Scalar | tuple[Scalar, Scalar]:
    """Stein's unbiased estimate of the mean squared error of `A x`, for known Gaussian noise.

    It is `|y - A x|^2 / m - s^2 + 2 s^2 tr(P) / m` (Stein 1981), where s is `noise_std`, the
    deviation of a datum of weight 1. It is unbiased if x is a continuous, piecewise smooth
    function of y, and it can be negative.

    Args:
        reconstruct, A, y: The reconstruction, the forward map and the data, as for `gcv`.
        noise_std: s, the known noise.
        weights, probes, key, with_error: As for `gcv`.

    Returns:
        The risk, or with `with_error` the risk and its standard error. It is differentiable as
            `gcv` is, and NaN if the reconstruction fails.
    """
    noise_std = checks.as_scalar(noise_std, "noise_std")
    checks.check_positive(noise_std, "noise_std")
    fit = _measure(reconstruct, A, y, weights, probes, key)
    variance = noise_std.astype(fit.rss.dtype) ** 2
    risk = (fit.rss + 2 * variance * fit.dof) / fit.observations - variance
    risk = jnp.where(fit.ok & (noise_std > 0), risk, jnp.nan)
    return (risk, 2 * variance * fit.dof_error / fit.observations) if with_error else risk


class _Fit(NamedTuple):
    rss: Scalar
    dof: Scalar
    dof_error: Scalar
    observations: Scalar
    ok: Bool[Array, ""]


def _measure(reconstruct: Callable, A: Any, y: Any, weights: Any, probes: Any, key: Any) -> _Fit:
    """The weighted sum of squares, and the trace of the derivative of the fitted data in y."""
    if not callable(reconstruct):
        raise TypeError(f"reconstruct must be a function of y, not {type(reconstruct).__name__}.")
    is_function = callable(A) and not hasattr(A, "shape")
    forward = A if is_function else as_operator(A).__matmul__
    y = checks.as_real(y, "y")
    whitener, white, _, valid = whiten(identity(y.shape), y, weights)
    root, finite = whitener @ jnp.ones_like(y), jnp.isfinite(white)
    # A bad item is made harmless here and NaN at the end, so that it spoils no shared gradient.
    white = jnp.where(finite, white, 0)

    @users_precision()
    def predict(white: Array) -> tuple[Array, Array]:
        found: Any = reconstruct(safe.divide(white, root))
        is_result = isinstance(found, Result)
        x, ok = (found.x, found.success) if is_result else (found, jnp.array(True))
        fitted = forward(jax.tree.map(lambda leaf: jnp.where(ok, leaf, 0), x))
        checks.check_shape(fitted, y.shape, "A applied to reconstruct(y)", "that of y")
        checks.check_real(fitted.dtype, "A applied to reconstruct(y)")
        return root * fitted.astype(y.dtype), ok

    fitted, influence, ok = jax.linearize(predict, white, has_aux=True)
    dof, error = _trace(influence, y, probes, checks.as_key(key))
    ok &= valid & finite.all() & jnp.isfinite(dof)
    return _Fit(jnp.sum((white - fitted) ** 2), dof, error, jnp.sum(root > 0, dtype=y.dtype), ok)


@full_precision()
def _trace(linear: Callable, like: Array, probes: Any, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
    """The trace of a linear map on arrays like `like`, and its standard error."""

    def sample(key: PRNGKeyArray) -> Scalar:
        probe = draw(key, 1, like.shape, like.dtype)[0]
        return jnp.vdot(probe, linear(probe))

    def entry(index: Array) -> Scalar:
        unit = jnp.zeros(like.size, like.dtype).at[index].set(1).reshape(like.shape)
        return linear(unit).ravel()[index]

    if isinstance(probes, str):
        checks.check_choice(probes, ("exact",), "probes, if not a count,")
        return chunked_map(entry, jnp.arange(like.size), _CHUNK).sum(), jnp.zeros((), like.dtype)
    keys = jax.random.split(apart(key), checks.as_count(probes, "probes"))
    return mean_with_error(chunked_map(sample, keys, _CHUNK))


class Tuned(Result):
    """The best `params` that `minimize` met, their `loss`, and its `steps_taken`.

    `history` has the loss at each of `max_steps + 1` points from the start, NaN past the end.
    """

    params: PyTree
    loss: Scalar
    steps_taken: Int[Array, ""]
    history: Float[Array, " points"]

    _shown: ClassVar[tuple[str, ...]] = ("params", "loss", "steps_taken")


def minimize(
    loss: Callable[..., Scalar],
    start: PyTree,
    *args: Any,
    method: Any = None,
    max_steps: int = 200,
    rtol: ArrayLike = 1e-4,
) -> Tuned:
    """Minimise `loss(params, *args)` over positive `params`, by Optax steps in their logarithms.

    Args:
        loss: A differentiable scalar. It compiles once for each function and each set of shapes.
        start: A pytree of positive numbers and arrays, which gives `params` its structure.
        args: Pytrees for the loss. Pass data and matrices here, so that they are not compiled in.
        method: Any Optax optimiser. It sees the loss over its size at the start. The default is
            Adam with a short memory, which changes a parameter by up to about 30 % a step.
        max_steps: The most steps to take.
        rtol: Stop once 10 steps in a row have lowered the loss by less than this part of it.

    Returns:
        A `Tuned`, with the best point met. The search is local. A loss or gradient that is not
            finite ends it with `DIVERGED`. It runs under `jit` and `vmap`, and has no reverse-mode
            derivative.

    Raises:
        ValueError: if `start` is not positive, or the loss is not finite there.
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of (params, *args), not {type(loss).__name__}.")
    if not (method is None or (hasattr(method, "init") and hasattr(method, "update"))):
        raise TypeError(f"method must be one of Optax, such as optax.adam(0.1): {method!r}.")
    start = as_arrays(start, "start", tree_dtype(start, args))
    if not jax.tree.leaves(start):
        raise ValueError("start must hold at least one hyperparameter.")
    rtol, max_steps = checks.as_scalar(rtol, "rtol"), checks.as_count(max_steps, "max_steps")
    for name, leaf in [*named_leaves(start, "start"), ("rtol", rtol)]:
        checks.check_positive(leaf, name)
    # Python floats become arrays, so that a sweep over one compiles once.
    args = jax.tree.map(lambda leaf: jnp.asarray(leaf) if type(leaf) is float else leaf, args)
    tuned = _descend(loss, start, args, method, max_steps, rtol)
    if checks.is_false(jnp.isfinite(tuned.history[0])):
        raise ValueError(
            f"loss is {tuned.history[0]} at start. Call it there, outside jit, to see why; a risk "
            "is NaN if its solve fails, and GCV is infinite if the data are fitted exactly."
        )
    warn_if_failed(tuned, "minimize")
    return tuned


class _Search(NamedTuple):
    logs: PyTree
    state: Any
    best: Tuned
    unit: Scalar
    # The loss at the last step that gained more than rtol, and how many steps ago that was.
    mark: Scalar
    idle: Int[Array, ""]


@jit
def _descend(
    loss: Callable, start: PyTree, args: tuple, method: Any, max_steps: int, rtol: Scalar
) -> Tuned:
    import optax

    method = optax.adam(0.3, b1=0.7, b2=0.95) if method is None else method
    method = optax.with_extra_args_support(method)
    dtype = jax.tree.leaves(start)[0].dtype

    @users_precision()
    def loss_at(logs: PyTree) -> Scalar:
        value = checks.as_real(loss(jax.tree.map(jnp.exp, logs), *args), "What loss returns", dtype)
        checks.check_shape(value, (), "What loss returns")
        return value

    def step(search: _Search) -> _Search:
        logs, best, count = search.logs, search.best, search.best.steps_taken + 1
        value, gradient = jax.value_and_grad(loss_at)(logs)
        unit = jnp.where(count == 0, safe.magnitude(value), search.unit)
        gradient = jax.tree.map(lambda leaf: leaf / unit, gradient)
        scaled = {"value": value / unit, "grad": gradient, "value_fn": lambda x: loss_at(x) / unit}
        with jax.numpy_dtype_promotion("standard"):  # Optax raises floats to integer powers
            change, state = method.update(gradient, search.state, logs, **scaled)

        gained = value + rtol.astype(dtype) * jnp.abs(value) < search.mark
        idle = jnp.where(gained, 0, search.idle + 1)
        finite = jnp.isfinite(value) & jnp.isfinite(optax.tree.norm(gradient))
        code = first_status(
            (~jnp.isfinite(value) & (count == 0), Status.NON_FINITE_INPUT),
            (~finite, Status.DIVERGED),
            (idle >= _PATIENCE, Status.SUCCESS),
            (count >= max_steps, Status.MAX_STEPS),
            otherwise=RUNNING,
        )
        here = jax.tree.map(jnp.exp, logs), value
        params, least = optax.tree.where(value < best.loss, here, (best.params, best.loss))
        best = Tuned(code, params, least, count, best.history.at[count].set(value))
        mark = jnp.where(gained, value, search.mark)
        return _Search(optax.apply_updates(logs, change), state, best, unit, mark, idle)

    logs, infinity, before = jax.tree.map(jnp.log, start), jnp.array(jnp.inf, dtype), jnp.int32(-1)
    best = Tuned(
        jnp.int32(RUNNING), start, infinity, before, jnp.full(max_steps + 1, jnp.nan, dtype)
    )
    search = _Search(logs, method.init(logs), best, infinity, infinity, before)
    return jax.lax.while_loop(lambda search: search.best._code == RUNNING, step, search).best
