"""Conjugate gradients for least squares."""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from invjax._core import checks, safe
from invjax._core.status import RUNNING, Status, first_status
from invjax.iterative._method import Method, Requirement, Stepper, in_range, size_of
from invjax.iterative.methods import _preconditioners
from invjax.operators import Operator, identity, stack
from invjax.rules import Descent


class CGLS(Method):
    """Conjugate gradients on `|y - A x|^2 + damping^2 |x|^2` (Hestenes and Stiefel 1952).

    It works with any operator and holds a few vectors. Once it has converged to rounding error
    further steps change nothing, and a run with a rule ends.

    Args:
        preconditioner: `"jacobi"` or `"gauss-seidel"` (symmetric), which need the entries of A; or
            a matrix, operator or linear JAX function that approximates the inverse of `A'A` and is
            symmetric (for a complex x, Hermitian) and positive definite.
        damping: as `damp` in SciPy's `lsqr`.
    """

    preconditioner: Any
    damping: Float[Array, ""] | None

    _descends = True

    def __init__(self, *, preconditioner: Any = None, damping: ArrayLike | None = None) -> None:
        self.preconditioner = _preconditioners.checked(preconditioner)
        self.damping = None if damping is None else checks.as_scalar(damping, "damping")
        if self.damping is not None:
            checks.check_positive(self.damping, "damping", or_zero=True)

    def _for_complex(self, A: Operator, dtype: DTypeLike, complex_x: bool) -> Method:
        if not complex_x:
            return self
        preconditioner = _preconditioners.on_both_parts(self.preconditioner, A, dtype)
        return CGLS(preconditioner=preconditioner, damping=self.damping)

    def _gather(self, A: Operator, y: Array, weighted: bool) -> Any:
        return _preconditioners.gather(self.preconditioner, A, y.dtype)

    def _parameters(self) -> Method:
        return CGLS(damping=self.damping)

    def _set_up(
        self, A: Operator, gathered: Any, y: Array, x0: Array, key: PRNGKeyArray
    ) -> tuple[Stepper, list[Requirement]]:
        damping = jnp.zeros((), y.dtype) if self.damping is None else self.damping
        allowed = Requirement(jnp.isfinite(damping) & (damping >= 0), "damping must be at least 0.")
        squared = gathered.squares_entries or self.damping is not None
        digits = in_range(size_of(A, y), y, squared=squared)
        return _Recurrence(A, gathered.ready(damping), self.damping), [allowed, digits]

    def _default_max_steps(self, A: Operator) -> int:
        return min(100 + 20 * min(A.in_size, A.out_size), 20_000)


class _Units(NamedTuple):
    """The sizes at the start. Vectors are divided by them, so that no square overflows."""

    residual: Array
    gradient: Array  # of A' times the scaled residual, and so about the size of A
    direction: Array


class _State(NamedTuple):
    x: Array
    residual: Array  # in its unit
    gradient: Array  # A'r - damping^2 x, in its unit and the residual's
    direction: Array  # in its unit
    slope: Array  # gradient . preconditioned gradient
    objective: Array  # in the squared unit of the residual, like the next
    decrease: Array
    least_step: Array  # the shortest step length so far: its inverse estimates |A|^2
    ending: Array  # a status or RUNNING, as a float
    units: _Units


class _Recurrence(Stepper):
    precondition: _preconditioners.Preconditioner
    damping: Float[Array, ""] | None

    ends = True

    def start(self, y: Array, x0: Array) -> _State:
        residual = y - self.A.apply(x0)
        residual /= (unit := safe.magnitude(self._augmented(residual, x0)))
        gradient = self._gradient(x0, residual, unit)
        gradient /= (gradient_unit := safe.magnitude(gradient))
        direction = self.precondition(gradient)
        direction /= (direction_unit := safe.magnitude(direction))
        slope = jnp.vdot(gradient, direction)
        ending = first_status(
            (jnp.all(gradient == 0), Status.SUCCESS), *_failures(slope), otherwise=RUNNING
        )
        return _State(
            *(x0, residual, gradient, direction, slope, self._squares(residual, x0, unit)),
            decrease=jnp.zeros_like(slope),
            least_step=jnp.full_like(slope, jnp.inf),
            ending=ending.astype(y.dtype),
            units=_Units(unit, gradient_unit, direction_unit),
        )

    def advance(self, y: Array, state: _State) -> _State:
        # A loop gives the units tangents of zero, and 0 / unit^2 can be NaN.
        units, running = jax.lax.stop_gradient(state.units), state.ending == RUNNING
        image = self.A.apply(state.direction) / units.gradient
        curvature = self._squares(image, state.direction, units.gradient)
        length = jnp.where(running, safe.divide(state.slope, curvature), 0)
        x = state.x + length * (units.residual / units.gradient) * state.direction
        residual = state.residual - length * image
        # Recomputed from the residual: updating it by A'(A q) is far less accurate.
        gradient = self._gradient(x, residual, units.residual) / units.gradient
        preconditioned = self.precondition(gradient) / units.direction
        slope = jnp.vdot(gradient, preconditioned)
        turn = jnp.where(running, safe.divide(slope, state.slope), 0)
        new = state._replace(
            x=x,
            residual=residual,
            gradient=gradient,
            direction=preconditioned + turn * state.direction,
            slope=slope,
            objective=self._squares(residual, x, units.residual),
            decrease=length * state.slope,
            least_step=jax.lax.stop_gradient(jnp.minimum(state.least_step, length)),
        )
        ending = _ending(new, curvature, turn * jnp.vdot(gradient, state.direction))
        return new._replace(ending=jnp.where(running, ending.astype(y.dtype), state.ending))

    def _gradient(self, x: Array, residual: Array, unit: Array) -> Array:
        gradient = self.A.apply_transpose(residual)
        if self.damping is None:
            return gradient
        return gradient - self.damping * (self.damping * x / unit)

    def _augmented(self, top: Array, x: Array) -> Array:
        return top if self.damping is None else jnp.append(top, self.damping * x)

    def _squares(self, top: Array, x: Array, unit: Array) -> Array:
        """`|top|^2 + |damping x / unit|^2`, for a `top` that is already divided by `unit`."""
        total = jnp.vdot(top, top)
        if self.damping is None:
            return total
        return total + jnp.sum(jnp.square(self.damping * x / unit))

    def residual(self, y: Array, state: _State) -> Array:
        return state.units.residual * state.residual

    def gradient(self, residual: Array, state: _State, unit: Array) -> Array:
        return state.units.residual / unit * state.units.gradient * state.gradient

    def descent(self, state: _State, observations: Any, unit: Array) -> Descent:
        n, factor = self.A.in_size, (state.units.residual / unit) ** 2
        dof = observations - n
        if self.damping is not None:  # damping adds a row for each unknown
            dof = jnp.where(self.damping > 0, observations, dof)
        return Descent(factor * state.objective, factor * state.decrease, n, dof)

    def ending(self, state: _State) -> Int[Array, ""]:
        return state.ending.astype(jnp.int32)

    def answer(self, y: Array, state: _State, moves: Array, could_go_on: Array) -> Array:
        """x, with the derivative of the solution if the recurrence reached that early.

        Special data, such as y = 0 or A = I, need fewer steps than any data near them. The steps
        that were taken then have the wrong derivative. One Newton step puts it right.
        """
        early = (state.ending == Status.SUCCESS) & could_go_on
        early &= moves < min(self.A.in_size, self.A.out_size)
        return jax.lax.cond(
            eqxi.unvmap_any(early), lambda x: x + self._newton(y, x, early), lambda x: x, state.x
        )

    def _newton(self, y: Array, x: Array, wanted: Array) -> Array:
        """0, with the derivative of the step from x to the solution if that is `wanted`."""
        A = self.A
        if self.damping is not None:
            A = stack([A, self.damping * identity(A.in_shape)])
            y = jnp.pad(y.ravel(), (0, A.in_size))
        gradient = A.apply_transpose(y - A.apply(x))
        step = jax.lax.custom_linear_solve(
            lambda x: A.apply_transpose(A.apply(x)),
            jnp.where(wanted, gradient - jax.lax.stop_gradient(gradient), 0),
            lambda _, b: _normal_solve(A, self.precondition, b),
            symmetric=True,
        )
        return jnp.where(wanted, step, 0)

    def overlooked(self, y: Array, state: _State) -> Float[Array, ""]:
        """What one step gains if each unknown is first scaled by the length of its column.

        The recurrence ends when the gradient is lost in the rounding of the longest columns, which
        a far shorter one never rises above. A fixed random vector gives the lengths roughly. That
        is enough, since the gain of the step is then computed exactly.
        """
        probe = jax.random.uniform(jax.random.key(0), y.shape, y.dtype, -1, 1)
        lengths = jnp.abs(self.A.apply_transpose(probe)) / state.units.gradient
        if self.damping is not None:
            lengths += self.damping / state.units.gradient
        cosines = safe.divide(state.gradient, lengths)
        direction = safe.divide(cosines / safe.magnitude(cosines), lengths)
        image = self.A.apply(direction) / state.units.gradient
        curvature = self._squares(image, direction, state.units.gradient)
        gain = safe.divide(jnp.vdot(state.gradient, direction) ** 2, curvature)
        return safe.divide(gain, state.objective)


class _WeightedRecurrence(_Recurrence):
    """CGLS on `r' M r / scale`, where r is the residual and M is `metric`."""

    metric: _preconditioners.Preconditioner
    scale: Array

    def _gradient(self, x: Array, residual: Array, unit: Array) -> Array:
        return self.A.apply_transpose(self.metric(residual) / self.scale)

    def _squares(self, top: Array, x: Array, unit: Array) -> Array:
        return jnp.vdot(top, self.metric(top) / self.scale)


def _normal_solve(A: Operator, precondition: _preconditioners.Preconditioner, b: Array) -> Array:
    """Solve `A'A x = b` as `A'v = b` and `A x = v`, which have answers even if A'A is singular.

    The preconditioner scales the unknowns in both, and they are the data of the first.
    """
    scaled = b / safe.magnitude(b)
    scale = safe.magnitude(jnp.vdot(scaled, precondition(scaled)))
    plain = _preconditioners.gather(None, A.T, b.dtype)
    v = _to_the_end(_WeightedRecurrence(A.T, plain, None, precondition, scale), b)
    return _to_the_end(_Recurrence(A, precondition, None), v)


def _to_the_end(steps: _Recurrence, y: Array) -> Array:
    """The least-squares solution from 0, or NaN if the recurrence does not reach it."""
    first = steps.start(y, jnp.zeros(steps.A.in_shape, y.dtype))
    limit = CGLS()._default_max_steps(steps.A)
    # On a consistent system the last few bits can end in a breakdown, and are not needed.
    enough = (32 * jnp.finfo(y.dtype).eps) ** 2 * first.objective

    def unfinished(carry: tuple[int, _State]) -> Array:
        taken, state = carry
        return (taken < limit) & (state.ending == RUNNING) & (state.objective > enough)

    _, last = jax.lax.while_loop(
        unfinished, lambda carry: (carry[0] + 1, steps.advance(y, carry[1])), (0, first)
    )
    return jnp.where((last.ending == Status.SUCCESS) | (last.objective <= enough), last.x, jnp.nan)


def _failures(slope: Array) -> list[tuple[Array, Status]]:
    return [
        (~jnp.isfinite(slope), Status.BREAKDOWN),
        (slope <= 0, Status.INDEFINITE_PRECONDITIONER),
    ]


def _ending(state: _State, curvature: Array, overlap: Array) -> Int[Array, ""]:
    """Whether the recurrence has converged or failed.

    `curvature` is |A q|^2 for the last direction q. `overlap` is the new gradient's product with
    the part of the new direction that comes from q, which is 0 in exact arithmetic.
    """
    eps = float(jnp.finfo(curvature.dtype).eps)
    exact_fit = 4 * eps  # a residual that is the rounding of y - A x
    # When orthogonality is lost with the gradient this small, rounding is the cause. With a larger
    # one it is a wrong adjoint. 1e-5 allows for an operator that works in float32 inside.
    rounding_floor = max(eps**0.5, 1e-5)

    def gradient_below(tolerance: float) -> Array:  # as a fraction of |A| |r|
        return jnp.abs(state.slope) * state.least_step <= tolerance**2 * state.objective

    # Going on with a gradient that is rounding noise would drift, and in the end diverge.
    lost = jnp.abs(overlap) > 0.5 * state.slope
    return first_status(
        (~(curvature > 0), Status.BREAKDOWN),
        ((state.objective <= exact_fit**2) | gradient_below(eps), Status.SUCCESS),
        (lost & gradient_below(rounding_floor), Status.SUCCESS),
        *_failures(state.slope),
        (lost, Status.BREAKDOWN),
        otherwise=RUNNING,
    )
