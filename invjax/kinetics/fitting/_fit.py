"""`fit`: one call for a curve, a table of regions or an image."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from invjax._core import checks
from invjax._core.compiling import jit
from invjax._core.result import warn_if_failed
from invjax._core.status import Status
from invjax.kinetics import _arguments
from invjax.kinetics.fitting import _chunks
from invjax.kinetics.fitting._result import Fit
from invjax.kinetics.fitting._study import Options, Rows, Study, make_study
from invjax.kinetics.inputs import Frames, Input, Reference
from invjax.kinetics.methods import LM, Answer, Graphical, Method
from invjax.kinetics.models import Analysis, Model, Params, keys_of

# In mL/cm3/min. Blood in the tissue alone gives more than this.
_LEAST_UPTAKE = 1e-3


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
    method: Method | None = None,
) -> Fit:
    """Minimise `sum(weights * (curve - model)**2)` for each curve.

    The result is differentiable in the curves, the weights, the input and the fixed values,
    forward, in reverse and to second order. A curve that was not fitted, or whose optimum is not
    unique, has derivative 0. In a batch each curve has its own status, and affects no other.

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
        bounds: a pair (lower, upper) in place of the model's own. The delay is fitted only if it
            has bounds.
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
    if isinstance(model, Model):
        method = LM() if method is None else method
        names, defaults, ranges = _compartment_parameters(model, method, fixed, bounds, dtype)
        free = tuple(ranges)
    else:
        names, defaults = _graphical_parameters(model, input, method, fixed, bounds)
        free, ranges = names[:2], {}
    typical, varying = _split_fixed(model, {**defaults, **fixed}, shape, dtype)
    _check_enough_frames(model, frames, weights, free)
    if not shape:
        _check_one_curve(curves, weights)

    shared = weights if weights.ndim == 1 else None
    options = Options(model, frames, prepared, method, free, ranges, typical, (*varying,), shared)
    data = Rows(curves, None if weights.ndim == 1 else weights, varying, wanted)
    found = _run(_make_study(options, dtype), data, dtype, names)
    result = Fit(**found, _names=names, free=free, model=model, frames=frames, weights=weights)
    warn_if_failed(result, "kinetics.fit")
    return result


@jit
def _make_study(options: Options, dtype: np.dtype) -> Study:
    weights = None if options.weights is None else options.weights.astype(dtype)
    return make_study(checks.cast_floats(options._replace(weights=weights), dtype))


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
    params, std = (
        {name: answer.estimates[..., part, i] for i, name in enumerate(sorted(names))}
        for part in range(2)
    )
    counts = {"residual_dof": answer.dof, "steps_taken": answer.steps}
    return {"_params": params, "_std": std, "rss": answer.rss, "history": answer.history, **counts}


def _compartment_parameters(
    model: Model, method: Method, fixed: Mapping, bounds: Mapping, dtype: np.dtype
) -> tuple[tuple[str, ...], dict[str, float], dict[str, Any]]:
    """The names to report, the values of what is fixed by default, and the free ones' bounds."""
    if not isinstance(method, Method):
        raise TypeError(f"method must be one such as LM() or GLLS(), not {method!r}.")
    ranges = model._ranges()
    _arguments.check_names(fixed, ranges, "fixed")
    _arguments.check_names(bounds, ranges, "bounds")
    if both := [name for name in fixed if name in bounds]:
        raise ValueError(f"{both[0]} is in both fixed and bounds. Give it in one of them.")
    method._check(model, list(fixed), list(bounds))
    defaults = {n: low for n, (low, high) in ranges.items() if low == high and n not in bounds}
    free = {
        name: _arguments.as_bounds(model, name, bounds.get(name, pair), dtype)
        if method._keeps_bounds
        else np.array([-math.inf, math.inf], dtype)
        for name, pair in ranges.items()
        if name not in fixed and name not in defaults
    }
    if not free:
        raise ValueError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
    return (*ranges, *model._derived_names()), defaults, {n: tuple(b) for n, b in free.items()}


def _graphical_parameters(
    model: Graphical, input: Input, method: Method | None, fixed: Mapping, bounds: Mapping
) -> tuple[tuple[str, ...], dict[str, float]]:
    """The names to report, and the values that stand unless they are fixed."""
    if method is not None or bounds:
        raise ValueError(f"{type(model).__name__} is a linear fit, and takes no method or bounds.")
    reference = isinstance(input, Reference)
    defaults = model._defaults(reference=reference)
    _arguments.check_names(fixed, defaults, "fixed")
    names = keys_of(lambda: model._results(jnp.ones(2), reference=reference))
    return (*names, *defaults), defaults


def _split_fixed(
    model: Analysis, fixed: Mapping[str, Any], shape: checks.Shape, dtype: np.dtype
) -> tuple[Params, dict[str, Any]]:
    """A typical value of each fixed parameter, and the arrays of those that vary by curve."""
    typical, varying = {}, {}
    for name, given in fixed.items():
        typical[name] = value = _arguments.as_parameter(model, name, given, "fixed", dtype)
        if value.ndim:
            checks.check_shape(value, shape, f'fixed["{name}"]', "or be one number")
            xp: Any = jnp if checks.is_traced(value) else np
            varying[name], typical[name] = value, xp.asarray(xp.nanmedian(xp.asarray(value)))
    return typical, varying


def _check_one_curve(curve: Any, weights: Any) -> None:
    values, known = checks.known_value(curve), checks.known_value(weights)
    if values is not None and known is not None:
        checks.check_finite(np.where(known > 0, values, 0), "curves")


def _check_enough_frames(model: Analysis, frames: Frames, weights: Any, free: tuple) -> None:
    if (known := checks.known_value(weights)) is None or checks.is_traced(model, frames):
        known = np.ones(len(frames))
    used, where = known > 0, ""
    if isinstance(model, Graphical) and not checks.is_traced(model, frames):
        since = float(np.asarray(model.since))
        used, where = (
            used & (jax.tree.map(np.asarray, frames).mid >= since),
            f" from {since:g} s on",
        )
    if (count := used.sum(axis=-1).max()) < len(free):
        raise ValueError(
            f"Only {count} frames{where} have a weight above 0, fewer than the {len(free)} free "
            f"parameters ({', '.join(free)}). Use more frames, or fix some parameters."
        )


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
