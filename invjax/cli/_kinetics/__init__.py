"""`invjax kinetics`: its options. `_fit` does the work, and `_results` and `_report` write it."""

import argparse

from invjax.cli._options import add_text_arguments, number, number_or
from invjax.cli._output import add_output_arguments

HELP = "Fit a tracer model to a table of curves, an image, or every scan of a BIDS data set."
EXAMPLES = """\
  invjax kinetics tacs.tsv --blood blood.tsv --model 2tcm --delay scan --out results
  invjax kinetics tacs.xlsx --blood blood.csv --time-unit min --vb 0.05 --delay 2 --out results
  invjax kinetics sub-01_pet.nii.gz --mask brain.nii.gz --model 1tcm --out maps
  invjax kinetics tacs.tsv --model srtm2 --reference Left-Cb,Right-Cb --out results
  invjax kinetics my_bids_data_set --delay scan --merge "Cortex=ctx-*" --out results

A table has frame_start, frame_end or frame_duration, an optional weight, and a column for
each region. Blood has time, and plasma_radioactivity with metabolite_parent_fraction or
parent_plasma, and whole_blood_radioactivity. Rate constants are per minute."""

_MODELS = (
    "1tcm",
    "2tcm",
    "2tcm-irr",
    "srtm",
    "srtm2",
    "logan",
    "ma1",
    "patlak",
    "mrtm",
    "mrtm2",
    "suvr",
)
_TIME_UNITS = ("s", "min", "h")


def _definition(text: str) -> tuple[str, str]:
    name, _, members = text.partition("=")
    if not (name and members):
        raise argparse.ArgumentTypeError(f"{text!r} is not like Putamen=Left-Putamen,Right-Putamen")
    return name, members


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
        help="the blood recordings, manual and autosampler, or a folder to search for them "
        "(default: found by BIDS names)",
    )
    add(
        "--reference",
        metavar="REGION",
        help="the input in place of blood: names between commas, a table of its own or the label "
        "in that table's name, or a mask image",
    )
    add("--raw", metavar="DIR", help="the raw data set, if the derivatives are kept elsewhere")
    add("--separate-runs", action="store_true", help="do not join runs that follow each other")

    add = parser.add_argument_group("regions").add_argument
    add(
        "--merge",
        type=_definition,
        action="append",
        metavar="NAME=A,B*",
        help="fit this mean of regions, by volume, in place of the file's own; repeat it for more",
    )
    add("--regions", metavar="FILE", help="the same from a table with the columns region, member")
    add("--volumes", metavar="FILE", help="a table of name and volume (default: *_morph.tsv)")

    add = parser.add_argument_group("the model").add_argument
    add("--model", type=_word, choices=_MODELS, default="2tcm", help="(default: 2tcm)")
    add("--vb", type=number, help="fix the blood volume, a fraction (default: fitted)")
    add(
        "--delay",
        type=number_or("fit", "scan"),
        metavar="SECONDS",
        help="fix the delay, positive making the blood later; 'scan' fits one for the scan, within "
        "90 s; 'fit' fits one for each curve, within 30 s (default: 0)",
    )
    add("--fix", type=_setting, action="append", metavar="NAME=VALUE", help="fix a parameter")
    add("--bound", type=_range, action="append", metavar="NAME=LOW:HIGH", help="bound one")
    add(
        "--shared",
        action="append",
        metavar="NAME",
        help="fit one value for all curves of a scan, as of vB, dispersion or k2_ref",
    )
    add(
        "--since",
        type=number_or("auto"),
        metavar="SECONDS",
        help="where logan, ma1, patlak, mrtm or suvr starts; 'auto' chooses it from the data",
    )
    add("--until", type=number, metavar="SECONDS", help="leave out later frames; suvr ends here")
    add("--method", type=_word, choices=("lm", "glls"), help="the solver (default: lm)")
    add(
        "--weights",
        choices=("equal", "duration", "counts"),
        help="(default: the table's weight column, or else equal)",
    )
    add("--half-life", type=number, metavar="SECONDS", help="for decay (default: the sidecar's)")
    add(
        "--metabolites",
        choices=("hill", "linear"),
        help="the curve through the parent fractions (default: linear if every plasma sample has "
        "one, or else hill)",
    )
    add("--tail", choices=("hold", "decay"), help="the blood after its last sample (default: hold)")

    add = parser.add_argument_group("images").add_argument
    add("--mask", metavar="IMAGE", help="fit only the voxels inside this mask")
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
    from invjax.cli._kinetics._results import run_scans

    return run_scans(args)
