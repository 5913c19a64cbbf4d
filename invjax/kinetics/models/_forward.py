"""From parameters to the curve that the scanner sees."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import checks
from invjax.kinetics.inputs import (
    ExponentialInput,
    Frames,
    Input,
    Signal,
    measured,
    total,
    undispersed,
)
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
    model: Model,
    frames: Frames,
    input: Input,
    delay: Array | None,
    dispersion: Array | None = None,
    *,
    fast: bool = True,
    over: Frames | None = None,
) -> Forward:
    """The forward model for one `delay`, or for any if that is None.

    Its curve is averaged `over` other intervals than the scan's frames, if those are given.
    """
    drive, seen = (undispersed(signal, dispersion) for signal in input._signals(frames))
    frames = frames if over is None else over
    fast = fast and model._offers("exponentials") and not isinstance(input, ExponentialInput)
    table = tabulate(drive, frames, delay) if fast else None
    blood = None if delay is None else measured(seen, frames, delay)
    return Forward(model, frames, drive, seen, table, blood)
