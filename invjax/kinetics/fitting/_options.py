"""From the arguments of `fit` to each parameter's part: free, shared or fixed."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from invjax._core import checks
from invjax.kinetics import _arguments
from invjax.kinetics.inputs import Blood, Frames, Input, Reference
from invjax.kinetics.methods import LM, SUVR, Graphical, Method
from invjax.kinetics.models import Analysis, Model, Params, keys_of

# The bounds of a shared parameter for which the model has none.
_SHARED_BOUNDS = {"delay": (-90.0, 90.0), "dispersion": (0.0, 60.0), "k2_ref": (1e-3, 2.0)}


class SharedErrors(NamedTuple):
    """The shared parameters, in the order of `Options.shared`, and how well they are known."""

    values: Float[Array, " shared"]
    # G, where G'G is their covariance.
    root: Float[Array, "shared shared"]
    # The covariance that they would have if every curve's residual were white noise.
    classical: Float[Array, "shared shared"]
    inside: Bool[Array, " shared"]
    converged: Bool[Array, ""]
    code: Int[Array, ""]


class Options(NamedTuple):
    """The checked arguments of `fit`, but for the curves."""

    model: Analysis
    frames: Frames
    input: Input
    method: Method | None
    # Each curve's own parameters, and those that all share. Both have `bounds`.
    free: tuple[str, ...]
    shared: tuple[str, ...]
    bounds: dict[str, tuple[Array, Array]]
    # Those that differ from curve to curve are here by a typical value, and named in `varying`.
    # The shared ones join them once they have values.
    fixed: Params
    varying: tuple[str, ...]
    weights: Float[Array, " frames"] | None
    # For a graphical method, the frames of weight above 0, if they are the same for all curves.
    used: Bool[Array, " frames"] | None
    shared_errors: SharedErrors | None = None

    def in_precision(self, dtype: np.dtype) -> "Options":
        """The options with every number, integer weights too, in the curves' precision."""
        weights = None if self.weights is None else self.weights.astype(dtype)
        return checks.cast_floats(self._replace(weights=weights), dtype)

    def at(self, shared: Float[Array, " shared"]) -> "Options":
        """The options with these values for the shared parameters."""
        return self._replace(fixed=self.fixed | dict(zip(self.shared, shared, strict=True)))


class Request(NamedTuple):
    """The arguments of `fit` that name parameters, and what is known of the curves."""

    fixed: Mapping[str, Any]
    bounds: Mapping[str, Any]
    shared: tuple[str, ...]
    shape: checks.Shape
    dtype: np.dtype
    weights: Any


def make_options(
    model: Model | Graphical,
    frames: Frames,
    input: Input,
    method: Method | None,
    request: Request,
    *,
    pooled: bool = False,
) -> tuple[Options, tuple[str, ...], dict[str, Any]]:
    """The options, the names to report, and the arrays of the fixed values that vary by curve.

    A single curve takes the shared parameters as its own, unless they must stay `pooled`.
    """
    fixed, bounds, shared, shape, dtype, weights = request
    reference = isinstance(input, Reference)
    names = list(
        model._ranges() if isinstance(model, Model) else model._optional(reference=reference)
    )
    allowed = names + ["dispersion"] * isinstance(input, Blood)
    _arguments.check_names(fixed, allowed, "fixed")
    _arguments.check_names(dict.fromkeys(shared), allowed, "shared")
    shared = tuple(
        n for n in allowed if n in shared or (n in model._always_shared and n not in fixed)
    )
    if isinstance(model, Graphical) and (method is not None or set(bounds) - set(shared)):
        raise ValueError(f"{type(model).__name__} is a linear fit, and takes no method or bounds.")
    _arguments.check_names(bounds, allowed, "bounds")
    for argument, given in (("bounds", bounds), ("shared", shared)):
        if both := [name for name in fixed if name in given]:
            raise ValueError(f"{both[0]} is in both fixed and {argument}. Give it in one of them.")
    if np.ndim(fixed.get("dispersion", 0)) or (
        "dispersion" in bounds and "dispersion" not in shared
    ):
        raise ValueError(
            "The dispersion is the blood's, so all curves have the same. Fix it at one number, or "
            'fit it with shared=["dispersion"] (--shared dispersion).'
        )

    usual = {"vB": (0.0, 1.0)} | _SHARED_BOUNDS
    if isinstance(model, Model):
        method = LM() if method is None else method
        usual |= {name: pair for name, pair in model._ranges().items() if pair[0] < pair[1]}
        defaults, free = _compartment_parameters(model, method, fixed, bounds, shared)
        # Only the search for shared values can put the rising frames back.
        first = checks.known_value(weights)
        pooled |= "delay" in shared and (first is None or first.flat[0] == 0)
        if math.prod(shape) == 1 and not pooled and "dispersion" not in shared:
            free, shared = (
                tuple(n for n in names if n in free + shared),
                (),
            )  # nothing to share with
        if not free:
            raise ValueError(
                "Every parameter is fixed or shared, so a curve has nothing of its own to fit. "
                "Free one, or use simulate."
            )
        results = model._derived_names()
    else:
        defaults = {
            n: v for n, v in model._defaults(reference=reference).items() if n not in shared
        }
        known = dict.fromkeys([*defaults, *fixed, *shared], 1.0)
        count = model._coefficients(has_k2_ref="k2_ref" in known)
        names = keys_of(lambda: model._results(jnp.ones(count), known))  # type: ignore[arg-type]
        free, results = tuple(names[:count]), ["t_star"] * (model._tolerance is not None)
        names += [name for name in allowed if name in known]

    box: dict[str, Any] = {}
    for name in shared + free * isinstance(model, Model):
        box[name] = _arguments.as_bounds(model, name, bounds.get(name, usual[name]), dtype)
        if method is not None and not method._keeps_bounds:
            box[name] = tuple(np.array([-math.inf, math.inf], dtype))
    for name in shared:
        if checks.is_false(np.isfinite(checks.known_value(box[name][1] - box[name][0]) or 0)):
            raise ValueError(
                f'{name} is shared, so bounds["{name}"] must give a finite range to search.'
            )
    typical, varying = _split_fixed(model, {**defaults, **fixed}, shape, dtype)
    _check_enough_frames(model, frames, weights, free)
    one = weights if weights.ndim == 1 else None
    used = _common_frames(weights) if isinstance(model, Graphical) else None
    options = Options(
        model, frames, input, method, free, shared, box, typical, (*varying,), one, used
    )
    dispersed = ["dispersion"] * ("dispersion" in (*fixed, *shared))
    return options, tuple(dict.fromkeys([*names, *dispersed, *results])), varying


def _common_frames(weights: Any) -> Any:
    """Which frames have a weight above 0, or None unless that is known to hold for every curve."""
    if weights.ndim == 1:
        return weights > 0
    if checks.is_traced(weights):
        return None
    used = (np.asarray(weights) > 0).reshape(-1, weights.shape[-1])
    return used[0] if (used == used[0]).all() else None


def _compartment_parameters(
    model: Model, method: Method, fixed: Mapping, bounds: Mapping, shared: tuple[str, ...]
) -> tuple[dict[str, float], tuple[str, ...]]:
    """The values of what is fixed by default, and the names of each curve's own parameters."""
    if not isinstance(method, Method):
        raise TypeError(f"method must be one such as LM() or GLLS(), not {method!r}.")
    method._check(model, [name for name in fixed if name != "dispersion"], list(bounds))
    if shared and not method._keeps_bounds:
        raise ValueError(f"{type(method).__name__} cannot share {shared[0]}. Fix it, or use LM().")
    ranges = {name: pair for name, pair in model._ranges().items() if name not in shared}
    defaults = {n: low for n, (low, high) in ranges.items() if low == high and n not in bounds}
    return defaults, tuple(name for name in ranges if name not in fixed and name not in defaults)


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


def _check_enough_frames(model: Analysis, frames: Frames, weights: Any, free: tuple) -> None:
    if (known := checks.known_value(weights)) is None or checks.is_traced(model, frames):
        known = np.ones(len(frames))
    used, where = known > 0, ""
    if isinstance(model, Graphical) and not checks.is_traced(model, frames):
        with jax.ensure_compile_time_eval():
            used, where = used & np.asarray(model._window(frames)), f" from {model.since:g} s on"
            if isinstance(model, SUVR):
                _check_window(model, frames)
    if (count := used.sum(axis=-1).max()) < len(free):
        raise ValueError(
            f"Only {count} frames{where} have a weight above 0, fewer than the {len(free)} free "
            f"parameters ({', '.join(free)}). Use more frames, or fix some parameters."
        )


def _check_window(model: SUVR, frames: Frames) -> None:
    """A mean over part of the window would not compare with other scans' means."""
    first, last = frames.start[0], frames.end[-1]
    # Frame times are often rounded, and instants have no length.
    slack = 0.05 * (model.until - model.since) if frames.duration is not None else jnp.inf
    outside = (model.until < first) | (model.since > last)
    if outside or model.since < first - slack or model.until > last + slack:
        raise ValueError(
            f"The window is from {model.since:g} s to {model.until:g} s, but the scan is from "
            f"{first:g} s to {last:g} s. Check the window's unit, or choose one inside the scan."
        )
