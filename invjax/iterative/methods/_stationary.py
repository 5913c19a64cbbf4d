"""A user's own stationary method."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from invjax._core import checks
from invjax._core.traced import Traced, trace
from invjax.iterative._complex import ComplexView
from invjax.iterative._method import Method, Requirement, Stepper
from invjax.operators import Operator, join, split


class Stationary(Method):
    """Your own iteration, from one pure JAX function `step(A, y, x)` that returns the next x.

    It works with every rule of the built-in stationary methods, GCV included, and derivatives
    reach the arrays that `step` closes over.

    Args:
        step: it may be nonlinear, as with a denoiser. For complex data use `A.H`, which gives
            a real array if x is real.
        linear: True promises that the step is `x + M (y - A x)` for a fixed M. GCV can then probe
            in image space, in the same pass over A as the iterate.
    """

    step: Callable[[Operator, Array, Array], Array]
    linear: bool = eqx.field(static=True)

    def __init__(
        self, step: Callable[[Operator, Array, Array], Array], *, linear: bool = False
    ) -> None:
        if not callable(step):
            raise TypeError(f"step must be a function step(A, y, x), not {type(step).__name__}.")
        checks.check_choice(linear, (False, True), "linear")
        self.step, self.linear = step, linear

    @property
    def _linear(self) -> bool:
        return self.linear

    def _for_complex(self, A: Operator, dtype: DTypeLike, complex_x: bool) -> Method:
        def on_parts(form: Operator, y: Array, x: Array) -> Array:
            new = self.step(ComplexView(form, complex_x), join(y), join(x) if complex_x else x)
            return split(new) if complex_x else new

        return Stationary(on_parts, linear=self.linear)

    def _gather(self, A: Operator, y: Array, weighted: bool) -> Traced:
        def checked(parts: tuple, y: Array, x: Array) -> Array:
            step, A = parts
            new = checks.as_real(step(A, y, x), "The result of step", x.dtype)
            checks.check_shape(new, x.shape, "The result of step", "that of x")
            return new

        return trace(checked, (self.step, A), y, jax.ShapeDtypeStruct(A.in_shape, y.dtype))

    def _parameters(self) -> Method:
        return eqx.tree_at(lambda method: method.step, self, None)

    def _set_up(
        self, A: Operator, gathered: Traced, y: Array, x0: Array, key: PRNGKeyArray
    ) -> tuple[Stepper, list[Requirement]]:
        return _Steps(A, gathered), []


class _State(NamedTuple):
    x: Array


class _Steps(Stepper):
    step: Traced

    def start(self, y: Array, x0: Array) -> _State:
        return _State(x0)

    def advance(self, y: Array, state: _State) -> _State:
        return _State(self.step(y, state.x))
