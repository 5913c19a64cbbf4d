"""Graphical methods: equations that are linear in two or three coefficients.

Each class only states its equation. `_line` fits them all.
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks, safe
from invjax.kinetics.inputs import Frames, as_seconds
from invjax.kinetics.models import Analysis, Model, Params, TwoTissue

Columns = tuple[Array, ...]


class Terms(NamedTuple):
    """The tissue and the input in each frame, and their integrals up to its middle."""

    tissue: Float[Array, " frames"]
    tissue_area: Float[Array, " frames"]
    input: Float[Array, " frames"]
    # For a reference region with a known k2_ref, this includes the curve over k2_ref.
    input_area: Float[Array, " frames"]
    has_k2_ref: bool


class Graphical(Analysis):
    """The base of the graphical methods. `fit` takes one in place of a compartment model."""

    # 0 if t* is chosen from the data, which a `_tolerance` signals.
    since: Float[Array, ""]
    _tolerance: Float[Array, ""] | None

    # Whether the equation holds the integral of the tissue curve.
    _integrates: ClassVar[bool] = True
    # Whether the fitted equation, solved for the tissue, misses a sound curve only by its noise.
    _predicts: ClassVar[bool] = True

    def __init__(self, since: Any, unit: str = "s", *, tolerance: ArrayLike | None = None) -> None:
        self._tolerance = None
        if isinstance(since, str):
            if since != "auto":
                raise ValueError(f'since must be a time or "auto", not {since!r}.')
            self._tolerance = checks.as_scalar(
                0.01 if tolerance is None else tolerance, "tolerance"
            )
            checks.check_between(self._tolerance, "tolerance", 0, 1)
            since = 0.0
        elif tolerance is not None:
            raise ValueError('tolerance applies only with since="auto". Leave it out.')
        self.since = _one_time(since, "since", unit)

    def _accepts(self, *, reference: bool) -> bool:
        return True

    def _defaults(self, *, reference: bool) -> dict[str, float]:
        """The parameters that stand at these values unless they are fixed or shared."""
        return {"k2_ref": math.inf} if reference else {"vB": 0.0, "delay": 0.0}

    def _optional(self, *, reference: bool) -> list[str]:
        """What may be fixed or shared."""
        return list(self._defaults(reference=reference))

    def _coefficients(self, *, has_k2_ref: bool) -> int:
        """How many the equation has."""
        return 2

    def _window(self, frames: Frames) -> Bool[Array, " frames"]:
        """The frames that the equation may use."""
        return frames.mid >= self.since

    def _timing_model(self) -> Model:
        """The model that finds shared properties of the blood, which late frames do not show."""
        return TwoTissue()

    @abc.abstractmethod
    def _regression(self, t: Terms) -> Columns:
        """The dependent variable, and then those that it is regressed on."""

    def _tissue_columns(self, t: Terms) -> Columns:
        """What the tissue curve is a combination of, wherever the equation holds."""
        return self._regression(t)[1:]

    @abc.abstractmethod
    def _results(self, coefficients: Array, fixed: Params) -> Params:
        """As many fitted parameters as there are coefficients, and then any derived ones."""

    def _tissue(self, t: Terms, coefficients: Array) -> Array:
        """The fitted equation, solved for the tissue's value."""
        return jnp.sum(coefficients[:, None] * jnp.stack(self._tissue_columns(t)), axis=0)


class Patlak(Graphical):
    """C / Cp = Ki int(Cp) / Cp + V0, for a tracer that is trapped (Patlak and others, 1983).

    vB and the delay are 0 unless fixed or shared. With a `Reference`, that curve takes the place of
    Cp (Patlak and Blasberg, 1985): Ki is then per minute, and V0 is a pure number.

    Args:
        since: t*. The frames whose middle is at or after it are used. "auto" chooses it for each
            curve, and reports it as `t_star`.
        unit: of `since`: "s", "min" or "h".
        tolerance: for "auto". t* is the earliest start from which the equation predicts the curve
            to within this fraction, 0.01 by default, or to within its noise.
    """

    _integrates: ClassVar[bool] = False

    def _defaults(self, *, reference: bool) -> dict[str, float]:
        return {} if reference else super()._defaults(reference=False)

    def _regression(self, t: Terms) -> Columns:
        return _ratios(t.input, t.tissue, t.input_area)

    def _tissue_columns(self, t: Terms) -> Columns:
        return t.input_area, t.input

    def _results(self, coefficients: Array, fixed: Params) -> Params:
        return {"Ki": coefficients[0], "V0": coefficients[1]}


class Logan(Graphical):
    """int(C) / C = VT int(Cp) / C + intercept (Logan and others, 1990). Noise biases VT down.

    vB and the delay are 0 unless fixed or shared. With a `Reference`, int(Cr) + Cr / k2_ref
    replaces int(Cp), and the slope is DVR = BPND + 1 (Logan and others, 1996); that second term is
    left out unless `k2_ref` is fixed or shared.

    Args:
        since: t*. The frames whose middle is at or after it are used. "auto" chooses it for each
            curve, and reports it as `t_star`.
        unit: of `since`: "s", "min" or "h".
        tolerance: for "auto". t* is the earliest start from which the equation predicts the curve
            to within this fraction, 0.01 by default, or to within its noise.
    """

    # Solving for the tissue divides by the intercept, which noise biases strongly.
    _predicts: ClassVar[bool] = False

    def _regression(self, t: Terms) -> Columns:
        return _ratios(t.tissue, t.tissue_area, t.input_area)

    def _tissue_columns(self, t: Terms) -> Columns:
        return t.input_area, t.tissue_area

    def _results(self, coefficients: Array, fixed: Params) -> Params:
        slope, intercept = coefficients
        if "k2_ref" in fixed:
            return {"DVR": slope, "intercept": intercept, "BPND": slope - 1}
        return {"VT": slope, "intercept": intercept}

    def _tissue(self, t: Terms, coefficients: Array) -> Array:
        return safe.divide(t.tissue_area - coefficients[0] * t.input_area, coefficients[1])


class MA1(Logan):
    """Logan's equation solved for C, so that noise hardly biases it (Ichise and others, 2002):

    C = (int(C) - VT int(Cp)) / intercept. It takes blood or a `Reference`, as `Logan` does.

    Args:
        since: t*, or "auto" to choose it for each curve.
        unit: of `since`: "s", "min" or "h".
        tolerance: for "auto", the fraction to within which the equation must predict the curve.
    """

    _predicts: ClassVar[bool] = True

    def _regression(self, t: Terms) -> Columns:
        return t.tissue, *self._tissue_columns(t)

    def _results(self, coefficients: Array, fixed: Params) -> Params:
        line = safe.divide(jnp.stack([-coefficients[0], 1]), coefficients[1])
        return super()._results(line, fixed)

    def _tissue(self, t: Terms, coefficients: Array) -> Array:
        return Graphical._tissue(self, t, coefficients)


class MRTM(Graphical):
    """The multilinear reference tissue model (Ichise and others, 2003), for a `Reference`:

    C = a int(Cr) + b int(C) + c Cr. It reports BPND = -(a / b + 1), k2 = a, R1 = c and
    k2_ref = a / c. With k2_ref fixed or shared it is MRTM2, in which c = a / k2_ref: that has less
    scatter. R1 and k2 have their usual meaning only if the equation holds from the injection on.

    Args:
        since: t*, or "auto" to choose it for each curve. None uses every frame, which is right
            where one compartment describes the tissue.
        unit: of `since`: "s", "min" or "h".
        tolerance: for "auto", the fraction to within which the equation must predict the curve.
    """

    def __init__(
        self, since: Any = None, unit: str = "s", *, tolerance: ArrayLike | None = None
    ) -> None:
        super().__init__(0.0 if since is None else since, unit, tolerance=tolerance)

    def _accepts(self, *, reference: bool) -> bool:
        return reference

    def _defaults(self, *, reference: bool) -> dict[str, float]:
        return {}

    def _optional(self, *, reference: bool) -> list[str]:
        return ["k2_ref"]

    def _coefficients(self, *, has_k2_ref: bool) -> int:
        return 2 if has_k2_ref else 3

    def _regression(self, t: Terms) -> Columns:
        return t.tissue, t.input_area, t.tissue_area, *([] if t.has_k2_ref else [t.input])

    def _results(self, coefficients: Array, fixed: Params) -> Params:
        a, b = coefficients[:2]
        c = a / fixed["k2_ref"] if "k2_ref" in fixed else coefficients[2]
        # The reference region itself has a = b = 0 up to rounding, and no binding.
        itself = jnp.abs(a) + jnp.abs(b) < float(jnp.finfo(a.dtype).eps) ** 0.5 * jnp.abs(c)
        binding = jnp.where(itself, 0, -safe.divide(a, b) - 1)
        return {"R1": c, "BPND": binding, "k2": a, "k2_ref": safe.divide(a, c)}


class SUVR(Graphical):
    """The ratio of the tissue's mean to a `Reference`'s, over a window of time.

    A frame counts in proportion to the time that it spends in the window, unless its weight is 0.
    The standard error comes from the frames' scatter about the ratio's trend: one frame has none.

    Args:
        since, until: the window, counted from the injection. The scan must cover it.
        unit: of both: "s", "min" or "h".

    Raises:
        ValueError: If `until` is not after `since`.
    """

    until: Float[Array, ""]

    _predicts: ClassVar[bool] = False
    _integrates: ClassVar[bool] = False

    def __init__(self, since: Any, until: Any, unit: str = "s") -> None:
        self.since, self.until = _one_time(since, "since", unit), _one_time(until, "until", unit)
        self._tolerance = None
        if checks.is_false(self.until > self.since):
            raise ValueError(f"until is {until}, but must be after since, which is {since}.")

    def _accepts(self, *, reference: bool) -> bool:
        return reference

    def _defaults(self, *, reference: bool) -> dict[str, float]:
        return {}

    def _coefficients(self, *, has_k2_ref: bool) -> int:
        return 1

    def _seconds(self, frames: Frames) -> Float[Array, " frames"]:
        """How long each frame spends in the window. An instant stands for the time nearest it."""
        start, end = frames.start, frames.end
        if frames.duration is None:
            between = (start[1:] + start[:-1]) / 2
            start, end = jnp.append(self.since, between), jnp.append(between, self.until)
        return jnp.maximum(jnp.minimum(end, self.until) - jnp.maximum(start, self.since), 0)

    def _window(self, frames: Frames) -> Bool[Array, " frames"]:
        return self._seconds(frames) > 0

    def _regression(self, t: Terms) -> Columns:
        return t.tissue, t.input

    def _results(self, coefficients: Array, fixed: Params) -> Params:
        return {"SUVR": coefficients[0]}


def _one_time(value: Any, name: str, unit: str) -> Float[Array, ""]:
    if isinstance(value, str) or np.ndim(value) != 0:
        raise ValueError(f"{name} must be one time, not {value!r}.")
    return as_seconds([value], name, unit)[0]


def _ratios(bottom: Array, y: Array, x: Array) -> Columns:
    """A frame whose divisor is 0 becomes a row of zeros, which has no say."""
    return safe.divide(y, bottom), safe.divide(x, bottom), (bottom != 0).astype(bottom.dtype)
