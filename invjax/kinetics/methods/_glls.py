"""The undamped methods of Negoita and Renaut (2005): LS, GLLS, Gauss-Newton and its alternation."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core import checks, lapack, safe
from invjax._core.batching import chunked_map
from invjax._core.derivative_rule import custom_jvp
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.trees import constant, guarded
from invjax.kinetics.methods._problem import Curve, Method, Problem, Solved
from invjax.kinetics.methods._regression import Regression, make_regression
from invjax.kinetics.models import Model


class Step(NamedTuple):
    """The next iterate, with the matrix and the residual from which it was found."""

    theta: Float[Array, " theta"]
    matrix: Float[Array, "frames theta"]
    residual: Float[Array, " frames"]
    full_rank: Bool[Array, ""]


class History(NamedTuple):
    """Entry k belongs to the iterate after k steps, and is NaN where it was not computed."""

    theta: Float[Array, "steps theta"]
    # Equation 60: |J's| / (|J| max(|s|, |s at LS|)).
    criterion: Float[Array, " steps"]
    # |J p| of the step from this iterate, over that of the step before.
    rate: Float[Array, " steps"]


def glls_step(r: Regression, theta: Array) -> Step:
    """Equation 26: Gauss-Newton, with the filtered data C in place of the derivative G."""
    return newton_step(r, theta, r.data_columns(theta))


def newton_step(r: Regression, theta: Array, alpha_columns: Array) -> Step:
    """A Gauss-Newton step whose Jacobian has these columns for alpha (equations 48 and 49)."""
    matrix, s = jnp.concatenate([alpha_columns, r.linear_columns(theta)], axis=1), r.residual(theta)
    change, full_rank = _least_squares(matrix, s)
    return Step(theta - change, matrix, s, full_rank)


def least_squares_start(r: Regression) -> tuple[Array, Array]:
    """Equation 16, which is a GLLS step from alpha = 0, and whether its matrix had full rank."""
    linear, (data, blood) = r.linear_columns(r.zero()), r.filtered_data(r.zero())

    def improve(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix = jnp.concatenate([data - r.direct(last[0]) * blood, linear], axis=1)
        return _least_squares(matrix, r.target())

    # A free share of blood must come out of the data before they are integrated, so it is refined.
    return jax.lax.fori_loop(
        0, 5 if r.direct_is_free else 1, improve, (r.zero(), jnp.asarray(True))
    )


def linear_start(problem: Problem, curve: Curve) -> Float[Array, " free"]:
    """LS as a start for another method."""
    r = make_regression(problem, curve)
    return r.point(least_squares_start(r)[0])


def _least_squares(matrix: Array, b: Array) -> tuple[Array, Array]:
    """The solution by QR, and whether the columns, each scaled to length 1, are independent."""
    lengths = jax.vmap(safe.norm, 1)(jax.lax.stop_gradient(matrix))
    q, r = lapack.qr(safe.divide(matrix, lengths[None, :]))
    full_rank = jnp.min(jnp.abs(jnp.diag(r))) > len(b) * float(jnp.finfo(b.dtype).eps)
    return lapack.solve_triangular(r, jnp.sum(q * b[:, None], axis=0)) / lengths, full_rank


class _State(NamedTuple):
    theta: Array
    steps: Int[Array, ""]
    code: Int[Array, ""]
    first_norm: Array
    last_move: Array
    history: History | None


class Undamped(Method):
    """What the paper's iterations share: the start from LS, the stopping test and the options."""

    steps: int | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    rtol: Float[Array, ""] | None
    history: bool = eqx.field(static=True)

    _keeps_bounds: ClassVar[bool] = False
    _usual_max_steps: ClassVar[int] = 500

    def __init__(
        self,
        *,
        steps: int | None = None,
        max_steps: int | None = None,
        rtol: ArrayLike | None = None,
        history: bool = False,
    ) -> None:
        if steps is not None and (max_steps is not None or rtol is not None):
            raise ValueError(
                "steps takes exactly that many, so it cannot go with max_steps or rtol."
            )
        checks.check_choice(history, (False, True), "history")
        self.steps = None if steps is None else checks.as_count(steps, "steps", minimum=0)
        limit = (
            self._usual_max_steps if max_steps is None else checks.as_count(max_steps, "max_steps")
        )
        self.max_steps = limit if self.steps is None else self.steps
        self.rtol = None if rtol is None else checks.as_scalar(rtol, "rtol")
        if self.rtol is not None:
            checks.check_positive(self.rtol, "rtol", or_zero=True)
        self.history = history

    @abc.abstractmethod
    def _step(self, r: Regression, theta: Array) -> Step:
        """One iteration."""

    def _start(self, r: Regression) -> tuple[Array, Array]:
        """The first iterate, and whether it could be found."""
        return least_squares_start(r)

    def _check(self, model: Model, fixed: list[str], bounded: list[str]) -> None:
        name = type(self).__name__
        if not model._offers("_transfer"):
            raise ValueError(f"{name} needs a transfer function, and {model} gives none. Use LM().")
        if bounded:
            raise ValueError(f"{name} cannot keep bounds (on {', '.join(bounded)}). Use LM().")
        fixable = [n for n in (model._transfer().direct, "delay") if n and n in model._ranges()]
        if others := [n for n in fixed if n not in fixable]:
            raise ValueError(f"{name} can fix {' and '.join(fixable)}, not {others[0]}. Use LM().")

    def _solve(
        self, problem: Problem, plan: Any, curves: Curve, wanted: Bool[Array, " n"]
    ) -> Solved:
        def iterate(item: tuple[Curve, Array]) -> _State:
            r = make_regression(*constant((problem, item[0])))
            return constant(self)._iterate(r, item[1])

        def differentiable(item: tuple[Curve, Array, _State]) -> Solved:
            curve, wanted, state = item
            ok = wanted & (state.code == int(Status.SUCCESS))
            r = guarded(make_regression(problem, curve), ok)
            theta = _with_derivative(r, state.theta, ok, constant(self))
            if (response := self._response(r, theta)) is not None:
                response = response @ jax.jacfwd(r.point)(theta).T
            return Solved(r.point(theta), state.code, state.steps, state.history, response)

        states = chunked_map(iterate, (constant(curves), wanted), problem.forward.batch)
        return chunked_map(differentiable, (curves, wanted, states), problem.forward.batch)

    def _response(self, r: Regression, theta: Array) -> Float[Array, "frames theta"] | None:
        """The derivative of the answer in the weighted data, or None if it is the optimum's.

        It is the optimum's to first order in the noise after any step of GLLS or Gauss-Newton,
        whose matrix tends to the Jacobian as the noise vanishes. That of LS does not.
        """
        return self._start_response(r) if self.steps == 0 else None

    def _start_response(self, r: Regression) -> Float[Array, "frames theta"]:
        """The derivative of the first iterate in the weighted data."""

        def start(values: Array) -> Array:
            return self._start(make_regression(r.problem, r.curve._replace(values=values)))[0]

        return safe.divide(jax.jacrev(start)(r.curve.values).T, r.curve.roots[:, None])

    def _iterate(self, r: Regression, wanted: Array) -> _State:
        theta, full_rank = self._start(r)
        code = first_status(
            (~wanted | ~full_rank, Status.RANK_DEFICIENT),
            (self.steps == 0, Status.SUCCESS),
            otherwise=RUNNING,
        )
        history = None
        if self.history:
            unknown = jnp.full(self.max_steps + 1, jnp.nan, theta.dtype)
            history = History(jnp.outer(unknown, theta).at[0].set(theta), unknown, unknown)
        nan = jnp.asarray(jnp.nan, theta.dtype)
        state = _State(theta, jnp.int32(0), code, safe.norm(r.residual(theta)), nan, history)
        if self.steps == 0:
            return state
        return jax.lax.while_loop(lambda s: s.code == RUNNING, lambda s: self._next(r, s), state)

    def _next(self, r: Regression, state: _State) -> _State:
        """As in the paper, the step from the iterate that passes the test is still taken."""
        step, k = self._step(r, state.theta), state.steps
        size = jnp.maximum(safe.norm(step.residual), state.first_norm)
        gradient = (
            safe.norm(step.matrix.T @ step.residual) / lapack.svd(step.matrix, compute_uv=False)[0]
        )
        move = safe.norm(step.matrix @ (step.theta - state.theta))

        eps = float(jnp.finfo(size.dtype).eps)
        # Equation 60 depends on the parameters' scales, and can pass far from the fixed point.
        measure, rtol = (move, eps**0.5) if self.rtol is None else (gradient, self.rtol)
        converged = measure <= jnp.asarray(rtol, size.dtype) * size + 100 * eps
        finite = jnp.isfinite(step.matrix).all()
        code = first_status(
            (finite & ~step.full_rank, Status.RANK_DEFICIENT),
            (~jnp.isfinite(step.theta).all(), Status.DIVERGED),
            (converged if self.steps is None else k + 1 == self.steps, Status.SUCCESS),
            (k + 1 == self.max_steps, Status.MAX_STEPS),
            otherwise=RUNNING,
        )
        taken = step.full_rank & jnp.isfinite(step.theta).all()
        history = state.history and History(
            state.history.theta.at[k + 1].set(jnp.where(taken, step.theta, jnp.nan)),
            state.history.criterion.at[k].set(gradient / size),
            state.history.rate.at[k].set(move / state.last_move),
        )
        theta = jnp.where(taken, step.theta, state.theta)
        return _State(theta, k + taken.astype(k.dtype), code, state.first_norm, move, history)

    def _change(self, r: Regression, theta: Array, ok: Array, dr: Regression) -> Array:
        """How the answer `theta` moves with the data: through the steps, or as a fixed point."""

        def replay(r: Regression) -> Array:
            r = guarded(r, ok)
            step = jax.checkpoint(lambda theta: self._step(r, theta).theta)
            return jax.lax.fori_loop(0, self.max_steps, lambda _, t: step(t), self._start(r)[0])

        def normal_equations(r: Regression, theta: Array) -> Array:
            step = self._step(guarded(r, ok), guarded(theta, ok))
            return jnp.sum(step.matrix * step.residual[:, None], axis=0)

        if self.steps is not None:
            change = eqx.filter_jvp(replay, (r,), (dr,))[1]
            return jnp.zeros_like(theta) if change is None else change
        push = eqx.filter_jvp(lambda r: normal_equations(r, theta), (r,), (dr,))[1]
        if push is None:
            return jnp.zeros_like(theta)
        return -lapack.solve(jax.jacfwd(normal_equations, 1)(r, theta), push)


@custom_jvp
def _with_derivative(r: Regression, theta: Array, ok: Array, method: Undamped) -> Array:
    return theta


@_with_derivative.def_jvp
def _with_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The rule is taken at this `theta`, which has the rule again, and so holds to any order.
    (r, _, ok, method), theta = primals, _with_derivative(*primals)
    return theta, jnp.where(ok, method._change(r, theta, ok, tangents[0]), 0)


class GLLS(Undamped):
    """Generalized linear least squares (Feng and Ho, 1993; Negoita and Renaut, 2005, algorithm 1).

    Each step filters the data and the input by the last denominator, and solves a linear problem.
    Its fixed point is near the least-squares optimum, not at it (their theorem 2.4). Like the
    paper's other methods it starts from `LS`, keeps no bounds, and can fix only vB (or R1) and the
    delay. A converged answer is differentiated as a fixed point, and a set number of steps through
    those steps.

    Args:
        steps: take exactly this many. `steps=1` is the one-step GLLS of common use.
        max_steps: the limit when iterating to convergence.
        rtol: stop one step after equation 60 is below this. By default the test is on |J p| for
            the step p, which is stricter and does not depend on the parameters' scales.
        history: keep every iterate, its equation 60 and its rate of convergence in `fit.history`.

    Raises:
        ValueError: If `steps` is given with `max_steps` or `rtol`.
    """

    def _step(self, r: Regression, theta: Array) -> Step:
        return glls_step(r, theta)


class LS(GLLS):
    """Linear least squares on repeated integrals (Negoita and Renaut, 2005, equation 16).

    It is biased, because the integrals carry the data's noise.
    """

    def __init__(self) -> None:
        Undamped.__init__(self, steps=0)


class GaussNewton(Undamped):
    """Undamped Gauss-Newton (Negoita and Renaut, 2005, algorithm 2).

    The Jacobian comes from autodiff. The paper's equation 50 lacks a term, and takes more steps.

    Args:
        steps: take exactly this many.
        max_steps: the limit when iterating to convergence.
        rtol: stop one step after the paper's equation 60 is below this.
        history: keep every iterate in `fit.history`.
    """

    def _step(self, r: Regression, theta: Array) -> Step:
        return newton_step(r, theta, self._derivative(r, theta))

    def _derivative(self, r: Regression, theta: Array) -> Array:
        """G, the derivative of the model in alpha."""
        return r.model_columns(theta)


class AlternatingGaussNewton(GaussNewton):
    """Solve for beta, then take a Gauss-Newton step in alpha alone (Negoita and Renaut, 2005,
    algorithm 3). It converges linearly and very slowly.

    Args:
        steps: take exactly this many.
        max_steps: the limit when iterating to convergence.
        rtol: stop one step after the paper's equation 60 is below this.
        history: keep every iterate in `fit.history`.
    """

    _usual_max_steps: ClassVar[int] = 10_000

    def _step(self, r: Regression, theta: Array) -> Step:
        d, y, before = r.linear_columns(theta), r.target(), theta[r.poles :]
        beta, d_has_rank = _least_squares(d, y)
        theta = theta.at[r.poles :].set(beta)
        g = self._derivative(r, theta)
        change, g_has_rank = _least_squares(g, d @ beta - y)
        theta = theta.at[: r.poles].add(-change)
        return Step(theta, jnp.concatenate([g, d], axis=1), d @ before - y, d_has_rank & g_has_rank)

    def _response(self, r: Regression, theta: Array) -> Float[Array, "frames theta"] | None:
        """A few steps leave some of the start's error. Linearized, a step is block Gauss-Seidel."""
        if not self.steps:
            return super()._response(r, theta)
        g, d = self._derivative(r, theta), r.linear_columns(theta)
        eye = jnp.eye(len(g), dtype=g.dtype)

        def fit_rest(own: Array, other: Array, response: Array) -> Array:
            rest = eye - response @ other.T
            return jax.vmap(lambda row: _least_squares(own, row)[0])(rest)

        def step(_: Array, response: Array) -> Array:
            beta = fit_rest(d, g, response[:, : r.poles])
            return jnp.concatenate([fit_rest(g, d, beta), beta], axis=1)

        return jax.lax.fori_loop(0, self.steps, step, self._start_response(r))
