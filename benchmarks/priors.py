"""How near the chosen strengths come to those tuned on the truth, and what they cost.

`python -m benchmarks.priors several ramps denoiser coils` runs some of the studies, in float32. The
photographs ship with scikit-image. `coils` needs SigPy and the reference data.
"""

import functools
import itertools
import os
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
import skimage

import invjax as ij
from benchmarks import self_supervised
from invjax import operators as ops
from invjax import penalties as pen

SIDE, LOW = 64, np.float32
SHAPE = SIDE, SIDE


def photographs():
    for name in self_supervised.TESTING:
        image = skimage.util.img_as_float(getattr(skimage.data, name)())
        image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
        yield (
            name,
            LOW(skimage.transform.resize(image[: min(image.shape), : min(image.shape)], SHAPE)),
        )


def blur():
    bell = np.exp(-0.5 * np.arange(-2, 3, dtype=LOW) ** 2)
    return ops.convolution(np.outer(bell, bell) / bell.sum() ** 2, SHAPE, boundary="reflect")


def noisy(A, truth, noise, seed=0):
    return LOW(np.random.default_rng(seed).normal(A @ truth, noise))


def psnr(x, truth):
    return -10 * np.log10(np.mean((np.asarray(x) - truth) ** 2))


def best_time(function):
    def once():
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    return min(once(), once())


def tuned_on_truth(fit, truth, sweeps=2):
    """The best PSNR of a search along each strength in turn, from the chosen ones."""
    strengths = np.atleast_1d(np.array(fit.strength))

    def score(strengths):
        return psnr(fit.refit(strength=LOW(strengths).reshape(fit.strength.shape)).x, truth)

    best = score(strengths)
    for factor in (2.0, 1.4)[:sweeps]:
        for direction in [np.ones(len(strengths)), *np.eye(len(strengths))]:
            for step in (factor**direction, factor**-direction):
                while (found := score(strengths * step)) > best + 0.003:
                    best, strengths = found, strengths * step
    return best


def bands(count):
    """Total variation with a strength for each of so many bands of rows."""
    rows = np.arange(SIDE)[:, None] * count // SIDE + np.zeros(SHAPE, int)
    return [pen.TotalVariation(weights=LOW(rows == band)) for band in range(count)]


def several():
    lists = {
        "TV and wavelets": [pen.TotalVariation(), pen.L1(ops.wavelet(SHAPE, name="db2"))],
        "TV in 8 bands": bands(8),
    }
    problems, losses = {"denoising": (ops.identity(SHAPE), 0.08), "deblurring": (blur(), 0.02)}, []
    for (kind, (A, noise)), (label, penalty) in itertools.product(problems.items(), lists.items()):
        for name, truth in photographs():
            y = noisy(A, truth, noise)
            fit = ij.regularize(A, y, penalty=penalty)
            losses.append(max(tuned_on_truth(fit, truth) - psnr(fit.x, truth), 0))
            print(f"  {kind}, {label}, {name}: {losses[-1]:.2f} dB, {fit.status}", flush=True)
        solve = functools.partial(ij.regularize, A, y)
        one = ij.regularize(A, y, penalty=pen.TotalVariation()).strength
        choosing = best_time(lambda s=solve, p=penalty: s(penalty=p).x)
        given = jax.jit(lambda p, t, s=solve: s(penalty=p, strength=t).x)
        solving, single = (
            best_time(functools.partial(given, *case))
            for case in ((penalty, fit.strength), (pen.TotalVariation(), one))
        )
        print(
            f"  choosing costs {choosing / solving:.1f} solves, each {solving / single:.1f} of TV's"
        )
    print(f"several: median {np.median(losses):.2f} dB below the best, worst {max(losses):.2f}")


def ramps():
    row, column = np.mgrid[0:1:64j, 0:1:64j]
    inside = (np.abs(row - 0.5) < 0.25) & (np.abs(column - 0.5) < 0.25)
    images = {
        "opposed ramps": np.where(inside, 1 - column, column),
        "a cone and a step": np.maximum(1 - 2.5 * np.hypot(row - 0.5, column - 0.4), 0)
        + 0.3 * (row > 0.8),
    }
    for (name, truth), A in itertools.product(images.items(), (ops.identity(SHAPE), blur())):
        y = noisy(A, LOW(truth), 0.05)
        first, second = (
            ij.regularize(A, y, penalty=p)
            for p in (pen.TotalVariation(), pen.GeneralizedVariation())
        )
        gain = psnr(second.x, truth) - psnr(first.x, truth)
        print(f"{name}, {type(A).__name__}: {gain:.2f} dB above TV, {second.status}", flush=True)


def denoiser():
    """A network that was trained at one level, and is scaled to serve any."""
    problem, truth = self_supervised.gaussian(0.1), self_supervised.tiles(self_supervised.TRAINING)
    data = problem.measure(truth, jax.random.key(3))
    layers, _ = self_supervised.train(problem, problem.risks["holdout"], truth, data)

    def denoise(x, sigma):
        gain = 0.1 / sigma
        scaled = 0.5 + gain * (x - x.mean())
        return x + (self_supervised.network(layers, scaled[None])[0] - scaled) / gain

    A = blur()
    for name, truth in photographs():
        y = noisy(A, truth, 0.02)
        fit = ij.regularize(A, y, penalty=pen.Denoiser(denoise))

        def loss(u, y=y, truth=truth):
            prior = pen.Denoiser(denoise, level=LOW(np.exp(u[1])))
            x = ij.regularize(A, y, penalty=prior, strength=LOW(np.exp(u[0])), probes=1).x
            return -psnr(x, truth)

        grid = itertools.product(np.log([0.03, 0.1, 0.3, 1]), np.log([0.02, 0.04, 0.08, 0.16]))
        start = np.array(min(grid, key=loss))
        options = {
            "maxfev": 20,
            "initial_simplex": start + np.r_[np.zeros((1, 2)), 0.4 * np.eye(2)],
        }
        best = -scipy.optimize.minimize(loss, start, method="Nelder-Mead", options=options).fun
        edges = psnr(ij.regularize(A, y, penalty=pen.TotalVariation()).x, truth)
        print(
            f"{name}: {psnr(fit.x, truth):.2f} dB at strength {fit.strength:.3g} and level "
            f"{fit.penalty.level:.3g}, {fit.status}; the best pair {best:.2f}; TV {edges:.2f}",
            flush=True,
        )


def coils():
    """A tenth of the samples outside the centre are held out. Both sides get the same maps."""
    import sigpy.mri

    scan = np.load(Path(os.environ["INVJAX_REFERENCE_DATA"]) / "mri/brain_8_coils.npz")
    mask, shape = scan["mask"], scan["mask"].shape
    space = np.zeros((8, *shape), np.complex64)
    space[:, mask] = scan["samples"] / np.abs(scan["samples"]).max()
    row, column = (np.arange(size) - size // 2 for size in shape)
    centre = (np.abs(row + 0.5)[:, None] < 12) & (np.abs(column + 0.5) < 12)
    held = mask & ~centre & (np.random.default_rng(0).random(shape) < 0.1)
    taper = np.outer(*(np.cos(np.pi / 2 * np.minimum(np.abs(k) / 12, 1)) for k in (row, column)))
    blurred = sigpy.ifft(space * LOW(taper), axes=(1, 2))
    maps = blurred / np.linalg.norm(blurred, axis=0)

    def error(x):
        predicted = sigpy.fft(maps * np.asarray(x), axes=(1, 2))
        return np.linalg.norm((predicted - space)[:, held]) / np.linalg.norm(space[:, held])

    def theirs(strength, steps=100):
        options = {"max_iter": steps, "show_pbar": False}
        return sigpy.mri.app.L1WaveletRecon(space * ~held, maps, strength, **options).run()

    kept = np.fft.ifftshift(mask & ~held)
    signs = (-1.0) ** np.add.outer(*map(np.arange, shape))  # They move the origin to a corner.
    y = np.complex64(np.fft.ifftshift(space, axes=(1, 2)) * signs)[:, kept]
    A = ops.fourier(shape, mask=kept, coils=maps)
    errors = {t: error(theirs(t)) for t in 1e-4 * 2.0 ** np.arange(0, 6)}
    best = min(errors, key=errors.get)
    seconds = best_time(lambda: theirs(best))
    print(
        f"SigPy at its best strength {best:.2g}: error {errors[best]:.4f} in {seconds:.1f} s",
        errors,
    )
    for name, penalty in (("wavelets", pen.L1(ops.wavelet(shape))), ("TV", pen.TotalVariation())):
        fit = ij.regularize(A, y, penalty=penalty)
        given = jax.jit(lambda A, y, p, t: ij.regularize(A, y, penalty=p, strength=t).x)
        solving = best_time(functools.partial(given, A, y, penalty, fit.strength))
        choosing = best_time(lambda p=penalty: ij.regularize(A, y, penalty=p).x)
        print(
            f"{name}: error {error(fit.x):.4f}, {fit.status}; {solving:.1f} s at the strength "
            f"{fit.strength:.2g}, and {choosing:.1f} s with the choice",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in sys.argv[1:] or ("several", "ramps", "denoiser", "coils"):
        globals()[study]()
        jax.clear_caches()
