"""`invjax reconstruct`: its options.

`_read` lays every file out as (slices, views, bins), and `_geometry` places the rays and the
pixels. `_models` has a class for each kind of scan, `_fit` reconstructs one slice with it, and
`_results` runs over the slices and writes the files.
"""

import argparse

from invjax.cli import _fitting as fitting
from invjax.cli._options import add_text_arguments, count, number, number_or, positive, sizes
from invjax.cli._output import add_output_arguments

HELP = "Reconstruct an emission or a transmission scan, with the deviation of each pixel."
EXAMPLES = """\
  invjax reconstruct y.npy --scan integrals --span 180 --angle-unit deg --out results
  invjax reconstruct ct.npz:counts --scan transmission --angles ct.npz:angles --angle-unit deg \\
      --flat ct.npz:flat --dark ct.npz:dark --center auto --penalty tv --out results
  invjax reconstruct prompts.npy --scan emission --span 180 --angle-unit deg --positions bins.txt \\
      --efficiency norm.npy --delayed delayed.npy --attenuation mu.npy --pixel-size 4 --out results

Files may be .npy, .npz, .mat, Matrix Market, .xlsx or text. All lengths share one unit.
It writes image.npy, std.npy, image.png and summary.json."""

AXES = ("slices", "views", "bins")


def _axes(text: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.lower().split(","))
    if sorted(names) not in (sorted(AXES), sorted(AXES[1:])):
        raise argparse.ArgumentTypeError(f"{text!r} is not like bins,views or views,slices,bins")
    return names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("sinogram", metavar="SINOGRAM", help="a slice or a stack; FILE:NAME picks a variable")
    add_output_arguments(parser)
    add(
        "--scan",
        type=str.lower,
        choices=("emission", "transmission", "integrals"),
        required=True,
        help="what it holds: a PET scan's raw counts, the counts behind an object, or line "
        "integrals",
    )
    add(
        "--axes",
        type=_axes,
        metavar="A,B[,C]",
        help="the order of its axes, and of those of the files like it (default: views,bins or "
        "slices,views,bins)",
    )
    add("--mask", metavar="FILE", help="1 where a bin was measured, and 0 where it is dead")
    _add_geometry(parser)
    _add_physics(parser)
    _add_fit(parser)
    add_text_arguments(parser)


def _add_geometry(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the geometry")
    add, views = group.add_argument, group.add_mutually_exclusive_group(required=True)
    views.add_argument("--angles", metavar="FILE", help="one for each view")
    views.add_argument(
        "--span",
        type=number,
        metavar="ANGLE",
        help="even views from 0 to one step short of this, such as 180",
    )
    add("--angle-unit", type=str.lower, choices=("deg", "rad"), required=True, help="of either")
    add("--spacing", type=positive, metavar="LENGTH", help="between bins (default: 1)")
    add(
        "--center",
        type=number_or("auto"),
        metavar="BIN",
        help="where the axis falls, counted from 0; 'auto' finds it (default: the middle)",
    )
    add("--positions", metavar="FILE", help="of uneven bins, rising, with 0 at the axis")
    add("--source-to-axis", type=positive, metavar="LENGTH", help="for a fan beam")
    add("--source-to-detector", type=positive, metavar="LENGTH", help="for a fan beam")
    add(
        "--shape",
        type=lambda text: sizes(text, axes=(2,)),
        metavar="RxC",
        help="of the image (default: as wide as the detector sees)",
    )
    add(
        "--pixel-size",
        type=positive,
        metavar="LENGTH",
        help="(default: so that --shape spans the detector, or else one bin)",
    )


def _add_physics(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("counts (each F is a file or one number)").add_argument
    add("--background", metavar="F", help="the mean of the scatter and the randoms")
    add("--flat", metavar="F", help="transmission: the counts with no object; frames are averaged")
    add("--dark", metavar="F", help="transmission: the counts with no beam; frames are averaged")
    add("--efficiency", metavar="F", help="emission: of each bin, with 0 in the gaps")
    add("--delayed", metavar="FILE", help="emission: raw delayed counts, to smooth into randoms")
    add("--attenuation", metavar="FILE", help="emission: a map like the image, per unit of length")
    add("--resolution", type=positive, metavar="LENGTH", help="emission: the blur's FWHM")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the fit")
    add, choice = group.add_argument, group.add_mutually_exclusive_group()
    add(
        "--penalty",
        action="append",
        metavar="P",
        help=f"d1 or d2 (squared differences), {', '.join(fitting.PRIORS)} or wavelet[:NAME]; "
        "repeat it for several (default: d1)",
    )
    add(
        "--method",
        type=str.lower,
        choices=("mlem", "cgls", "sirt"),
        help="in place of a penalty, an iteration that is stopped early and has no error bars",
    )
    choice.add_argument(
        "--rule",
        type=str.lower,
        choices=fitting.RULES,
        metavar="RULE",
        help="what picks the strength or the step, as for 'invjax solve'",
    )
    choice.add_argument(
        "--strength", type=number, action="append", metavar="T", help="a penalty's given strength"
    )
    choice.add_argument("--steps", type=count, metavar="N", help="an iteration's given steps")
    add("--subsets", type=count, metavar="N", help="of the views, for mlem or sirt")
    add("--noise-std", type=positive, metavar="S", help="for --rule discrepancy or unbiased-risk")
    add(
        "--noise",
        type=str.lower,
        choices=fitting.NOISES,
        help="poisson: fit a transmission scan's low counts, and not their logarithm; ar1: "
        "neighbouring bins have correlated noise",
    )
    add("--lower", type=number, metavar="L", help="a bound on every pixel (0 for emission)")
    add("--upper", type=number, metavar="U", help="the same from above")
    add("--std", choices=("posterior", "frequentist", "none"), help="the kind of error bar")
    fitting.add_samples_argument(add)


def run(args: argparse.Namespace) -> int:
    """Reconstruct, and write the results."""
    from invjax.cli._reconstruct._results import reconstruct

    return reconstruct(args)
