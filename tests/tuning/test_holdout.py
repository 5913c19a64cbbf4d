import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import invjax as ij
from invjax import tuning
from invjax.tuning._noise_level import noise_level

SIZE, SHARE = 40, 0.2
MEAN = 3 + 2.5 * np.sin(np.arange(SIZE) / 5)
WEIGHTS = np.resize([1.0, 4.0, 0.25, 0.0, 1.0], SIZE)
DIVISORS = np.where(WEIGHTS > 0, WEIGHTS, np.nan)
IDENTITY = ij.operators.identity(SIZE)
COUNTS = np.round(MEAN)


def clipped_details(y, threshold=1.0):
    """A smoother with kinks, which keeps what stands out from its neighbours."""
    smooth = (jnp.roll(y, 1) + y + jnp.roll(y, -1)) / 3
    return y - jnp.clip((y - smooth).real, -threshold, threshold)


def normal(rng, shape, information):
    return rng.normal(MEAN, 0.8 / np.sqrt(information * DIVISORS), shape)


def complex_normal(rng, shape, information):
    return normal(rng, shape, information) + 1j * (normal(rng, shape, information) - MEAN)


def counts(rng, shape, information):
    return rng.poisson(information * WEIGHTS * MEAN, shape) / (information * DIVISORS)


@pytest.mark.parametrize(
    ("simulate", "noise"),
    [
        (normal, ij.noise.Gaussian(0.8)),
        (complex_normal, ij.noise.Gaussian(0.8)),
        (counts, ij.noise.Poisson()),
    ],
)
def test_the_risk_and_its_gradient_are_unbiased_for_the_error_on_the_kept_copy(
    simulate, noise, rng
):
    shape, background = (6000, SIZE), 0.5

    def reconstruct(y, threshold):
        return (clipped_details(y, threshold) - background) / 2

    def risk(threshold, y, key):
        options = {"background": background, "weights": WEIGHTS, "share": SHARE, "key": key}
        return tuning.holdout(
            lambda y: reconstruct(y, threshold), 2.0 * IDENTITY, y, noise=noise, **options
        )

    def error(threshold, y):
        gap = clipped_details(jnp.nan_to_num(y), threshold) - MEAN
        parts = 2 if jnp.iscomplexobj(y) else 1
        return jnp.sum(WEIGHTS * (gap * gap.conj()).real) / (parts * np.count_nonzero(WEIGHTS))

    def over_draws(function, *arguments):
        each = jax.vmap(lambda *items: jax.value_and_grad(function)(1.0, *items))
        return np.array(jax.jit(each)(*arguments))

    keys = jax.random.split(jax.random.key(0), shape[0])
    gaps = over_draws(risk, simulate(rng, shape, 1), keys)
    gaps -= over_draws(error, simulate(rng, shape, 1 - SHARE))
    errors = gaps.std(axis=1) / shape[0] ** 0.5
    assert (np.abs(gaps.mean(axis=1)) < 4 * errors).all() and errors.max() < 0.03


def test_the_standard_error_is_the_scatter_over_keys(rng):
    y = rng.normal(MEAN).astype("f")

    def risk(key):
        return tuning.holdout(clipped_details, IDENTITY, y, draws=8, key=key, with_error=True)

    values, errors = jax.jit(jax.vmap(risk))(jax.random.split(jax.random.key(0), 500))
    assert values.dtype == np.float32
    np.testing.assert_allclose(np.mean(errors), np.std(values), rtol=0.12)


def test_noise_that_was_simulated_with_the_default_key_is_not_drawn_again():
    noise, zero = ij.noise.Gaussian(1.0), np.zeros(20_000)
    risk = tuning.holdout(lambda y: y / 2, lambda x: x, noise.sample(zero), noise=noise)
    np.testing.assert_allclose(risk, 0.25 / 0.9, atol=0.03)


def test_a_bad_item_has_a_risk_of_nan_and_spoils_no_gradient():
    def risk(threshold, y):
        reconstruct = lambda y: clipped_details(y, threshold)  # noqa: E731
        return tuning.holdout(reconstruct, IDENTITY, y, noise=ij.noise.Poisson())

    def total(threshold, batch):
        risks = jax.vmap(risk, (None, 0))(threshold, batch)
        return jnp.nansum(risks), risks

    run = jax.jit(jax.grad(total, has_aux=True))
    slope, risks = run(0.3, np.stack([COUNTS, COUNTS + 0.5, -COUNTS, np.nan * COUNTS]))
    four_slopes, good = run(0.3, np.stack([COUNTS] * 4))
    np.testing.assert_allclose(risks, [good[0], np.nan, np.nan, np.nan])
    assert slope != 0 and np.isclose(4 * slope, four_slopes)


def test_a_step_runs_the_reconstruction_twice():
    shapes = []
    tuning.holdout(
        lambda y: shapes.append(y.shape) or y, IDENTITY, COUNTS, noise=ij.noise.Poisson()
    )
    assert shapes == [(SIZE,)] * 2


level_of = jax.jit(noise_level)


@given(st.floats(-6, 6), st.floats(-100, 100), st.booleans(), st.integers(0, 1000))
def test_the_noise_level_is_found_beside_edges_and_gaps(exponent, origin, weighted, seed):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    rows, columns, colour = np.indices((90, 80, 3))
    image = origin + 50 * colour + 0.5 * rows + 20 * (rows + 2 * columns > 400 * colour + 30)
    weights = rng.choice([0, 0.3, 1, 9], image.shape, p=[0.04, 0.32, 0.32, 0.32]) ** weighted
    y = np.where(weights > 0, image + rng.normal(size=image.shape) / (weights + 1e-30) ** 0.5, 0)
    np.testing.assert_allclose(level_of(unit * y, weights), unit, rtol=0.06)


POISSON = {"noise": ij.noise.Poisson()}


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (COUNTS / 4, POISSON, r"y\[0\] is 0.75.*gain as weights"),
        (COUNTS, POISSON | {"weights": 0.5}, r"\(weights \* y\)\[0\] is 1.5"),
        (-COUNTS, POISSON, "at least 0"),
        (COUNTS + 0j, POISSON, "y is complex"),
        (COUNTS, POISSON | {"background": np.ones(3)}, "background has shape"),
        (COUNTS, POISSON | {"share": 1}, "share must be"),
        (COUNTS, POISSON | {"with_error": True}, "draws"),
        (COUNTS, {"noise": 0.1}, "noise must be a model"),
        (COUNTS, {"noise": ij.noise.Poisson() + ij.noise.Gaussian(1.0)}, "read noise"),
        (0 * COUNTS, {}, "cannot be estimated"),
        (MEAN, {"weights": np.arange(SIZE) % 2}, "cannot be estimated"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tuning.holdout(clipped_details, IDENTITY, y, **options)


def test_fractions_are_refused_where_jit_closes_over_them():
    with pytest.raises(ValueError, match="gain as weights"):
        jax.jit(lambda: tuning.holdout(clipped_details, IDENTITY, MEAN, **POISSON))()
