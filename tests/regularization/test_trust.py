"""The band, the unseen unknowns, the test for correlated noise, and the order on images."""

import warnings

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import invjax as ij
from benchmarks import regularization_trust as trust
from tests.oracles import close
from tests.regularization.support import blur, differences, quick, with_deviations


def test_the_default_band_covers_at_a_modest_width():
    (covered, widths), (bare, _) = trust.coverage(draws=40)
    assert covered.mean() >= 0.95
    assert np.mean(covered >= 0.85) >= 0.9
    assert np.median(widths) <= 2.5
    assert bare.mean() < 0.9


def test_the_warning_is_rare_for_white_noise_and_common_for_correlated():
    scores, fired = trust.alarms(0.0, draws=40)
    assert fired.mean() <= 0.02
    assert abs(scores.mean()) < 0.25
    assert abs(scores.std() - 1) < 0.1
    assert trust.alarms(0.6, draws=40)[1][:8].mean() > 0.5


def test_the_band_is_the_error_expected_under_the_floored_prior():
    (A, y), t = blur(12, 30), 0.02
    fit, posterior, _ = with_deviations(A, y, strength=t, order=1)
    gram = A.T @ A
    C = gram @ A.T @ np.linalg.inv(A @ gram @ A.T + t * np.eye(12))
    share, lost = (fit.dof + 6) / (30 - fit.dof), np.eye(30) - C @ A
    assert share < 1
    prior = share * np.eye(30) / t**0.5 + (1 - share) * gram / t
    close((posterior / fit.noise_std) ** 2, np.diag(C @ C.T + lost @ prior @ lost.T), 1e-7)


@pytest.mark.thorough
def test_the_fft_and_the_svd_agree_on_the_band_and_the_score(rng):
    A = ij.operators.convolution(np.hanning(13), 96, boundary="periodic")
    y = A @ np.sin(np.arange(96) * np.pi / 16) + 0.1 * rng.standard_normal(96)
    (fit, band, _), (exact, expected, _) = (with_deviations(M, y) for M in (A, A.to_dense()))
    assert fit.order > 0
    close(band, expected, 1e-6)
    assert abs(fit.correlation_score - exact.correlation_score) < 0.05


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("engine", "options"),
    [("sparse", {"penalty": 2}), ("matrix-free", {"order": 1}), ("matrix-free", {"penalty": 2})],
)
def test_every_engine_hears_correlated_noise(engine, options, rng):
    n = 400
    A = ij.operators.convolution(np.hanning(31), n)
    if "penalty" in options:
        options = {"penalty": ij.operators.difference(n, order=2)}
    weights, white = rng.uniform(1, 4, n) * (rng.random(n) > 0.1), rng.standard_normal(n)
    clean = A @ np.sin(np.linspace(0, 9, n))

    @quick
    def both(y):
        names = (engine, "spectral")
        return [ij.regularize(A, y, weights=weights, engine=name, **options) for name in names]

    for correlation in (0, 0.6):
        y = clean + 0.2 * lfilter([1], [1, -correlation], white) / np.maximum(weights, 1) ** 0.5
        fit, exact = both(y)
        assert fit.correlated_noise == exact.correlated_noise == (correlation > 0)
        assert abs(fit.correlation_score - exact.correlation_score) < 0.3
        close(fit.fitted, A @ fit.x, 1e-12)
        close(fit.residual, y - A @ fit.x, 1e-12)


def test_the_warning_names_a_remedy_that_works(rng):
    A, clean = blur(200, 12, noise=0)
    y = clean + 0.05 * lfilter([1], [1, -0.7], rng.standard_normal(200))
    with pytest.warns(ij.ModelWarning, match="serially correlated.*covariance="):
        assert ij.regularize(A, y).success
    lags = np.abs(np.subtract.outer(np.arange(200), np.arange(200)))
    with warnings.catch_warnings(action="error"):
        fit = ij.regularize(A, y, covariance=0.7**lags)
    close(
        fit.weighted_residual, np.linalg.solve(np.linalg.cholesky(0.7**lags), y - A @ fit.x), 1e-9
    )


def test_an_unknown_that_no_datum_sees_gets_no_small_deviation():
    A, _ = blur(40, 30)
    A[:, 7], A[:, 20] = 0, 1e-6 * A[:, 20]
    y = A @ np.ones(30) + blur(40, 30)[1] - blur(40, 30, noise=0)[1]
    with pytest.warns(ij.ModelWarning, match=r"No datum sees x\[7\] .*penalty"):
        fit = ij.regularize(A, y)
    assert fit.success
    assert (
        np.flatnonzero(fit.unseen).tolist() == np.flatnonzero(np.isinf(fit.std())).tolist() == [7]
    )
    assert abs(fit.x[20] - 1) < 1.96 * fit.std()[20] < 4


@pytest.mark.parametrize("engine", ["spectral", "sparse", "matrix-free"])
def test_a_penalty_rescues_only_the_unknowns_that_it_ties(engine):
    weights, y = 1.0 * ~np.isin(np.arange(12), [3, 4, 5, 11]), np.sin(np.arange(12.0))
    J = np.vstack([np.pad(differences(11), [(0, 0), (0, 1)]), np.eye(12)[11]])
    options = {"weights": weights, "penalty": J, "strength": 1.0, "engine": engine}
    unseen = jax.jit(lambda y: ij.regularize(np.eye(12), y, **options).unseen)(y)
    assert np.flatnonzero(unseen).tolist() == [11]


def test_a_rule_that_sees_no_noise_does_not_claim_that_there_is_none():
    A, x = trust.problems()["running sum"]
    y = A @ x + 1e-3 * np.random.default_rng(0).standard_normal(64)
    fit, band, _ = with_deviations(A, y)
    assert fit.status == ij.Status.STRENGTH_AT_LOWER_END
    assert np.mean(np.abs(fit.x - x) <= 1.96 * band) >= 0.9


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("blur", "level"),
    [(blur, 0.001) for blur in trust.kernels()]
    + [(blur, 0.005) for blur in ("camera shake", "straight motion", "defocus")],
)
def test_the_default_on_images_is_near_the_best_tikhonov_solution(blur, level, rng):
    for x in trust.images().values():
        noise = level * rng.standard_normal(x.shape)
        ratio, _, warned = trust.over_best_tikhonov(trust.kernels()[blur], x, noise)
        assert ratio <= 1.25
        assert not warned


def test_a_scene_past_the_frame_is_named_and_the_open_boundary_mends_it(rng):
    kernel = np.hanning(9)[1:-1] / 4
    scene = 2 + np.cumsum(rng.normal(size=86)) / 10
    y = np.convolve(scene, kernel, "valid") + 0.01 * rng.normal(size=80)
    penalty, padded = ij.penalties.Smoothness(), ij.operators.convolution(kernel, 80)
    with pytest.warns(ij.ModelWarning, match='boundary="open"') as told:
        assert ij.regularize(padded, y, penalty=penalty).misfit_at_border
    assert len(told) == 1
    inside = padded @ scene[3:-3] + 0.01 * rng.normal(size=80)
    assert not ij.regularize(padded, inside, penalty=penalty).misfit_at_border
    x = ij.regularize(ij.operators.convolution(kernel, 80, boundary="open"), y, penalty=penalty).x
    assert np.linalg.norm((x - scene)[3:-3]) < np.linalg.norm(y - scene[3:-3])
