"""`invjax kinetics`: its options. The work is in `_scan_fit` and `_scan_output`."""

import argparse

from invjax.cli._options import add_text_arguments, number
from invjax.cli._output import add_output_arguments

HELP = "Fit a tracer model to a table of curves, a 4-D image, or every scan of a BIDS data set."
EXAMPLES = """\
  invjax kinetics tacs.tsv --blood blood.tsv --model 2tcm --out results
  invjax kinetics tacs.xlsx --blood blood.csv --time-unit min --vb 0.05 --delay 2 --out results
  invjax kinetics sub-01_pet.nii.gz --mask brain.nii.gz --model 1tcm --out maps
  invjax kinetics tacs.tsv --model srtm --reference Cerebellum --out results
  invjax kinetics my_bids_data_set --delay fit --out results

A table has frame_start, frame_end or frame_duration, an optional weight, and a column for
each region. Blood has time, and plasma_radioactivity with metabolite_parent_fraction or
parent_plasma, and whole_blood_radioactivity. Rate constants are per minute."""

_MODELS = ("1tcm", "2tcm", "2tcm-irr", "srtm", "logan", "ma1", "patlak")
_TIME_UNITS = ("s", "min", "h")


def _delay(text: str) -> float | str:
    return text if text == "fit" else number(text)


def _setting(text: str) -> tuple[str, float]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not like k4=0.02")
    return name, number(value)


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, pair = text.partition("=")
    low, colon, high = pair.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError(f"{text!r} is not like k3=0.001:0.5")
    return name, (number(low), number(high))


def _word(text: str) -> str:
    return text.lower().replace("_", "-")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("input", metavar="INPUT", help="a table, a NIfTI image or a BIDS folder")
    add_output_arguments(parser)
    add(
        "--blood",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="the blood recordings, manual and autosampler (default: found by BIDS names)",
    )
    add("--reference", metavar="REGION", help="a region to use as the input in place of blood")

    add = parser.add_argument_group("the model").add_argument
    add("--model", type=_word, choices=_MODELS, default="2tcm", help="(default: 2tcm)")
    add("--vb", type=number, help="fix the blood volume, a fraction (default: fitted)")
    add(
        "--delay",
        type=_delay,
        metavar="SECONDS",
        help="fix the delay, positive making the blood later; or 'fit', within 30 s (default: 0)",
    )
    add("--fix", type=_setting, action="append", metavar="NAME=VALUE", help="fix a parameter")
    add("--bound", type=_range, action="append", metavar="NAME=LOW:HIGH", help="bound one")
    add("--since", type=number, metavar="SECONDS", help="where logan, ma1 or patlak starts")
    add("--until", type=number, metavar="SECONDS", help="leave out the frames that end later")
    add("--method", type=_word, choices=("lm", "glls"), help="the solver (default: lm)")
    add(
        "--weights",
        choices=("equal", "duration", "counts"),
        help="(default: the table's weight column, or else equal)",
    )
    add(
        "--metabolites",
        choices=("hill", "linear"),
        help="the curve through the parent fractions (default: linear if every plasma sample has "
        "one, or else hill)",
    )
    add("--tail", choices=("hold", "decay"), help="the blood after its last sample (default: hold)")

    add = parser.add_argument_group("images").add_argument
    add("--mask", metavar="IMAGE", help="fit only the voxels where this is not 0")
    add("--labels", metavar="IMAGE", help="fit each label's mean curve, and write a table")
    add("--frames", metavar="FILE", help="a table or JSON file of frame times")
    add("--images", action="store_true", help="in a folder, fit images even if there are tables")

    add = parser.add_argument_group("units").add_argument
    add("--time-unit", choices=_TIME_UNITS, default="s", help="where none is stated (default: s)")
    add("--blood-time-unit", choices=_TIME_UNITS, help="the same, for the blood alone")
    add("--unit", metavar="UNIT", help="of the curves, such as Bq/mL, whatever the files state")
    add("--blood-unit", metavar="UNIT", help="of the blood, whatever the files state")
    add_text_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Fit, and write the results."""
    from invjax.cli._scan_output import run_scans

    return run_scans(args)
