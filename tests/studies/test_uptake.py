"""The dynamic PET study, and the demo that shows it. They share a size, and so their programs."""

import re
import warnings

import matplotlib.image
import numpy as np
import pytest

import invjax as ij
from invjax.cli import _demo, main
from invjax.studies._uptake import _ray_weights
from tests.oracles import close, kaczmarz

SIZE, DRAWS = 8, 200


@pytest.fixture(scope="module")
def scan():
    return ij.problems.dynamic_pet(SIZE)


@pytest.fixture(scope="module")
def counts(scan):
    return np.random.default_rng(0).poisson(scan.y, (DRAWS, *scan.y.shape))


@pytest.fixture(scope="module")
def study(scan, counts):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ij.ModelWarning)
        return ij.studies.uptake_study(scan, counts)


def regional_variances(scan, linear_map, counts, frame):
    slopes = np.reshape(scan.regions, (3, -1)) @ linear_map / float(scan.exposure[frame])
    return slopes**2 @ counts[frame].ravel()


def test_the_scan_has_its_counts_and_its_uptake(scan):
    close(np.sum(scan.y), 3e6)
    K1, k2, k3 = (np.asarray(scan.params[name]) for name in ("K1", "k2", "k3"))
    close(scan.Ki, K1 * k3 / (k2 + k3))
    assert np.min(scan.x) >= 0


def test_the_error_bar_of_ki_is_within_15_percent_of_monte_carlo(study):
    # A deviation from 200 draws has a standard error of 5 %.
    assert np.all(study.success)
    np.testing.assert_allclose(np.mean(study.std, axis=0), study.scatter(), rtol=0.15)


def test_coverage_counts_the_intervals_that_hold_a_value(study):
    # At this size smoothing biases Ki, so the value to cover is the mean of the estimates.
    mean = np.mean(study.Ki, axis=0)
    np.testing.assert_allclose(study.coverage(mean), 0.95, atol=0.045)  # three standard errors
    close(
        study.coverage(mean, level=0.5),
        np.mean(abs(study.Ki - mean[None]) < 0.67449 * study.std, 0),
        1e-6,
    )
    assert np.all(study.coverage(2 * mean) == 0)


def test_a_regularized_frame_matches_dense_algebra(scan, counts, study):
    A, first, eye = np.asarray(scan.A.to_dense()), np.diff(np.eye(SIZE), axis=0), np.eye(SIZE)
    J = np.vstack([np.kron(first, eye), np.kron(eye, first)])
    K, back = J.T @ J + np.eye(SIZE**2) / SIZE**2, A.T * np.ravel(_ray_weights(1.0 * counts[0]))
    inverse = np.linalg.solve(back @ A + float(study.choices[0, 2]) * K, back)
    close(np.ravel(study.images[0, 2] * scan.exposure[2]), inverse @ counts[0, 2].ravel(), 1e-8)
    close(study.variances[0, :, 2], regional_variances(scan, inverse, counts[0], 2), 1e-6)


def test_a_stopped_frame_has_the_variance_of_its_sweeps(scan, counts):
    study = ij.studies.uptake_study(scan, counts[:6], rule=ij.GCV())
    A = np.asarray(scan.A.to_dense())
    M = np.transpose([kaczmarz(A, e, np.zeros(SIZE**2), 0.1) for e in np.eye(len(A))])
    linear_map = np.full(M.shape, 1 / A.sum())
    for _ in range(int(study.choices[0, 2])):
        linear_map += M - M @ A @ linear_map
    close(study.variances[0, :, 2], regional_variances(scan, linear_map, counts[0], 2), 1e-8)


def test_bad_input_is_named(scan, counts, study):
    with pytest.raises(ValueError, match="counts"):
        ij.studies.uptake_study(scan, counts[0, 1:])
    with pytest.raises(ValueError, match="counts"):
        ij.studies.uptake_study(scan, -counts[0])
    with pytest.raises(TypeError, match="rule must be"):
        ij.studies.uptake_study(scan, counts[0], rule=ij.FTest())
    with pytest.raises(ValueError, match="two or more draws"):
        study._replace(Ki=study.Ki[0]).scatter()


def test_the_demo_prints_its_results_and_writes_one_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, value in {"_STATIC_SIZE": 16, "_DYNAMIC_SIZE": SIZE, "_DRAWS": 6}.items():
        monkeypatch.setattr(_demo, name, value)
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    assert re.search(r"GCV chose sweep \d+, .* The best sweep was \d+\.", out)
    assert 1 <= float(re.search(r"is (\S+) times the least", out)[1]) < 1.5
    Ki, std, true = np.array(re.findall(r"Ki = (\S+) \+- (\S+) /min \(true (\S+)\)", out), float).T
    np.testing.assert_allclose(Ki, true, rtol=0.3)
    assert len(Ki) == 3 and np.all((std > 0) & (std < 0.1 * Ki))
    assert re.search(r"holds the true Ki in \d+%, \d+%, \d+%", out)
    assert [path.name for path in tmp_path.iterdir()] == ["invjax-demo.png"]
    assert matplotlib.image.imread("invjax-demo.png").std() > 0.1


def test_the_studies_keep_their_released_names():
    assert ij.problems.uptake_study is ij.studies.uptake_study
    assert ij.problems.sweep_study is ij.studies.sweep_study
    assert not hasattr(ij.problems, "fessler")
