"""From parameters to the curve that the scanner sees."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax._core import checks
from invjax._core.batching import chunked_map
from invjax._core.compiling import jit
from invjax.kinetics import _arguments
from invjax.kinetics.inputs._frames import Frames
from invjax.kinetics.inputs._inputs import ExponentialInput, Input
from invjax.kinetics.inputs._signal import Signal, measured, total
from invjax.kinetics.models._exact import filtered
from invjax.kinetics.models._models import Model, Params
from invjax.kinetics.models._table import Table, tabulate


class Forward(NamedTuple):
    """A model with what all curves share. Without a table, it takes the exact path."""

    model: Model
    frames: Frames
    drive: Signal
    seen: Signal
    table: Table | None
    # The frame values of `seen`, where all curves have one delay.
    shared_blood: Float[Array, " frames"] | None

    def __call__(self, p: Params) -> Float[Array, " frames"]:
        delay = p.get("delay", jnp.zeros((), self.drive.knots.dtype))
        return self.model._mix(p, self.tissue(p, delay), self.blood(delay))

    @property
    def batch(self) -> int:
        """How many curves to evaluate at once."""
        return 4 if self.table is None else 256

    def blood(self, delay: Array) -> Float[Array, " frames"]:
        """What the frames measure of whole blood, or of the reference region."""
        if self.shared_blood is not None:
            return self.shared_blood
        return measured(self.seen, self.frames, delay)

    def tissue(self, p: Params, delay: Array) -> Float[Array, " frames"]:
        """What the frames measure of the compartments."""
        if self.table is not None:
            return total(
                self.table.convolved(amplitude, rate, self.drive, self.frames, delay)
                for amplitude, rate in self.model.exponentials(p)
            )
        system = self.model.system(p)
        matrix, inflow = (jnp.array(part, delay.dtype) for part in system[:2])
        observed, initial = (None if a is None else jnp.array(a, delay.dtype) for a in system[2:])
        checks.check_shape(matrix, inflow.shape * 2, "The system's matrix", "to match its inflow")
        states = filtered(matrix, inflow, self.drive, self.frames, delay, initial)
        return jnp.sum(states if observed is None else states * observed[None, :], axis=1)


def make_forward(
    model: Model, frames: Frames, input: Input, delay: Array | None, *, fast: bool = True
) -> Forward:
    """The forward model for one `delay`, or for any if that is None."""
    drive, seen = input._signals(frames)
    fast = fast and model._offers("exponentials") and not isinstance(input, ExponentialInput)
    table = tabulate(drive, frames, delay) if fast else None
    blood = None if delay is None else measured(seen, frames, delay)
    return Forward(model, frames, drive, seen, table, blood)


def simulate(
    model: Model, params: Mapping[str, Any], frames: Frames, input: Input
) -> Float[Array, "... frames"]:
    """The noise-free curves of a model: `(1 - vB) * tissue(t - delay) + vB * blood(t - delay)`.

    It is differentiable in the parameters and in the input, to any order.

    Args:
        model: such as `TwoTissue()`.
        params: a number or an array for each parameter; they broadcast together. `vB` and `delay`
            are 0 unless given. Derived quantities are skipped, so `fit.params` can be passed.
        frames: the frames to average over, or the times to sample at.
        input: a `Blood`, or a `Reference` for a reference-tissue model.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a compartment model, such as TwoTissue(), not {model!r}.")
    input = _arguments.prepare_input(model, frames, input)
    _arguments.check_names(params, [*model._ranges(), *model._derived_names()], "params")
    dtype = checks.common_precision(*params.values()) or _arguments.precision_of(input)
    if missing := [name for name in model.parameters if name not in params]:
        raise ValueError(f"params lacks {', '.join(missing)}.")
    values = {
        name: _arguments.as_parameter(model, name, params.get(name, 0.0), "params", dtype)
        for name in model._ranges()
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
    forward = make_forward(model, frames, input, None if delay.ndim else delay)
    rows = {name: jnp.broadcast_to(value, shape).ravel() for name, value in p.items()}
    curves = chunked_map(forward.__call__, rows, forward.batch)
    possible = _arguments.within_limits(model, rows)
    return jnp.where(possible[:, None], curves, jnp.nan).reshape(*shape, len(frames))
