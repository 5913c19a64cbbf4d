import jax
import numpy as np
import pytest

import invjax as ij
from invjax import tomography as tomo
from tests.oracles import central_difference, close, kaczmarz


def dense_gcv(matrix, y, M, steps):
    """Eq. 2.5, from powers of the matrix I - A M."""
    left = [np.linalg.matrix_power(np.eye(len(y)) - matrix @ M, k) for k in range(steps + 1)]
    return np.array([len(y) * np.sum((R @ y) ** 2) / np.trace(R) ** 2 for R in left])


@pytest.mark.parametrize("space", ["image", "data"])
def test_exact_gcv_is_the_papers_function_and_the_loop_ends(small, space):
    M = np.stack([kaczmarz(small.matrix, e, np.zeros(16), 0.3) for e in np.eye(30)], axis=1)
    expected = dense_gcv(small.matrix, small.y, M, 100)
    method, rule = ij.ART(relaxation=0.3), ij.GCV(probes="exact", space=space)
    solution = ij.iterate(small.A, small.y, method, stop=rule, max_steps=100)
    end = int(solution.steps_taken) + 1
    assert solution.step == expected.argmin() == end - 6
    close(solution.history.criterion[:end], expected[:end])
    assert np.isnan(solution.history.residual_norm[end:]).all()
    rows = np.tile(np.arange(30), solution.step)
    close(solution.x, kaczmarz(small.matrix, small.y, np.zeros(16), 0.3, rows))


def test_running_on_keeps_the_choice_and_running_out_has_a_status(small):
    def run(**options):
        return ij.iterate(small.A, small.y, ij.ART(relaxation=0.3), stop=ij.GCV(), **options)

    stopped, full = run(), run(max_steps=100, full_history=True)
    assert (full.step, full.steps_taken, full.status) == (stopped.step, 100, ij.Status.SUCCESS)
    assert np.isfinite(full.history.criterion).all()
    close(full.x, stopped.x)
    with pytest.warns(ij.SolveWarning, match="max_steps"):
        short = run(max_steps=2)
    assert (short.step, short.status, short.success) == (2, ij.Status.MAX_STEPS, False)
    assert repr(short).startswith("Solution(status=MAX_STEPS, step=2,")


@pytest.mark.parametrize("linear", [False, True])
def test_a_step_function_gets_gcv(small, linear):
    method = ij.Stationary(lambda A, y, x: x + 0.04 * (A.T @ (y - A @ x)), linear=linear)
    solution = ij.iterate(small.A, small.y, method, stop=ij.GCV(), max_steps=200)
    assert solution.step == dense_gcv(small.matrix, small.y, 0.04 * small.matrix.T, 200).argmin()


@pytest.mark.parametrize(
    "method",
    [ij.ART(relaxation=0.3, lower=0.0), ij.SIRT(upper=0.6), ij.MLEM(), ij.CGLS()],
    ids=lambda method: type(method).__name__,
)
def test_the_trace_of_a_nonlinear_method_is_that_of_its_derivative(small, method):
    def run(y):
        rule = ij.GCV(patience=1)
        return ij.iterate(small.A, y, method, stop=rule, x0=0.3, max_steps=4, full_history=True)

    def fitted(y):
        return small.matrix @ ij.iterate(small.A, y, method, x0=0.3, max_steps=4).x

    trace = sum(central_difference(fitted, small.y, e) @ e for e in np.eye(30))
    close(jax.jit(run)(small.y).history.dof[4], trace, 1e-6)


def test_the_discrepancy_principle_and_the_tolerance_stop_at_the_first_pass(small):
    x, residuals, gradients = np.zeros(16), [], []
    for _ in range(300):
        residuals.append(np.linalg.norm(r := small.y - small.matrix @ x))
        gradients.append(np.linalg.norm(small.matrix.T @ r))
        x += 0.04 * small.matrix.T @ r
    for rule, passed in (
        (ij.Discrepancy(noise_std=0.1), np.array(residuals) <= 1.02 * 0.1 * 30**0.5),
        (ij.Tolerance(rtol=3e-3), np.array(gradients) <= 3e-3 * gradients[0]),
    ):
        solution = ij.iterate(small.A, small.y, ij.Landweber(relaxation=0.04), stop=rule)
        assert solution.step == solution.steps_taken == passed.argmax() > 0


def test_missing_data_are_not_counted(small):
    kept = np.arange(30) % 5 > 0
    options = {"method": ij.ART(relaxation=0.3), "stop": ij.GCV(), "max_steps": 100}
    masked = ij.iterate(small.A, np.where(kept, small.y, np.nan), weights=kept, **options)
    dropped = ij.iterate(small.matrix[kept], small.y[kept], **options)
    close(masked.history.criterion, dropped.history.criterion)


def losses(A, y, truth, method, x0, steps):
    """|A x_k - truth|^2 for each step."""
    x, out = ij.iterate(A, y, method, x0=x0, max_steps=0).x, []
    for _ in range(steps):
        out.append(np.sum((A @ x - truth) ** 2))
        x = ij.iterate(A, y, method, x0=x, max_steps=1).x
    return np.array(out)


@pytest.fixture(scope="module")
def scans():
    return {views: ij.problems.pet_scan(views=views) for views in (300, 30)}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("views", "noise_std", "relaxation"), [(300, 10, 0.025), (300, None, 0.025), (30, 30, 0.1)]
)
def test_gcv_loses_little_on_the_simulated_pet_scan(scans, views, noise_std, relaxation, rng):
    scan, method = scans[views], ij.ART(relaxation=relaxation)
    y = rng.poisson(scan.y) if noise_std is None else rng.normal(scan.y, noise_std)
    loss = losses(scan.A, y, scan.y, method, "uniform", 50)
    assert 3 < loss.argmin() < 45
    rule = ij.GCV(probes=1, distribution="normalized", space="image")
    for key in jax.random.split(jax.random.key(0), 3):
        step = ij.iterate(scan.A, y, method, stop=rule, x0="uniform", key=key).step
        assert loss[step] < 1.1 * loss.min()


def test_the_periodogram_stops_near_the_least_error(scans, rng):
    scan, method = scans[300], ij.ART(relaxation=0.025)
    y = rng.normal(scan.y, 10)
    loss = losses(scan.A, y, scan.y, method, "uniform", 50)
    step = ij.iterate(scan.A, y, method, stop=ij.Periodogram(), x0="uniform").step
    assert loss[step] < 1.5 * loss.min() < loss[-1]


def test_the_measured_pet_scan(reference_data, rng):
    scan = np.load(reference_data / "tomography/pet_transmission.npz")
    angles = np.deg2rad(scan["angles_deg"])
    geometry = tomo.ParallelBeam(angles, detectors=160, spacing=0.3375, center=80.0)
    A, method = tomo.projector(geometry, (128, 128), pixel_size=0.42), ij.ART(relaxation=0.025)

    def integrals(counts, share):
        return -np.log(np.maximum(counts, 1) / (share * scan["flat"].astype(float)))

    whole = ij.iterate(A, integrals(scan["counts"], 1), method, stop=ij.GCV())
    assert 4 <= whole.step <= 6
    assert whole.x[54:74, 58:70].mean() == pytest.approx(0.096, rel=0.05)

    half = rng.binomial(scan["counts"].astype(int), 0.5)
    fitted, held_out = integrals(half, 0.5), integrals(scan["counts"] - half, 0.5)
    loss = losses(A, fitted, held_out, method, None, 15)
    assert loss[ij.iterate(A, fitted, method, stop=ij.GCV()).step] < 1.01 * loss.min()


def test_the_measured_tooth_agrees_with_back_projection(reference_data):
    scan = np.load(reference_data / "tomography/tooth.npz")
    dark, flat = scan["dark"].mean(0), scan["flat"].mean(0)
    y = -np.log((scan["counts"] - dark) / (flat - dark))
    geometry = tomo.ParallelBeam(np.deg2rad(scan["angles_deg"]), detectors=640, center=295.6)
    A = tomo.projector(geometry, (128, 128), pixel_size=4.0, model="line")
    solution = ij.iterate(A, y, ij.ART(relaxation=0.02, floor=0.1), stop=ij.GCV())
    image = tomo.fbp(geometry, y, (128, 128), pixel_size=4.0, filter="hann", cutoff=0.4)
    assert np.corrcoef(solution.x.ravel(), image.ravel())[0, 1] > 0.99
