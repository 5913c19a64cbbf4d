"""Every verb under every transform: jit, vmap, scan and checkpoint, with two derivatives."""

import contextlib
import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import invjax as ij
from invjax import kinetics as kin
from tests.kinetics.study import BLOOD, DURATION, FRAMES

_rng = np.random.default_rng(0)
MATRIX = _rng.uniform(size=(14, 3)) * (_rng.uniform(size=(14, 3)) < 0.7)
DATA = MATRIX @ [1.0, 2.0, 0.5] + 0.1 * _rng.normal(size=(3, 14))
RAMP, STEPS = np.linspace(0, 1, 14), np.diff(np.eye(3), axis=0)


def sparse(dtype):
    return ij.as_operator(scipy.sparse.csr_array(MATRIX.astype(dtype)))


# Each verb maps one item's data and two parameters, which a batch shares, to a value and a result.
def iterate(y, p):
    method, rule = ij.ART(relaxation=p[0] / 4), ij.Discrepancy(noise_std=0.15)
    solution = ij.iterate(sparse(y.dtype), y + p[1] / 20, method, stop=rule, max_steps=12)
    return solution.x, solution


def regularize(y, p):
    weights = p[1] + RAMP.astype(y.dtype)
    fit = ij.regularize(MATRIX.astype(y.dtype), y, weights=weights, strength=p[0])
    return fit.x, fit


def bounded(y, p):
    """A fit that is not linear in the data, whose strength is chosen."""
    weights, upper = p[1] + RAMP.astype(y.dtype), jnp.array([9, 2, 9], y.dtype) * p[0]
    fit = ij.regularize(
        MATRIX.astype(y.dtype), y, weights=weights, upper=upper, penalty=STEPS.astype(y.dtype)
    )
    return fit.x, fit


def matrix_free(y, p):
    options = {"weights": p[1] + RAMP.astype(y.dtype), "strength": p[0], "rtol": 1e-12}
    fit = ij.regularize(sparse(y.dtype), y, penalty=ij.penalties.Smoothness(), **options)
    return fit.x, fit


def kinks(y, p):
    options = {"weights": p[1] + RAMP.astype(y.dtype), "strength": p[0]}
    fit = ij.regularize(MATRIX.astype(y.dtype), y, penalty=ij.penalties.TotalVariation(), **options)
    return fit.x, fit


def objective(x, y, args):
    A, strength = args
    return jnp.sum(jnp.cosh(A @ x - y)) + strength * jnp.sum(x**2) / 100


def estimator(y, p):
    est = ij.Estimator(objective, jnp.zeros(3, y.dtype), lower=0.0, max_steps=20)
    solution = est(y + p[1], (sparse(y.dtype), p[0]))
    return solution.x, solution


def uncertainty(y, p):
    est = ij.Estimator(objective, jnp.zeros(3, y.dtype), max_steps=20)
    u = est.uncertainty(y, ij.noise.Gaussian(std=p[1]), (MATRIX.astype(y.dtype), p[0]))
    return u.std(), u


def kinetics(y, p):
    weights = DURATION.astype(y.dtype) / 100 + p[0]
    method = kin.LM(rtol=1e-10) if y.dtype == np.float64 else kin.LM()
    options = {"weights": weights, "fixed": {"vB": p[1] / 20}, "method": method}
    fit = kin.fit(kin.OneTissue(), y, FRAMES, BLOOD, **options)
    return fit.params["VT"], fit


@functools.cache
def data_of(verb):
    if verb is not kinetics:
        return DATA
    clean = kin.simulate(kin.OneTissue(), {"K1": 0.1, "k2": 0.05, "vB": 0.05}, FRAMES, BLOOD)
    return np.asarray(clean) * np.random.default_rng(1).normal(1, 0.05, (3, len(DURATION)))


# A factor on the data that makes each verb fail, and how it then fails.
FAILURES = {
    iterate: (100, ij.Status.MAX_STEPS),
    regularize: (np.inf, ij.Status.NON_FINITE_INPUT),
    matrix_free: (np.inf, ij.Status.NON_FINITE_INPUT),
    kinks: (np.inf, ij.Status.NON_FINITE_INPUT),
    bounded: (0, ij.Status.NO_SIGNAL),
    estimator: (30, ij.Status.MAX_STEPS),
    uncertainty: (30, ij.Status.MAX_STEPS),
    kinetics: (0, ij.Status.NO_SIGNAL),
}
POINT, ALL = np.array([0.9, 1.1]), np.ones(3, bool)
# Second derivatives through these compile for minutes.
LONG = {bounded, kinks}
every_verb = pytest.mark.parametrize(
    "verb",
    [pytest.param(verb, marks=[pytest.mark.thorough] * (verb in LONG)) for verb in FAILURES],
    ids=lambda verb: verb.__name__,
)


@contextlib.contextmanager
def strictly(leaks):
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.check_tracer_leaks(leaks),
    ):
        yield


@functools.cache
def traced(verb, dtype):
    """A training loss over a batch, with its derivatives in both modes and to second order."""

    def loss(p, batch, wanted):
        values, result = jax.vmap(verb, (0, None))(batch, p)
        values = jnp.where((result.success & wanted)[:, None], values.reshape(3, -1), 0)
        return jnp.sum(values**3), result.status

    def derivatives(p, batch, wanted):
        def first_order(p):
            (value, status), gradient = jax.value_and_grad(loss, has_aux=True)(p, batch, wanted)
            return (value, gradient), {"value": value, "grad": gradient, "status": status}

        (forward, hessian), known = jax.jacfwd(first_order, has_aux=True)(p)
        return known | {"jvp": forward, "hessian": hessian}

    arguments = POINT.astype(dtype), data_of(verb).astype(dtype), ALL
    # Looking for leaks turns off JAX's caches, so it is done in one precision only.
    with strictly(leaks=dtype == np.float32):
        return jax.jit(derivatives).trace(*arguments)


@functools.cache
def compiled(verb):
    return traced(verb, np.float64).lower().compile()


@pytest.mark.thorough
@every_verb
def test_derivatives_match_finite_differences(verb):
    def at(p):
        return compiled(verb)(p, data_of(verb), ALL)

    def differences(name):
        return [(at(POINT + h)[name] - at(POINT - h)[name]) / 2e-4 for h in 1e-4 * np.eye(2)]

    found = at(POINT)
    assert list(found["status"]) == [ij.Status.SUCCESS] * 3
    assert np.abs(found["hessian"]).min() > 1e-6
    np.testing.assert_allclose(found["grad"], differences("value"), rtol=1e-4)
    np.testing.assert_allclose(found["jvp"], found["grad"], rtol=1e-8)
    np.testing.assert_allclose(found["hessian"], differences("grad"), rtol=1e-4)


@every_verb
@pytest.mark.parametrize("fault", ["NaN", "failure"])
def test_a_bad_item_leaves_the_gradient_of_the_others_unchanged(verb, fault):
    factor, status = (np.nan, ij.Status.NON_FINITE_INPUT) if fault == "NaN" else FAILURES[verb]
    spoiled = compiled(verb)(POINT, data_of(verb) * [[1], [factor], [1]], ALL)
    without = compiled(verb)(POINT, data_of(verb), np.array([True, False, True]))
    assert list(spoiled["status"]) == [ij.Status.SUCCESS, status, ij.Status.SUCCESS]
    for name in ("value", "grad", "jvp", "hessian"):
        np.testing.assert_allclose(spoiled[name], without[name], rtol=1e-10, equal_nan=False)


def scanned(function, items):
    return jax.lax.scan(lambda _, item: (None, function(item)), None, items)[1]


# Other ways than vmap to run over a batch. `batch_map` is a `lax.map` over chunks.
LOOPS = {
    "scan": scanned,
    "batch_map": functools.partial(ij.devices.batch_map, chunk=2),
}


def looped_loss(verb, loop, weight, p):
    return loop(lambda y: jnp.sum(weight * verb(y, p)[0] ** 3), data_of(verb)).sum()


@pytest.mark.parametrize(
    ("verb", "loop"),
    # The estimators and kinetics compile for long, so each takes one of the two loops.
    [(regularize, "scan"), (estimator, "scan")]
    + [
        pytest.param(*case, marks=pytest.mark.thorough)
        for case in [
            *((iterate, loop) for loop in LOOPS),
            (regularize, "batch_map"),
            (uncertainty, "scan"),
            (kinetics, "batch_map"),
        ]
    ],
)
def test_a_derivative_survives_an_earlier_one_in_something_else(verb, loop):
    """The first reverse pass does not enter the verb, which is when JAX drops a custom rule."""
    expected = compiled(verb)(POINT, data_of(verb), ALL)["grad"]
    in_weight = jax.grad(functools.partial(looped_loss, verb, LOOPS[loop]))
    found = jax.jit(jax.grad(in_weight, 1))(1.0, POINT)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@every_verb
@pytest.mark.thorough
def test_the_hessian_through_a_checkpointed_scan(verb):
    def loop(function, items):
        return scanned(jax.checkpoint(function), items)

    expected = compiled(verb)(POINT, data_of(verb), ALL)["hessian"]
    found = jax.jit(jax.hessian(functools.partial(looped_loss, verb, loop, 1.0)))(POINT)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@every_verb
@pytest.mark.thorough
def test_float32_stays_float32(verb):
    shapes = traced(verb, np.float32).out_info
    assert all(shapes[name].dtype == np.float32 for name in ("value", "grad", "jvp", "hessian"))


def host_calls(verb, *platforms):
    text = traced(verb, np.float32).lower(lowering_platforms=platforms).as_text()
    targets = set(re.findall(r"custom_call @\"?([\w.$]+)", text))
    return {name for name in targets if re.search("invjax|callback|lapack", name)}


@every_verb
@pytest.mark.thorough
def test_accelerator_programs_never_call_the_host(verb):
    assert not host_calls(verb, "cuda", "tpu")


@pytest.mark.thorough
def test_the_search_for_host_calls_finds_the_cpu_kernels():
    assert ("invjax_product" in host_calls(estimator, "cpu")) == (ij.backend() == "native")


class Pipeline(eqx.Module):
    operators: list
    method: ij.ART
    rule: ij.Discrepancy
    estimator: ij.Estimator
    noise: ij.noise.Gaussian

    def __init__(self, seed):
        rng, make = np.random.default_rng(seed), ij.operators
        taps, level = jnp.asarray(rng.uniform(size=3)), rng.uniform(0.1, 0.2)
        rows = scipy.sparse.csr_array(rng.permutation(MATRIX) * rng.uniform(0.9, 1.1))
        mixing = make.convolution(taps, 3) + level * make.diagonal(taps)
        parts = [make.from_function(lambda x: taps * x, 3), make.difference(3), rng.random((2, 3))]
        self.operators = [ij.as_operator(rows), make.stack(parts) @ mixing]
        self.method, self.rule = ij.ART(relaxation=level), ij.Discrepancy(noise_std=5 * level)
        self.estimator = ij.Estimator(objective, taps, upper=level)
        self.noise = ij.noise.Gaussian(std=level)

    def __call__(self, y):
        A, B = self.operators
        first = ij.iterate(A, self.noise.sample(y), self.method, stop=self.rule, max_steps=5).x
        return jnp.concatenate([B @ first, self.estimator(y, (A, 1.0)).x])


def test_a_model_survives_saving_and_loading(tmp_path):
    saved, other, run = Pipeline(0), Pipeline(1), jax.jit(lambda model: model(DATA[0]))
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", saved)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", other)
    assert eqx.tree_equal(loaded, saved)
    np.testing.assert_array_equal(run(loaded), run(saved))
    assert np.all(run(other) != run(saved))
