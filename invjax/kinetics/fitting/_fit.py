"""`fit`: one call for a curve, a table of regions or an image."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from invjax._core import checks
from invjax._core.compiling import jit, quickly
from invjax._core.result import warn_if_failed
from invjax._core.status import Status
from invjax.kinetics import _arguments
from invjax.kinetics.fitting import _chunks
from invjax.kinetics.fitting._doubts import warn_of_doubts
from invjax.kinetics.fitting._options import Options, Request, make_options
from invjax.kinetics.fitting._result import Fit
from invjax.kinetics.fitting._shared import find_shared
from invjax.kinetics.fitting._study import FEW_CURVES, Rows, Study, make_study
from invjax.kinetics.inputs import Frames, Input, Reference
from invjax.kinetics.methods import LM, Answer, Graphical, Method
from invjax.kinetics.models import Analysis, Model

# In mL/cm3/min. Blood in the tissue alone gives more than this.
_LEAST_UPTAKE = 1e-3
# After this many fits of one kind, an unoptimized program has lost about what it saved.
_QUICK_FITS = 100
_small_fits: collections.Counter = collections.Counter()


class UnitError(ValueError):
    """The tissue curves and their input seem to be in different units of activity."""


def fit(
    model: Analysis,
    curves: Any,
    frames: Frames,
    input: Input,
    *,
    weights: Any = None,
    mask: Any = None,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    shared: Sequence[str] | None = None,
    method: Method | None = None,
) -> Fit:
    """Minimise `sum(weights * (curve - model)**2)` for each curve.

    The result is differentiable in the curves, the weights, the frames, the input, the fixed values
    and the bounds: forward, in reverse and to second order. The derivative is NaN for a curve whose
    fit did not converge or whose optimum is not unique. In a batch each curve has its own status,
    and affects no other unless they share parameters.

    Args:
        model: a compartment model such as `TwoTissue()`, or a graphical one such as `Logan(1800)`.
        curves: decay-corrected activity, shaped (..., frames), in the unit of the input. It sets
            the precision. It may be NaN where its weight is 0.
        frames: when the curves were measured.
        input: a `Blood`, or a `Reference` for a reference-tissue model.
        weights: each multiplies a squared residual. One for each frame, or shaped like `curves`.
        mask: which curves to fit, shaped like `curves` without the frames.
        fixed: values of parameters, each a number or an array with one for each curve. vB is
            fitted unless fixed. The delay is in seconds, and a positive one makes the blood later.
            `dispersion`, in seconds, undoes the smearing of the blood in its sampling tube.
        bounds: a pair (lower, upper) in place of the model's own. The delay is fitted only if it
            has bounds or is shared.
        shared: parameters that have one value for all curves, such as `["delay"]`, which is then
            searched for within 90 s. Each curve counts by its own noise level, and the standard
            errors include the doubt in the shared values. Of more than 4,096 curves, a sample of
            that many gives them. A graphical method takes those of the blood from a two-tissue fit.
            A delay needs the tracer's arrival: if that lies in first frames of weight 0, they are
            used for the search alone, with a warning, unless they are NaN.
        method: `LM()` by default; or `GLLS()`, `LS()`, `GaussNewton()`, `AlternatingGaussNewton()`.

    Returns:
        A `Fit`, with `params`, `std()` and a `status` for each curve. `AT_BOUND` and
        `UNIDENTIFIABLE` carry the best estimate there is. A curve that is empty, not finite or
        outside the mask has a status that says so, and NaN for its parameters.

    Raises:
        TypeError: If the model needs the other kind of input.
        ValueError: If an argument is wrong, or a single curve is not finite.
        UnitError: If most curves are far too large for the input.

    Warns:
        SolveWarning: If a single curve ends with any status but `SUCCESS`.
        ModelWarning: If the residuals are far from noise, the fitted vB or delay is implausible,
            another delay would fit clearly better, the blood misses the peak or ends early, a
            method needs an integral that the scan starts too late for, or a time seems to be in
            the wrong unit.

    Example:
        ```python
        import numpy as np
        from invjax import kinetics as kin

        frames = kin.Frames(np.arange(60.0), np.ones(60), unit="min")
        blood = kin.Blood([0.0, 1, 3, 10, 60], [0.0, 80, 20, 8, 3], unit="min")
        curve = kin.simulate(kin.OneTissue(), {"K1": 0.3, "k2": 0.1, "vB": 0.05}, frames, blood)
        fit = kin.fit(kin.OneTissue(), curve, frames, blood)
        assert abs(fit.params["VT"] - 3) < 0.01
        ```
    """
    if not isinstance(model, Model | Graphical):
        raise TypeError(f"model must be a model such as TwoTissue(), with the brackets: {model!r}.")
    prepared = _arguments.prepare_input(model, frames, input)
    curves = _arguments.as_data(curves, "curves")
    if curves.shape[-1:] != (len(frames),) or curves.size == 0:
        raise ValueError(
            f"curves has shape {curves.shape}, but must hold at least one curve, with its "
            f"{len(frames)} frames on the last axis."
        )
    shape, dtype = curves.shape[:-1], checks.working_dtype(curves)
    weights = _arguments.as_weights(weights, curves.shape, dtype)
    wanted = _arguments.as_mask(mask, shape)

    fixed, bounds = {} if fixed is None else fixed, {} if bounds is None else bounds
    shared = (shared,) if isinstance(shared, str) else tuple(shared or ())
    request = Request(fixed, bounds, shared, shape, dtype, weights)
    options, names, varying = make_options(model, frames, prepared, method, request)
    if not shape:
        _check_one_curve(curves, weights)

    data = Rows(curves, None if weights.ndim == 1 else weights, varying, wanted)
    if options.shared:
        source = options
        if isinstance(model, Graphical) and not isinstance(input, Reference):
            source = make_options(
                model._timing_model(), frames, prepared, None, request, pooled=True
            )[0]
        errors = find_shared(source, data, dtype)
        options = options.at(errors.values)._replace(shared_errors=errors)
    with quickly(_compiles_quickly(options, data, dtype)):
        found = _run(_make_study(options, dtype), data, dtype, names)
    given: dict[str, Any] = {"model": model, "frames": frames, "input": input, "weights": weights}
    own = tuple(name for name in options.free if name in shared + model._always_shared)
    one_delay = "delay" in options.fixed and "delay" not in options.shared + options.varying
    given |= {"free": options.free, "shared": options.shared or own, "_one_delay": one_delay}
    result = Fit(**found, **given, _names=names)
    warn_if_failed(result, "kinetics.fit")
    warn_of_doubts(result, method)
    return result


def _compiles_quickly(options: Options, data: Rows, dtype: np.dtype) -> bool:
    """Whether to skip XLA's optimization, which for a few curves takes far longer than the fit.

    That halves the first call, and makes each later one take a few times as long. So a long loop of
    small fits moves on to the optimized program. The two differ only in their rounding.
    """
    if checks.is_traced(options, data) or np.count_nonzero(data.wanted) > FEW_CURVES:
        return False
    model, names = options.model, options.free + options.varying
    # Without a table for one delay, even a few curves are much work.
    tabulated = isinstance(model, Model) and model._offers("exponentials") and "delay" not in names
    if not (tabulated and isinstance(options.method, LM)):
        return False
    kind = type(model), names, len(options.frames), dtype
    _small_fits[kind] += 1
    return _small_fits[kind] <= _QUICK_FITS


@jit
def _make_study(options: Options, dtype: np.dtype) -> Study:
    return make_study(options.in_precision(dtype))


def _run(study: Study, data: Rows, dtype: np.dtype, names: tuple[str, ...]) -> dict[str, Any]:
    """The arrays of the result."""
    if checks.is_traced(study, data):
        values, weights = jax.tree.map(lambda a: jnp.asarray(a, dtype), (data.values, data.weights))
        answer = _chunks.fit_traced(study, data._replace(values=values, weights=weights))
        curves = {"_curves": values, "_fitted": answer.fitted, "_rows": None}
        return {**_by_curve(answer, names), **curves, "_code": answer.code}

    answer, kept, uptake = _chunks.fit_on_host(study, data, dtype)
    _check_units(np.asarray(answer.code), uptake, study)
    wanted = np.asarray(data.wanted)
    shape, rows = (
        (data.values.shape, None) if wanted.all() else (kept.shape, np.flatnonzero(wanted))
    )
    stored = {
        "_curves": kept.reshape(shape),
        "_fitted": answer.fitted.reshape(shape),
        "_rows": rows,
    }
    maps = jax.tree.map(lambda leaf: _chunks.place(leaf, wanted), _by_curve(answer, names))
    code = _chunks.place(answer.code, wanted, Status.MASKED)
    return {**maps, **jax.device_put(stored), "_code": code}


def _by_curve(answer: Answer, names: tuple[str, ...]) -> dict[str, Any]:
    params, std, *shared = (
        {name: answer.estimates[..., part, i] for i, name in enumerate(sorted(names))}
        for part in range(answer.estimates.shape[-2])
    )
    errors = {"_std": std, "_variance": answer.variance}
    errors["_shared_variance"] = shared[0] if shared else None
    counts = {"residual_dof": answer.dof, "steps_taken": answer.steps}
    return {"_params": params, **errors, "rss": answer.rss, "history": answer.history, **counts}


def _check_one_curve(curve: Any, weights: Any) -> None:
    values, known = checks.known_value(curve), checks.known_value(weights)
    if values is not None and known is not None:
        checks.check_finite(np.where(known > 0, values, 0), "curves")


def _check_units(code: np.ndarray, uptake: np.ndarray, study: Study) -> None:
    """Judge the curves as a whole, so that a few odd ones, or air, decide nothing."""
    large = code == Status.UNIT_MISMATCH
    judged = ~np.isin(code, [Status.NO_SIGNAL, Status.NON_FINITE_INPUT, Status.INVALID_INPUT])
    remedy = (
        "Check that both are in the same units of activity: 1 kBq/mL is 1000 Bq/mL. If a file is "
        "mislabelled, read it with blood_unit= or unit= (--blood-unit, --unit)."
    )
    if large.any():
        message = f"{large.sum()} of {judged.sum()} curves are far too large for their input."
        if 2 * large.sum() > judged.sum():
            raise UnitError(f"{message} {remedy}")
        checks.warn(f"{message} They were not fitted. {remedy}")
    has_scale = judged.any() and math.isfinite(study.options.model._most_uptake)
    if has_scale and 0 < np.max(uptake[judged]) < _LEAST_UPTAKE:
        checks.warn(f"Every curve is far too small for its input. {remedy}")
