"""`simulate`: from a user's parameters to noise-free curves."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax._core import checks
from invjax._core.batching import chunked_map
from invjax._core.compiling import jit
from invjax.kinetics import _arguments
from invjax.kinetics.inputs import Blood, Frames, Input
from invjax.kinetics.models import Model, Params, make_forward


def simulate(
    model: Model, params: Mapping[str, Any], frames: Frames, input: Input
) -> Float[Array, "... frames"]:
    """The noise-free curves of a model: `(1 - vB) * tissue(t - delay) + vB * blood(t - delay)`.

    It is differentiable in the parameters and in the input, to any order.

    Args:
        model: such as `TwoTissue()`.
        params: a number or an array for each parameter; they broadcast together. `vB`, `delay`
            and the blood's `dispersion` are 0 unless given. Derived quantities are skipped, so
            `fit.params` can be passed.
        frames: the frames to average over, or the times to sample at.
        input: a `Blood`, or a `Reference` for a reference-tissue model.

    Returns:
        The curves, with the shape of the parameters and then the frames. Under `jit`, a curve with
        an impossible parameter is NaN.

    Raises:
        TypeError: If the model is a graphical one, or needs the other kind of input.
        ValueError: If a parameter is missing, unknown or impossible, such as a negative rate.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a compartment model, such as TwoTissue(), not {model!r}.")
    input = _arguments.prepare_input(model, frames, input)
    names = [*model._ranges(), *["dispersion"] * isinstance(input, Blood)]
    _arguments.check_names(params, [*names, *model._derived_names()], "params")
    dtype = checks.common_precision(*params.values()) or checks.working_dtype(
        jax.tree.leaves(input)[-1]  # the input's values, and not its times
    )
    if missing := [name for name in model.parameters if name not in params]:
        raise ValueError(f"params lacks {', '.join(missing)}.")
    values = {
        name: _arguments.as_parameter(model, name, params.get(name, 0.0), "params", dtype)
        for name in names
        if name in params or name != "dispersion"
    }
    shapes = {name: value.shape for name, value in values.items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The shapes in params do not broadcast together: {shapes}.") from None
    return _simulate(model, values, frames, input, shape, dtype)


@jit
def _simulate(
    model: Model, p: Params, frames: Frames, input: Input, shape: checks.Shape, dtype: np.dtype
) -> Array:
    model, frames, input = checks.cast_floats((model, frames, input), dtype)
    delay = p.get("delay", jnp.zeros((), dtype))
    rows = {name: jnp.broadcast_to(value, shape).ravel() for name, value in p.items()}

    def curves_for(dispersion: Array | None) -> Array:
        forward = make_forward(model, frames, input, None if delay.ndim else delay, dispersion)
        return chunked_map(forward.__call__, rows, forward.batch)

    if "dispersion" in p:
        # A curve is linear in the dispersion, so two values of it serve every curve.
        without, minute = jax.lax.map(curves_for, jnp.array([0, 60], dtype))
        curves = without + rows["dispersion"][:, None] / 60 * (minute - without)
    else:
        curves = curves_for(None)
    possible = model._within_limits(rows)
    return jnp.where(possible[:, None], curves, jnp.nan).reshape(*shape, len(frames))
