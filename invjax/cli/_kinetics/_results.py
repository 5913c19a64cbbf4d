"""The results of `invjax kinetics`: for a table, an image, and a whole data set."""

import argparse
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from invjax import Status, io, plot
from invjax._core.progress import progress
from invjax.cli._kinetics._fit import NoBloodError, Outcome, Plan, fit_scan, make_plan
from invjax.cli._kinetics._report import REPORT, write_report
from invjax.cli._messages import (
    DONE,
    FAILED,
    MISTAKES,
    describe,
    held_warnings,
    one_line,
    say,
    warn_again,
    working,
)
from invjax.cli._options import refuse
from invjax.cli._output import results_folder, saved_figure, write_summary

# These carry the best fit that there is, and are common on real curves.
_FITTED = (Status.SUCCESS, Status.AT_BOUND, Status.UNIDENTIFIABLE)
_MAPPED = ("K1", "R1", "VT", "Ki", "BPND", "SUVR")


def run_scans(args: argparse.Namespace) -> int:
    """Fit the scan or the data set that the options name."""
    plan = make_plan(args)
    if Path(args.input).is_dir():
        return _run_data_set(plan, args)
    if args.images:
        raise ValueError("--images applies only to a folder. Leave it out.")
    with results_folder(args.out, overwrite=args.overwrite) as folder:
        with working("Fitting"):
            outcome = fit_scan(args.input, plan, args)
        _write_scan(folder, outcome, args)
    warn_again(outcome.warnings)
    print(f"{_tally(outcome)}\nResults are in {args.out}")
    if failure := _failure(outcome):
        say("error", failure)
    return FAILED if failure else DONE


def _counts(outcome: Outcome) -> dict[str, int]:
    codes, counts = np.unique(outcome.fit.status, return_counts=True)
    return {Status(code).name: int(count) for code, count in zip(codes, counts, strict=True)}


def _tally(outcome: Outcome) -> str:
    kind = "regions" if outcome.scan.regions else "voxels"
    counts = ", ".join(f"{count} {name}" for name, count in _counts(outcome).items())
    return f"{len(outcome.scan.curves)} {kind}: {counts}"


def _failure(outcome: Outcome) -> str | None:
    """Why the scan counts as failed: a region that is not empty, or every curve, has no fit."""
    codes, regions = np.asarray(outcome.fit.status), outcome.scan.regions
    bad = ~np.isin(codes, _FITTED)
    failed = np.flatnonzero(bad & ~outcome.empty() if regions and not bad.all() else bad)
    if not failed.size or (not regions and failed.size < codes.size):
        return None
    status = Status(codes[failed[0]])
    first = f"region {regions[failed[0]]!r}" if regions else "the first voxel"
    return f"{failed.size} of {codes.size} fits failed; {first} has {status}. {status.message}"


def _estimates(outcome: Outcome) -> dict[str, np.ndarray]:
    """The parameters, and then their standard errors."""
    errors = {f"{name}_std": values for name, values in outcome.fit.std().items()}
    return {name: np.asarray(values) for name, values in (outcome.fit.params | errors).items()}


def _parameters(outcome: Outcome) -> dict[str, Any]:
    fit = outcome.fit
    return {
        "region": outcome.scan.regions,
        **_estimates(outcome),
        **{name: np.asarray(getattr(fit, name)) for name in ("rss", "residual_dof", "aic")},
        "status": [Status(code).name for code in np.asarray(fit.status)],
    }


def _write_scan(folder: Path, outcome: Outcome, args: argparse.Namespace) -> None:
    scan, fit, warned = outcome
    if scan.regions:
        io.write_table(folder / "parameters.tsv", _parameters(outcome))
    else:
        _write_maps(folder, outcome)
    with saved_figure(folder / "fits.png") as figure:
        _draw_fits(figure, outcome)
    write_summary(
        folder,
        args,
        units=fit.units | {"activity": scan.unit, "time": "s"},
        model=args.model,
        free=fit.free,
        shared=_shared(outcome),
        inputs=[_as_named(path, args) for path in scan.files],
        blood=[_as_named(path, args) for path in scan.blood_files],
        frames={"start": scan.frames.start, "duration": scan.frames.duration},
        statuses=_counts(outcome),
        status_codes={name: int(Status[name]) for name in (*_counts(outcome), "MASKED")},
        warnings=warned,
    )


def _shared(outcome: Outcome) -> dict[str, dict[str, float]]:
    """The value and the standard error of each shared parameter."""
    fit = outcome.fit
    row, errors = int(np.argmax(np.isfinite(fit.rss))), fit.std() if fit.shared else {}
    return {
        n: {"value": float(fit.params[n][row]), "std": float(errors[n][row])} for n in fit.shared
    }


def _draw_fits(figure: Any, outcome: Outcome) -> None:
    """The fits, under a row of panels for the blood if there is any."""
    scan, fit, _ = outcome
    plot.kinetics(fit, names=scan.regions or _VoxelNames(scan.mask), unit=scan.unit, ax=figure)
    if scan.blood is None:
        return
    # The panels keep their sizes in inches, and the figure grows around them.
    width, height = figure.get_size_inches()
    wide, tall = max(width, 12.6), height + 3.6
    for axes in figure.axes:
        x, y, w, h = axes.get_position().bounds
        axes.set_position(
            (x * width / wide, y * height / tall, w * width / wide, h * height / tall)
        )
    for title in figure.texts:
        title.set_y(0.99 * height / tall)
    figure.set_size_inches(wide, tall)
    step = wide / 3
    boxes = [
        ((0.9 + step * i) / wide, (height + 0.7) / tall, (step - 1.05) / wide, 2.5 / tall)
        for i in range(3)
    ]
    axes = [figure.add_axes(box) for box in boxes]
    plot.blood(fit, parent_fractions=scan.parent_fractions, unit=scan.unit, ax=axes)


def _as_named(path: Any, args: argparse.Namespace) -> Path:
    """A found file's path, relative if the input's is, so that results can move with their data."""
    here = Path.cwd()
    relative = not Path(args.input).is_absolute() and Path(path).is_relative_to(here)
    return Path(path).relative_to(here) if relative else Path(path)


class _VoxelNames(Sequence):
    """Made on demand, for only a dozen of perhaps millions are drawn."""

    def __init__(self, mask: Any) -> None:
        self._places = np.argwhere(mask)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, row: Any) -> str:
        return f"voxel {tuple(self._places[row].tolist())}"


def _write_maps(folder: Path, outcome: Outcome) -> None:
    scan, fit, _ = outcome
    maps = _estimates(outcome)
    for name, values in progress(maps.items(), "Writing maps"):
        unit = fit.units[name.removesuffix("_std")]
        io.write_map(folder / f"{name}.nii.gz", values, scan, description=f"{name} {unit}".strip())
    io.write_map(folder / "status.nii.gz", fit.status, scan, outside=int(Status.MASKED))
    fitted = scan.to_image(np.isin(fit.status, _FITTED), outside=False)
    middle = int(np.quantile(np.nonzero(fitted)[2], 0.5, method="lower")) if fitted.any() else 0
    shown = [name for name in _MAPPED if name in maps][:2]
    with saved_figure(folder / "maps.png") as figure:
        figure.set(size_inches=(9, 3.8 * len(shown)), layout_engine="constrained")
        figure.suptitle(f"Slice {middle} of the third axis")
        for name, axes in zip(shown, figure.subplots(len(shown), 2, squeeze=False), strict=True):
            x, std = (np.rot90(scan.to_image(maps[n])[:, :, middle]) for n in (name, f"{name}_std"))
            title = f"{name} ({fit.units[name]})" if fit.units[name] else name
            plot.image(x, std, name=title, ax=axes)


def _folder_names(paths: list[Path]) -> list[str]:
    """A harmless name for each scan's folder, distinct even where case does not count."""
    names: dict[str, str] = {}
    for path in paths:
        stem = re.sub(r"(?i)_?(tacs|pet)(\.\w+)+$", "", path.name)
        name = base = re.sub(r"[^A-Za-z0-9+_-]", "_", stem)[:200].strip("_+-") or "scan"
        while name.lower() in names:
            name = f"{base}_{len(names) + 1}" if name == base else f"{name}_"
        names[name.lower()] = name
    return list(names.values())


def _run_data_set(plan: Plan, args: argparse.Namespace) -> int:
    searched = args.blood and len(args.blood) == 1 and Path(args.blood[0]).is_dir()
    refuse(
        args,
        ("frames",) if searched else ("blood", "frames"),
        "belongs to one scan, but INPUT is a folder",
    )
    options = {"images": args.images, "join_runs": not args.separate_runs, "raw": args.raw}
    with held_warnings():  # each scan repeats those that concern it
        paths = io.find_scans(args.input, references=args.reference is None, **options)
    if not paths:
        raise ValueError(
            f"{args.input} holds no curves (*_tacs.tsv) and no images (*_pet.nii.gz). Name a "
            "data set that has them, or one file."
        )
    reports, table = [], defaultdict[str, list](list)
    with results_folder(args.out, overwrite=args.overwrite) as folder:
        units = {}
        for path, name in progress([*zip(paths, _folder_names(paths), strict=True)], "Scans"):
            report: dict[str, Any] = {"scan": name, "input": path, "warnings": []}
            reports.append(report)
            try:
                outcome = fit_scan(str(path), plan, args)
            except MISTAKES as error:
                state = "skipped" if isinstance(error, NoBloodError) else "refused"
                report |= {"state": state, "message": describe(error)}
                continue
            (folder / name).mkdir()
            _write_scan(folder / name, outcome, args)
            failure, units = _failure(outcome), outcome.fit.units
            state = "failed" if failure else "fitted"
            report |= {"state": state, "message": failure or _tally(outcome)}
            report |= {
                "warnings": outcome.warnings,
                "statuses": _counts(outcome),
                "shared": _shared(outcome),
            }
            if regions := outcome.scan.regions:
                for column, values in (
                    {"scan": [name] * len(regions)} | _parameters(outcome)
                ).items():
                    table[column].extend(values)
        if not units:
            raise ValueError(f"None of the {len(paths)} scans was fitted. {reports[0]['message']}")
        if table:
            io.write_table(folder / "parameters.tsv", table)
        write_report(folder, reports, table, units, args)
        write_summary(folder, args, units=units, model=args.model, scans=reports)
    return _report(reports, args)


def _report(reports: list[dict[str, Any]], args: argparse.Namespace) -> int:
    for report in reports:
        name, state, message = report["scan"], report["state"], report["message"]
        print(one_line(f"{name}: {message if state == 'fitted' else state}"))
        warn_again(report["warnings"] + [message] * (state == "skipped"), name)
    print(f"Results are in {args.out}; begin with {args.out / REPORT}")
    bad = [report for report in reports if report["state"] in ("refused", "failed")]
    for report in bad:
        say("error", f"{report['scan']}: {report['message']}")
    return FAILED if bad else DONE
