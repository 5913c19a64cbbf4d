"""The quality of the rules, and Tables 1 and 2 of Neumaier (1998). Nothing here is timed."""

import sys

import numpy as np

import invjax as ij
from benchmarks import harness  # noqa: F401  (turns on float64)
from invjax import problems
from invjax.studies.neumaier import PAIRS, PRINTED, error_ratios, gold_medals, simulate, table_gaps

CLASSICAL = ("shaw", "phillips", "baart", "deriv2", "foxgood", "gravity", "heat", "blur_1d")


def classical_problems():
    return [
        (np.asarray(p.A), np.asarray(p.x))
        for p in (getattr(problems, name)() for name in CLASSICAL)
    ]


def other_problems(n=64):
    """Four rough solutions under ill-conditioned matrices, and four well-conditioned matrices."""
    rng, t = np.random.default_rng(1), (np.arange(n) + 0.5) / n
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    spikes = np.zeros(n)
    spikes[[10, 25, 27, 50]] = 1, 2, -1, 1.5
    pairs = [
        (problems.blur_1d(n).A, spikes),
        (problems.phillips(n).A, rng.standard_normal(n)),
        (problems.gravity(n).A, np.sign(np.sin(6 * np.pi * t))),
        (problems.heat(n).A, np.cumsum(rng.standard_normal(n))),
        (rng.standard_normal((2 * n, n)), rng.standard_normal(n)),
        (left * np.geomspace(1, 0.1, n) @ right, rng.standard_normal(n)),
        (problems.blur_1d(n, width=0.01).A, np.sin(2 * np.pi * t)),
        (np.tril(np.ones((n, n))) / n, rng.standard_normal(n)),
    ]
    return [(np.asarray(A), x) for A, x in pairs]


def quality():
    rules = {"default": None, "GCV": ij.GCV(), "RobustGCV": ij.RobustGCV(), "LCurve": ij.LCurve()}
    print("| Problems | Rule | Median | 95th percentile | Above 10 |\n|---|---|---|---|---|")
    for name, pairs in (("classical", classical_problems()), ("others", other_problems())):
        for label, rule in rules.items():
            ratios = error_ratios(pairs, rule)
            median, high = np.percentile(ratios, [50, 95])
            print(f"| {name} | {label} | {median:.3f} | {high:.3g} | {np.mean(ratios > 10):.2%} |")


def tables():
    for n, decay in PRINTED:
        draws = 1000 if n == 50 else 100
        found = simulate(n, decay, draws)
        gaps = table_gaps(n, decay, found)
        gold = gold_medals(found) * 100 // draws
        leaders = ", ".join(f"{PAIRS[i]}: {gold[i]}" for i in np.argsort(-gold)[:4])
        print(f"n = {n}, {decay}: Table 1 gap rms {np.sqrt(np.mean(gaps**2)):.2f}, ", end="")
        print(f"largest {np.abs(gaps).max():.1f}; gold per 3600 draws {leaders}")


if __name__ == "__main__":
    for study in sys.argv[1:] or ("quality", "tables"):
        {"quality": quality, "tables": tables}[study]()
