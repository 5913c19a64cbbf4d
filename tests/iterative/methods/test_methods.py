import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import invjax as ij
from tests.oracles import close, kaczmarz

AIR_TOOLS = {
    "kaczmarz": ij.ART,
    "kaczmarz_025": ij.ART,
    "kaczmarz_nonneg": ij.ART,
    "landweber": ij.Landweber,
    "cimmino": ij.Cimmino,
    "cav": ij.CAV,
    "drop": ij.DROP,
    "sart": ij.SIRT,
    "sart_nonneg": ij.SIRT,
}


@pytest.mark.parametrize("name", AIR_TOOLS)
def test_air_tools(name, reference_data):
    run = np.load(reference_data / "airtools/paralleltomo16.npz")
    A = scipy.sparse.csr_array((run["A_data"], run["A_indices"], run["A_indptr"]), run["A_shape"])
    lower = 0.0 if name.endswith("nonneg") else None
    method = AIR_TOOLS[name](relaxation=run[f"{name}_relaxpar"], lower=lower)
    iterates = [np.zeros(256)]
    for _ in range(20):
        iterates.append(ij.iterate(A, run["b"], method, x0=iterates[-1], max_steps=1).x)
    close(np.array(iterates)[run["iterations"]].T, run[f"{name}_x"], 1e-12)


def test_symmetric_art_with_bounds_from_the_uniform_start(small):
    upper = np.linspace(0.4, 0.9, 16)
    method = ij.ART(relaxation=0.7, order="symmetric", lower=0.05, upper=upper)
    solution = ij.iterate(small.A, small.y, method, x0="uniform", max_steps=3)
    x, norms = np.clip(np.full(16, small.y.sum() / small.matrix.sum()), 0.05, upper), []
    for _ in range(3):
        norms.append(np.linalg.norm(small.y - small.matrix @ x))
        x = kaczmarz(small.matrix, small.y, x, 0.7, [*range(30), *range(29, -1, -1)], 0.05, upper)
    close((solution.x, solution.history.residual_norm[:3]), (x, np.array(norms)))
    assert (solution.step, solution.status) == (3, ij.Status.SUCCESS)


def test_shuffled_art_on_a_dense_matrix_follows_the_key(small):
    key = jax.random.key(5)
    method = ij.ART(relaxation=0.5, order="shuffled")
    rows = np.tile(jax.random.permutation(key, 30), 2)
    expected = kaczmarz(small.matrix, small.y, np.zeros(16), 0.5, rows)
    close(ij.iterate(small.matrix, small.y, method, max_steps=2, key=key).x, expected)


def test_a_floor_keeps_a_tiny_row_from_multiplying_its_noise():
    A, y = np.array([[1.0, 1.0], [1e-6, 0.0]]), np.array([2.0, 0.01])
    wild, tame = (ij.iterate(A, y, ij.ART(relaxation=1, floor=f), max_steps=1) for f in (0, 0.1))
    close((wild.x, tame.x), (np.array([1e4, 1]), np.ones(2)), 1e-6)


def test_mlem_with_background_and_integer_counts(small, rng):
    counts = rng.poisson(5 * small.y)
    x, sensitivity = np.full(16, counts.sum() / small.matrix.sum()), small.matrix.sum(0)
    for _ in range(6):
        x *= small.matrix.T @ (counts / (small.matrix @ x + 0.2)) / np.maximum(sensitivity, 1e-99)
    close(ij.iterate(small.A, counts, ij.MLEM(background=0.2), max_steps=6).x, x)


def test_sirt_uses_absolute_sums_and_weights_scale_the_rows(small, rng):
    signed, weights = small.matrix * rng.choice([-1, 1], (30, 16)), rng.random(30)
    weights[3] = 0
    B, y = np.sqrt(weights)[:, None] * signed, np.sqrt(weights) * small.y
    rows, columns = (np.linalg.pinv(np.diag(np.abs(B).sum(axis))) for axis in (1, 0))
    x = np.zeros(16)
    for _ in range(4):
        x += columns @ B.T @ rows @ (y - B @ x)
    missing = np.where(weights == 0, np.nan, small.y)
    close(ij.iterate(signed, missing, ij.SIRT(), weights=weights, max_steps=4).x, x)


@pytest.mark.parametrize("kind", [ij.ART, ij.Landweber, ij.Cimmino, ij.CAV, ij.DROP, ij.SIRT])
@given(seed=st.integers(0, 2**32 - 1), power=st.integers(-12, 12))
def test_default_relaxations_converge_at_any_scale(kind, seed, power):
    rng = np.random.default_rng(seed)
    A, x = 10.0**power * rng.normal(size=(30, 4)), rng.normal(size=4)
    close(ij.iterate(A, A @ x, kind(), max_steps=600).x, x, 1e-8)


def test_the_default_step_is_safe_when_constants_are_in_the_null_space():
    D = ij.operators.difference(50)
    solution = ij.iterate(D, np.cos(np.arange(49) * 3.0), ij.Landweber(), max_steps=50)
    assert np.all(np.diff(solution.history.residual_norm) < 0)


def test_operators_without_entries(small):
    foreign = scipy.sparse.linalg.aslinearoperator(small.matrix)
    expected = ij.iterate(small.A, small.y, ij.SIRT(), max_steps=5).x
    close(ij.iterate(foreign, small.y, ij.SIRT(), max_steps=5).x, expected)
    for method in (ij.ART(), ij.CAV(), ij.CGLS(preconditioner="jacobi")):
        with pytest.raises(TypeError, match=r"needs the entries of A.*to_dense"):
            ij.iterate(foreign, small.y, method, max_steps=5)


def test_a_diverging_step_ends_with_its_status(small):
    method = ij.Stationary(lambda A, y, x: x + 5 * (A.T @ (y - A @ x)))
    with pytest.warns(ij.SolveWarning, match="DIVERGED"):
        solution = ij.iterate(small.A, small.y, method, max_steps=500)
    assert solution.steps_taken < 10
    assert np.isfinite(solution.x).all()


def call(method=None, **options):
    arguments = {"A": np.eye(3) + 1, "y": np.ones(3), "max_steps": 2} | options
    return lambda: ij.iterate(method=method or ij.SIRT(), **arguments)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (call(y=np.ones(4)), r"y has shape \(4,\)"),
        (call(y=[1, np.nan, 1]), r"y\[1\] is nan"),
        (call(x0=np.ones(2)), "x0 has shape"),
        (call(x0=[0, 0, np.inf]), r"x0\[2\]"),
        (call(x0="ones"), "x0"),
        (call(max_steps=None), "max_steps is required"),
        (call(max_steps=2.5), "max_steps"),
        (call(key=0), "key"),
        (call(weights=[1, -1, 1]), r"weights\[1\]"),
        (call(weights=np.zeros(3)), "weights are all zero"),
        (call(covariance=-np.eye(3)), "covariance must be positive definite"),
        (call(weights=1, covariance=np.eye(3)), "not both"),
        (call(ij.ART), "method must be"),
        (call(stop="gcv"), "stop must be"),
        (call(stop=ij.FTest()), "only with CGLS"),
        (call(ij.MLEM(), y=[1, -2, 1]), r"y\[1\] is -2"),
        (call(ij.MLEM(), x0=0.0), "x0 must be"),
        (call(ij.MLEM(), A=np.eye(3) - 0.1), "no negative entries"),
        (call(ij.MLEM(), weights=np.full(3, 2.0)), "no weights"),
        (call(ij.MLEM(), stop=ij.GCV(space="image")), "linear"),
        (call(ij.Landweber(relaxation=0.2)), "relaxation must be .* below 0.125"),
        (call(ij.SIRT(relaxation=2.1)), "relaxation must be .* below 2"),
        (call(ij.SIRT(lower=1, upper=0)), "lower must not be above upper"),
        (call(ij.SIRT(lower=np.zeros(2))), "lower has shape"),
        (call(ij.Stationary(lambda A, y, x: jnp.sum(x))), "result of step has shape"),
        (lambda: ij.ART(relaxation=2), "relaxation"),
        (lambda: ij.ART(order="random"), "order"),
        (lambda: ij.Cimmino(relaxation=-1), "relaxation"),
        (lambda: ij.GCV(probes=0), "probes"),
        (lambda: ij.Discrepancy(noise_std=0), "noise_std"),
        (lambda: ij.FTest(eta=1), "eta"),
        (lambda: ij.CGLS(preconditioner="ilu"), "preconditioner"),
        (call(ij.CGLS(preconditioner=np.eye(2))), "preconditioner must map"),
    ],
)
def test_bad_input_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


@pytest.mark.parametrize("order", ["cyclic", "symmetric"])
def test_the_history_of_art_has_the_residual_of_each_sweep(order, rng):
    matrix, y, x = rng.normal(size=(7, 4)), rng.normal(size=7), np.zeros(4)
    rows, norms = [*range(7), *(range(6, -1, -1) if order == "symmetric" else ())], []
    for _ in range(6):
        last, x = x, kaczmarz(matrix, y, x, 0.5, rows, lower=0)
        norms.append(np.linalg.norm(y - matrix @ last))
    solution = ij.iterate(matrix, y, ij.ART(relaxation=0.5, order=order, lower=0.0), max_steps=5)
    close((solution.x, solution.history.residual_norm), (last, np.array(norms)))
