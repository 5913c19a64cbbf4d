"""How near to the best step or strength the rules for counts come: `python -m benchmarks.counts`.

It prints the tables of docs/stopping.md and docs/emission.md. Name some of `stopped`, `penalized`,
`measured` and `regions` to run only those. The last two need the reference data. It runs in
float32, so it does not import the harness.
"""

import os
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import invjax as ij
from invjax import tomography as tomo

FIELD = 256.0  # mm
HALVES = ("even", "odd"), ("odd", "even")


@eqx.filter_jit
def iterates(A, y, method, steps):
    """The iterates after 1 to `steps` steps."""

    def step(x, _):
        x = ij.iterate(A, y, method, x0=x, max_steps=1).x
        return x, x

    return jax.lax.scan(step, ij.iterate(A, y, method, max_steps=0).x, length=steps)[1]


def simulated_scan(size, rng):
    """A random body with hot and cold spots: the scanner, the image, its counts and the randoms."""
    pixel, shape = FIELD / size, (size, size)
    geometry = tomo.ParallelBeam(np.arange(size) * np.pi / size, detectors=size + 8, spacing=pixel)
    radius = FIELD * np.sqrt(rng.uniform(0.1, 0.8) / np.pi)
    longer = min(1.1 * radius, FIELD / 2)
    ellipses = [[1, longer, radius**2 / longer, 0, 0, rng.uniform(0, np.pi)]]
    body = tomo.Phantom(ellipses).image(shape, pixel_size=pixel)
    for _ in range(rng.integers(1, 6)):
        axes, centre = rng.uniform(0.08, 0.35, 2) * radius, rng.uniform(-0.4, 0.4, 2) * radius
        ellipses.append([rng.choice([-0.7, 1, 3]), *axes, *centre, rng.uniform(0, np.pi)])
    x = tomo.Phantom(ellipses).image(shape, pixel_size=pixel).clip(0)

    live = np.indices(geometry.shape).sum(axis=0) % 9 > 0
    physics = {
        "attenuation": 0.0096 * body,
        "efficiency": np.float32(live * rng.uniform(0.8, 1.2, live.shape)),
        "resolution": float(rng.choice([0, 1.5 * pixel])),
    }
    A = tomo.emission(geometry, shape, pixel_size=pixel, **physics)
    total, share = 10 ** rng.uniform(4, 7), rng.choice([0, 0.1, 0.3])
    x *= float(total * (1 - share) / (A @ x).sum())
    randoms = np.float32(live * total * share / live.sum())
    mean = (A @ x).clip(0) + randoms  # A ray that grazes the object may round to just below 0.
    return A, x, np.float32(rng.poisson(mean)), randoms


def stopped():
    print("| Pixels | Subsets | Objects | Median | Worst |\n|---|---|---|---|---|")
    for size, count in ((64, 60), (128, 30)):
        for subsets in (1, 8):
            rng, ratios = np.random.default_rng(0), []
            for _ in range(count):
                A, x, y, randoms = simulated_scan(size, rng)
                method = ij.MLEM(background=randoms, subsets=subsets)
                sol = ij.iterate(A, y, method, stop=ij.GCV())
                # The error has one minimum. Go on until it is passed.
                steps, errors = 4, np.zeros(1)
                while errors.argmin() == errors.size - 1:
                    steps *= 4
                    errors = np.linalg.norm(iterates(A, y, method, steps) - x, axis=(1, 2))
                ratios.append(np.linalg.norm(sol.x - x) / errors.min())
            figures = f"{np.median(ratios):.2f} | {max(ratios):.2f}"
            print(f"| {size} x {size} | {subsets} | {count} | {figures} |", flush=True)


def poisson_fit(A, y, randoms, kind=ij.penalties.Smoothness):
    return ij.regularize(A, y, noise=ij.noise.Poisson(), background=randoms, penalty=kind())


def least_nearby(fit, score):
    """The least score of x, over strengths that are factors of sqrt(2) from the fit's."""
    least = start = score(fit.x)
    for factor in (2**0.5, 2**-0.5):
        strength, last = fit.strength * factor, start
        while (new := score(fit.refit(strength=strength).x)) < last:
            strength, last = strength * factor, new
        least = min(least, last)
    return least


def penalized(size=64, count=20):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(count):
        A, x, y, randoms = simulated_scan(size, rng)
        fit = poisson_fit(A, y, randoms)
        least = least_nearby(fit, lambda found, x=x: np.linalg.norm(found - x))
        ratios.append(np.linalg.norm(fit.x - x) / least)
    print(f"{count} objects: median {np.median(ratios):.2f}, worst {max(ratios):.2f}", flush=True)


class MeasuredScan:
    """The Siemens mMR's sinogram, in two independent halves, and its model."""

    def __init__(self, folder=None, slices=()):
        folder = folder or os.environ.get("INVJAX_REFERENCE_DATA")
        if not folder:
            sys.exit("Set INVJAX_REFERENCE_DATA to the folder of reference data.")
        self.scan = dict(np.load(Path(folder) / "tomography/pet_emission.npz"))
        self.live = self.scan["mask"]
        geometry = tomo.ParallelBeam(self.scan["angles"], detectors=self.scan["positions_mm"])
        physics = {"pixel_size": 4.0, "efficiency": np.float32(self.live), "resolution": 4.5}
        self.A = tomo.emission(geometry, (*slices, 128, 128), **physics).astype(np.float32)

    def half(self, name):
        """The counts, and the smoothed randoms."""
        randoms = tomo.randoms(self.scan[f"delayeds_{name}"], efficiency=self.live)
        return np.float32(self.scan[f"prompts_{name}"]), np.float32(randoms)

    def loss(self, x, randoms, other):
        """The negative log-likelihood of the other half."""
        mean = np.float64(self.A @ x + randoms)[self.live]
        return mean.sum() - np.log(mean) @ self.scan[f"prompts_{other}"][self.live]

    def penalized_loss(self, half, other):
        """The fit, and its loss above that of the best strength."""
        y, randoms = self.half(half)
        fit = poisson_fit(self.A, y, randoms)
        least = least_nearby(fit, lambda x: self.loss(x, randoms, other))
        return fit, self.loss(fit.x, randoms, other) - least


def measured():
    scan = MeasuredScan()
    print("| Method | Half | Choice | Loss, nats |\n|---|---|---|---|")
    for subsets, steps in ((1, 40), (12, 5)):
        for half, other in HALVES:
            y, randoms = scan.half(half)
            method = ij.MLEM(background=randoms, subsets=subsets)
            step = int(ij.iterate(scan.A, y, method, stop=ij.GCV()).step)
            losses = [scan.loss(x, randoms, other) for x in iterates(scan.A, y, method, steps)]
            choice = f"step {step}; the best is {np.argmin(losses) + 1}"
            loss = losses[step - 1] - min(losses)
            print(f"| `MLEM(subsets={subsets})` | {half} | {choice} | {loss:.1f} |")
    for half, other in HALVES:
        fit, loss = scan.penalized_loss(half, other)
        print(f"| `Smoothness()` | {half} | {fit.dof:.0f} degrees of freedom | {loss:.1f} |")


def regions():
    """Each half's means over blocks of 4 x 4 pixels in the head, at one strength, compared."""
    scan = MeasuredScan()
    (y, randoms), (other, _) = scan.half("even"), scan.half("odd")
    first = poisson_fit(scan.A, y, randoms)

    def blocks(x):
        return x.reshape(32, 4, 32, 4).mean(axis=(1, 3))

    head = np.nonzero(blocks(first.x) > 0.3 * blocks(first.x).max())
    (a, a_std), (b, b_std) = (
        fit.propagate(lambda x: blocks(x)[head])
        for fit in (first, first.refit(other, strength=first.strength))
    )
    spread = np.sqrt(np.mean((a - b) ** 2 / (a_std**2 + b_std**2)))
    print(f"{len(a)} z-scores spread by {spread:.2f}", flush=True)


if __name__ == "__main__":
    for study in sys.argv[1:] or ("stopped", "penalized", "measured", "regions"):
        globals()[study]()
