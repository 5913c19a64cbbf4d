"""From the options of `invjax kinetics` and one scan's files to its fit."""

import argparse
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from invjax import SolveWarning, Status, io
from invjax import kinetics as kin
from invjax._core.memory import check_fits
from invjax.cli._messages import held_warnings, one_line
from invjax.cli._options import refuse, text_options

_COMPARTMENTS: dict[str, Any] = {
    "1tcm": kin.OneTissue,
    "2tcm": kin.TwoTissue,
    "2tcm-irr": partial(kin.TwoTissue, irreversible=True),
    "srtm": kin.SRTM,
    "srtm2": kin.SRTM2,
}
_GRAPHICAL: dict[str, Any] = {
    "logan": kin.Logan,
    "ma1": kin.MA1,
    "patlak": kin.Patlak,
    "mrtm": kin.MRTM,
    "mrtm2": kin.MRTM,
}
_METHODS = {"lm": kin.LM, "glls": kin.GLLS}
_BLOOD_OPTIONS = ("blood", "blood_unit", "blood_time_unit", "metabolites", "tail")
# The options that `io.read_scan` takes under the same names.
_READING = (
    *("mask", "labels", "frames", "reference", "volumes", "raw", "metabolites"),
    *("unit", "time_unit", "blood_unit", "blood_time_unit", "half_life"),
)
_DELAYS = (-30.0, 30.0)


class NoBloodError(ValueError):
    """A scan has no blood, and its model needs some."""


class Plan(NamedTuple):
    """What is the same for every scan."""

    model: Any
    fixed: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    shared: list[str]
    method: Any


class Outcome(NamedTuple):
    """A fitted scan."""

    scan: io.Scan
    fit: kin.Fit
    warnings: list[str]

    def empty(self) -> np.ndarray:
        """Which regions hold nothing, as a small one may in one person's segmentation."""
        no_signal = np.asarray(self.fit.status) == Status.NO_SIGNAL
        return no_signal | np.isnan(self.scan.curves).all(axis=1)


def make_plan(args: argparse.Namespace) -> Plan:
    """Check the options against each other, before any file is read."""
    model, shared = _model(args), list(args.shared or ())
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
    elif args.delay == "scan":
        shared.append("delay")
    elif args.delay is not None:
        settings.append(("delay", args.delay))
    if len(fixed := dict(settings)) < len(settings):
        raise ValueError("A parameter is fixed twice. Give each once, in --fix, --vb or --delay.")
    if args.model == "mrtm2" and "k2_ref" not in fixed:
        shared.append("k2_ref")
    if args.merge:
        refuse(args, ("regions",), "cannot go with --merge")
        if len(dict(args.merge)) < len(args.merge):
            raise ValueError(
                "--merge defines a region twice. List its members once, between commas."
            )
    return Plan(model, fixed, bounds, shared, _METHODS[args.method]() if args.method else None)


def _model(args: argparse.Namespace) -> Any:
    if args.model in _COMPARTMENTS:
        refuse(args, ("since",), "is for logan, ma1, patlak, mrtm and suvr")
        return _COMPARTMENTS[args.model]()
    if args.model == "suvr":
        if args.since in (None, "auto") or args.until is None:
            raise ValueError("--model suvr needs its window. Add --since and --until, in seconds.")
        return kin.SUVR(args.since, args.until)
    if args.since is None and not args.model.startswith("mrtm"):
        raise ValueError(
            f"--model {args.model} needs the start of its line. Add --since auto, or a time."
        )
    return _GRAPHICAL[args.model](args.since)


def fit_scan(path: str, plan: Plan, args: argparse.Namespace) -> Outcome:
    """Read and fit one scan."""
    with held_warnings() as warned:
        warnings.simplefilter("ignore", SolveWarning)  # every status is written down
        options = {name: getattr(args, name) for name in _READING} | text_options(args)
        options |= {
            "regions": args.regions or (args.merge and dict(args.merge)),
            "join_runs": not args.separate_runs,
        }
        scan = io.read_scan(path, blood=args.blood if args.reference is None else [], **options)
        # The curves, the fit's copy of them, the fitted curves, and the maps.
        check_fits(4 * scan.curves.nbytes, f"{path}: fitting it", "Fit fewer voxels, with --mask.")
        if scan.blood is None and scan.reference is None:
            raise NoBloodError(
                f"{path}: no blood recording was found for it. Add --blood FILE, or --raw DIR."
            )
        try:
            scan = scan if args.until is None or args.model == "suvr" else scan.until(args.until)
            scan = scan.weighted(args.weights) if args.weights else scan
            input: Any = scan.reference or scan.blood
            input = input.extended(float(scan.frames.end[-1])) if args.tail == "decay" else input
            options = plan._asdict() | {"weights": scan.weights}
            fit = kin.fit(curves=scan.curves, frames=scan.frames, input=input, **options)
        except ValueError as error:
            files = " with ".join(map(str, (path, *scan.blood_files)))
            raise ValueError(f"{files}: {error}") from error
    outcome = Outcome(scan, fit, warned)
    if scan.regions and 0 < (empty := outcome.empty()).sum() < len(empty):
        names = ", ".join(
            repr(name) for name, is_empty in zip(scan.regions, empty, strict=True) if is_empty
        )
        warned.append(one_line(f"These regions are empty, and were not fitted: {names}."))
    return outcome
