"""The dynamic PET study, and the demo that shows it. They share a size, and so their programs."""

import re
import warnings

import matplotlib.image
import numpy as np
import pytest
from scipy.integrate import quad

import invjax as ij
from invjax.cli import _demo, main
from tests.oracles import close

# With more counts on so few pixels, MLEM takes hundreds of steps.
SIZE, COUNTS, DRAWS = 8, 1e5, 200


@pytest.fixture(scope="module")
def scan():
    return ij.problems.dynamic_pet(SIZE, counts=COUNTS, physics=True)


@pytest.fixture(scope="module")
def counts(scan):
    return np.random.default_rng(0).poisson(scan.y, (3, *scan.y.shape))


@pytest.fixture(scope="module")
def study(scan, counts):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ij.ModelWarning)
        return ij.studies.uptake_study(scan, counts)


def test_the_scan_has_its_counts_and_its_uptake(scan):
    close(np.sum(scan.y), COUNTS)
    K1, k2, k3 = (np.asarray(scan.params[name]) for name in ("K1", "k2", "k3"))
    close(scan.Ki, K1 * k3 / (k2 + k3))
    assert np.min(scan.x) >= 0


@pytest.mark.parametrize("physics", [False, True])
def test_the_scan_is_what_its_fields_say(physics):
    scan = ij.problems.dynamic_pet(SIZE, physics=physics)
    ends = np.array([scan.frames.start, scan.frames.end])
    seconds = [quad(lambda t: 0.5 ** (t / scan.half_life), *pair)[0] for pair in ends.T]
    for frame in (0, 12):
        trues = scan.y[frame] - scan.background[frame]
        close(trues, scan.exposure[frame] * (scan.A @ scan.x[frame]), 1e-8)
        close(trues, seconds[frame] * (scan.scanner @ scan.x[frame]), 1e-8)
    assert np.sum(scan.background) == pytest.approx(0.35 * 3e6 * physics)
    assert scan.half_life == (6586.2 if physics else np.inf)


@pytest.mark.thorough
def test_the_error_bar_of_ki_is_within_15_percent_of_monte_carlo():
    scan = ij.problems.dynamic_pet(16, physics=True)  # Two tissues need the default counts.
    counts = np.random.default_rng(0).poisson(scan.y, (DRAWS, *scan.y.shape))
    study = ij.studies.uptake_study(scan, counts)
    # A deviation from 200 draws has a standard error of 5 %.
    assert np.all(study.success)
    np.testing.assert_allclose(np.mean(study.std, axis=0), study.scatter(), rtol=0.15)
    # At this size smoothing biases Ki, so the value to cover is the mean of the estimates.
    covered = study.coverage(np.mean(study.Ki, axis=0))
    np.testing.assert_allclose(covered, 0.95, atol=0.045)  # three standard errors


@pytest.mark.thorough
def test_coverage_counts_the_intervals_that_hold_a_value(study):
    mean = np.mean(study.Ki, axis=0)
    close(
        study.coverage(mean, level=0.5),
        np.mean(abs(study.Ki - mean[None]) < 0.67449 * study.std, 0),
        1e-6,
    )
    assert np.all(study.coverage(9 * mean) == 0)


def test_a_stopped_frame_has_the_variance_of_its_steps(scan, counts, study):
    A, y, b = np.asarray(scan.A.to_dense()), counts[0, 2].ravel(), np.ravel(scan.background[2])

    def means(y):
        x = np.full(SIZE**2, y.sum() / A.sum())
        for _ in range(int(study.choices[0, 2])):
            x = x * (y / (A @ x + b + 1e-300) @ A) / A.sum(axis=0)
        return np.reshape(scan.regions, (3, -1)) @ x / float(scan.exposure[2])

    slopes = np.array([means(y + 1e-20j * unit).imag / 1e-20 for unit in np.eye(len(y))])
    close(study.curves[0, :, 2], means(y), 1e-8)
    close(study.variances[0, :, 2], y @ slopes**2, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("rule", [ij.GML(), ij.UnbiasedRisk()])
def test_a_penalized_frame_has_fesslers_variance(rule):
    scan = ij.problems.dynamic_pet(SIZE)
    counts = np.random.default_rng(0).poisson(scan.y)
    study = ij.studies.uptake_study(scan, counts, rule=rule)
    A, first, eye = np.asarray(scan.A.to_dense()), np.diff(np.eye(SIZE), axis=0), np.eye(SIZE)
    J = np.vstack([np.kron(first, eye), np.kron(eye, first)])
    x, y = np.ravel(study.images[2] * scan.exposure[2]), counts[2].ravel()
    mean, free, prior = (A @ x).clip(1e-12), x > 0, float(study.choices[2]) * J.T @ J
    assert np.all(study.success)
    assert np.max(abs(((1 - y / mean) @ A + prior @ x)[free])) < 1e-4 * A.sum(axis=0).max()
    hessian = ((A.T * (y / mean**2)[None]) @ A + prior)[free][:, free]
    regions = np.reshape(scan.regions, (3, -1))[:, free] / float(scan.exposure[2])
    slopes = np.linalg.solve(hessian, regions.T).T @ A[:, free].T / mean[None]
    close(study.variances[:, 2], slopes**2 @ mean, 1e-2)


@pytest.mark.thorough
def test_the_maps_give_each_region_its_uptake():
    scan = ij.problems.dynamic_pet(16, physics=True)
    counts = np.random.default_rng(0).poisson(scan.y, (3, *scan.y.shape))
    study = ij.studies.map_study(scan, counts)
    assert np.all(study.success) and study.maps.params["Ki"].shape == (16, 16)
    assert np.all(abs(study.Ki - scan.Ki[None]) < 3.5 * study.std)
    assert np.all(study.std < 0.12 * study.Ki) and np.all(study.scatter() > 0)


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
    for name, value in {"_STATIC_SIZE": 16, "_DYNAMIC_SIZE": SIZE, "_DRAWS": 3}.items():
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
