"""Emission scans, where most bins are nearly empty and most pixels are air."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import invjax as ij
from benchmarks.counts import MeasuredScan
from invjax import tomography as tomo

pytestmark = pytest.mark.slow

RADIUS = np.hypot(*(np.indices((20, 20)) - 9.5))
TRUTH = np.float32(0.5 * (RADIUS < 5) + 0.5 * (RADIUS < 2.5))
# Three quarters of the bins miss the object.
GEOMETRY = tomo.ParallelBeam(np.arange(40) * np.pi / 40, detectors=40)
A = tomo.projector(GEOMETRY, TRUTH.shape).astype(np.float32)
MEAN = np.asarray(A @ TRUTH) + 0.01
OPTIONS = {"noise": ij.noise.Poisson(), "background": 0.01, "penalty": ij.penalties.Smoothness()}


def fit_of(y, **options):
    return ij.regularize(A, np.float32(y), **OPTIONS | options)


@pytest.mark.thorough
def test_gcv_finds_the_gain_although_empty_bins_add_nothing_to_the_deviance(rng):
    y = rng.poisson(MEAN)
    known, estimated = fit_of(y), fit_of(y, strength=ij.GCV())
    assert known.residual_norm**2 < 0.5 * y.size  # which would halve a noise level taken from it
    # The criterion is flat, so it is the images that must agree, and not the strengths.
    assert np.linalg.norm(estimated.x - TRUTH) < 1.25 * np.linalg.norm(known.x - TRUTH)
    for gain in (1e-4, 1e4):
        with pytest.warns(ij.ModelWarning, match="than Poisson"):
            scaled = fit_of(gain * y, strength=ij.GCV(), background=0.01 * gain)
        assert np.linalg.norm(scaled.x / gain - TRUTH) < 1.25 * np.linalg.norm(known.x - TRUTH)


def test_the_discrepancy_is_in_pearsons_statistic(rng):
    y = rng.poisson(MEAN)
    fit = fit_of(y, strength=ij.Discrepancy(noise_std=1.0, safety=1.1))
    mean, small = np.asarray(fit.fitted), float(fit.residual_norm) ** 2 / y.size
    ratio = np.sum((y - mean) ** 2 / (mean + small)) / np.sum(mean / (mean + small))
    assert_allclose(ratio, 1.1**2, rtol=0.01)


@pytest.mark.thorough
def test_the_likelihood_does_not_count_the_air(rng):
    y, wide = rng.poisson(MEAN), tomo.projector(GEOMETRY, (40, 40)).astype(np.float32)
    strength = ij.regularize(wide, np.float32(y), strength=ij.GML(), **OPTIONS).strength
    assert strength < 1.5 * fit_of(y, strength=ij.GML()).strength


def test_gaps_that_the_model_lacks_are_reported(rng):
    y, live = rng.poisson(10 * MEAN), np.indices(MEAN.shape).sum(axis=0) % 5 > 0
    with pytest.warns(ij.ModelWarning, match="look dead"):
        fit = fit_of(y * live, background=0.1)
    assert 0.5 < fit.dead_bins / np.sum(~live & (MEAN > 0.5)) <= 1
    assert jax.jit(lambda fit: fit.dead_bins)(fit) == fit.dead_bins
    assert fit_of(y, background=0.1).dead_bins == 0
    assert ij.regularize(np.eye(3), np.arange(3.0), strength=1.0).dead_bins is None


def test_raw_delayed_counts_and_negative_ones_are_named(rng):
    y = rng.poisson(MEAN + 1)
    with warnings.catch_warnings(), pytest.raises(ij.ModelWarning, match="raw delayed"):
        warnings.simplefilter("error", ij.ModelWarning)
        fit_of(y, background=np.float32(rng.poisson(1.0, y.shape)))
    with pytest.raises(ValueError, match="not precorrected"):
        fit_of(y - 1.0)


@pytest.mark.thorough
def test_the_measured_scan_is_fitted_near_its_best_strength(reference_data):
    scan = MeasuredScan(reference_data)
    assert scan.penalized_loss("even", "odd")[-1] < 15
