"""Run the timed benchmarks, each in its own process, and write their tables into the manual.

`python -m benchmarks` runs all. `python -m benchmarks cgls kinetics` rewrites only those tables.
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/benchmarks.md"
# A table stands between two comments that name its module.
TABLE = r"(<!-- {0} -->\n).*?(<!-- end -->)"


def without_goal(row):
    """A row as the manual shows it. The goals are for those who tune the code."""
    cells = row.split("|")
    return "|".join(cells[:5] + cells[6:])


def table_of(name):
    command, rows = [sys.executable, "-m", f"benchmarks.{name}"], []
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout:
            print(line, end="", flush=True)
            rows += [without_goal(line)] if line.startswith("|") else []
    if run.returncode:
        sys.exit(f"benchmarks.{name} failed, and its table was left as it was.")
    return "".join(rows)


def main():
    known = re.findall(r"<!-- (?!end)(\w+) -->", PAGE.read_text(encoding="utf-8"))
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"No benchmark {', '.join(sorted(unknown))}. There are {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        table = table_of(name)
        page = PAGE.read_text(encoding="utf-8")
        page = re.sub(
            TABLE.format(name), lambda m, t=table: f"{m[1]}\n{t}\n{m[2]}", page, flags=re.S
        )
        PAGE.write_text(page, encoding="utf-8")


main()
