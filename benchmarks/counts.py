"""How near to the best step GCV stops MLEM and OSEM: `python -m benchmarks.counts`.

It prints the tables of docs/stopping.md and docs/emission.md. The second needs the reference data.
It runs in float32, so it does not import the harness.
"""

import os
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import scipy.ndimage

import invjax as ij
from invjax import tomography as tomo

FIELD = 256.0  # mm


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


def simulated():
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


def measured(folder):
    scan = np.load(folder / "tomography/pet_emission.npz")
    geometry, live = tomo.ParallelBeam(scan["angles"], detectors=scan["positions_mm"]), scan["mask"]
    A = tomo.emission(geometry, (128, 128), pixel_size=4.0, efficiency=live, resolution=4.5)

    def smooth(sinogram):
        return scipy.ndimage.gaussian_filter(np.float32(sinogram), 8)

    print("| Subsets | Half | GCV's step | Best step | Loss, nats |\n|---|---|---|---|---|")
    for subsets, steps in ((1, 40), (12, 5)):
        for half, other in (("even", "odd"), ("odd", "even")):
            randoms = live * smooth(scan[f"delayeds_{half}"]) / smooth(live)
            y, method = (
                np.float32(scan[f"prompts_{half}"]),
                ij.MLEM(background=randoms, subsets=subsets),
            )
            step = int(ij.iterate(A, y, method, stop=ij.GCV()).step)
            means = np.float64([(A @ x + randoms)[live] for x in iterates(A, y, method, steps)])
            losses = means.sum(axis=1) - np.log(means) @ scan[f"prompts_{other}"][live]
            loss = losses[step - 1] - losses.min()
            print(f"| {subsets} | {half} | {step} | {losses.argmin() + 1} | {loss:.1f} |")


if __name__ == "__main__":
    simulated()
    if folder := os.environ.get("INVJAX_REFERENCE_DATA"):
        measured(Path(folder))
