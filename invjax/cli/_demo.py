"""`invjax demo`: a simulated PET scan, reconstructed by an iteration that stops itself."""

import argparse
from pathlib import Path
from typing import Any

HELP = "reconstruct a simulated PET scan, stopping by GCV, and draw the result"
EXAMPLES = """\
  invjax demo
  invjax demo --out pet.png
"""
_SWEEPS = 100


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

    scan = ij.problems.pet_scan()
    counts = np.random.default_rng(0).poisson(scan.y)
    art = ij.ART(relaxation=0.025)
    solution = ij.iterate(
        scan.A, counts, art, stop=ij.GCV(), x0="uniform", max_steps=_SWEEPS, full_history=True
    )

    # Only a simulation knows the truth, and so which sweep was the best.
    images = [ij.iterate(scan.A, counts, art, x0="uniform", max_steps=0).x]
    for _ in range(_SWEEPS):
        images.append(ij.iterate(scan.A, counts, art, x0=images[-1], max_steps=1).x)
    errors = np.array([np.mean((scan.A @ image - scan.y) ** 2) for image in images])
    chosen, best = int(solution.step), int(errors.argmin())

    with saved_figure(args.out) as figure:
        _draw(figure, scan.x, images, solution, errors)
    print(f"Simulated a PET scan of {counts.sum():,} counts, and ran ART ({ij.backend()} backend).")
    print(f"GCV chose sweep {chosen}, from the counts alone. The best sweep was {best}.")
    print(f"The chosen sweep's true error is {errors[chosen] / errors[best]:.3f} times the least.")
    print(f"Wrote {args.out}")
    return 0


def _draw(figure: Any, truth: Any, images: list, solution: Any, errors: Any) -> None:
    chosen = int(solution.step)
    figure.set_size_inches(11, 6.2)
    figure.set_layout_engine("constrained")
    axes = figure.subplot_mosaic("abcd;eeff")
    panels = {
        "Truth": truth,
        "Too early: sweep 1": images[1],
        f"Chosen by GCV: sweep {chosen}": solution.x,
        f"Too late: sweep {_SWEEPS}": images[-1],
    }
    for name, (title, image) in zip("abcd", panels.items(), strict=True):
        axes[name].imshow(image, cmap="gray", vmin=0, vmax=0.6 * float(truth.max()))
        axes[name].set(title=title, xticks=[], yticks=[])
    curves = {
        "GCV, from the counts alone": solution.history.criterion,
        "True mean squared error in A x": errors,
    }
    for name, (title, curve) in zip("ef", curves.items(), strict=True):
        axes[name].plot(range(3, _SWEEPS + 1), curve[3:])
        axes[name].plot(chosen, curve[chosen], "o", color="C3", label=f"chosen: sweep {chosen}")
        axes[name].set(title=title, xlabel="sweep")
        axes[name].legend()
