"""MLEM on counts: its rules, its subsets, and its doubts about the data."""

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.special

import invjax as ij
from invjax import operators as ops
from invjax import tomography as tomo
from tests.oracles import close

pytestmark = pytest.mark.filterwarnings("error::invjax.ModelWarning")

GEOMETRY, SHAPE = tomo.ParallelBeam(np.arange(48) * np.pi / 48, detectors=44), (40, 40)
A = tomo.emission(GEOMETRY, SHAPE)
MATRIX = np.float32(np.random.default_rng(0).random((9, 4)) + np.eye(9, 4))


def scan(total, radius, rng, randoms=0.0):
    """An object with a hot and a cold spot, its counts, and the mean of the randoms."""
    spots = [[1, 1, 0.8, 0, 0, 0], [3, 0.2, 0.2, 0.4, 0.1, 0], [-0.8, 0.3, 0.2, -0.4, 0, 1]]
    x = np.float32(tomo.Phantom(np.multiply(spots, [[1, *[radius] * 4, 1]])).image(SHAPE))
    x *= total / float((A @ x).sum())
    background = np.float32(randoms * total / A.out_size)
    return x, np.float32(rng.poisson(A @ x + background)), background


def iterates(A, y, method, steps):
    """Each iterate of MLEM in turn, or of OSEM, by restarting from the last."""
    x = "uniform"
    for _ in range(steps):
        yield (x := ij.iterate(A, y, method, x0=x, max_steps=1).x)


@pytest.mark.thorough
@pytest.mark.parametrize(("subsets", "steps"), [(1, 120), (4, 30)])
def test_gcv_stops_near_the_least_error_however_much_air_there_is(subsets, steps, rng):
    ratios = []
    for radius, total, randoms in [
        (8, 1e4, 0),
        (8, 1e5, 0.3),
        (14, 1e4, 0.3),
        (14, 1e6, 0),
        (20, 1e5, 0),
    ]:
        x, y, background = scan(total, radius, rng, randoms)
        method = ij.MLEM(background=background, subsets=subsets)
        sol = ij.iterate(A, y, method, stop=ij.GCV())
        least = min(np.linalg.norm(z - x) for z in iterates(A, y, method, steps))
        ratios.append(np.linalg.norm(sol.x - x) / least)
        assert sol.success and sol.x.dtype == np.float32
        assert abs(sol.noise_std / np.sqrt(y.mean()) - 1) < 0.15
        assert (
            ij.iterate(
                A, y / 7, ij.MLEM(background=background / 7, subsets=subsets), stop=ij.GCV()
            ).step
            == sol.step
        )
    assert np.median(ratios) < 1.1 and max(ratios) < 1.3


class Recorder(ij.rules.Rule):
    needs = ("residual",)

    def criterion(self, fit):
        return fit.misfit + (fit.residual**3).sum()


@pytest.mark.slow
def test_each_rule_takes_the_variance_from_the_mean():
    y = np.array([0.0, 4, 9, 1, 0, 6, 2, 11, 3])

    def fitted(y):
        return np.float64(MATRIX) @ ij.iterate(MATRIX, y, ij.MLEM(), max_steps=2).x

    def criterion(rule):
        sol = ij.iterate(MATRIX, y, ij.MLEM(), stop=rule, max_steps=2, full_history=True)
        return sol.history.criterion[2]

    mean, diagonal = np.asarray(fitted(y)), np.diag(jax.jacfwd(fitted)(y))
    deviance, squares = 2 * scipy.special.kl_div(y, mean).sum(), np.sum((y - mean) ** 2)
    dof, left = diagonal.sum(), 1 - y @ diagonal / y.sum()
    shown = squares / y.sum() / left
    expected = [
        (ij.GCV(), (deviance + 4 * np.clip(1, shown / 1.15, shown * 1.15) * dof / left) / 9),
        (ij.rules.UnbiasedRisk(), deviance + 2 * dof),
        (ij.rules.UnbiasedRisk(noise_std=3.0), deviance + 2 * 9 / y.mean() * dof),
        (ij.Discrepancy(noise_std=1.0), np.sqrt(squares / y.sum()) / 1.02),
        (ij.Discrepancy(noise_std=3.0), np.sqrt(squares / 9) / 3 / 1.02),
        (Recorder(), deviance + np.sum((y - mean) ** 3 / mean**1.5)),
    ]
    with pytest.warns(ij.SolveWarning, match="MAX_STEPS"):
        for rule, value in expected:
            close(criterion(rule), value, 1e-9)


def test_a_tolerance_is_met_at_the_greatest_likelihood():
    matrix, y = np.float64(MATRIX), np.array([0.0, 4, 9, 1, 0, 6, 2, 11, 3])
    sol = ij.iterate(matrix, y, ij.MLEM(), stop=ij.Tolerance(rtol=1e-9))
    slope = matrix.T @ (y / (matrix @ sol.x) - 1)
    assert sol.success and slope.max() < 1e-6 and np.abs(sol.x * slope).max() < 1e-6


@pytest.mark.parametrize("subsets", [pytest.param(12, marks=pytest.mark.thorough), 48])
def test_subsets_keep_an_object_with_few_counts(subsets, rng):
    for total in (200, 2000):
        x, y, _ = scan(total, 14, rng)
        found = ij.iterate(A, y, ij.MLEM(subsets=subsets), max_steps=1).x
        assert found[x > 0].min() > 0
        assert abs(found.sum() / x.sum() - 1) < 0.2
        assert np.linalg.norm(found - x) < 0.8 * np.linalg.norm(x)
    empty = ij.iterate(A, 0 * y, ij.MLEM(subsets=subsets), max_steps=1)
    assert empty.success and not empty.x.any()


@pytest.mark.parametrize("kind", [ij.MLEM, pytest.param(ij.SIRT, marks=pytest.mark.thorough)])
def test_subsets_of_a_kronecker_product_split_the_views(kind, rng):
    geometry = tomo.ParallelBeam(np.arange(7) * np.pi / 7, detectors=[-2.0, -0.7, 0.5, 2])
    scanner, basis = tomo.emission(geometry, (3, 3), resolution=1.0), rng.random((5, 2))
    joint = ops.diagonal(rng.uniform(1, 2, (5, 7, 4))) @ (2.0 * ops.kron(basis, scanner))
    y = rng.poisson(50, joint.out_shape).astype(float)
    matrix, x = np.reshape(joint.to_dense(), (5, 7, 4, 18)), np.ones(18)
    for s in (0, 2, 1):
        a, data = matrix[:, s::3].reshape(-1, 18), y[:, s::3].ravel()
        if kind is ij.MLEM:
            x = x * (a.T @ (data / (a @ x))) / a.sum(0)
        else:
            x = x + a.T @ ((data - a @ x) / a.sum(1)) / a.sum(0)
    close(ij.iterate(joint, y, kind(subsets=3), x0=1.0, max_steps=1).x.ravel(), x, 1e-10)


def test_dead_bins_are_found_unless_the_model_knows_them(rng):
    _, y, background = scan(1e5, 14, rng, 0.1)
    views, bins = np.indices(y.shape)
    for live in ((views + bins) % 6 > 0, bins != 25, views != 9):
        method = ij.MLEM(background=background * live)
        with pytest.warns(ij.ModelWarning, match="look dead"):
            sol = ij.iterate(A, y * live, method, max_steps=5)
        assert sol.success and 0.3 * (~live).sum() < sol.dead_bins <= (~live).sum()
        known = tomo.emission(GEOMETRY, SHAPE, efficiency=live)
        assert ij.iterate(known, y * live, method, max_steps=5).dead_bins == 0


def test_corrected_counts_and_a_noisy_background_are_named(rng):
    _, y, background = scan(1e4, 14, rng, 0.3)
    delayed = np.float32(rng.poisson(background, y.shape))
    with pytest.raises(ValueError, match="precorrected"):
        ij.iterate(A, y - delayed, ij.MLEM(), max_steps=1)
    with pytest.warns(ij.ModelWarning, match="precorrected"):
        ij.iterate(A, np.maximum(y - background, 0), ij.MLEM(), max_steps=1)
    with pytest.warns(ij.ModelWarning, match="delayed"):
        ij.iterate(A, y + delayed, ij.MLEM(background=delayed), max_steps=1)
    assert ij.iterate(A, A @ scan(1e4, 14, rng)[0], ij.MLEM(), max_steps=1).success  # no noise


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subsets", "steps"), [pytest.param(1, 30, marks=pytest.mark.thorough), (12, 4)]
)
def test_half_of_a_measured_scan_predicts_the_other(subsets, steps, reference_data):
    data = np.load(reference_data / "tomography/pet_emission.npz")
    geometry, live = tomo.ParallelBeam(data["angles"], detectors=data["positions_mm"]), data["mask"]
    scanner = tomo.emission(geometry, (128, 128), pixel_size=4.0, efficiency=live, resolution=4.5)
    smooth = [
        scipy.ndimage.gaussian_filter(np.float32(a), 8) for a in (data["delayeds_even"], live)
    ]
    randoms = live * smooth[0] / smooth[1]
    y, method = np.float32(data["prompts_even"]), ij.MLEM(background=randoms, subsets=subsets)

    def loss(x):
        mean = np.float64(scanner @ x + randoms)[live]
        return np.sum(mean - data["prompts_odd"][live] * np.log(mean))

    sol = ij.iterate(scanner, y, method, stop=ij.GCV())
    losses = [loss(x) for x in iterates(scanner, y, method, steps)]
    assert sol.success and np.argmin(losses) < steps - 1
    assert loss(sol.x) < min(losses) + 15


def test_the_trace_outlasts_the_decay_of_the_air(rng):
    _, y, _ = scan(1e7, 6, rng)
    with pytest.warns(ij.SolveWarning, match="MAX_STEPS"):
        sol = ij.iterate(A, y, ij.MLEM(), stop=ij.GCV(patience=300), max_steps=300)
    assert np.isfinite(sol.history.dof).all()
