"""Graphical methods: a straight line through the late frames, once the tissue has settled."""

import abc
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core.status import Status, first_status
from invjax._numerics import safe
from invjax._numerics.linear import dense
from invjax.kinetics.inputs import (
    Frames,
    Input,
    as_seconds,
    bridge_gaps,
    evaluate,
    measured,
    through_frames,
)
from invjax.kinetics.methods._problem import Answer, Curve, stacked, standard_errors
from invjax.kinetics.models import Analysis, Params


class Terms(NamedTuple):
    """The tissue and the input in each frame, and their integrals up to its middle."""

    tissue: Float[Array, " frames"]
    tissue_area: Float[Array, " frames"]
    input: Float[Array, " frames"]
    input_area: Float[Array, " frames"]


class Graphical(Analysis):
    """The base of the graphical methods. `fit` takes one in place of a compartment model."""

    since: Float[Array, ""]

    def __init__(self, since: Any, unit: str = "s") -> None:
        if jnp.ndim(since) != 0:
            raise ValueError(f"since must be one time, but has shape {jnp.shape(since)}.")
        self.since = as_seconds([since], "since", unit)[0]

    def _defaults(self, *, reference: bool) -> dict[str, float]:
        """What may be given in `fixed`, with the values that stand otherwise."""
        return {"k2_ref": math.inf} if reference else {"vB": 0.0, "delay": 0.0}

    @abc.abstractmethod
    def _regression(self, t: Terms) -> tuple[Array, Array, Array]:
        """The dependent variable, and the two that it is regressed on."""

    @abc.abstractmethod
    def _results(self, coefficients: Array, *, reference: bool) -> Params:
        """The two fitted parameters, and then any derived ones."""

    @abc.abstractmethod
    def _tissue(self, t: Terms, coefficients: Array) -> Array:
        """The fitted equation, solved for the tissue's value."""


class Patlak(Graphical):
    """C / Cp = Ki int(Cp) / Cp + V0, for a tracer that is trapped (Patlak and others, 1983).

    It uses the frames whose middle is at or after `since`. vB and the delay are 0 unless fixed.
    """

    def _regression(self, t: Terms) -> tuple[Array, Array, Array]:
        return _ratios(t.input, t.tissue, t.input_area)

    def _results(self, coefficients: Array, *, reference: bool) -> Params:
        return {"Ki": coefficients[0], "V0": coefficients[1]}

    def _tissue(self, t: Terms, coefficients: Array) -> Array:
        return coefficients[0] * t.input_area + coefficients[1] * t.input


class Logan(Graphical):
    """int(C) / C = VT int(Cp) / C + intercept (Logan and others, 1990). Noise biases VT down.

    It uses the frames whose middle is at or after `since`. vB and the delay are 0 unless fixed.
    With a `Reference`, int(Cr) + Cr / k2_ref replaces int(Cp), and the slope is DVR = BPND + 1
    (Logan and others, 1996); that second term is left out unless `k2_ref` is fixed.
    """

    def _accepts(self, *, reference: bool) -> bool:
        return True

    def _regression(self, t: Terms) -> tuple[Array, Array, Array]:
        return _ratios(t.tissue, t.tissue_area, t.input_area)

    def _results(self, coefficients: Array, *, reference: bool) -> Params:
        slope, intercept = coefficients
        if reference:
            return {"DVR": slope, "intercept": intercept, "BPND": slope - 1}
        return {"VT": slope, "intercept": intercept}

    def _tissue(self, t: Terms, coefficients: Array) -> Array:
        return safe.divide(t.tissue_area - coefficients[0] * t.input_area, coefficients[1])


class MA1(Logan):
    """Logan's equation solved for C, so that noise hardly biases it (Ichise and others, 2002):

    C = (int(C) - VT int(Cp)) / intercept. Its options are those of `Logan`.
    """

    def _regression(self, t: Terms) -> tuple[Array, Array, Array]:
        return t.tissue, t.input_area, t.tissue_area

    def _results(self, coefficients: Array, *, reference: bool) -> Params:
        line = safe.divide(jnp.stack([-coefficients[0], 1]), coefficients[1])
        return super()._results(line, reference=reference)

    def _tissue(self, t: Terms, coefficients: Array) -> Array:
        return coefficients[0] * t.input_area + coefficients[1] * t.tissue_area


def _ratios(bottom: Array, y: Array, x: Array) -> tuple[Array, Array, Array]:
    """A frame whose divisor is 0 becomes a row of zeros, which has no say."""
    return safe.divide(y, bottom), safe.divide(x, bottom), (bottom != 0).astype(bottom.dtype)


def fit_line(
    method: Graphical, frames: Frames, input: Input, curve: Curve, *, reference: bool
) -> Answer:
    """The weighted regression of one curve. `rss` is in the method's own variables."""
    zero = jnp.zeros((), curve.values.dtype)
    volume, delay = curve.fixed.get("vB", zero), curve.fixed.get("delay", zero)
    drive, seen = input._signals(frames)
    values = bridge_gaps(curve.values, curve.roots > 0, frames)
    area = evaluate(through_frames(values, frames), frames.mid / 60)[1]
    drive_area, blood_area = (evaluate(s, (frames.mid - delay) / 60)[1] for s in (drive, seen))
    level, blood = (measured(s, frames, delay) for s in (drive, seen))
    terms = Terms(
        (values - volume * blood) / (1 - volume),
        (area - volume * blood_area) / (1 - volume),
        level,
        drive_area + level / curve.fixed["k2_ref"] if reference else drive_area,
    )

    late = frames.mid >= method.since
    y, *columns = method._regression(terms)
    roots = jnp.where(late, curve.roots, 0)
    unit = safe.magnitude(roots * y)
    y, matrix = roots * y / unit, (roots / unit)[:, None] * jnp.stack(columns, axis=1)
    # The last row of the QR factor of [matrix, y] is y in the orthonormal basis.
    factor = dense.gram_factor(jnp.concatenate([matrix, y[:, None]], axis=1))
    second = safe.divide(factor[2, 1], factor[1, 1])
    x = jnp.stack([safe.divide(factor[2, 0] - factor[1, 0] * second, factor[0, 0]), second])

    def quantities(x: Array) -> Array:
        return stacked({**method._results(x, reference=reference), **curve.fixed})

    rss = jnp.sum((jnp.sum(matrix * x[None, :], axis=1) - y) ** 2)
    dof = jnp.sum(jnp.any(matrix != 0, axis=1), dtype=jnp.int32) - 2
    std, determined = standard_errors(quantities, x, matrix, rss, dof)
    code = first_status((~determined, Status.UNIDENTIFIABLE))
    fitted = jnp.where(late, (1 - volume) * method._tissue(terms, x) + volume * blood, jnp.nan)
    estimates = jnp.stack([quantities(x), std / unit])
    return Answer(estimates, fitted, rss * unit**2, dof, code, jnp.int32(0))
