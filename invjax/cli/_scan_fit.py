"""From the options of `invjax kinetics` and one scan's files to its fit."""

import argparse
import dataclasses
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from invjax import SolveWarning, io
from invjax import kinetics as kin
from invjax._core.memory import check_fits
from invjax.cli._messages import held_warnings
from invjax.cli._options import refuse, text_options

_COMPARTMENTS: dict[str, Any] = {
    "1tcm": kin.OneTissue,
    "2tcm": kin.TwoTissue,
    "2tcm-irr": partial(kin.TwoTissue, irreversible=True),
    "srtm": kin.SRTM,
}
_GRAPHICAL = {"logan": kin.Logan, "ma1": kin.MA1, "patlak": kin.Patlak}
_METHODS = {"lm": kin.LM, "glls": kin.GLLS}
_BLOOD_OPTIONS = ("blood", "blood_unit", "blood_time_unit", "metabolites", "tail")
_DELAYS = (-30.0, 30.0)

# The library's remedies, as a user of the command would carry them out.
_AS_OPTIONS = {
    "Check each one's unit=.": "Give --time-unit or --blood-time-unit.",
    "Leave the late frames out, or extrapolate with Blood.extended.": (
        "Leave the late frames out with --until, or extrapolate with --tail decay."
    ),
    "1 kBq/mL is 1000 Bq/mL.": (
        "1 kBq/mL is 1000 Bq/mL. If a file is mislabelled, give --blood-unit or --unit."
    ),
    "use fixed=.": "use --fix.",
}


class NoBloodError(ValueError):
    """A scan has no blood, and its model needs some."""


class Plan(NamedTuple):
    """What is the same for every scan."""

    model: Any
    fixed: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    method: Any


class Outcome(NamedTuple):
    """A fitted scan."""

    scan: io.Scan
    fit: kin.Fit
    warnings: list[str]


def make_plan(args: argparse.Namespace) -> Plan:
    """Check the options against each other, before any file is read."""
    if args.model in _GRAPHICAL:
        if args.since is None:
            raise ValueError(f"--model {args.model} needs the start of its line. Add --since.")
        model = _GRAPHICAL[args.model](args.since)
    else:
        refuse(args, ("since",), "is for logan, ma1 and patlak")
        model = _COMPARTMENTS[args.model]()
    if not model._accepts(reference=args.reference is not None):
        remedy = "Leave --reference out." if args.reference else "Add --reference REGION."
        raise ValueError(f"--model {args.model} needs another kind of input. {remedy}")
    if args.reference is not None:
        refuse(args, (*_BLOOD_OPTIONS, "vb", "delay"), "does not apply with --reference")
    settings, bounds = list(args.fix or ()), dict(args.bound or ())
    if args.vb is not None:
        if not 0 <= args.vb < 1:
            raise ValueError(f"--vb is {args.vb:g}, but must be a fraction below 1, such as 0.05.")
        settings.append(("vB", args.vb))
    if args.delay == "fit":
        bounds.setdefault("delay", _DELAYS)
    elif args.delay is not None:
        settings.append(("delay", args.delay))
    if len(fixed := dict(settings)) < len(settings):
        raise ValueError("A parameter is fixed twice. Give each once, in --fix, --vb or --delay.")
    return Plan(model, fixed, bounds, _METHODS[args.method]() if args.method else None)


def fit_scan(path: str, plan: Plan, args: argparse.Namespace) -> Outcome:
    """Read and fit one scan."""
    with held_warnings() as warned:
        warnings.simplefilter("ignore", SolveWarning)  # every status is written down
        scan = _read(path, args)
        # The curves, the fit's copy of them, the fitted curves, and the maps.
        check_fits(4 * scan.curves.nbytes, f"{path}: fitting it", "Fit fewer voxels, with --mask.")
        input = _input(scan, path, args)
        try:
            options: dict[str, Any] = plan._asdict() | {"weights": _weights(scan, args)}
            fit = kin.fit(curves=scan.curves, frames=scan.frames, input=input, **options)
        except ValueError as error:
            files = " with ".join(map(str, (path, *scan.blood_files)))
            raise ValueError(f"{files}: {_in_options(str(error))}") from error
    return Outcome(scan, fit, [*map(_in_options, warned)])


def _in_options(message: str) -> str:
    for python, command in _AS_OPTIONS.items():
        message = message.replace(python, command)
    return message


def _read(path: str, args: argparse.Namespace) -> io.Scan:
    passed = ("mask", "labels", "frames", "unit", "time_unit", "blood_unit", "blood_time_unit")
    scan = io.read_scan(
        path,
        blood=args.blood if args.reference is None else [],
        metabolites=args.metabolites,
        **{name: getattr(args, name) for name in passed},
        **text_options(args),
    )
    if args.until is None:
        return scan
    if not (count := int(np.sum(np.asarray(scan.frames.end) <= args.until))):
        raise ValueError(f"{path}: no frame ends by --until {args.until:g}. Give it in seconds.")
    frames, curves, weights = jax.tree.map(
        lambda array: array[..., :count], (scan.frames, scan.curves, scan.weights)
    )
    return dataclasses.replace(scan, frames=frames, curves=curves, weights=weights)


def _input(scan: io.Scan, path: str, args: argparse.Namespace) -> kin.Blood | kin.Reference:
    if args.reference is not None:
        return kin.Reference(_reference_curve(scan, path, args))
    if scan.blood is None:
        raise NoBloodError(f"{path}: no blood recording was found for it. Add --blood FILE.")
    return scan.blood.extended(float(scan.frames.end[-1])) if args.tail == "decay" else scan.blood


def _reference_curve(scan: io.Scan, path: str, args: argparse.Namespace) -> np.ndarray:
    if scan.regions is None:
        # The region's voxels may lie outside the mask of those to fit.
        region = {"mask": args.reference, "labels": None}
        return np.nanmean(_read(path, argparse.Namespace(**vars(args) | region)).curves, axis=0)
    wanted = args.reference.strip().casefold()
    rows = [row for row, name in enumerate(scan.regions) if name.casefold() == wanted]
    if len(rows) != 1:
        names = ", ".join(scan.regions[:12]) + (", ..." if len(scan.regions) > 12 else "")
        raise ValueError(f"{path}: --reference {args.reference} must name one of {names}.")
    if not np.isfinite(curve := scan.curves[rows[0]]).all():
        raise ValueError(f"{path}: the reference region has missing values. Fill them in.")
    return curve


def _weights(scan: io.Scan, args: argparse.Namespace) -> np.ndarray | None:
    """Frames and cells of weight 0 stay left out, whatever the scheme."""
    if args.weights is None:
        return scan.weights
    if args.weights == "equal":
        weights = np.ones(len(scan.frames))
    elif scan.frames.duration is None:
        raise ValueError(f"--weights {args.weights} needs frame durations. Add that column.")
    elif args.weights == "duration":
        weights = np.asarray(scan.frames.duration) / np.max(np.asarray(scan.frames.duration))
    else:
        # The mean curve is smooth: weights from a noisy curve would bias its own fit.
        mean = np.mean(scan.curves, axis=0, where=np.isfinite(scan.curves))
        weights = np.asarray(kin.count_weights(mean, scan.frames, half_life=scan.half_life))
    return weights if scan.weights is None else np.where(scan.weights > 0, weights, 0.0)
