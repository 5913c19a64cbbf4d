"""Gradient steps on positive hyperparameters."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from invjax._core import checks, safe
from invjax._core.compiling import jit
from invjax._core.layout import as_arrays, named_leaves, tree_dtype
from invjax._core.precision import users_precision
from invjax._core.result import Result, warn_if_failed
from invjax._core.status import RUNNING, Status, first_status

Scalar = Float[Array, ""]
# `minimize` stops once this many steps in a row have gained next to nothing.
_PATIENCE = 10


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
