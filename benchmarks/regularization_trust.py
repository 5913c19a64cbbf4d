"""How far the default of `regularize` can be trusted: its band, its warning and its images.

Nothing here is timed. `python -m benchmarks.regularization_trust` prints the tables of
`docs/regularization-accuracy.md`.
"""

import itertools
import sys

import jax
import numpy as np
from scipy.signal import lfilter

import invjax as ij
from benchmarks.regularization_studies import CLASSICAL, classical_problems
from invjax.studies.neumaier import _least_tikhonov_error

LEVELS = (0.001, 0.01, 0.1)


def problems(n=64):
    """The eight classical problems and eight more, as a matrix and a solution for each name."""
    t = (np.arange(n) + 0.5) / n
    lag, edges = t[:, None] - t[None], np.arange(n + 1) / n

    def peak(at, width):
        return np.exp(-0.5 * ((t - at) / width) ** 2)

    times, lifetimes = np.geomspace(1e-3, 30, n), np.geomspace(1e-2, 10, n)
    chords = 2 * np.sqrt(np.maximum(edges[None] ** 2 - edges[:-1, None] ** 2, 0))
    return dict(zip(CLASSICAL, classical_problems(), strict=True)) | {
        "Laplace, two peaks": (
            np.exp(-np.outer(times, 1 / lifetimes)),
            peak(0.3, 0.06) + 0.7 * peak(0.65, 0.08),
        ),
        "Laplace, one hump": (np.exp(-50 * np.outer(t, t)), t**2 * np.exp(-10 * t)),
        "Abel": (np.diff(chords, axis=1), peak(0.5, 0.1) + 0.5 * (t < 0.25)),
        "running sum": (np.tri(n), np.sin(2 * np.pi * t) + t),
        "Lorentz blur": (
            1 / (1 + (lag / 0.04) ** 2),
            peak(0.3, 0.03) + 0.6 * peak(0.42, 0.03) + 0.8 * peak(0.75, 0.06),
        ),
        "box blur": (1.0 * (abs(lag) < 0.07), np.maximum(1 - 5 * abs(t - 0.4), 0) + (t > 0.7) / 2),
        "one-sided decay": (np.tril(np.exp(-abs(lag) / 0.1)), peak(0.2, 0.04) + 2 * t * (1 - t)),
        "blurred chirp": (np.exp(-0.5 * (lag / 0.04) ** 2), 1 + np.sin(12 * t**2)),
    }


@jax.jit
def default_fits(A, draws):
    def one(y):
        fit = ij.regularize(A, y)
        return fit.x, fit.std(), fit.std(floor=0), fit.correlation_score, fit.correlated_noise

    return jax.vmap(one)(draws)


def noisy(A, x, draws, correlation, rng):
    """Rows of data: `draws` at each of the levels in turn."""
    white = rng.standard_normal((len(LEVELS), draws, 100 + len(A)))
    noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[..., 100:]
    y = A @ x + np.sqrt(np.mean((A @ x) ** 2)) * np.array(LEVELS)[:, None, None] * noise
    return y.reshape(-1, len(A))


def simulate(A, x, draws, correlation=0.0, seed=0):
    """`default_fits` of noisy data. Each result has an axis for the level and one for the draw."""
    y = noisy(A, x, draws, correlation, np.random.default_rng(seed))
    results = jax.device_get(default_fits(A, y))
    return [np.reshape(result, (len(LEVELS), draws, *result.shape[1:])) for result in results]


def coverage(draws=200):
    """Coverage and width, with the floor and without: an array (2, 2, problems, levels).

    The width is the root mean square of the deviation over that of the error, as a median.
    """
    rows = []
    for seed, (A, x) in enumerate(problems().values()):
        estimate, *bands = simulate(A, x, draws, seed=seed)[:3]
        error, bands = np.abs(estimate - x), np.array(bands)
        widths = np.linalg.norm(bands, axis=-1) / np.linalg.norm(error, axis=-1)
        rows.append([np.mean(error <= 1.96 * bands, axis=(2, 3)), np.median(widths, axis=2)])
    return np.transpose(rows, (2, 1, 0, 3))


def band():
    (covered, widths), _ = both = coverage()
    print("| Problem | " + " | ".join(f"Noise {100 * level:g} %" for level in LEVELS) + " |")
    print("|---" * (len(LEVELS) + 1) + "|")
    for name, *cells in zip(problems(), covered, widths, strict=True):
        text = (f"{100 * c:.0f} % ({w:.1f})" for c, w in zip(*cells, strict=True))
        print(f"| {name} | {' | '.join(text)} |")
    print("\n| Band | Mean coverage | Cells at 85 % or more | Worst cell | Median width |")
    print("|---|---|---|---|---|")
    for label, (covered, widths) in zip(("`std()`", "`std(floor=0)`"), both, strict=True):
        row, column = np.unravel_index(covered.argmin(), covered.shape)
        worst = f"{100 * covered.min():.0f} %: {list(problems())[row]}, {100 * LEVELS[column]:g} %"
        good = f"{np.sum(covered >= 0.85)} of {covered.size}"
        mean, width = 100 * covered.mean(), np.median(widths)
        print(f"| {label} | {mean:.1f} % | {good} | {worst} | {width:.2f} |")


def alarms(correlation, draws=200):
    """The scores and the alarms, each as an array (problems, levels, draws)."""
    pairs = enumerate(problems().values())
    return np.swapaxes([simulate(*pair, draws, correlation, i)[3:] for i, pair in pairs], 0, 1)


def warning():
    print("| Lag-one correlation | Classical | Others | Least | Most | Score |")
    print("|---|---|---|---|---|---|")
    for correlation in (0.0, 0.6, 0.9, -0.6):
        scores, fired = alarms(correlation)
        rates, names = 100 * fired.mean(axis=(1, 2)), list(problems())
        ends = (f"{rates[i]:.0f} %: {names[i]}" for i in (rates.argmin(), rates.argmax()))
        print(f"| {correlation:g} | {rates[:8].mean():.1f} % | {rates[8:].mean():.1f} % |", end="")
        print(f" {' | '.join(ends)} | {scores.mean():.2f} +- {scores.std():.2f} |")


@jax.jit
def correlated_fits(A, draws):
    def one(y):
        fit = ij.regularize(A, y, noise=ij.noise.Autoregressive())
        return ij.regularize(A, y).x, fit.x, fit.noise.correlation, fit.std()

    return jax.vmap(one)(draws)


def estimated(correlation, draws=10, seed=0):
    """On the classical problems: the error over the best Tikhonov solution's, with white noise
    assumed and with the correlation estimated; that estimate; and the coverage of the band."""
    rng, rows = np.random.default_rng(seed), []
    for A, x in classical_problems():
        y = noisy(A, x, draws, correlation, rng)
        *solutions, found, band = jax.device_get(correlated_fits(A, y))
        errors = np.linalg.norm(solutions - x[None], axis=2) / _least_tikhonov_error(A, x, y)
        rows.append([*errors, found, np.mean(np.abs(solutions[1] - x) <= 1.96 * band, axis=1)])
    return np.concatenate(rows, axis=1)


def autoregressive():
    print("| Correlation | White noise assumed | `Autoregressive()` | Estimate | Coverage |")
    print("|---|---|---|---|---|")
    for correlation in (0.0, 0.6, 0.9):
        *ratios, found, covered = estimated(correlation)
        errors = " | ".join("{:.2f} / {:.1f}".format(*np.percentile(r, [50, 95])) for r in ratios)
        estimate = f"{found.mean():.2f} +- {found.std():.2f}"
        print(f"| {correlation:g} | {errors} | {estimate} | {100 * covered.mean():.0f} % |")


def images(n=128):
    """Images of six kinds. Overlapping discs have the statistics of a photograph."""
    rng, (rows, columns) = np.random.default_rng(1), np.indices((n, n))
    discs, hills = np.zeros((2, n, n))
    for i, j, radius in zip(
        *rng.uniform(0, n, (2, 400)), 3 / rng.uniform(0.1, 1, 400), strict=True
    ):
        discs[np.hypot(rows - i, columns - j) < radius] = rng.random()
    for i, j, width in zip(*rng.uniform(20, n - 20, (2, 8)), rng.uniform(3, 10, 8), strict=True):
        hills += np.exp(-0.5 * (np.hypot(rows - i, columns - j) / width) ** 2)
    return {
        "discs": discs,
        "shapes": np.asarray(ij.problems.blur_2d(n).x),
        "tiles": np.kron(rng.random((8, 8)), np.ones((n // 8, n // 8))),
        "print": np.kron(rng.random((n // 2, n // 2)) < 0.2, np.ones((2, 2))),
        "stars": 5 * rng.random((n, n)) * (rng.random((n, n)) < 0.01),
        "hills": hills,
    }


def kernels():
    radius, shake, s = np.hypot(*(np.indices((15, 15)) - 7)), np.zeros((15, 15)), np.linspace(0, 1)
    np.add.at(
        shake, (np.rint(2 + 9 * s).astype(int), np.rint(7 + 5 * np.sin(4 * s)).astype(int)), 1
    )
    shapes = {
        "camera shake": shake,
        "straight motion": np.pad(np.eye(7), 4),
        "defocus": 1.0 * (radius < 4),
        "Gaussian": np.exp(-(radius**2) / 8),
        "mild": np.pad(np.outer([1, 4, 1], [1, 4, 1]), 6),
    }
    return {name: kernel / kernel.sum() for name, kernel in shapes.items()}


@jax.jit
def over_best_tikhonov(kernel, x, noise):
    """The default's error over the least error of Tikhonov's filter, and its band's coverage."""
    A = ij.operators.convolution(kernel, x.shape, boundary="periodic")
    y = A @ x + noise

    def error(fit):
        return jax.numpy.linalg.norm(fit.x - x)

    strengths, fit = np.geomspace(1e-7, 1, 43), ij.regularize(A, y)
    best = jax.lax.map(lambda t: error(ij.regularize(A, y, strength=t)), strengths).min()
    covered = jax.numpy.mean(abs(fit.x - x) <= 1.96 * fit.std())
    return error(fit) / best, covered, fit.correlated_noise


def blurred(levels=(0.001, 0.004, 0.02, 0.08)):
    print("| Noise | Median | Worst | Above 1.25 | Coverage | Warned |\n|---|---|---|---|---|---|")
    rng, blurs, truths = np.random.default_rng(0), kernels(), images()
    cases = list(itertools.product(blurs, truths))
    for level in levels:
        noises = level * rng.standard_normal((len(cases), 128, 128))
        pairs = zip(cases, noises, strict=True)
        results = [over_best_tikhonov(blurs[k], truths[x], noise) for (k, x), noise in pairs]
        ratios, covered, warned = np.transpose(results)
        worst = f"{ratios.max():.2f}: {', '.join(cases[ratios.argmax()][::-1])}"
        above = f"{np.sum(ratios > 1.25)} of {len(cases)}"
        print(f"| {level:g} | {np.median(ratios):.2f} | {worst} | {above} |", end="")
        print(f" {100 * covered.mean():.0f} % | {warned.sum():.0f} |")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (band, warning, autoregressive, blurred)}
    for name in sys.argv[1:] or studies:
        studies[name]()
