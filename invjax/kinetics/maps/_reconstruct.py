"""`reconstruct`: maps of the parameters, straight from the counts of all frames."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from invjax._core import checks
from invjax._core.compiling import jit, quickly
from invjax._core.result import ModelWarning
from invjax._core.status import Status, first_status
from invjax._numerics.counts import check_counts, count_dead_bins, warn_of_dead_bins
from invjax.kinetics import _arguments
from invjax.kinetics.fitting import Options, Request, UnitError, make_options
from invjax.kinetics.inputs import Frames, Input
from invjax.kinetics.maps._compartments import compartments
from invjax.kinetics.maps._decay import as_half_life, exposure
from invjax.kinetics.maps._patlak import patlak
from invjax.kinetics.maps._penalty import as_penalties
from invjax.kinetics.maps._problem import Problem
from invjax.kinetics.maps._result import Maps
from invjax.kinetics.maps._tracer import Data, Tracer
from invjax.kinetics.methods import Patlak
from invjax.kinetics.models import Model, Params
from invjax.operators import Operator, as_operator
from invjax.penalties import Penalty
from invjax.rules import StrengthRule


def reconstruct(
    model: Model | Patlak,
    A: Any,
    counts: ArrayLike,
    frames: Frames,
    input: Input,
    *,
    background: ArrayLike | None = None,
    half_life: ArrayLike | None = None,
    penalty: Penalty | Mapping[str, Penalty] | None = None,
    strength: StrengthRule | Mapping[str, ArrayLike] | None = None,
    weights: ArrayLike | None = None,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    max_steps: int | None = None,
    key: PRNGKeyArray | None = None,
) -> Maps:
    """Find a map of each parameter straight from the counts of a dynamic scan.

    The maps minimise the Poisson deviance of all frames plus `strength[p] * penalty[p](map p)` for
    each free parameter p. A frame's mean is `A @ integral(activity * decay) + background`, where
    the integral runs over the frame, in seconds. No frame is reconstructed by itself.

    It works under `jit` and `vmap`, and has the derivatives that `regularize` has. The manual's
    page on kinetic maps has an example.

    Args:
        model: `Patlak(since)`, whose Ki and V0 are kept at 0 or above; or a compartment model such
            as `OneTissue()`, which takes far longer, and whose fit is a local minimum.
        A: the scanner, such as `tomography.emission`. It gives counts a second for activity in the
            unit of the input. Its `in_shape` is that of the maps.
        counts: as measured, with no correction of any kind, shaped (frames, *A.out_shape). A frame
            with no count at all is taken to be missing.
        frames: when they were measured.
        input: a `Blood` or a `Reference`, corrected for decay to the injection.
        background: the mean counts of randoms and scatter in each frame: shaped like `counts`, with
            axes of length 1 if you like, or one number.
        half_life: of the isotope, in seconds. `math.inf` leaves out decay.
        penalty: one of `invjax.penalties` for every map, or a dict of them by parameter. The
            default is `Smoothness()`. Each acts on its map in that parameter's unit.
        strength: a rule that chooses them all, by default `UnbiasedRisk()`; or a dict with a number
            for each free parameter, such as another result's `strength`.
        weights: each multiplies a count's deviance, and 0 marks a missing count. One for each
            frame, or shaped like `background`.
        fixed: values of parameters, each a number or a map. A compartment model's vB is fitted
            unless it is fixed. The delay and the dispersion are one number each, in seconds.
        bounds: for a compartment model, a pair (lower, upper) in place of its own.
        max_steps: the most steps of one solve.
        key: for the rule's random probes.

    Returns:
        A `Maps`, with `params`, `propagate` for a region's error bar, and `std()`. All pixels share
        one `status`, which is one of those of `regularize`.

    Raises:
        TypeError: For a graphical method other than `Patlak`, or the wrong kind of input.
        ValueError: If the counts do not match the frames or A, are negative or not finite, or are
            all 0; if too few frames are left; or if another argument is wrong.
        UnitError: If the counts are far too many for a compartment model's input.

    Warns:
        SolveWarning: If the status is not `SUCCESS`.
        ModelWarning: If no half-life is given, the counts look corrected, the background looks like
            raw counts, bins look dead, a fixed vB fills the air with blood, or the counts do not
            scatter about the fit as Poisson's law says.
    """
    _check_model(model)
    prepared, A = _arguments.prepare_input(model, frames, input), as_operator(A)
    dtype = checks.working_dtype(A, counts)
    whole = _as_data(A, frames, counts, background, weights, dtype)
    half_life = as_half_life(half_life, frames, dtype)

    fixed, bounds = {} if fixed is None else fixed, {} if bounds is None else bounds
    request = Request(fixed, bounds, (), A.in_shape, dtype, _frame_weights(whole))
    options, names, maps = make_options(model, frames, prepared, None, request)
    _check_parameters(options, maps)
    penalties = as_penalties(penalty, options.free, A.in_shape)
    strength = _as_strengths(strength, options.free, dtype)

    has_blood = "vB" in fixed and not checks.is_false(np.any(_known(fixed["vB"], 1)))
    given = options.in_precision(dtype), options.fixed | maps, A.astype(dtype), whole, half_life
    with quickly(True):
        tracer, data = _prepare(*given, _first_frame(model, frames), has_blood)
    if checks.known_value(tracer.code) == Status.UNIT_MISMATCH:
        raise UnitError(
            "The counts are far too many for the input. A must give counts a second for activity "
            "in the input's unit: put the scanner's calibration into its efficiency."
        )
    if isinstance(model, Model):  # `regularize` cannot see the scanner inside a function.
        check_counts(A, data.counts, 0.0, "counts")
    problem = Problem(tracer, data, penalties, max_steps, checks.as_key(key))
    fit = problem.solve(strength, tracer.start)
    with quickly(True):
        found = _read(problem, fit._code, fit.x, fit.fitted)
    # A frame may have too few counts to show dead bins to `regularize`, while their sum does.
    if _known(found["dead_bins"], 0) and not _known(fit.dead_bins, 0):
        warn_of_dead_bins(found["dead_bins"])
    return Maps(
        **found,
        _names=names,
        _problem=problem,
        _fit=fit,
        counts=whole.counts,
        model=model,
        frames=frames,
        input=input,
    )


def _known(value: Any, otherwise: Any) -> Any:
    return otherwise if (known := checks.known_value(value)) is None else known


def _check_model(model: Any) -> None:
    if not isinstance(model, Model | Patlak):
        raise TypeError(
            "model must be Patlak(since) or a compartment model such as OneTissue(), with the "
            f"brackets, not {model!r}. The other graphical methods need each pixel's curve: "
            "reconstruct the frames, and use kinetics.fit."
        )
    if isinstance(model, Patlak) and model._tolerance is not None:
        raise ValueError(
            'since="auto" needs a curve. Choose t* by kinetics.fit on a region, and give that time.'
        )


def _as_data(
    A: Operator, frames: Frames, counts: Any, background: Any, weights: Any, dtype: np.dtype
) -> Data:
    """The three arrays, of which the last two may have axes of length 1."""
    if frames.duration is None:
        raise ValueError("frames has no durations, and counts need them.")
    counts, shape = checks.as_real(counts, "counts", dtype), (len(frames), *A.out_shape)
    checks.check_shape(counts, shape, "counts", f"the {len(frames)} frames, then A's out_shape")

    def like_counts(value: Any, name: str) -> Array:
        array = checks.as_real(value, name, dtype)
        checks.check_positive(array, name, or_zero=True)
        if array.ndim == 0 or (name == "weights" and array.shape == shape[:1]):
            with jax.ensure_compile_time_eval():
                return array.reshape(-1, *(1,) * len(A.out_shape))
        if array.ndim != len(shape) or any(
            array.shape[i] not in (1, n) for i, n in enumerate(shape)
        ):
            checks.check_shape(array, shape, name, "that of counts, or with axes of length 1")
        return array

    background = like_counts(0 if background is None else background, "background")
    weights = like_counts(1 if weights is None else weights, "weights")
    if (known := checks.known_value(counts)) is not None and not checks.is_traced(weights):
        known = np.where(np.asarray(weights) > 0, known, 0)
        checks.check_finite(known, "counts")
        checks.refuse_where(known < 0, known, "counts", "at least 0: raw, and not precorrected")
        if not known.any():
            raise ValueError("counts is 0 wherever its weight is not, so there is nothing to fit.")
    return Data(counts, background, weights)


def _frame_weights(data: Data) -> np.ndarray:
    """1 for each frame that holds counts, or that may."""
    counts, weights = _known(data.counts, np.ones(len(data.counts))), _known(data.weights, 1)
    weights = 1 if counts.ndim == 1 else weights
    return ((counts > 0) & (weights > 0)).reshape(len(counts), -1).any(axis=1).astype(float)


def _check_parameters(options: Options, maps: Params) -> None:
    if one := [*options.shared, *({"delay"} & {*options.free, *maps})]:
        raise ValueError(
            f"{one[0]} has one value for all pixels, and reconstruct cannot fit it. Find it by "
            f'kinetics.fit on regions, and give fixed={{"{one[0]}": value}}.'
        )
    for name, values in maps.items():
        checks.check_finite(values, f'fixed["{name}"]')
    if "vB" not in maps and _known(options.fixed.get("vB", 0), 0) > 0:
        checks.warn(
            "vB is fixed at one number, which puts blood into the air around the body too, and "
            "biases the maps. Give a map that is 0 there, such as vB * (attenuation > 0).",
            ModelWarning,
        )


def _as_strengths(given: Any, names: tuple[str, ...], dtype: np.dtype) -> Any:
    if given is None or isinstance(given, StrengthRule):
        return given
    if not isinstance(given, Mapping) or set(given) != set(names):
        raise ValueError(
            "strength must be a rule such as UnbiasedRisk(), or a dict with a number for each of "
            f"{', '.join(names)}, whose units differ. It is {given!r}."
        )
    each = [checks.as_scalar(given[name], f'strength["{name}"]') for name in names]
    return checks.as_real(each, "strength", dtype)


def _first_frame(model: Model | Patlak, frames: Frames) -> int:
    """The frames before Patlak's t* cost nothing, if it is known which they are."""
    if isinstance(model, Model) or checks.is_traced(model, frames):
        return 0
    middle = np.asarray(frames.start) + np.asarray(frames.duration) / 2
    return int(np.argmax(middle >= np.asarray(model.since)))


@jit
def _prepare(
    options: Options,
    fixed: Params,
    A: Operator,
    whole: Data,
    half_life: Array,
    first: int,
    has_blood: bool,
) -> tuple[Tracer, Data]:
    data = Data(*(jnp.broadcast_to(array, whole.counts.shape)[first:] for array in whole))
    used = data.totals(data.counts) != 0
    if isinstance(options.model, Patlak):
        used &= options.model._window(options.frames)[first:]
    weights = jnp.where(used.reshape(-1, *(1,) * len(A.out_shape)), data.weights, 0)
    data = Data(jnp.where(weights > 0, data.counts, 0), data.background, weights)
    counted = exposure(options.frames, jnp.where(half_life > 0, half_life, jnp.nan), first)
    if isinstance(options.model, Patlak):
        return patlak(options, fixed, A, data, counted, has_blood), data
    return compartments(options, fixed, A, data, counted), data


@jit
def _read(problem: Problem, code: Array, x: Array, fitted: Array) -> dict[str, Any]:
    """The result's arrays that `regularize` has not made."""
    tracer, data = problem.tracer, problem.data
    seen = data.weights > 0
    counts, mean = (jnp.sum(a, axis=0, where=seen) for a in (data.counts, fitted))
    return {
        "_code": first_status((tracer.code != int(Status.SUCCESS), tracer.code), otherwise=code),
        "_params": tracer.params(x),
        "dead_bins": count_dead_bins(counts, mean, seen.any(axis=0) & (mean > 0)),
    }
