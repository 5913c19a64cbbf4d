"""Everything that an iterate depends on, and its derivative with the step held fixed."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from invjax._core import safe
from invjax._core.derivative_rule import custom_jvp
from invjax._core.linear_map import nan_unless_zero
from invjax._core.status import RUNNING
from invjax._numerics.repeat import repeat
from invjax.iterative._method import Method, Requirement, Stepper
from invjax.operators import Operator, row_sums


class System(eqx.Module):
    """The whitened problem and its method."""

    A: Operator
    y: Array
    x0: Array | None  # None for the uniform start
    method: Method
    gathered: Any
    key: PRNGKeyArray

    def set_up(self) -> tuple[Stepper, Array, list[Requirement]]:
        """The stepper, the start, and what must hold for them to be sound."""
        x0 = self.x0
        if x0 is None:  # Santos and De Pierro (2003), eq. 5.4
            level = safe.divide(jnp.sum(self.y), jnp.sum(row_sums(self.A, self.y)))
            x0 = jnp.full(self.A.in_shape, level)
        stepper, required = self.method._set_up(self.A, self.gathered, self.y, x0, self.key)
        return stepper, x0, required


def _replay(
    system: System, steps: Int[Array, ""], sound: Bool[Array, ""], max_steps: int, has_rule: bool
) -> Array:
    """The iterate after `steps` steps, by a loop that has a reverse mode."""
    system = _without_nan(system, failed=~sound | (steps == 0))
    stepper, x0, _ = system.set_up()

    def advance(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, moves = carry
        running = stepper.ending(state) == RUNNING
        return stepper.advance(system.y, state), jnp.where(running, moves + 1, moves)

    first = stepper.start(system.y, x0), jnp.zeros_like(steps)
    state, moves = repeat(advance, first, steps, max_steps)
    return stepper.answer(system.y, state, moves, could_go_on=has_rule | (moves < steps))


def _without_nan(system: System, failed: Bool[Array, ""]) -> System:
    """The system with zeros in place of values that are not finite, if its solve `failed`.

    A bad item of a batch gets a cotangent of zero. But zero times NaN is NaN, which would then
    spoil the gradient of whatever the items share. Any other solve may need its infinities, as the
    bounds in a user's own step.
    """

    def mend(leaf: Any, bad: Any) -> Any:
        return jnp.where(failed & bad(leaf), 0, leaf) if eqx.is_inexact_array(leaf) else leaf

    data = (system.A, system.y, system.x0, system.gathered)
    A, y, x0, gathered = jax.tree.map(lambda leaf: mend(leaf, lambda a: ~jnp.isfinite(a)), data)
    method = jax.tree.map(lambda leaf: mend(leaf, jnp.isnan), system.method)  # bounds may be inf
    return System(A, y, x0, method, gathered, system.key)


@custom_jvp
def with_derivative(system: System, x: Array, steps: Array, sound: Array, **options: Any) -> Array:
    """x, which was found by `steps` steps on `system`, as a differentiable function of it."""
    return x


@with_derivative.def_jvp
def _(primals: tuple, tangents: tuple, **options: Any) -> tuple[Array, Array]:
    system, _, steps, sound = primals
    replay = functools.partial(_replay, steps=steps, sound=sound, **options)
    return eqx.filter_jvp(replay, (system,), (tangents[0],))


@custom_jvp
def without_derivative(diagnostics: Any, inputs: Any) -> Any:
    """Diagnostics of a run on these inputs. Their derivative, if used, is NaN, not a false 0."""
    return diagnostics


@without_derivative.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    # It is applied before and after the sum, in which changes of opposite sign could cancel.
    moved = sum(jnp.sum(nan_unless_zero(change)).real for change in jax.tree.leaves(tangents[1]))

    def tangent_of(value: Array) -> Array:
        return nan_unless_zero(jnp.broadcast_to(moved, value.shape).astype(value.dtype))

    return without_derivative(*primals), jax.tree.map(tangent_of, primals[0])
