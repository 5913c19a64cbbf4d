"""One estimation problem on flat vectors, and the options of its solve."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from invjax._core import safe
from invjax._core.layout import Layout
from invjax._core.traced import Traced
from invjax._numerics.linear.cg import LinearMap
from invjax._numerics.minimize.levenberg_marquardt import with_jacobian
from invjax._numerics.one_mode.curvature import gradient_jacobians
from invjax._numerics.one_mode.detection import Modes
from invjax._numerics.one_mode.jacobians import by_forward, by_reverse, with_jacobians
from invjax._numerics.one_mode.matrix_free import with_differences
from invjax._numerics.singular.guard import guarded, has_roots, holding
from invjax._numerics.trees import constant
from invjax.estimation._losses import Loss

# Second derivatives by forward mode cost the square of the number of unknowns.
_MOST_BY_FORWARD_MODE = 16
# The operations of one Jacobian, up to which a problem is not worth optimizing for.
_TINY = 300_000


@functools.lru_cache(maxsize=256)
def _work(program: Any) -> float:
    """About how many operations a program takes. A loop or a kernel may take any number."""

    def count(jaxpr: Any) -> float:
        total = 0.0
        for eqn in jaxpr.eqns:
            inner = list(core.jaxprs_in_params(eqn.params))
            if eqn.primitive.name in ("scan", "while") or eqn.primitive.name.startswith("invjax"):
                return math.inf
            sizes = [
                var.aval.size for var in (*eqn.invars, *eqn.outvars) if hasattr(var.aval, "size")
            ]
            total += sum(map(count, inner)) if inner else max(sizes, default=0)
        return total

    return count(program.jaxpr)


class Units(NamedTuple):
    """The user's unknowns are `x` times ours, and our function is `gain` times theirs."""

    x: Float[Array, " n"]
    gain: Float[Array, ""]

    @classmethod
    def one(cls, x: Array) -> "Units":
        """The user's own units, for unknowns like x."""
        return cls(np.ones(x.shape, x.dtype), np.ones((), x.dtype))  # type: ignore[arg-type]


class Anchor(NamedTuple):
    """A residual and its Jacobian at one point, in the user's units.

    Each use of a model such as an ODE solver takes seconds to compile. So the search keeps what it
    found at its last point, and the stages after it use this linear model in the model's place.
    """

    x: Float[Array, " n"]
    residual: Float[Array, " r"]
    jacobian: Float[Array, "r n"]


class Problem(eqx.Module):
    """Minimise `value` inside `bounds`. `function(x, y)` is an objective or a residual.

    The fields are in the user's units, and the methods take and return values in `units`.
    """

    function: Traced
    y: Float[Array, " m"]
    lower: Float[Array, " n"] | None
    upper: Float[Array, " n"] | None
    preconditioner: Traced | None
    units: Units
    x_layout: Layout = eqx.field(static=True)
    y_layout: Layout = eqx.field(static=True)
    output_layout: Layout = eqx.field(static=True)
    least_squares: bool = eqx.field(static=True)
    # Whether the Hessian is factored, or only ever multiplied by.
    dense: bool = eqx.field(static=True)
    modes: Modes = eqx.field(static=True)
    # Whether the solve allows for roots of the unknowns, whose slopes may be infinite.
    has_roots: bool = eqx.field(static=True, default=False, kw_only=True)
    # See `holding`. It is None unless the problem `can_hold`.
    held: Bool[Array, " n"] | None = eqx.field(default=None, kw_only=True)
    # The rest is for least squares only.
    weights: Float[Array, " r"] | None = None
    # The residuals of weight 0 that a weight could bring in. See `with_dormant_rows`.
    dormant: Bool[Array, " r"] | None = eqx.field(default=None, kw_only=True)
    loss: Loss | None = eqx.field(static=True, default=None)
    scale: Float[Array, ""] | None = None
    anchor: Anchor | None = None
    # Subtracted from the weighted residual, in place of applying the loss. If present, it is what
    # the noise perturbs, in place of y.
    offset: Float[Array, " r"] | None = None

    @property
    def bounds(self) -> dict[str, Any]:
        """`lower` and `upper`, infinite where there is none."""
        return {
            "lower": -jnp.inf if self.lower is None else self.lower / self.units.x,
            "upper": jnp.inf if self.upper is None else self.upper / self.units.x,
        }

    @property
    def data(self) -> Array:
        """What the noise perturbs."""
        return self.y if self.offset is None else self.offset

    @property
    def used(self) -> Bool[Array, " r"]:
        """Which residuals have any weight."""
        return jnp.ones(self.function.size, bool) if self.weights is None else self.weights > 0

    @property
    def count(self) -> Any:
        """How many residuals have any weight."""
        return self.function.size if self.weights is None else jnp.sum(self.used, dtype=jnp.int32)

    @property
    def tiny(self) -> bool:
        """Whether a solve takes less time than the Python that calls it."""
        program = self.function.program.as_written
        work = _work(program) if self.anchor is None else self.function.size * self.x_layout.size
        return self.dense and self.x_layout.size * work <= _TINY

    @property
    def chunk(self) -> int:
        """How many solves run side by side: enough to share passes, few enough to stay in cache."""
        if not self.dense:
            return 8
        entries = self.x_layout.size * max(self.x_layout.size, self.function.size, self.y.size)
        return min(max(2**16 // entries, 8), 256)

    @property
    def can_hold(self) -> bool:
        """Whether an unknown may have to be held on a bound at which its slope is infinite."""
        return self.held is not None

    @property
    def singular(self) -> Bool[ArrayLike, " n"]:
        """Which unknowns are held on such a bound, and are not fixed there by the user."""
        return False if self.held is None else self.held & jnp.not_equal(*self.bounds.values())

    def holding(self, held: Bool[Array, " n"] | None) -> Self:
        """The same problem, whose other slopes are finite with these unknowns on such bounds."""
        if held is None:
            return self
        return dataclasses.replace(self, function=holding(self.function, held), held=held)

    def guarded(self) -> Self:
        """The same problem, ready for slopes that are not finite, or `self` if it has none."""
        roots = has_roots(self.function)
        can_hold = roots and self.dense and not (self.lower is None and self.upper is None)
        function = guarded(self.function, can_hold)
        if function is self.function and not roots:
            return self
        held: Any = np.zeros(self.x_layout.size, bool) if can_hold else None
        return dataclasses.replace(self, function=function, has_roots=roots, held=held)

    def for_user(self, v: Array) -> PyTree:
        """A vector like x in the user's units and structure. Leading axes are kept."""
        return self.x_layout.join(v * jnp.broadcast_to(self.units.x, v.shape))

    def sizes_for_user(self, v: Array) -> PyTree:
        """The same for deviations, which are real."""
        return self.x_layout.join_sizes(v * self.units.x)

    def with_y(self, y: Array) -> Self:
        """The same problem for another y."""
        return dataclasses.replace(self, y=y)

    def with_data(self, data: Array) -> Self:
        """The same problem for other values of what the noise perturbs."""
        if self.offset is None:
            return self.with_y(data)
        return dataclasses.replace(self, offset=data)

    def clip(self, x: Array) -> Array:
        """The nearest point inside the bounds."""
        return jnp.clip(x, *self.bounds.values())

    def inside(self, x: Array) -> Bool[Array, " n"]:
        """Which unknowns are strictly inside their bounds."""
        return (x > self.bounds["lower"]) & (x < self.bounds["upper"])

    def freedom(self, x: Array) -> Float[Array, ""]:
        """The number of residuals, less the unknowns that are free to fit them."""
        return (self.count - jnp.sum(self.inside(x), dtype=jnp.int32)).astype(x.dtype)

    def raw(self, x: Array) -> Array:
        """What the user's function returns, in their units, differentiable in both modes."""
        if (anchor := self.anchor) is not None:
            move = x * self.units.x - anchor.x
            return anchor.residual + jnp.sum(anchor.jacobian * move[None, :], axis=1)
        if self.modes.working == "both":
            return self.function(x * self.units.x, self.y)
        return with_both_modes(self.function, self.modes, self.dense, x * self.units.x, self.y)

    def with_dormant_rows(self, x: Array, present: Bool[Array, " r"]) -> Self:
        """The same problem, with the right derivative in a weight of 0 at and near x.

        The root of such a weight has no slope, so `value` takes these rows as w r**2 / 2. That
        leaves out rows whose data are not `present`, or which would bring in a NaN.
        """
        assert self.weights is not None
        fixed, x = constant((self, x))
        ones, raw = jnp.ones_like(x), fixed.raw

        def with_slope(x: Array) -> tuple[Array, Array]:
            return jax.jvp(raw, (x,), (ones,))

        terms = jax.jvp(with_slope, (x,), (ones,)) if self.modes.working == "both" else raw(x)
        finite = jnp.isfinite(sum(jax.tree.leaves(terms)))
        return dataclasses.replace(self, dormant=~self.used & present & finite)

    def weighted(self, x: Array) -> Array:
        """The residual times the roots of its weights."""
        return self._weigh(self.units.gain * self.raw(x))

    def _weigh(self, residual: Array) -> Array:
        if self.weights is None:
            return residual
        return jnp.where(self.used, residual, 0) * safe.sqrt(self.weights)

    @property
    def threshold(self) -> Float[Array, ""]:
        """The loss's scale, as a size of the `weighted` residual."""
        assert self.scale is not None
        return self.units.gain * self.scale

    def residual(self, x: Array) -> Array:
        """The vector whose sum of squares is twice the objective."""
        return self._with_loss(self.weighted(x))

    def _with_loss(self, residual: Array) -> Array:
        if self.offset is not None:
            return residual - self.offset
        return residual if self.loss is None else self.loss.residual(residual, self.threshold)

    def value(self, x: Array) -> Float[Array, ""]:
        """The objective."""
        if self.least_squares:
            raw = self.units.gain * self.raw(x)
            squares = self._with_loss(self._weigh(raw)) ** 2
            if self.dormant is not None and self.weights is not None and self.offset is None:
                squares += self.weights * jnp.where(self.dormant, raw, 0) ** 2
            return jnp.sum(squares) / 2
        # If the user's own terms have underflowed, their sum is wrong though its derivatives are
        # right. A constant 0 makes the solvers judge their steps by the gradient.
        value, info = self.units.gain * self.raw(x), jnp.finfo(x.dtype)
        lost = jnp.abs(value) < self.units.gain * float(info.tiny / info.eps)
        return value - jax.lax.stop_gradient(jnp.where(lost, value, 0))

    def output(self, x: Array) -> Array:
        """The residual of a least-squares problem, and else the objective."""
        return self.residual(x) if self.least_squares else self.value(x)

    @property
    def differentiate(self) -> Callable[[Callable], Callable]:
        """`jax.grad`, or forward mode where a residual of weight 0 might not be finite.

        Reverse mode would multiply its infinite slope by 0.
        """
        few = self.dense and self.x_layout.size <= _MOST_BY_FORWARD_MODE
        return jax.jacfwd if few and self.weights is not None else jax.grad

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """The objective and its gradient in x."""
        if self.modes.working != "both" and self.anchor is None:
            return _one_mode_gradient(self, x)
        if self.differentiate is jax.grad:
            return jax.value_and_grad(self.value)(x)
        return with_jacobian(self.value)(x)

    def gradient(self, x: Array) -> Array:
        """The gradient of the objective in x."""
        return self.value_and_gradient(x)[1]

    def data_effect(self, x: Array) -> LinearMap:
        """How the `weighted` residual at x changes with y. Use it on constants only."""
        modes = Modes() if self.modes.forward_in_y else self.modes
        plain = dataclasses.replace(self, anchor=None, modes=modes)
        return lambda d: jax.jvp(lambda y: plain.with_y(y).weighted(x), (self.y,), (d,))[1]

    def hessian(self, x: Array) -> LinearMap:
        """The product with the Hessian at x."""
        return jax.linearize(self.gradient, x)[1]

    def coupling(self, x: Array) -> LinearMap:
        """How the gradient at x changes with the data: -B in the paper, which maximises."""
        return jax.linearize(lambda data: self.with_data(data).gradient(x), self.data)[1]


def with_both_modes(function: Traced, modes: Modes, dense: bool, *inputs: Array) -> Array:
    """`function(*inputs)`, with the mode of differentiation that it lacks supplied."""
    arrays, structure = jax.tree.flatten((inputs, function))

    def call(arrays: list[Array]) -> Array:
        inputs, function = jax.tree.unflatten(structure, arrays)
        return function(*inputs)

    if modes.working == "forward":
        return with_jacobians(arrays, function=call, jacobians=by_forward)
    if dense:
        return with_jacobians(arrays, function=call, jacobians=by_reverse)
    return with_differences(arrays, function=call, gradient=False)


def _one_mode_gradient(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The value and the gradient in the mode that works, with derivatives of their own."""
    native = dataclasses.replace(problem, modes=Modes(), preconditioner=None)
    arrays, structure = jax.tree.flatten((x, native))

    def on_arrays(method: Callable[[Problem, Array], Any]) -> Callable[[list[Array]], Any]:
        return lambda arrays: method(*jax.tree.unflatten(structure, arrays)[::-1])

    if problem.modes.working == "forward":
        forward = on_arrays(lambda p, x: with_jacobian(p.value)(x))
        return with_jacobians(arrays, function=forward, jacobians=by_forward)
    if not problem.dense:
        return with_differences(arrays, function=on_arrays(Problem.value), gradient=True)
    box = on_arrays(lambda p, _: p.bounds.values())
    jacobians = functools.partial(
        gradient_jacobians, on_arrays(Problem.output), box, problem.least_squares
    )
    reverse = on_arrays(lambda p, x: jax.value_and_grad(p.value)(x))
    return with_jacobians(arrays, function=reverse, jacobians=jacobians)


class Options(eqx.Module):
    """How to solve. `method` is a name, an Optax optimiser or an Optimistix solver."""

    method: Any = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    rtol: Array | None
    # Whether the scale of a robust loss is to be taken from the data.
    find_scale: bool = eqx.field(static=True, default=False)
