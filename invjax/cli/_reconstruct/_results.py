"""The run over the slices of a scan, and the files that it leaves."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from invjax import plot, regularization
from invjax._core.progress import progress
from invjax.cli import _fitting as fitting
from invjax.cli._messages import DONE, FAILED, held_warnings, warn_again, working
from invjax.cli._output import results_folder, saved_figure, write_summary
from invjax.cli._reconstruct._fit import Iteration, Outcome, Penalized
from invjax.cli._reconstruct._models import Model, Slice, model_of
from invjax.cli._reconstruct._read import Sinogram

# A slice beyond the object's end holds nothing, or only noise. That does not fail a stack.
_EMPTY = ("NO_SIGNAL", "STRENGTH_AT_UPPER_END")
# The library's remedies name its arguments. These are the options that stand for them.
_AS_OPTIONS = {
    "y is noisy": "The sinogram is noisy",
    "efficiency=0 in tomography.emission, or weights=0": "0 in --efficiency or in --mask",
    "tomography.emission": "--attenuation and --efficiency",
    "scatter in background": "scatter in --background",
    "background looks like": "--background looks like",
    "Smooth them first": "Give them as --delayed, to have them smoothed",
    "noise=Poisson()": "--noise poisson",
    "convert them with numpy.deg2rad, or reduce them modulo 2 pi": "if they are degrees, give "
    "--angle-unit deg",
    "If they are counts times a gain, give weights=1 / gain. If the gain is unknown, use "
    "strength=ij.GCV()": "If they are counts times a gain, use --rule gcv",
    "noise=ij.noise.Autoregressive() (--noise ar1 in the command)": "--noise ar1",
    "its covariance=": "its covariance (in Python)",
    "A or the penalty does not suit the data: try a penalty of lower order": "the model does not "
    "suit the data: check the geometry and the physics, or use smaller pixels",
    "plot.result(fit)": "image.png",
    "pixel_size": "--pixel-size",
}


class _Stack(NamedTuple):
    """Every slice's image, deviations and summary, and the one slice that is drawn."""

    images: np.ndarray
    stds: np.ndarray | None
    slices: list[dict[str, Any]]
    drawn: int
    outcome: Outcome


def reconstruct(args: argparse.Namespace) -> int:
    """Reconstruct the scan that the options name."""
    with results_folder(args.out, overwrite=args.overwrite) as folder:
        with held_warnings() as warned, working("Reconstructing"):
            try:
                model = model_of(args)(args, Sinogram(args))
                stack = _run(model, (Iteration if args.method else Penalized)(args, model))
            except ValueError as error:
                if type(error) is ValueError:  # A reader's message quotes the user's own words.
                    error.args = (_as_options(str(error)),)
                raise
            _write_images(folder, stack, model.sinogram.is_stack)
        warned = [*map(_as_options, warned), *_gathered(stack.slices, model.sinogram.is_stack)]
        geometry, shape, pixel_size = model.layout
        place = {"pixel_size": pixel_size, "center": None if args.positions else geometry.center}
        statuses = Counter(item["status"] for item in stack.slices)
        write_summary(
            folder,
            args,
            units=dict.fromkeys(("image", "std"), model.unit),
            shape=stack.images.shape if model.sinogram.is_stack else shape,
            **place,
            statuses=statuses,
            slices=stack.slices,
            drawn_slice=stack.drawn,
            warnings=warned,
        )
    warn_again(warned)
    if model.sinogram.is_stack:
        print(f"{len(stack.slices)} slices:", ", ".join(f"{n} {s}" for s, n in statuses.items()))
    else:
        print(f"{stack.outcome.result.status}: {fitting.in_brief(stack.outcome.facts)}")
    sizes = f"{model.sinogram.described} to {shape[0]} x {shape[1]} pixels"
    print(f"{sizes}, {fitting.in_brief(place)}\nResults are in {args.out}")
    unsolved = statuses.keys() - set(fitting.SOLVED)
    return DONE if unsolved <= set(_EMPTY) and unsolved != statuses.keys() else FAILED


def _run(model: Model, solve: Callable[[Slice], Outcome]) -> _Stack:
    """One slice after another, so that only two results are ever held."""
    count = model.sinogram.slices
    # A mistake in the last slice's files must not wait for all the others to be solved.
    for index in range(1, count):
        with held_warnings():
            model.pose(index)
    images, stds, slices = [], [], []
    drawn, shown, contrast = 0, None, -np.inf
    for index in progress(range(count), "Slices") if count > 1 else range(1):
        with held_warnings() as warned:
            outcome = result, std, facts = solve(model.pose(index))
        images.append(np.asarray(result.x))
        stds.append(std)
        ending = {"status": result.status.name, "message": result.status.message}
        rule = None if result.rule is None else type(result.rule).__name__
        slices.append({**ending, "rule": rule, **facts, "warnings": [*map(_as_options, warned)]})
        if (spread := np.nan_to_num(images[-1].std())) > contrast:
            drawn, shown, contrast = index, outcome, spread
    assert shown is not None
    return _Stack(np.stack(images), None if std is None else np.array(stds), slices, drawn, shown)


def _write_images(folder: Path, stack: _Stack, is_stack: bool) -> None:
    for name, values in (("image", stack.images), ("std", stack.stds)):
        if values is not None:
            np.save(folder / f"{name}.npy", values if is_stack else values[0])
    with saved_figure(folder / "image.png") as figure:
        _draw(figure, stack.outcome)
        if is_stack:
            figure.suptitle(f"Slice {stack.drawn}")
    if is_stack:
        middle = (stack.drawn, stack.images.shape[1] // 2, stack.images.shape[2] // 2)
        with saved_figure(folder / "volume.png") as figure:
            plot.volume(stack.images, through=middle, name="Image", ax=figure)


def _draw(figure: Any, outcome: Outcome) -> None:
    """A fit's criterion is left out: to draw it can take longer than the fit."""
    result, std, _ = outcome
    if not isinstance(result, regularization.Fit):
        plot.result(result, ax=figure)
        return
    figure.set(size_inches=(10, 8), layout_engine="constrained")
    axes = figure.subplot_mosaic("ii;dr" if std is None else "is;dr")
    images = axes["i"] if std is None else [axes["i"], axes["s"]]
    plot.image(result.x, std, name="Image", ax=images)
    residual = np.asarray(result.weighted_residual / result.noise_std)
    data = np.where(np.isnan(residual), np.nan, result.fitted + result.residual)
    panels = {
        "d": ("Data", data, {}),
        "r": ("Residuals, in deviations", residual, {"cmap": "RdBu_r", "vmin": -4, "vmax": 4}),
    }
    for name, (title, values, colours) in panels.items():
        shown = axes[name].imshow(values, aspect="auto", interpolation="nearest", **colours)
        axes[name].set(title=title, xlabel="bin", ylabel="view", facecolor="0.6")
        figure.colorbar(shown, ax=axes[name], shrink=0.85)


def _gathered(slices: list[dict[str, Any]], is_stack: bool) -> list[str]:
    """Each warning once, with the slices that gave it."""
    sources = defaultdict(list)
    for index, item in enumerate(slices):
        for text in item["warnings"]:
            sources[text].append(index)

    def named(indices: list[int]) -> str:
        more = f" and {len(indices) - 5} more" * (len(indices) > 5)
        return f"slice{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:5]))}{more}: "

    return [named(indices) * is_stack + text for text, indices in sources.items()]


def _as_options(text: str) -> str:
    for words, option in _AS_OPTIONS.items():
        text = text.replace(words, option)
    return text
