"""Parameters that all curves share, by variable projection (Golub and Pereyra, 1973).

For trial values of the shared parameters every curve gets its ordinary fit, so the cost is linear
in the curves, and the outer problem has only the shared unknowns. Each curve has a noise level of
its own, which is not known. The likelihood is then greatest where the geometric mean of the curves'
sums of squares is least, each weighted by its degrees of freedom. So a noisy region, or one that
the model does not suit, has little say, and no curve's scale or scale of weights matters.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax._core import checks, safe
from invjax._core.compiling import jit
from invjax._core.status import Status, first_status
from invjax._numerics.linear import dense
from invjax._numerics.minimize.implicit import implicit_solution
from invjax._numerics.minimize.levenberg_marquardt import GaussNewton
from invjax._numerics.minimize.newton import FRESH, DampedNewton, State
from invjax._numerics.trees import constant, either
from invjax.kinetics.fitting._alignment import misses_the_rise
from invjax.kinetics.fitting._options import Options, SharedErrors
from invjax.kinetics.fitting._study import Rows, make_study
from invjax.kinetics.methods import LM

# More curves than this would make the shared values little better, and the search slower.
_MOST_CURVES = 4096
# A residual below this share of a curve's peak is the error of the fast path, and not noise.
_EXACT = 1e-6
_MAX_STEPS = 60
# The search tries this many values of each parameter before it takes steps. The delay needs most,
# for it has several minima.
_TRIALS = 7
_DELAY_TRIALS = 19
_STARTS = {"delay": 0.0, "vB": 0.05}
# The dispersion trades against the delay and vB, along a valley that often has two minima, one of
# them at 0. So the whole search is made from each of these shares of its range.
_DISPERSIONS = (0.07, 0.3, 0.65)


class _Pooled(GaussNewton):
    """Half the geometric mean of the sums of squares, and what its covariance needs."""

    dof: Float[Array, ""]
    curves: Float[Array, ""]
    # If the residuals are not white: L, where L L' is the covariance of the log-likelihood's slope.
    score_factor: Float[Array, "shared shared"] | None


def find_shared(options: Options, data: Rows, dtype: np.dtype) -> SharedErrors:
    """The shared values and their covariance, differentiable by the implicit function theorem."""
    rows = _sample(data, dtype)
    if not checks.is_traced(options, rows):
        return _find_constant(options, rows)
    options = options.in_precision(dtype)
    state = jit(_search)(*constant((options, rows)))
    lower, upper = _bounds(options)
    ok = state.code == int(Status.SUCCESS)
    x = implicit_solution(_gradient, state.x, (options, rows), lower=lower, upper=upper, ok=ok)
    return _errors(options, x, _pooled(options, rows, x), state.code)


def _sample(data: Rows, dtype: np.dtype) -> Rows:
    """The curves that decide, on one axis, padded so that similar studies share a program."""
    xp: Any = jnp if checks.is_traced(data) else np
    shape = data.wanted.shape or (1,)
    data = jax.tree.map(lambda a: xp.asarray(a) if data.wanted.shape else xp.asarray(a)[None], data)
    count, wanted = math.prod(shape), data.wanted.ravel()
    if count > _MOST_CURVES:  # an image's air must not fill the sample
        wanted = wanted & (data.values > 0).any(axis=-1).ravel()
    size = min(
        count if xp is jnp else max(8, 1 << (int(wanted.sum()) - 1).bit_length()), _MOST_CURVES
    )
    # Knuth's multiplicative hash spreads the sample evenly, where a stride could hit one slice.
    shuffled = xp.arange(count, dtype="uint32") * np.uint32(2654435761) >> 1
    order = xp.argsort(xp.where(wanted, shuffled, np.uint32(2**31)))[:size]
    order = xp.pad(order, (0, size - len(order)), mode="edge")
    rows = jax.tree.map(lambda leaf: leaf[xp.unravel_index(order, shape)].astype(dtype), data)
    return rows._replace(wanted=wanted[order] & (xp.arange(size) < count))


@jit
def _find_constant(options: Options, rows: Rows) -> SharedErrors:
    options = options.in_precision(rows.values.dtype)
    state = _search(options, rows)
    return _errors(options, state.x, state.model, state.code)


@jit
def _pooled(options: Options, rows: Rows, x: Float[Array, " shared"]) -> _Pooled:
    """Fit every curve at the shared values `x`, and give the quadratic model there."""
    if "delay" in options.shared:
        weights: Any = options.weights if rows.weights is None else rows.weights
        weights = jnp.broadcast_to(weights, rows.values.shape)
        rows = rows._replace(weights=jax.vmap(_with_the_rise)(rows.values, weights))
    answer = make_study(options.at(x)).fit(rows)[0]
    assert answer.coupling is not None
    r, jacobian = answer.coupling[:2]
    usable = jnp.isfinite(r).all(1) & jnp.isfinite(jacobian).all((1, 2)) & (answer.dof > 0)
    r, jacobian = jnp.where(usable[:, None], r, 0), jnp.where(usable[:, None, None], jacobian, 0)
    dof = jnp.where(usable, answer.dof, 0).astype(r.dtype)
    share = safe.divide(dof, jnp.sum(dof))
    # The curves are scaled to a peak of 1. The floor keeps an exact one from taking all the weight.
    rss = jnp.sum(r**2, axis=1) + max(_EXACT, 100 * float(jnp.finfo(r.dtype).eps)) ** 2
    mean = jnp.exp(jnp.sum(share * jnp.log(rss)))
    weighted = (mean * share / rss)[:, None, None] * jacobian
    gradient = jnp.sum(weighted * r[:, :, None], axis=(0, 1))
    curvature = jnp.einsum("nfi,nfj->ij", weighted, jacobian, precision="highest")
    factor = None
    if (response := answer.coupling.response) is not None:
        response = safe.sqrt(dof / rss)[:, None, None] * jnp.where(
            usable[:, None, None], response, 0
        )
        factor = dense.gram_factor(response.reshape(-1, len(x)))
    count = jnp.sum(usable, dtype=r.dtype)
    return _Pooled(mean / 2, gradient, curvature, jnp.sum(dof), count, factor)


def _with_the_rise(values: Array, weights: Array) -> Float[Array, " frames"]:
    """The weights, with the frames in which the tracer arrives put back if they were left out.

    Count-based schemes often give those weight 0. Without them, a delay that moves the blood's
    peak to before the first used frame can fit best of all. They are put back only if they look
    like a rise, and so never if they are NaN.
    """
    used = weights > 0
    first, leading = jnp.argmax(used), jnp.cumsum(used) == 0
    rising = (values > -0.1 * values[first]) & (values < 1.5 * values[first])
    needed = misses_the_rise(values, used) & jnp.all(rising, where=leading)
    return jnp.where(leading & needed, weights[first], weights)


def _gradient(x: Array, arguments: tuple[Options, Rows]) -> Array:
    return _pooled(*arguments, x).gradient


def _bounds(options: Options) -> tuple[Array, Array]:
    lower, upper = jnp.array([options.bounds[name] for name in options.shared]).T
    return lower, upper


def _trials(name: str, low: Array, high: Array) -> Float[Array, " trials"]:
    """Values across the bounds: even for the delay, and else closer near the lower bound."""
    if name == "delay":
        return jnp.linspace(low, high, _DELAY_TRIALS)
    cells = (jnp.arange(_TRIALS, dtype=low.dtype) + 0.5) / _TRIALS
    return low + (high - low) * (300**cells - 1) / 299


def _search(options: Options, rows: Rows) -> State:
    """The best end of the descents from one start, or from one for each trial dispersion."""
    lower, upper = _bounds(options)
    axes = [_trials(*each) for each in zip(options.shared, lower, upper, strict=True)]
    middles = [
        _STARTS.get(n, axis[len(axis) // 2]) for n, axis in zip(options.shared, axes, strict=True)
    ]
    start = jnp.clip(jnp.array(middles, lower.dtype), lower, upper)
    # The delay goes first, since a wrong one distorts all the others.
    order = sorted(range(len(axes)), key=lambda i: options.shared[i] != "delay")
    trials = {i: axes[i] for i in order if options.shared[i] != "dispersion"}

    # This is a few hundredths of a standard error, and above the noise of the curves' own solves.
    rtol: Any = max(1e-4, 3 * float(jnp.finfo(lower.dtype).eps) ** 0.5)
    if isinstance(options.method, LM) and options.method.rtol is not None:
        rtol = options.method.rtol
    solver = DampedNewton(lambda x: _pooled(options, rows, x), lower, upper, rtol)
    if "dispersion" not in options.shared:
        return _descend(solver, start, trials)
    i = options.shared.index("dispersion")
    values = lower[i] + (upper[i] - lower[i]) * jnp.array(_DISPERSIONS, lower.dtype)
    ends = jax.lax.map(
        lambda v: _descend(solver, start.at[i].set(v), trials or {i: v[None]}), values
    )
    return jax.tree.map(lambda leaf: leaf[jnp.argmin(ends.model.value)], ends)


def _descend(solver: DampedNewton, start: Array, trials: dict[int, Array]) -> State:
    """Try the values of one parameter after another, and then take damped steps from the best.

    Both phases are one loop, so that the program holds one copy of the curves' fit.
    """
    values = jnp.concatenate(list(trials.values()))
    moved = jnp.array([i for i, axis in trials.items() for _ in range(len(axis))])

    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        k, best = carry
        trying = k < len(values)
        point = jnp.where(trying, best.x.at[moved[k]].set(values[k]), best.x)
        new = solver.step(best._replace(steps=jnp.where(trying, FRESH, best.steps)), point)
        better = (k == 0) | (new.model.value < best.model.value) | jnp.isnan(best.model.value)
        return k + 1, either(better | ~trying, new, best)

    def unfinished(carry: tuple[Array, State]) -> Array:
        return (carry[0] < len(values)) | (~carry[1].done & (carry[1].steps < _MAX_STEPS))

    state = jax.lax.while_loop(unfinished, advance, (jnp.int32(0), solver.fresh(start)))[1]
    return state._replace(code=jnp.where(state.done, state.code, int(Status.MAX_STEPS)))


def _errors(options: Options, x: Array, model: Any, code: Array) -> SharedErrors:
    lower, upper = _bounds(options)
    inside = (x > lower) & (x < upper)
    lengths = constant(model.lengths())
    factor = model.factor(model.resolution() * jnp.where(lengths > 0, lengths, 1e-12), inside)
    root = dense.solve_lower(factor, jnp.diag(inside.astype(x.dtype)))
    root *= jnp.sqrt(safe.divide(2 * model.value, model.dof))
    classical = dense.gram(root)
    if model.score_factor is not None:  # the sandwich formula
        root = dense.product(model.score_factor.T, classical)
    # The curves' noise levels are estimates, which widens a weighted mean's error (Meier, 1953).
    root *= jnp.sqrt(1 + safe.divide(4 * (model.curves - 1), model.dof))
    converged = code == int(Status.SUCCESS)
    determined = (jnp.sum(root**2, axis=0) <= (upper - lower) ** 2).all() & (model.dof > 0)
    code = first_status(
        (~converged, code), (~determined, Status.UNIDENTIFIABLE), (~inside.all(), Status.AT_BOUND)
    )
    return SharedErrors(x, root, classical, inside, converged, code)
