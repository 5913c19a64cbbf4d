"""The linear model that stands in for a residual with one mode of differentiation."""

import equinox as eqx
from jaxtyping import Array

from invjax._core.derivative_rule import custom_jvp
from invjax._core.traced import Traced
from invjax._numerics.minimize.levenberg_marquardt import with_jacobian
from invjax._numerics.one_mode.detection import Modes
from invjax._numerics.one_mode.jacobians import reverse_linearized
from invjax.estimation._problem import Anchor, with_both_modes


# The solver looks at this function's shapes before it calls it. `jit` makes that one trace.
@eqx.filter_jit
def anchor_at(function: Traced, x: Array, y: Array, modes: Modes) -> Anchor:
    """The residual and its Jacobian, in the mode that works."""
    if modes.working == "forward":
        return Anchor(x, *with_jacobian(lambda x: function(x, y))(x))
    return Anchor(x, *reverse_linearized(lambda x: function(x, y), x))


@custom_jvp
def with_derivatives(
    anchor: Anchor, function: Traced, x: Array, y: Array, *, modes: Modes
) -> Anchor:
    """The anchor that was found at x, with the derivatives that it has as a function of x."""
    return Anchor(x, anchor.residual, anchor.jacobian)


@with_derivatives.def_jvp
def _(primals: tuple, tangents: tuple, *, modes: Modes) -> tuple[Anchor, Anchor]:
    def afresh(function: Traced, x: Array, y: Array) -> Anchor:
        return Anchor(x, *with_jacobian(lambda x: with_both_modes(function, modes, True, x, y))(x))

    return with_derivatives(*primals, modes=modes), eqx.filter_jvp(
        afresh, primals[1:], tangents[1:]
    )[1]
