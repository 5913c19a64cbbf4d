import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse.linalg
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import invjax as ij
from invjax import problems
from tests.oracles import close

HARWELL_BOEING = ["well1033", "illc1033", "well1850", "illc1850"]


def pcg(A, y, x, steps, inverse=None, damping=0.0):
    """The iterates of preconditioned CG on the formed normal equations."""
    N = A.T @ A + damping**2 * np.eye(len(x))
    inverse = np.eye(len(x)) if inverse is None else inverse
    r, p, old, iterates = A.T @ y - N @ x, 0 * x, 1.0, [x]
    for _ in range(steps):
        new = r @ inverse @ r
        p = inverse @ r + new / old * p
        length = new / (p @ N @ p)
        x, r, old = x + length * p, r - length * N @ p, new
        iterates.append(x)
    return np.array(iterates)


@pytest.mark.parametrize("name", [None, "jacobi", "gauss-seidel", "matrix", "function"])
def test_steps_match_cg_on_the_normal_equations(small, name, rng):
    N = small.matrix.T @ small.matrix + 0.3**2 * np.eye(16)
    own = np.linalg.inv(N + np.eye(16))
    inverse, choice = {
        None: (None, None),
        "jacobi": (np.diag(1 / np.diag(N)), name),
        "gauss-seidel": (np.linalg.inv(np.tril(N) / np.diag(N) @ np.triu(N)), name),
        "matrix": (own, own),
        "function": (own, lambda g: own @ g),
    }[name]
    x0, method = rng.normal(size=16), ij.CGLS(preconditioner=choice, damping=0.3)
    solution = ij.iterate(small.A, small.y, method, x0=x0, max_steps=4)
    close(solution.x, pcg(small.matrix, small.y, x0, 4, inverse, 0.3)[-1], 1e-10)


def test_a_covariance_gives_generalized_least_squares(rng):
    A, y, root = rng.normal(size=(12, 4)), rng.normal(size=12), rng.normal(size=(12, 30))
    precision = np.linalg.inv(root @ root.T)
    solution = ij.iterate(A, y, ij.CGLS(), covariance=root @ root.T, stop=ij.Tolerance(rtol=1e-13))
    close(solution.x, np.linalg.solve(A.T @ precision @ A, A.T @ precision @ y), 1e-11)


STATISTICS = {
    "energy": (ij.Energy(eta=1e-3, delay=3), lambda xi, rss, j: xi / rss),
    "mu1": (
        ij.FTest(delay=3),
        lambda xi, rss, j: scipy.special.fdtr(40 - j, 160, xi / (40 - j) / (rss / 160)),
    ),
    "mu2": (
        ij.ChiSquared(noise_std=0.9, delay=3),
        lambda xi, rss, j: scipy.special.chdtr(200, xi / 0.81),
    ),
    "mu3": (ij.ChiSquared(delay=3), lambda xi, rss, j: scipy.special.chdtr(200, 160 * xi / rss)),
}


@pytest.mark.parametrize("name", STATISTICS)
def test_each_test_is_its_formula_on_true_energy_errors(name, rng):
    problem, (rule, formula) = problems.with_spectrum(problems.spectrum(8)), STATISTICS[name]
    A, y, x0 = np.asarray(problem.A), rng.normal(problem.y), rng.normal(size=40)
    iterates = pcg(A, y, x0, 30)
    errors = np.sum(((iterates - np.linalg.lstsq(A, y)[0]) @ A.T) ** 2, axis=1)
    xi, rss = errors[:-3] - errors[3:], np.sum((iterates @ A.T - y) ** 2, axis=1)[3:]
    statistic = formula(xi, rss, np.arange(28))
    j = np.argmax(statistic <= rule.eta)

    solution = ij.iterate(A, y, ij.CGLS(), stop=rule, x0=x0)
    assert (solution.judged_step, solution.step) == (j, j + 3)
    np.testing.assert_allclose(solution.history.criterion[3 : j + 4], statistic[: j + 1], 1e-6)
    np.testing.assert_allclose(solution.history.energy_error[: j + 1], xi[: j + 1], 1e-8)
    close((solution.x, solution.noise_std), (iterates[j + 3], np.sqrt(rss[j] / 160)), 1e-9)


# Table 6.1 of Arioli and Gratton: the judged step at condition 1e2, 1e3 and 1e4. Its entry for
# mu3 with delay 5 at 1e4 is one of that test's premature stops, which about 1 draw in 20 makes.
TABLE = [
    (ij.FTest(delay=5), [12, 25, 28]),
    (ij.FTest(delay=10), [14, 26, 28]),
    (ij.ChiSquared(noise_std=1.0, delay=5), [6, 14, 26]),
    (ij.ChiSquared(noise_std=1.0, delay=10), [6, 16, 26]),
    (ij.ChiSquared(delay=5), [6, 10, np.nan]),
    (ij.ChiSquared(delay=10), [6, 12, 26]),
]


@pytest.fixture(scope="module")
def dense_draws():
    def draw(values, key):
        problem = problems.with_spectrum(values, key=key)
        return problem.A, problem.y + jax.random.normal(jax.random.fold_in(key, 9), (200,))

    values = np.repeat([problems.spectrum(last) for last in (1e2, 1e3, 1e4)], 50, axis=0)
    return jax.jit(jax.vmap(draw))(values, jax.random.split(jax.random.key(0), 150))


@pytest.mark.thorough
@pytest.mark.parametrize(("rule", "printed"), TABLE)
def test_the_papers_dense_table(dense_draws, rule, printed):
    method = ij.CGLS(preconditioner="gauss-seidel")
    batch = jax.vmap(lambda A, y: ij.iterate(A, y, method, stop=rule))(*dense_draws)
    assert np.nanmax(np.abs(np.median(batch.judged_step.reshape(3, 50), axis=1) - printed)) <= 5


def adaptive_stop(decreases, rss, m, n):
    """The adaptive delay and the F-test, term by term."""
    j = 0
    for k in range(1, len(decreases)):
        psi = decreases[: k + 1]
        tails = np.cumsum(psi[::-1])[::-1]
        low = max(np.flatnonzero(tails >= 1e4 * tails[j]), default=0)
        shortfall = np.max(tails[low:k] / psi[low:k])
        while k - j >= max(10, j / 2) and shortfall * psi[k] <= 0.1 * (tails[j] - psi[k]):
            dof = max(n - j, n / 2)
            if scipy.special.fdtr(dof, m - n, tails[j] / dof / (rss[k + 1] / (m - n))) <= 1e-6:
                return k + 1
            j += 1
    return None


def test_the_adaptive_delay_survives_a_graded_spectrum(rng):
    problem = problems.with_spectrum(problems.spectrum(1e4, size=100, exponent=1), rows=400)
    A, y = np.asarray(problem.A), rng.normal(problem.y)
    solution = ij.iterate(A, y, ij.CGLS(), stop=ij.FTest())
    assert np.sum((A @ (solution.x - np.linalg.lstsq(A, y)[0])) ** 2) < 100
    rss = np.asarray(solution.history.residual_norm[: solution.step + 1]) ** 2
    assert adaptive_stop(-np.diff(rss), rss, 400, 100) == solution.step


@pytest.mark.thorough
def test_the_heat_problem(rng):
    problem = problems.heat_assimilation()
    second = 31**2 * (2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1))
    step = np.linalg.inv(np.eye(900) + np.kron(second, np.eye(30)) + np.kron(np.eye(30), second))
    blocks = [np.diag(np.arange(1, 901) ** 1.5)]
    for _ in range(8):
        blocks.append(blocks[-1] @ step)
    A, y = np.vstack(blocks), rng.normal(problem.y, 1e-3)
    close(problem.y.ravel(), A @ problem.x.ravel())

    x = ij.iterate(problem.A, y, ij.CGLS(), stop=ij.FTest()).x.ravel()
    assert np.sum((A @ (x - np.linalg.solve(A.T @ A, A.T @ y.ravel()))) ** 2) < 900 * 1e-6
    with pytest.warns(ij.SolveWarning, match="RESIDUAL_ABOVE_NOISE"):
        ij.iterate(problem.A, y, ij.CGLS(), stop=ij.ChiSquared(noise_std=1e-3, delay=5))


@pytest.mark.parametrize("name", HARWELL_BOEING)
def test_harwell_boeing(name, reference_data, rng):
    A = scipy.io.mmread(reference_data / f"harwell_boeing/{name}.mtx", spmatrix=False)
    given_y = scipy.io.mmread(
        reference_data / f"harwell_boeing/{name}_rhs1.mtx", spmatrix=False
    ).ravel()
    # A stall depends on the solution and on the noise, so both vary.
    n = A.shape[1]
    solutions = np.stack([np.cos(np.arange(1, n + 1)), np.cos(np.arange(n)), rng.normal(size=n)])
    noisy = rng.normal(np.repeat(solutions @ A.T, 16, axis=0), 1e-3)
    exact = np.linalg.lstsq(A.toarray(), np.vstack([given_y, noisy]).T)[0].T
    close(ij.iterate(A, given_y, ij.CGLS(), stop=ij.Tolerance(rtol=1e-15)).x, exact[0], 1e-8)
    x = jax.vmap(lambda y: ij.iterate(A, y, ij.CGLS(), stop=ij.FTest()).x)(noisy)
    assert np.max(np.sum((A @ np.asarray(x - exact[1:]).T) ** 2, axis=0)) < n * 1e-6


def test_the_first_steps_match_regularization_tools(reference_data):
    files = sorted((reference_data / "regtools").glob("*.npz"))
    assert len(files) == 7
    for case in map(np.load, files):
        for k in (1, 2, 3):
            x = ij.iterate(case["A"], case["b"], ij.CGLS(), max_steps=k).x
            close(x, case["cgls_x"][:, k - 1], 1e-8)


@pytest.mark.parametrize("rule", [ij.GCV(), ij.Periodogram(), ij.Discrepancy(noise_std=0.01)])
def test_the_stationary_rules_regularize_cgls(rule, rng):
    problem = problems.phillips(128)
    data = rng.normal(problem.y, 0.01, (20, 128))
    batch = jax.vmap(lambda y: ij.iterate(problem.A, y, ij.CGLS(), stop=rule, max_steps=99))(data)
    A, x = np.asarray(problem.A), np.asarray(problem.x)
    least = [np.linalg.norm(pcg(A, y, 0 * x, 25) - x, axis=1).min() for y in data]
    assert np.median(np.linalg.norm(batch.x - x[None], axis=1) / np.array(least)) < 2


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_second_differences_are_solved_exactly_at_any_scale(scale):
    A, y = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1), scale * np.eye(10)[0]
    x = ij.iterate(A, y, ij.CGLS(), stop=ij.Tolerance(rtol=1e-13)).x
    close(x, scale * np.arange(10, 0, -1) / 11, 1e-10)


@pytest.mark.parametrize("rule", [ij.FTest(), ij.GCV(), ij.Tolerance(), None], ids=str)
def test_degenerate_problems_succeed_without_nan(rule, rng):
    def solve(A, y):
        solution = ij.iterate(A, y, ij.CGLS(), stop=rule, max_steps=300)
        assert solution.success
        return solution

    columns = np.linalg.qr(rng.normal(size=(12, 4)))[0]
    assert not solve(columns, np.zeros(12)).x.any()
    assert not solve(0 * columns, np.ones(12)).x.any()
    exact = solve(3 * columns, columns @ np.arange(4.0))
    close(exact.x, np.arange(4.0) / 3)
    assert exact.step == (300 if rule is None else 1)


@given(st.integers(0, 2**32 - 1), st.integers(1, 4))
def test_a_rank_deficient_matrix_stays_at_the_shortest_solution(seed, rank):
    rng = np.random.default_rng(seed)
    A, y = rng.normal(size=(12, rank)) @ rng.normal(size=(rank, 4)), rng.normal(size=12)
    close(ij.iterate(A, y, ij.CGLS(), max_steps=300).x, np.linalg.lstsq(A, y)[0], 1e-9)


def test_jacobi_sees_past_the_scale_of_columns(rng):
    A, y, scales = rng.normal(size=(12, 4)), rng.normal(size=12), 10.0 ** np.array([-9, 0, 3, 9])
    solution = ij.iterate(A * scales, y, ij.CGLS(preconditioner="jacobi"), stop=ij.FTest())
    close(solution.x * scales, np.linalg.lstsq(A, y)[0], 1e-9)


def test_failures_have_their_status_and_no_nan(rng):
    A, y = rng.normal(size=(12, 4)), rng.normal(size=12)
    wrong = scipy.sparse.linalg.LinearOperator(A.shape, lambda x: 0 * y, A.T.dot)
    for matrix, method, rule, status in (
        (A, ij.CGLS(preconditioner=-np.eye(4)), ij.FTest(), "INDEFINITE_PRECONDITIONER"),
        (A, ij.CGLS(preconditioner=np.diag([1, 1, 1, -1.0])), ij.FTest(), "INDEFINITE_PRE"),
        (wrong, ij.CGLS(), ij.FTest(), "BREAKDOWN"),
        (A, ij.CGLS(), ij.Discrepancy(noise_std=1e-3), "RESIDUAL_ABOVE_NOISE"),
    ):
        with pytest.warns(ij.SolveWarning, match=status):
            assert np.isfinite(ij.iterate(matrix, y, method, stop=rule).x).all()


@pytest.mark.parametrize("rule", [ij.FTest(), ij.ChiSquared(), ij.Energy()], ids=str)
def test_tests_that_need_more_data_than_unknowns_name_another_rule(rule):
    with pytest.raises(ValueError, match=r"more data than the 3 unknowns. Use GCV"):
        jax.jit(lambda y: ij.iterate(np.eye(3), y, ij.CGLS(), stop=rule))(np.ones(3))
