import jax
import jax.numpy as jnp
import numpy as np
import pytest

from invjax import Status
from invjax import kinetics as kin
from tests.kinetics.study import DURATION, FIXED, FRAMES, PLASMA, TIME, WHOLE, clean, noisy


def total_vt(model, curves, plasma, **options):
    blood = kin.Blood(TIME, plasma, WHOLE)
    fit = kin.fit(model, curves, FRAMES, blood, weights=DURATION, fixed=FIXED, **options)
    return jnp.nansum(fit.params["VT"]), fit.status


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (kin.TwoTissue(), {"method": kin.LM(rtol=1e-10)}),
        pytest.param(kin.OneTissue(), {"method": kin.GLLS()}, marks=pytest.mark.thorough),
    ],
    ids=["LM", "GLLS"],
)
def test_gradients_in_curves_and_blood_ignore_bad_neighbours(model, options, rng):
    good = noisy(clean(), rng)
    curves = np.stack([good, 0 * good, np.nan * good])
    with jax.checking_leaks():
        loss = jax.value_and_grad(lambda *a: total_vt(model, *a, **options), (0, 1), has_aux=True)
        loss = jax.jit(loss)
        (_, status), (by_curves, by_plasma) = loss(curves, PLASMA)
    assert list(status) == [Status.SUCCESS, Status.NO_SIGNAL, Status.NON_FINITE_INPUT]
    np.testing.assert_array_equal(by_curves[1:], 0)

    def along(d_curve, d_plasma):
        def value(h):
            return loss(curves + h * np.outer([1, 0, 0], d_curve), PLASMA + h * d_plasma)[0][0]

        return (value(1e-4) - value(-1e-4)) / 2e-4

    d_curve, d_plasma = rng.normal(size=37), PLASMA * rng.normal(size=TIME.size)
    np.testing.assert_allclose(by_curves[0] @ d_curve, along(d_curve, 0), rtol=1e-4)
    np.testing.assert_allclose(by_plasma @ d_plasma, along(0 * d_curve, d_plasma), rtol=1e-4)


@pytest.mark.thorough
def test_second_derivatives_under_vmap(rng):
    y, direction = noisy(clean(), rng), rng.normal(size=37)

    def value(t):
        curve, plasma = y + t * direction, PLASMA * (1 + t * TIME / 5000)
        return total_vt(kin.OneTissue(), curve, plasma, method=kin.LM(rtol=1e-10))[0]

    both = jax.jit(jax.vmap(lambda t: jax.jvp(jax.grad(value), (t,), (1.0,))))
    first, second = both(np.array([-1e-4, 0, 1e-4]))
    np.testing.assert_allclose(second[1], (first[2] - first[0]) / 2e-4, rtol=1e-4)
