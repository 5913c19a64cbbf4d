"""The quality of the rules, and Tables 1 and 2 of Neumaier (1998). Nothing here is timed."""

import itertools
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import invjax as ij
from benchmarks import harness  # noqa: F401  (turns on float64)
from invjax import problems
from invjax.regularization._system import System, Units
from invjax.regularization.engines._svd import Svd
from invjax.regularization.engines.common._spectrum import Spectrum

CLASSICAL = ("shaw", "phillips", "baart", "deriv2", "foxgood", "gravity", "heat", "blur_1d")
LEVELS = (0.001, 0.01, 0.05)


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


@eqx.filter_jit
def solutions(A, draws, rule):
    return jax.vmap(lambda y: ij.regularize(A, y, strength=rule).x)(draws)


def least_tikhonov_error(A, x, draws):
    U, values, Vt = np.linalg.svd(A, full_matrices=False)
    strengths = values[0] ** 2 * np.geomspace(1e-16, 1e2, 721)
    gains, c = values / (values**2 + strengths[:, None]), draws @ U
    squares = c**2 @ (gains**2).T - 2 * (c * (Vt @ x)) @ gains.T + x @ x
    return np.sqrt(squares.min(axis=1))


def error_ratios(pairs, rule, draws=200, seed=0):
    """For each draw, the rule's error in x over the least that any Tikhonov strength gives."""
    rng, ratios = np.random.default_rng(seed), []
    for A, x in pairs:
        deviation = np.repeat(LEVELS, draws) * np.sqrt(np.mean((A @ x) ** 2))
        y = A @ x + deviation[:, None] * rng.standard_normal((len(deviation), len(A)))
        errors = np.linalg.norm(np.asarray(solutions(A, y, rule)) - x, axis=1)
        ratios.append(errors / least_tikhonov_error(A, x, y))
    return np.concatenate(ratios)


def quality():
    rules = {"default": None, "GCV": ij.GCV(), "RobustGCV": ij.RobustGCV(), "LCurve": ij.LCurve()}
    print("| Problems | Rule | Median | 95th percentile | Above 10 |\n|---|---|---|---|---|")
    for name, pairs in (("classical", classical_problems()), ("others", other_problems())):
        for label, rule in rules.items():
            ratios = error_ratios(pairs, rule)
            median, high = np.percentile(ratios, [50, 95])
            print(f"| {name} | {label} | {median:.3f} | {high:.3g} | {np.mean(ratios > 10):.2%} |")


EXPONENTS = (1, 2, 4, 8, 16, 32)
PAIRS = list(itertools.product((0, 0.5, 1, 1.5, 2), repeat=2))
# The paper's Table 1, in percent, under the true decay: its two labels are interchanged.
# Zeros at the end of a row are left out.
PRINTED = {
    (50, "exponential"): "2 0 0 2 7 14; 0 0 0 0 1 1; 0; 2 1; 5; 10 1",
    (50, "algebraic"): "4 12 16 22 21 16; 0 0 3 6 10 17; 0 0 0 0 4 16; 0 0 0 0 1 2; 0; 1",
    (500, "exponential"): "0 0 0 0 0 1; 0; 0; 0; 0; 0",
    (500, "algebraic"): "0 1 10 18 14 17; 0 0 0 3 7 17; 0 0 0 0 1 1; 0; 0; 0",
}


@jax.jit
def offsets(signal, data):
    """For each (r, s) and each draw, |g| in tenths for the best strength 10^g of the paper's grid.

    The spectrum is given outright: over 64 decades no SVD could recover it.
    """
    ones, tenths = jnp.ones_like(signal), jnp.arange(-20, 21)
    system = System(
        ij.operators.identity(len(signal)), signal, (), None, None, Units(1.0, 1.0, ones[:1])
    )

    def best(pair, c):
        engine = Svd(system=system, spectrum=Spectrum(signal, ones, c**2, ones), null_dim=0.0)
        rule, grid = ij.Merit(r=pair[0], s=pair[1]), jnp.log(10.0) * tenths[:, None] / 10
        return jnp.abs(tenths[jnp.argmin(engine.criteria(rule, ij.Tikhonov(), grid))])

    return jax.lax.map(lambda pair: jax.vmap(best, (None, 0))(pair, data), jnp.array(PAIRS))


def simulate(n, decay, draws):
    """`offsets` for the 36 pairs of exponents: an array (cells, pairs, draws)."""
    rng, k = np.random.default_rng(0), np.arange(1, n + 1)
    u = (k - 1) / (n - 1) if decay == "exponential" else np.log(k) / np.log(n)
    signals = [10.0 ** (e1 - (e1 + e2) * u) for e1, e2 in itertools.product(EXPONENTS, repeat=2)]
    return np.array([offsets(s, np.sqrt(s + 1) * rng.standard_normal((draws, n))) for s in signals])


def table_gaps(n, decay, found):
    """The failure rates less the printed ones, in points. A draw fails if every pair is off."""
    rows = [np.array(row.split(), float) for row in PRINTED[n, decay].split(";")]
    printed = np.concatenate([np.pad(row, (0, 6 - len(row))) for row in rows])
    return 100 * np.mean(found.min(axis=1) > 10, axis=1) - printed


def gold_medals(found):
    """For each pair, in how many of the draws that did not fail it was among the closest."""
    closest = found.min(axis=1, keepdims=True)
    return np.sum((found == closest) & (closest <= 10), axis=(0, 2))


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
