import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import invjax as ij
from invjax import tuning


def bowl(params, scale):
    return scale * (1 + jnp.log(params["a"] / 50) ** 2 + jnp.sum(jnp.log(params["b"] * 100) ** 2))


START = {"a": 1.0, "b": [1.0, 2.0]}


@pytest.mark.parametrize("method", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_minimize_in_a_batch_ignores_scale_and_isolates_a_bad_item(method):
    scales = np.array([1e-12, 1e12, np.nan])
    tuned = jax.vmap(lambda scale: tuning.minimize(bowl, START, scale, method=method))(scales)
    assert list(tuned.status) == [ij.Status.SUCCESS] * 2 + [ij.Status.NON_FINITE_INPUT]
    np.testing.assert_allclose(tuned.params["a"][:2], 50, rtol=0.05)
    np.testing.assert_allclose(tuned.params["b"][:2], 0.01, rtol=0.05)


def test_a_sweep_traces_once_and_keeps_float32():
    traces = []

    def loss(p, target):
        traces.append(p.dtype)
        return 1 + (p - target) ** 2

    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        for target in (2.0, 3.0):
            tuned = tuning.minimize(loss, np.float32(1), target)
            np.testing.assert_allclose(tuned.params, target, rtol=0.02)
    assert traces == [np.float32]


def test_a_search_that_fails_warns_and_keeps_its_best_point():
    def cliff(p):
        return jnp.where(p < 3, -p, jnp.nan)

    with pytest.warns(ij.SolveWarning, match="DIVERGED"):
        assert 2 < tuning.minimize(cliff, 1.0).params < 3
    with pytest.warns(ij.SolveWarning, match="MAX_STEPS"):
        assert tuning.minimize(cliff, 1.0, max_steps=2).steps_taken == 2
    with pytest.raises(ValueError, match="loss is nan at start"):
        tuning.minimize(cliff, 4.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tuning.minimize(jnp.sum, {"a": [1, 0]}), r"start\['a'\]\[1\] is 0"),
        (lambda: tuning.minimize(jnp.sum, {}), "at least one"),
        (lambda: tuning.minimize(jnp.sin, [1, 2]), "What loss returns has shape"),
        (lambda: tuning.minimize(jnp.sum, 1.0, method="adam"), "method must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
