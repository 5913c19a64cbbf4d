"""What the loop asks of a method."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from invjax._core.status import RUNNING
from invjax.operators import Operator
from invjax.rules import Descent


class Requirement(NamedTuple):
    """A condition on the arguments. Outside `jit` it raises; inside it gives a status."""

    holds: Bool[ArrayLike, ""]
    message: str
    number: Float[Array, ""] | None = None  # formatted into the message


class Stepper(eqx.Module):
    """A method set up for one operator.

    Its state is a named tuple of floating-point arrays that has the iterate as `x`. Whatever
    depends on the data lives in the state, so that the loop can push probes through it.
    """

    A: Operator

    @abc.abstractmethod
    def start(self, y: Array, x0: Array) -> Any:
        """The state at step 0."""

    @abc.abstractmethod
    def advance(self, y: Array, state: Any) -> Any:
        """The state one step later."""

    def residual(self, y: Array, state: Any) -> Array:
        """`y - A x`."""
        return y - self.A.apply(state.x)

    def gradient(self, residual: Array, state: Any) -> Array:
        """`A'r`, which is zero at the least-squares solution."""
        return self.A.apply_transpose(residual)

    def descent(self, state: Any, observations: Any) -> Descent | None:
        """For a conjugate-gradient method, how its objective is falling."""
        return None

    def ending(self, state: Any) -> Int[Array, ""]:
        """`RUNNING`, or the status with which the method can go no further."""
        return jnp.int32(RUNNING)


class Method(eqx.Module):
    """An iteration for `iterate`."""

    _descends: ClassVar[bool] = False  # whether it has a `Descent`
    _starts_uniform: ClassVar[bool] = False

    @property
    def _linear(self) -> bool:
        """Whether a step is x + M (y - A x) for a fixed M."""
        return False

    def _gather(self, A: Operator, y: Array, weighted: bool) -> Any:
        """Before compiling: refuse what it cannot do, and return what it needs beyond A."""
        return None

    def _parameters(self) -> "Method":
        """Itself without what `_gather` stands in for: a function must not key the compilation."""
        return self

    @abc.abstractmethod
    def _set_up(
        self, A: Operator, gathered: Any, y: Array, x0: Array, key: PRNGKeyArray
    ) -> tuple[Stepper, list[Requirement]]:
        """Work out its weights. y and x0 are there to be checked, and for their dtype."""

    def _default_max_steps(self, A: Operator) -> int:
        return 10_000
