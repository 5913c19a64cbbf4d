"""What the loop asks of a method."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from invjax._core import safe
from invjax._core.status import RUNNING, Status
from invjax._numerics.linear.probes import irregular
from invjax.operators import Operator
from invjax.rules import Counts, Descent

# Room at each end of the exponent's range, for sums and for entries far below the largest.
_SPARE_BITS = 20


class Requirement(NamedTuple):
    """A condition on the arguments, and the status of a solve for which it fails.

    Where it can be seen to fail, outside `jit`, `INVALID_INPUT` is raised with the message instead.
    """

    holds: Bool[ArrayLike, ""]
    message: str
    number: Float[Array, ""] | None = None  # formatted into the message
    status: int = int(Status.INVALID_INPUT)


def in_range(size: Array, y: Array, *, squared: bool) -> Requirement:
    """That a step neither overflows nor underflows, if the entries of A are of about this size.

    Every method forms numbers like y / size. One that is `squared` also forms size^2, and divides
    and multiplies y by it on the way.
    """
    a, data = jnp.log2(jnp.where(size == 0, 1, size)), jnp.log2(safe.magnitude(y))
    exponents = [a, data, data - a, *([2 * a, data + a, data - 2 * a] if squared else [])]
    limit = jnp.finfo(y.dtype).maxexp - _SPARE_BITS
    holds = jnp.all(jnp.abs(jnp.stack(exponents)) < limit)
    return Requirement(holds, "", status=int(Status.OUT_OF_DIGITS))


def size_of(A: Operator, like: Array) -> Array:
    """About the length of the longest row of A, from one product."""
    return jnp.max(jnp.abs(A.apply(irregular(A.in_size, like.dtype).reshape(A.in_shape))))


class Stepper(eqx.Module):
    """A method set up for one operator.

    Its state is a named tuple of floating-point arrays that has the iterate as `x`. Whatever
    depends on the data lives in the state, so that the loop can push probes through it.
    """

    A: Operator

    ends: ClassVar[bool] = False  # whether its `ending` can be `SUCCESS`

    @abc.abstractmethod
    def start(self, y: Array, x0: Array) -> Any:
        """The state at step 0."""

    @abc.abstractmethod
    def advance(self, y: Array, state: Any) -> Any:
        """The state one step later."""

    def alone(self, max_steps: int) -> "Stepper":
        """The same steps, in the form that is fastest for one vector with no probes or batch."""
        return self

    def residual(self, y: Array, state: Any) -> Array:
        """`y - A x`."""
        return y - self.A.apply(state.x)

    def gradient(self, residual: Array, state: Any, unit: Array) -> Array:
        """`A'r / unit`, which is zero at the least-squares solution."""
        return self.A.apply_transpose(residual / unit)

    def descent(self, state: Any, observations: Any, unit: Array) -> Descent | None:
        """For a conjugate-gradient method, how its objective is falling, over `unit` squared."""
        return None

    def counts(self, y: Array, state: Any, unit: Array) -> Counts | None:
        """For a method whose noise is Poisson, how well it fits."""
        return None

    def noise_scale(self, y: Array) -> Array:
        """About the size of y, and in proportion to each datum's noise if that is not white."""
        return safe.magnitude(y)

    def dead_bins(self, y: Array, x: Array, steps: Array) -> Int[Array, ""] | None:
        """For a method whose noise is Poisson, how many bins look dead, given x after `steps`."""
        return None

    def ending(self, state: Any) -> Int[Array, ""]:
        """`RUNNING`, or the status with which the method can go no further."""
        return jnp.int32(RUNNING)

    def answer(self, y: Array, state: Any, moves: Array, could_go_on: Array) -> Array:
        """The iterate, as it is differentiated.

        Args:
            y, state: the data, and the last state.
            moves: how many steps it took before its `ending`.
            could_go_on: whether it would have been allowed more.
        """
        return state.x

    def overlooked(self, y: Array, state: Any) -> Float[Array, ""]:
        """If it `ends` with `SUCCESS`, a share of its objective that it has failed to remove."""
        raise NotImplementedError


class Method(eqx.Module):
    """An iteration for `iterate`."""

    _descends: ClassVar[bool] = False  # whether it has a `Descent`
    _starts_uniform: ClassVar[bool] = False

    @property
    def _linear(self) -> bool:
        """Whether a step is x + M (y - A x) for a fixed M."""
        return False

    @property
    def _bounded(self) -> bool:
        """Whether it keeps x within bounds, which only a real x can have."""
        return False

    def _for_complex(self, A: Operator, dtype: DTypeLike, complex_x: bool) -> "Method":
        """The method to run on the real form of a problem with complex data, or a refusal."""
        return self

    def _gather(self, A: Operator, y: Array, weighted: bool) -> Any:
        """Before compiling, refuse what it cannot do, and return what it needs beyond A.

        That is work on the host, such as sorting entries by rows. `_set_up` gets it as `gathered`.
        """
        return None

    def _parameters(self) -> "Method":
        """The copy of the method that enters the compiled solver.

        It leaves out fields that `_gather` has already turned into arrays. A Python function left
        in it would make every new closure compile the solver again.
        """
        return self

    @abc.abstractmethod
    def _set_up(
        self, A: Operator, gathered: Any, y: Array, x0: Array, key: PRNGKeyArray
    ) -> tuple[Stepper, list[Requirement]]:
        """Work out its weights. y and x0 are there to be checked, and for their dtype."""

    def _default_probes(self, A: Operator) -> int:
        return 7  # With the iterate, they fill one pass of the float64 kernels.

    def _default_max_steps(self, A: Operator) -> int:
        return 10_000
