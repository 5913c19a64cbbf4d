"""How near the default rule comes to the best strength, with bounds, edges and counts.

`python -m benchmarks.constraints_quality peaks images` runs some of the studies, in float32.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import invjax as ij
from invjax import tomography as tomo

TV = ij.penalties.TotalVariation()
SIDE = 96


def kernels(n=60):
    """A dipolar, a Laplace and a blur kernel."""
    r, t = np.linspace(2, 6, n), np.linspace(0, 3, 120)
    cosines = (np.arange(200) + 0.5) / 200
    phase = 327 * t[:, None, None] / r[None, :, None] ** 3 * (1 - 3 * cosines**2)
    s = np.linspace(0, 1, n)
    return {
        "dipolar": np.cos(phase).mean(axis=2),
        "Laplace": np.exp(-np.logspace(-2.5, 1.5, 120)[:, None] / np.logspace(-2, 1, n)),
        "blur": np.exp(-0.5 * ((np.linspace(0, 1, 120)[:, None] - s) / 0.05) ** 2),
    }


def random_peaks(rng, n=60):
    s, count = np.linspace(0, 1, n)[:, None], rng.integers(1, 4)
    centre, width = rng.uniform(0.2, 0.8, count), rng.uniform(0.03, 0.08, count)
    return np.exp(-0.5 * ((s - centre) / width) ** 2) @ rng.uniform(0.4, 1, count)


def errors_by_strength(fit, truth, factors):
    """The error of a fit, and the least among fits at multiples of its strength."""
    others = (fit.refit(strength=fit.strength * np.float32(factor)).x for factor in factors)
    errors = [np.linalg.norm(x - truth) for x in (fit.x, *others)]
    return errors[0], min(errors)


def summary(name, ratios, fits, extra=""):
    median, high, worst = np.percentile(ratios, [50, 95, 100])
    failed = sum(not fit.success for fit in fits)
    doubted = sum(bool(fit.correlated_noise) for fit in fits)
    print(
        f"{name}: over the best, median {median:.2f}, 95th percentile {high:.2f}, worst {worst:.2f}"
        f"; of {len(fits)}, {failed} not SUCCESS and {doubted} called correlated{extra}",
        flush=True,
    )


def banded(name, draws, fit_of):
    """Errors and the band's coverage, where the truth is above a tenth of its height."""
    rng, fits, ratios, covered = np.random.default_rng(14), [], [], []
    for draw in range(draws):
        fit, truth = fit_of(rng, random_peaks(rng), draw % 3)
        error, least = errors_by_strength(fit, truth, 10 ** np.linspace(-4, 4, 17))
        low, high = fit.interval(probes=40)
        covered.append(np.mean(((low <= truth) & (truth <= high))[truth > 0.1 * truth.max()]))
        fits.append(fit)
        ratios.append(error / least)
    summary(name, ratios, fits, f"; the band covers {np.mean(covered):.1%}")


def peaks():
    D = ij.operators.difference(60, order=2)
    for name, A in kernels().items():

        def fit_of(rng, x, level, A=A):
            y = A @ x + (0.003, 0.01, 0.03)[level] * np.abs(A @ x).max() * rng.normal(size=len(A))
            return ij.regularize(np.float32(A), np.float32(y), penalty=D, lower=0.0), x

        banded(f"peaks, {name}", 60, fit_of)


def counts_and_functions():
    D, A = ij.operators.difference(60, order=2), np.float32(kernels()["blur"])

    def counted(rng, x, level):
        x = x * (3, 30, 300)[level]
        y = np.float32(rng.poisson(A @ x + 1))
        return ij.regularize(A, y, penalty=D, noise=ij.noise.Poisson(), background=1.0), x

    def transmitted(rng, x, level):
        y = np.exp(-A @ x / 5) + (0.003, 0.01, 0.03)[level] * rng.normal(size=len(A))
        options = {"x0": np.zeros(60, "float32"), "penalty": D, "lower": 0.0}
        return ij.regularize(lambda x: jnp.exp(-A @ x / 5), np.float32(y), **options), x

    banded("peaks, counts", 24, counted)
    banded("peaks, nonlinear", 24, transmitted)


def small_problems():
    """Few data, where a criterion is at its noisiest."""
    rng, K = np.random.default_rng(15), kernels()

    def steps():
        return np.repeat(rng.uniform(0, 1, 5), np.diff([0, *sorted(rng.choice(60, 4)), 60]))

    def sparse():
        return rng.permutation(np.r_[rng.uniform(0.5, 1.5, 5), np.zeros(55)])

    kinds = {
        "steps, denoising": lambda: (np.eye(120, 60), steps(), TV, np.arange(120) < 60, 0.1),
        "steps, blur": lambda: (K["blur"], steps(), TV, np.ones(120), 0.02),
        "steps, Laplace": lambda: (K["Laplace"], steps(), TV, np.ones(120), 0.002),
        "lasso, 40 x 60": lambda: (
            rng.normal(size=(120, 60)),
            sparse(),
            ij.penalties.L1(),
            np.arange(120) < 40,
            0.05,
        ),
    }
    for name, draw in kinds.items():
        fits, ratios = [], []
        for _ in range(12):
            A, x, penalty, weights, level = draw()
            y = A @ x + level * np.abs(A @ x).max() * rng.normal(size=len(A))
            options = {"penalty": penalty, "weights": np.float32(weights)}
            fits.append(ij.regularize(np.float32(A), np.float32(y), **options))
            ratios.append(np.divide(*errors_by_strength(fits[-1], x, 3.0 ** np.arange(-3, 4))))
        summary(name, ratios, fits)


def pictures(side):
    head = tomo.shepp_logan(side).image((side, side))
    return [np.float32(x / x.max()) for x in (head, ij.problems.blur_2d(side).x)]


def imaging(side):
    """Each kind's operator, its options, and two noise levels as shares of the largest datum."""
    shape, rng = (side, side), np.random.default_rng(16)
    geometry = tomo.ParallelBeam(np.linspace(0, np.pi, side // 4, endpoint=False), detectors=side)
    views = tomo.projector(geometry, shape, model="linear")
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    mask = rng.uniform(size=shape) < np.minimum(1, (0.12 / (radius + 1e-9)) ** 1.5)
    blur, counts = ij.problems.blur_2d(side).A, {"noise": ij.noise.Poisson(), "background": 1.0}
    return {
        "denoising": (ij.operators.identity(shape), {}, (0.03, 0.15)),
        "deblurring": (blur, {}, (0.003, 0.03)),
        "sparse views": (views, {"lower": 0.0}, (0.003, 0.02)),
        "Fourier": (ij.operators.fourier(shape, mask=mask), {}, (0.001, 0.004)),
        "counts, blur": (blur, counts, (0.05, 0.2)),
        "counts, views": (views, counts, (0.03, 0.15)),
    }


def images():
    rng, ratios, fits = np.random.default_rng(17), [], []
    for name, (A, options, levels) in imaging(SIDE).items():
        for x in pictures(SIDE):
            for level in levels:
                y = np.asarray(A @ x)
                if "noise" in options:
                    gain = np.float32(level**-2 / y.max())
                    truth, y = gain * x, np.float32(rng.poisson(gain * np.maximum(y, 0) + 1))
                else:
                    noise = rng.normal(size=(2, *y.shape)) * level * np.abs(y).max()
                    noise = noise[0] + 1j * noise[1] if np.iscomplexobj(y) else noise[0]
                    truth, y = x, (y + noise).astype(y.dtype)
                fits.append(ij.regularize(A, y, penalty=TV, **options))
                error, least = errors_by_strength(fits[-1], truth, (0.35, 0.6, 1.7, 3))
                ratios.append(error / least)
                points = len(fits[-1].curve().strength)
                print(f"  {name}, {level}: {ratios[-1]:.3f}, {points} strengths, {fits[-1]}")
    summary("total variation", ratios, fits)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in sys.argv[1:] or ("peaks", "counts_and_functions", "small_problems", "images"):
        globals()[study]()
        jax.clear_caches()
