"""ART, the method of Kaczmarz."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from invjax._core import checks, safe
from invjax.iterative._complex import has_two_parts, same_for_both_parts
from invjax.iterative._method import Requirement, Stepper, in_range
from invjax.iterative.methods._bounds import BoundedMethod, Box, clip
from invjax.iterative.methods._floor import as_floor, least_square_length
from invjax.iterative.methods._radius import spectral_radius
from invjax.operators import Operator, Sparse, backend, by_rows, row_squares, row_sums, sweep

Order = Literal["cyclic", "symmetric", "shuffled"]


class ART(BoundedMethod):
    """The algebraic reconstruction technique (Kaczmarz 1937). A step is a sweep over the rows.

    For each non-empty row a_i: `x += relaxation * (y_i - a_i . x) a_i / (a_i . a_i)`, and then x
    is clipped to its bounds. It needs the entries of A.

    Args:
        relaxation: between 0 and 2. On noisy data a full step reaches the noise in one sweep and
            leaves a rule nothing to choose, so the default is `min(1, 10 / rho)`, where rho is the
            squared norm of A with unit rows. In tomography rho is about the number of views.
        order: `"cyclic"`; `"symmetric"`, in which a step is a sweep down the rows and one back up;
            or `"shuffled"`, in one random order that is drawn from the `key` of `iterate`.
        floor: rows shorter than this fraction of the longest are divided by that length instead of
            their own, so that a ray that only clips a corner cannot multiply its noise into that
            pixel. 0 is the method as published. By default there is a floor, at a third of the
            typical length, only where A looks like a scan and the data of its few short rows are
            too large to be anything but noise.
        lower, upper: bounds on x, as numbers or as arrays shaped like it.
    """

    relaxation: Float[Array, ""] | None
    order: Order = eqx.field(static=True)
    floor: Float[Array, ""] | None

    def __init__(
        self,
        *,
        relaxation: ArrayLike | None = None,
        order: Order = "cyclic",
        floor: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        super().__init__(lower=lower, upper=upper)
        checks.check_choice(order, ("cyclic", "symmetric", "shuffled"), "order")
        self.order, self.floor = order, as_floor(floor)
        self.relaxation = None if relaxation is None else checks.as_scalar(relaxation, "relaxation")
        if self.relaxation is not None:
            checks.check_between(self.relaxation, "relaxation", 0, 2)

    def _gather(self, A: Operator, y: Array, weighted: bool) -> Sparse:
        return by_rows(A, "ART").astype(y.dtype)

    def _set_up(
        self, A: Operator, gathered: Sparse, y: Array, x0: Array, key: PRNGKeyArray
    ) -> tuple[Stepper, list[Requirement]]:
        squares = same_for_both_parts(A, row_squares(gathered, y))
        sums = row_sums(gathered, y)
        least = least_square_length(self.floor, squares, sums, y)
        weights = safe.divide(1, jnp.where(squares < least, least, squares))
        relaxation = self.relaxation
        if relaxation is None:
            # Any value up to 1 converges, so a rough radius will do.
            # The default floor depends on y. Without it, the items of a batch share one radius.
            shared = safe.divide(1, squares) if self.floor is None else weights
            relaxation = 10 / jnp.maximum(spectral_radius(A, shared, jnp.ones_like(x0), 4), 10)
        data = A.out_size // 2 if has_two_parts(A) else A.out_size
        rows = jnp.arange(data, dtype=jnp.int32)
        rows = jax.random.permutation(key, rows) if self.order == "shuffled" else rows
        if has_two_parts(A):  # A datum's two rows, one after the other, are its complex projection.
            rows = jnp.stack([rows, rows + data], axis=1).ravel()
        orders = (rows, rows[::-1]) if self.order == "symmetric" else (rows,)
        box, required = self._box(x0)
        # The sums tell a matrix of zeros from one whose squares underflow.
        size = jnp.max(jnp.maximum(jnp.sqrt(squares), jnp.abs(sums)))
        converges = (relaxation > 0) & (relaxation < 2)
        required += [
            in_range(size, y, squared=True),
            Requirement(converges, "relaxation must be above 0 and below 2."),
        ]
        return _Sweeps(gathered, (relaxation * weights).ravel(), orders, box), required


class _State(NamedTuple):
    x: Array


class _Sweeps(Stepper):
    A: Sparse
    gain: Float[Array, " rows"]
    orders: tuple[Int[Array, " rows"], ...]
    box: Box | None

    def start(self, y: Array, x0: Array) -> _State:
        return _State(clip(x0, self.box))

    def advance(self, y: Array, state: _State) -> _State:
        return _State(self._through(self.orders, y, state.x, self.gain)[0])

    def _through(self, orders: tuple, y: Array, start: Array, gain: Array) -> tuple[Array, Array]:
        """The x after a sweep in each order, and each row's product with x at its last visit."""
        x, offset, dots = start.ravel(), gain * y.ravel(), jnp.zeros_like(gain)
        bounds: Any = jax.tree.map(jnp.ravel, self.box)
        for order in orders:
            x, dots = sweep(self.A.matrix, x, gain, offset, order=order, bounds=bounds)
        return x.reshape(start.shape), dots.reshape(y.shape)

    def alone(self, max_steps: int) -> Stepper:
        if backend() != "native" or jax.default_backend() != "cpu":
            return self
        return _SweepsAhead(self.A, self.gain, self.orders, self.box, max_steps)


class _Ahead(NamedTuple):
    x: Array
    residual: Array
    following: Array
    step: Int[Array, ""]


class _SweepsAhead(_Sweeps):
    """Runs a step ahead, so that the residual of x comes from the sweep that leaves it.

    A sweep with a gain of 0 leaves x alone and gives `A x`. The kernel hands that second vector to
    another core, or carries it beside the first. A product of its own would cost half a sweep.
    """

    max_steps: int = eqx.field(static=True)

    def start(self, y: Array, x0: Array) -> Any:
        return self._from(y, clip(x0, self.box), jnp.int32(0))

    def advance(self, y: Array, state: Any) -> Any:
        return self._from(y, state.following, state.step + 1)

    def _from(self, y: Array, x: Array, step: Int[Array, ""]) -> _Ahead:
        def sweep_on() -> tuple[Array, Array]:
            gains = jnp.stack([self.gain, jnp.zeros_like(self.gain)])
            swept, dots = jax.vmap(lambda gain: self._through(self.orders[:1], y, x, gain))(gains)
            return dots[1], self._through(self.orders[1:], y, swept[0], self.gain)[0]

        fitted, following = jax.lax.cond(
            step < self.max_steps, sweep_on, lambda: (self.A.apply(x), x)
        )
        return _Ahead(x, y - fitted, following, step)

    def residual(self, y: Array, state: Any) -> Array:
        return state.residual
