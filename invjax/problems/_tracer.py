"""The nine problems of Negoita and Renaut (2005)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import checks
from invjax.kinetics import ExponentialInput, Frames, LinearSystem, simulate

_MINUTES = (
    *(0, 0.1, 0.2167, 0.25, 0.2833, 0.3167, 0.35, 0.3833, 0.4167, 0.45, 0.55, 0.7167, 0.9),
    *(1.25, 2, 3, 4.25, 5.75, 8.25, 12.5, 17.5, 25, 45),
)
_TABLE_1 = {
    1: (-0.1988, -0.0009, 0.1020, 0.0070),
    2: (-1.0053, -0.1225, 0.1389, 0.1115),
    3: (-1.2614, -0.0037, 0.1630, 0.2049),
}
# K1, k2, k3, k4 = 0.102, 0.13, 0.062, 0.0068, which round to the first row and fit its tables best.
_TEST_1_UNROUNDED = (-0.1988, -0.000884, 0.102, 0.0070176)


class TracerProblem(NamedTuple):
    """The arguments of `kinetics.fit`, and the true (alpha1, alpha2, beta1, beta2)."""

    model: LinearSystem
    curve: Float[Array, " 23"]
    frames: Frames
    input: ExponentialInput
    theta: Float[Array, " 4"]


def tracer_test(test: int, case: int, *, as_printed: bool = True) -> TracerProblem:
    """A problem of Negoita and Renaut (2005), section 4.1, for `kinetics.fit(*problem[:4])`.

    Args:
        test: 1, 2 or 3: the row of their table 1.
        case: 1 for exact samples, 2 for the noise of equation 58, 3 for that of equation 59.
        as_printed: False gives test 1 the digits that table 1 seems to have rounded away.

    Returns:
        A named tuple of the `model`, `curve`, `frames` and `input`, and the true `theta`, which is
            (alpha1, alpha2, beta1, beta2).
    """
    checks.check_choice(test, (1, 2, 3), "test")
    checks.check_choice(case, (1, 2, 3), "case")
    theta = jnp.array(_TEST_1_UNROUNDED if test == 1 and not as_printed else _TABLE_1[test])
    model, frames = LinearSystem(2), Frames(_MINUTES, None, "min")
    input = ExponentialInput([28.0975, -28.0975], [0.857642, 1.21986])
    y = simulate(model, dict(zip(model.parameters, theta, strict=True)), frames, input)
    # Each sample's noise goes with the interval before it, and the first sample has none.
    root = jnp.sqrt(jnp.diff(frames.start / 60, prepend=-jnp.inf))
    noise = (0 * y, jnp.cos(60 * y) / 200, y * jnp.cos(3 * y) ** 2 / 8)[case - 1]
    return TracerProblem(model, y + noise / root, frames, input, theta)
