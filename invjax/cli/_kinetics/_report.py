"""`report.html`: a data set's scans on one page that needs no other file, the doubtful first."""

import argparse
import base64
import html
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import invjax
from invjax.cli._messages import one_line

REPORT = "report.html"

_STATES = ("refused", "failed", "skipped")
# A scan is doubtful if a smaller share of its curves than this ends with SUCCESS.
_LEAST_SUCCESS = 0.75
_SHOWN = ("VT", "BPND", "Ki", "SUVR", "K1", "R1", "vB", "t_star")

# The policy forbids scripts and every request, whatever a name from a file may hold.
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>invjax kinetics</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 76rem; margin: 2rem auto; padding: 0 1rem;
  color: #222; background: #fff; overflow-wrap: anywhere }
table { border-collapse: collapse; margin: 0.6rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: 0.2rem 1.2rem 0.2rem 0; border-bottom: 1px solid #ddd;
  overflow-wrap: normal }
section { border-top: 2px solid #888; margin-top: 2rem }
img { max-width: 100% }
summary { cursor: pointer }
.doubt { color: #a3300b }
.scroll { overflow-x: auto }
</style></head><body>
"""


def write_report(
    folder: Path,
    scans: list[dict[str, Any]],
    table: Mapping[str, list],
    units: Mapping[str, str],
    args: argparse.Namespace,
) -> None:
    """Write the report from the scans' summaries, their table of regions and their figures."""
    scans = sorted(scans, key=_rank)
    doubtful = sum(bool(_doubts(scan)) for scan in scans)
    rows = [
        (
            f'<a href="#scan-{i}">{_text(scan["scan"])}</a>',
            _text(scan["state"]),
            f'<b class="doubt">{len(_doubts(scan))}</b>' if _doubts(scan) else "none",
            _text(_tally(scan)),
            _text(_shared(scan, units)),
        )
        for i, scan in enumerate(scans)
    ]
    root = f"{Path(args.input)}{os.sep}"  # the title gives it, so the messages need not
    with (folder / REPORT).open("w", encoding="utf-8") as file:
        file.write(
            f"{_HEAD}<h1>Kinetics of {_text(args.input)}</h1>\n"
            f"<p>{doubtful} of {len(scans)} scans need a look, and come first.</p>\n"
            f"<p>invjax {invjax.__version__}, with <code>{_text(_options(args))}</code></p>\n"
            + _table(["Scan", "State", "Doubts", "Curves", "Shared by its curves"], rows)
        )
        for i, scan in enumerate(scans):
            file.write(f'<section id="scan-{i}"><h2>{_text(scan["scan"])}</h2>\n')
            file.write(f'<p>{_text(scan["input"])}</p>\n<ul class="doubt">')
            file.writelines(
                f"<li>{_text(doubt.replace(root, ''))}</li>\n" for doubt in _doubts(scan)
            )
            file.write(f"</ul>\n<p>{_text(_shared(scan, units))}</p>\n")
            file.write(_regions(scan["scan"], table, units))
            file.writelines(map(_figure, sorted((folder / scan["scan"]).glob("*.png"))))
            file.write("</section>\n")
        file.write("</body></html>\n")


def _text(value: object) -> str:
    return html.escape(one_line(value))


def _options(args: argparse.Namespace) -> str:
    """The options in force, much as they were typed."""
    words = []
    for name, value in vars(args).items():
        if name in ("command", "input", "out") or value is None or value is False:
            continue
        for item in value if isinstance(value, list) else [value]:
            shown = "=".join(map(str, item)) if isinstance(item, tuple) else item
            words.append(f"--{name.replace('_', '-')}" + ("" if item is True else f" {shown}"))
    return " ".join(words)


def _success(scan: dict[str, Any]) -> float:
    counts = scan.get("statuses", {})
    return counts.get("SUCCESS", 0) / max(sum(counts.values()), 1)


def _doubts(scan: dict[str, Any]) -> list[str]:
    if scan["state"] != "fitted":
        return [scan["message"], *scan["warnings"]]
    few = f"Only {_success(scan):.0%} of the curves ended with SUCCESS: {_tally(scan)}."
    return scan["warnings"] + [few] * (_success(scan) < _LEAST_SUCCESS)


def _rank(scan: dict[str, Any]) -> tuple[int, int]:
    return (*_STATES, "fitted").index(scan["state"]), -len(_doubts(scan))


def _tally(scan: dict[str, Any]) -> str:
    return ", ".join(f"{count} {name}" for name, count in scan.get("statuses", {}).items())


def _estimate(value: float, std: float) -> str:
    if not math.isfinite(value):
        return "n/a"
    if not 0 < std < math.inf:
        return f"{value:.4g}" + ("" if std == 0 else " (no error)")
    decimals = min(max(1 - math.floor(math.log10(std)), 0), 6)
    return f"{value:.{decimals}f} \N{PLUS-MINUS SIGN} {std:.{decimals}f}"


def _shared(scan: dict[str, Any], units: Mapping[str, str]) -> str:
    shared = scan.get("shared", {}).items()
    return ", ".join(f"{name} {_estimate(**found)} {units[name]}".strip() for name, found in shared)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of cells that are already HTML."""
    lines = ["".join(f"<th>{_text(name)}</th>" for name in header)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    body = "".join(f"<tr>{line}</tr>\n" for line in lines)
    return f'<div class="scroll"><table>{body}</table></div>\n'


def _regions(scan: str, table: Mapping[str, list], units: Mapping[str, str]) -> str:
    if not (rows := [row for row, name in enumerate(table.get("scan", ())) if name == scan]):
        return ""
    names = [name for name in _SHOWN if name in table]
    header = ["Region", *(f"{n} ({units[n]})" if units[n] else n for n in names), "Status"]
    cells = (
        [
            table["region"][row],
            *(_estimate(table[n][row], table[f"{n}_std"][row]) for n in names),
            table["status"][row],
        ]
        for row in rows
    )
    shown = _table(header, ([*map(_text, row)] for row in cells))
    state = " open" if len(rows) <= 12 else ""
    return f"<details{state}><summary>{len(rows)} regions</summary>{shown}</details>\n"


def _figure(path: Path) -> str:
    data = base64.b64encode(path.read_bytes()).decode("ascii")
    return f'<img alt="The {path.stem} of this scan" src="data:image/png;base64,{data}">\n'
