"""The accuracy of `Estimator`'s error bars. Each study prints a table of docs/uncertainty.md."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import invjax as ij
from benchmarks import estimation_problems as problems
from benchmarks.harness import reference_data
from invjax import tomography as tomo
from invjax.studies import fessler


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def nist():
    """All 27 problems from both starts, with default settings."""
    row("Problem", "Steps", "Digits of x", "Digits of the deviations")
    for name, case in problems.nist_cases(reference_data()).items():
        x = np.reshape(case["x"], (len(case["y"]), -1)).T

        def residual(b, y, x, formula=case["model"]):
            return problems.nist_model(formula, b, x) - y

        steps, values, deviations = [], [], []
        for start in (case["start1"], case["start2"]):
            estimator = ij.Estimator.least_squares(residual, start)
            u = estimator.uncertainty(case["y"], args=x)
            steps.append(int(estimator(case["y"], x).steps_taken))
            values.append(problems.digits(u.x, case["certified"]))
            deviations.append(problems.digits(u.std(), case["certified_sd"]))
        row(name, steps, f"{np.min(values):.1f}", f"{np.min(deviations):.1f}")


def paper():
    """Fessler's figure 1: the centre pixel at four count levels, beside matched FBP."""
    row("Counts", "Predicted", "Monte Carlo / predicted", "Plain ratio", "FBP", "FBP bias", "FWHM")
    centre, noise = (32, 64), ij.noise.Poisson()
    pixel = jnp.zeros((64, 128)).at[centre].set(1)
    estimator = ij.Estimator(fessler.thorax_objective, 0 * pixel, lower=0.0, rtol=1e-5)
    for level, counts in enumerate((0.25e6, 1e6, 4e6, 16e6)):
        geometry, truth, mean, args = fessler.thorax_scan(counts)
        A, blank, key = args[0], args[1] * args[2], jax.random.key(level)
        u = estimator.uncertainty(mean, noise, args)
        predicted, check = u.variance(pixel) ** 0.5, u.monte_carlo(draws=100, key=key)

        def fbp(sinogram, cutoff, geometry=geometry):
            return tomo.fbp(
                geometry, sinogram, pixel.shape, pixel_size=4.5, filter="hann", cutoff=cutoff
            )

        response = u.impulse_response(
            pixel, lambda x, A=A, b=blank: b * jnp.exp(-(A @ x)), at=truth
        )
        fwhm, trace = fessler.width(response, centre), A @ pixel
        cutoff = scipy.optimize.brentq(
            lambda c, t=trace, w=fwhm: fessler.width(fbp(t, c), centre) - w, 0.1, 1, xtol=1e-3
        )
        # FBP is linear in the line integrals, so one pixel is an inner product with them.
        weights = jax.grad(lambda s, c=cutoff: fbp(s, c)[centre])(trace)
        scans = noise.sample(mean, key=key, draws=1000)
        values = jnp.sum(weights * jnp.log(blank / jnp.maximum(scans, 0.5)), axis=(1, 2))
        row(
            f"{counts / 1e6:g} M",
            f"{predicted / truth[centre]:.1%}",
            f"{check.ratio[centre]:.4f} ± {check.ratio_error[centre]:.4f}",
            f"{check.std[centre] / predicted:.2f}",
            f"{values.std(ddof=1) / truth[centre]:.1%}",
            f"{values.mean() / truth[centre] - 1:+.1%}",
            f"{4.5 * fwhm:.1f} mm",
        )


def halves():
    """Two halves of the measured scan differ by as much as predicted."""
    difference, u = problems.split_scan(reference_data())
    std = u.std(probes=32)
    interior = u.flags(std) == ij.BoundFlag.INTERIOR
    row("Interior pixels", "Spread of difference / predicted")
    row(int(interior.sum()), f"{jnp.std((difference / std)[interior]):.3f}")


def probes():
    """The error of probed maps of the measured scan, against exact values at 256 pixels."""
    counts, args = problems.pet_scan(reference_data())
    estimator = ij.Estimator(problems.pet_objective, jnp.zeros((128, 128)), lower=0.0)
    u = estimator.uncertainty(counts, ij.noise.Poisson(), args)
    chosen = np.random.default_rng(0).choice(np.flatnonzero(u.x > 0), 256, replace=False)
    pixels = jax.nn.one_hot(chosen, 128**2).reshape(-1, 8, 128, 128)
    exact = np.concatenate([jax.vmap(u.variance)(chunk) for chunk in pixels]) ** 0.5
    row("32 probes", "RMS error", "Stated error", "Within two stated errors")
    for smooth in (False, True):
        maps = [
            u.std(probes=32, key=jax.random.key(seed), smooth=smooth, with_error=True)
            for seed in range(4)
        ]
        std, error = np.reshape(maps, (4, 2, -1))[..., chosen].transpose(1, 0, 2) / exact
        true, stated = (np.sqrt(np.mean(values**2)) for values in (std - 1, error))
        row(
            f"{smooth=}", f"{true:.1%}", f"{stated:.1%}", f"{np.mean(abs(std - 1) < 2 * error):.0%}"
        )


def bounds():
    """The linear and the sampled deviation over Monte Carlo's, by flag, on the same draws."""
    _, truth, mean, args = fessler.thorax_scan(15_600, coarser=4, strength=150.0)
    estimator = ij.Estimator(fessler.thorax_objective, 0 * truth, lower=0.0, rtol=1e-5)
    u = estimator.uncertainty(mean, ij.noise.Poisson(), args)
    std, check, samples = u.std(), u.monte_carlo(draws=1000), u.sample(draws=1000)
    row("Flag", "Pixels", "std() / true", "sample() / true")
    for flag in ij.BoundFlag:
        chosen = (u.flags(std) == flag) & (np.mean(samples > 0, axis=0) > 0.02)
        ratios = (1 / check.ratio, samples.std(axis=0, ddof=1) / check.std)
        ranges = ("{:.2f} to {:.2f}".format(*np.percentile(r[chosen], [5, 95])) for r in ratios)
        row(flag.name, int(chosen.sum()), *ranges)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (nist, paper, halves, probes, bounds)}
    if unknown := set(sys.argv[1:]) - set(studies):
        sys.exit(f"No study {', '.join(sorted(unknown))}. The studies are {', '.join(studies)}.")
    for name in sys.argv[1:] or studies:
        studies[name]()
