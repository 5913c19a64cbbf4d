"""`invjax demo`: simulated PET, from an iteration that stops itself to an error bar on Ki."""

import argparse
from pathlib import Path
from typing import Any

HELP = "reconstruct simulated PET scans, fit their kinetics, and draw the result"
EXAMPLES = """\
  invjax demo
  invjax demo --out pet.png
"""
_SWEEPS = 100
_STATIC_SIZE, _DYNAMIC_SIZE, _DRAWS = 95, 32, 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("invjax-demo.png"),
        metavar="FILE",
        help="the picture to write (default: invjax-demo.png)",
    )


def run(args: argparse.Namespace) -> int:
    import numpy as np

    import invjax as ij
    from invjax.cli._output import saved_figure

    rng = np.random.default_rng(0)
    scan = ij.problems.pet_scan(_STATIC_SIZE)
    counts = rng.poisson(scan.y)
    sweeps = ij.studies.sweep_study(scan, counts, max_steps=_SWEEPS)
    chosen = int(sweeps.solution.step)
    print(f"Simulated a PET scan of {counts.sum():,} counts, and ran ART ({ij.backend()} backend).")
    print(f"GCV chose sweep {chosen}, from the counts alone. The best sweep was {sweeps.best}.")
    print(f"The chosen sweep's true error is {sweeps.loss:.3f} times the least.")
    print("Now a dynamic scan: frames by MLEM and GCV, their variances, and kinetics.", flush=True)

    dynamic = ij.problems.dynamic_pet(_DYNAMIC_SIZE, physics=True)
    study = ij.studies.uptake_study(dynamic, rng.poisson(dynamic.y, (_DRAWS, *dynamic.y.shape)))
    rows = zip(dynamic.names, study.Ki[0], study.std[0], dynamic.Ki, strict=True)
    for name, Ki, std, true in rows:
        print(f"  {name:<12}  Ki = {Ki:.5f} +- {std:.5f} /min (true {true:.5f})")
    ratios = ", ".join(f"{ratio:.2f}" for ratio in study.std.mean(axis=0) / study.scatter())
    covered = ", ".join(f"{share:.0%}" for share in study.coverage(dynamic.Ki))
    print(f"Over {_DRAWS} such scans, the 95% interval holds the true Ki in {covered}.")
    print(f"The mean error bars are {ratios} times the scatter of Ki,", end=" ")
    print(f"which so few scans give to {(2 * _DRAWS) ** -0.5:.0%}.")

    with saved_figure(args.out) as figure:
        figure.set_size_inches(12, 9)
        figure.set_layout_engine("constrained")
        axes = figure.subplot_mosaic("abcd;eeff;ghii")
        _draw_sweeps(axes, scan.x, sweeps)
        _draw_uptake(axes, dynamic, study)
    print(f"Wrote {args.out}")
    return 0


def _draw_sweeps(axes: dict[str, Any], truth: Any, sweeps: Any) -> None:
    chosen = int(sweeps.solution.step)
    panels = {
        "Truth": truth,
        "Too early: sweep 1": sweeps.images[1],
        f"Chosen by GCV: sweep {chosen}": sweeps.solution.x,
        f"Too late: sweep {_SWEEPS}": sweeps.images[-1],
    }
    for name, (title, image) in zip("abcd", panels.items(), strict=True):
        axes[name].imshow(image, cmap="gray", vmin=0, vmax=0.6 * float(truth.max()))
        axes[name].set(title=title, xticks=[], yticks=[])
    curves = {
        "GCV, from the counts alone": sweeps.solution.history.criterion,
        "True mean squared error in A x": sweeps.errors,
    }
    for name, (title, curve) in zip("ef", curves.items(), strict=True):
        axes[name].plot(range(3, _SWEEPS + 1), curve[3:])
        axes[name].plot(chosen, curve[chosen], "o", color="C3", label=f"chosen: sweep {chosen}")
        axes[name].set(title=title, xlabel="sweep")
        axes[name].legend()


def _draw_uptake(axes: dict[str, Any], scan: Any, study: Any) -> None:
    image, curves, uptake = (axes[name] for name in "ghi")
    image.imshow(study.images[0, -1], cmap="gray")
    image.set(title="Dynamic scan: last frame", xticks=[], yticks=[])
    minutes, fitted = scan.frames.mid / 60, study.fit.fitted[0]
    for i, name in enumerate(scan.names):
        colour = f"C{i}"
        image.contour(scan.regions[i], [scan.regions[i].max() / 2], colors=colour)
        deviation = study.variances[0, i] ** 0.5
        curves.errorbar(minutes, study.curves[0, i], deviation, fmt=".", color=colour)
        curves.plot(minutes, fitted[i], color=colour, label=name)
        uptake.hist(
            (study.Ki[:, i] - scan.Ki[i]) / study.std[:, i],
            bins=16,
            range=(-4, 4),
            histtype="step",
            color=colour,
        )
    curves.set(title="Regions and their fits", xlabel="minutes", ylabel="activity")
    curves.set_ylim(0, 1.5 * curves.get_ylim()[1])  # Room for the legend.
    curves.legend(loc="upper left")
    uptake.axvspan(-1.96, 1.96, color="0.9", zorder=0, label="95% interval")
    uptake.set(
        title=f"Ki in {_DRAWS} repeats of the whole chain",
        ylabel="scans",
        xlabel="distance from the true Ki, in each scan's own error bars",
    )
    uptake.legend(loc="upper left")
