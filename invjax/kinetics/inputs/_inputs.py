"""What drives the tissue: sampled blood, a reference region, or a formula."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax._core import checks
from invjax._core.precision import full_precision
from invjax._core.result import ModelWarning
from invjax.kinetics.inputs._frames import SECONDS, Frames, as_samples, as_seconds, check_increasing
from invjax.kinetics.inputs._series import Series, merge_series
from invjax.kinetics.inputs._signal import Signal, broken_line, sum_of_exponentials, through_frames

_FEWEST_KNOTS = 512


class Input(eqx.Module):
    """The base of every input."""

    @abc.abstractmethod
    def _signals(self, frames: Frames) -> tuple[Signal, Signal]:
        """The curve that enters the tissue, and the one that is seen directly."""

    def _prepare(self, frames: Frames) -> Self:
        """Check the input against the frames, and return it ready to be compiled."""
        return self


class Blood(Input):
    """Arterial samples, joined by straight lines.

    The curves rise from 0 at time 0 to the first sample, and hold the last sample's value after
    it. `extended` gives a decaying tail in place of that.

    Args:
        time: of each sample, increasing, counted from the injection.
        plasma: activity in plasma, in the unit of the tissue curves.
        whole_blood: activity in whole blood. If None, the total plasma stands in for it.
        unit: of `time`: "s", "min" or "h". The attribute is in seconds whatever it is.
        parent_fraction: the share of `plasma` that is not metabolised: a value for each sample,
            or a function of seconds, such as the result of `fit_parent_fraction`. The attribute
            `plasma` is the product, and the attribute `parent_fraction` is the share at each
            sample. If None, `plasma` is taken as already corrected.

    Raises:
        ValueError: If the times do not increase, a value is not finite, no plasma value is
            positive, or a parent fraction is not from 0 to 1.
    """

    time: Float[Array, " samples"]
    plasma: Float[Array, " samples"]
    whole_blood: Float[Array, " samples"]
    parent_fraction: Float[Array, " samples"] | None

    def __init__(
        self,
        time: Any,
        plasma: Any,
        whole_blood: Any = None,
        unit: str = "s",
        *,
        parent_fraction: Callable[[Array], Array] | Any = None,
    ) -> None:
        self.time = as_seconds(time, "time", unit)
        check_increasing(self.time, "time")
        total = as_samples(plasma, "plasma", self.time)
        _check_signal(total, "plasma")
        self.plasma = total
        self.whole_blood = (
            total if whole_blood is None else as_samples(whole_blood, "whole_blood", self.time)
        )
        self.parent_fraction = None
        if parent_fraction is not None:
            share = parent_fraction(self.time) if callable(parent_fraction) else parent_fraction
            share = as_fraction(share, "parent_fraction", self.time).astype(total.dtype)
            self.plasma, self.parent_fraction = total * share, share

    @classmethod
    def from_series(
        cls,
        plasma: Series | None = None,
        *,
        whole_blood: Series | None = None,
        autosampler: Series | None = None,
        parent_fraction: Callable[[Array], Array] | None = None,
        unit: str = "s",
    ) -> "Blood":
        """Blood from series that were sampled at different times, each a pair (time, values).

        Args:
            plasma: total plasma. If None, whole blood stands in for it.
            whole_blood: manual samples of whole blood.
            autosampler: whole blood measured continuously. While it runs it takes the place of
                the manual samples, and gives the plasma through their plasma-to-blood ratio.
            parent_fraction: a function of seconds, such as the result of `fit_parent_fraction`.
            unit: of all the times.

        Returns:
            Blood that has a sample at every time of every series, up to the last of the plasma.

        Raises:
            ValueError: If no series is given, or no plasma sample lies within the whole blood's
                span, so that an autosampler cannot be turned into plasma.
        """
        time, total, whole = merge_series(plasma, whole_blood, autosampler, unit)
        return cls(time, total, whole, parent_fraction=parent_fraction)

    @full_precision()
    def extended(self, until: float, unit: str = "s", *, samples: int = 3) -> "Blood":
        """This blood with a tail up to the time `until`.

        Each curve goes on from its last value, at the rate of decay of its last `samples`
        samples. A curve that is not falling there is held.

        Args:
            until: the end of the tail, counted from the injection.
            unit: of `until`: "s", "min" or "h".
            samples: how many of the last samples give the rate; at least 2.

        Returns:
            New blood, or this blood if it already reaches `until`.
        """
        samples = checks.as_count(samples, "samples", minimum=2)
        end = as_seconds([until], "until", unit)[0].astype(self.time.dtype)
        if (gap := checks.known_value(end - self.time[-1])) is not None and gap <= 0:
            return self
        later = jnp.linspace(0, end - self.time[-1], 33, dtype=self.time.dtype)[1:]
        recent = self.time[-samples:] - jnp.mean(self.time[-samples:])

        def with_tail(values: Array) -> Array:
            positive = jnp.all(values[-samples:] > 0)
            logs = jnp.log(jnp.where(positive, values[-samples:], 1)).astype(recent.dtype)
            rate = jnp.minimum(recent @ logs / jnp.maximum(recent @ recent, 1e-12), 0)
            return jnp.append(values, values[-1] * jnp.exp(rate * later).astype(values.dtype))

        time = jnp.append(self.time, self.time[-1] + later)
        longer = Blood(time, with_tail(self.plasma), with_tail(self.whole_blood))
        # The tail is of the corrected plasma, so it has no fraction of its own.
        fraction = jax.tree.map(lambda a: jnp.pad(a, (0, later.size), "edge"), self.parent_fraction)
        return eqx.tree_at(
            lambda b: b.parent_fraction, longer, fraction, is_leaf=lambda a: a is None
        )

    def _signals(self, frames: Frames) -> tuple[Signal, Signal]:
        minutes = self.time / 60
        return broken_line(minutes, self.plasma), broken_line(minutes, self.whole_blood)

    def _prepare(self, frames: Frames) -> Self:
        _check_coverage(self.time, frames)
        blood = eqx.tree_at(lambda b: b.parent_fraction, self, None, is_leaf=lambda a: a is None)
        if checks.is_traced(blood):
            return blood
        # Repeating the last sample changes nothing, and lets subjects share a compiled program.
        size = max(_FEWEST_KNOTS, 1 << (self.time.size - 1).bit_length())
        return jax.tree.map(lambda a: np.pad(np.asarray(a), (0, size - a.size), "edge"), blood)


class Reference(Input):
    """The curve of a reference region, measured in the same frames as the tissue.

    Between its values it is a broken line whose frame averages are exactly those values.

    Args:
        curve: one value for each frame, in the unit of the tissue curves.

    Raises:
        ValueError: If a value is not finite, or none is positive.
    """

    curve: Float[Array, " frames"]

    def __init__(self, curve: Any) -> None:
        self.curve = checks.as_real(curve, "curve")
        if self.curve.ndim != 1:
            raise ValueError(f"curve must be one curve, but has shape {self.curve.shape}.")
        checks.check_finite(self.curve, "curve")
        _check_signal(self.curve, "curve")

    def _signals(self, frames: Frames) -> tuple[Signal, Signal]:
        line = through_frames(self.curve, frames)
        return line, line

    def _prepare(self, frames: Frames) -> Self:
        checks.check_shape(self.curve, (len(frames),), "The reference curve", "one per frame")
        return self


class ExponentialInput(Input):
    """The input `sum(amplitudes * exp(-rates * t))` from time 0, with rates per minute.

    It is filtered exactly, and serves as both plasma and whole blood.

    Args:
        amplitudes: one for each term, of either sign, in the unit of the tissue curves.
        rates: one for each term, at least 0.

    Raises:
        ValueError: If the lengths differ, a value is not finite, or a rate is negative.
    """

    amplitudes: Float[Array, " terms"]
    rates: Float[Array, " terms"]

    def __init__(self, amplitudes: Any, rates: Any) -> None:
        self.amplitudes = checks.as_real(amplitudes, "amplitudes")
        self.rates = checks.as_real(rates, "rates")
        checks.check_shape(self.amplitudes, (max(self.amplitudes.size, 1),), "amplitudes")
        checks.check_shape(self.rates, self.amplitudes.shape, "rates", "one per amplitude")
        checks.check_finite(self.amplitudes, "amplitudes")
        checks.check_positive(self.rates, "rates", or_zero=True)

    def _signals(self, frames: Frames) -> tuple[Signal, Signal]:
        signal = sum_of_exponentials(self.amplitudes, self.rates)
        return signal, signal


def as_fraction(value: Any, name: str, time: Array) -> Float[Array, " samples"]:
    """One fraction for each time. Measured fractions may stray a little outside 0 to 1."""
    values = as_samples(value, name, time)
    if (known := checks.known_value(values)) is not None:
        outside = (known < -0.1) | (known > 1.1)
        checks.refuse_where(outside, known, name, "from 0 to 1 (not in per cent)")
    return values


def _check_signal(values: Array, name: str) -> None:
    if (known := checks.known_value(values)) is not None and not np.any(known > 0):
        raise ValueError(f"{name} has no positive value, so no tracer would reach the tissue.")


def _check_coverage(time: Array, frames: Frames) -> None:
    if (known := checks.known_value(time)) is None or checks.is_traced(frames):
        return
    last = known[-1]
    end = np.asarray(frames.start)[-1]
    end += 0 if frames.duration is None else np.asarray(frames.duration)[-1]
    both = f"The blood ends at {last:g} s and the scan at {end:g} s"
    if last < end / 20:
        raise ValueError(
            f"{both}: their time units look different. "
            "Check each one's unit= (--time-unit, --blood-time-unit)."
        )
    if last < 0.85 * end:
        checks.warn(
            f"{both} ({last / SECONDS['min']:.1f} and {end / SECONDS['min']:.1f} min), so its "
            "last value is held. Leave the late frames out (--until), or extrapolate with "
            "Blood.extended (--tail decay).",
            ModelWarning,
        )
