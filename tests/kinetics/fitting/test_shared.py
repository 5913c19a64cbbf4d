"""Parameters that all curves share. The quick tests use one shape, and so one compiled search."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from invjax import ModelWarning, Status
from invjax import kinetics as kin
from tests.kinetics.study import BLOOD, DURATION, FRAMES, PLASMA, TIME, WHOLE, clean, noisy

K1, K2 = np.linspace(0.1, 0.3, 8), np.linspace(0.12, 0.04, 8)
# The regions' noise levels differ tenfold.
LEVELS = np.geomspace(0.005, 0.05, 8)[:, None]


def regions(delay, K1=K1, k2=K2, vB=0.05, **more):
    params = {"K1": K1, "k2": k2, "vB": vB, "delay": float(delay), **more}
    return np.array(kin.simulate(kin.OneTissue(), params, FRAMES, BLOOD))


def fit(curves, blood=BLOOD, **options):
    options = {"weights": DURATION, "shared": ["delay", "vB"], **options}
    return kin.fit(kin.OneTissue(), curves, FRAMES, blood, **options)


@pytest.mark.filterwarnings("ignore:The delay is fitted", "ignore:The fitted delay")
@pytest.mark.parametrize("delay", [-37.3, -10, 0, 4.6, 26, 50])
def test_the_delay_is_found(delay, rng):
    exact = fit(regions(delay))
    assert exact.success.all() and exact.shared == ("vB", "delay") and exact.free == ("K1", "k2")
    assert_allclose(exact.params["delay"], delay, atol=1e-3)
    assert_allclose(exact.params["VT"], K1 / K2, rtol=1e-5)
    assert_allclose(fit(noisy(regions(delay), rng, LEVELS)).params["delay"], delay, atol=1)


def test_a_long_delay_is_implausible(rng):
    blood = kin.Blood(TIME + 45, PLASMA, WHOLE)
    with pytest.warns(ModelWarning, match="delay is implausible: -36 s"):
        assert fit(noisy(regions(45 - 36), rng, LEVELS), blood).implausible["delay"]
    assert not fit(noisy(regions(45 - 25), rng, LEVELS), blood).implausible["delay"]


@pytest.mark.thorough
def test_it_agrees_with_a_dense_fit_of_all_curves_at_once(rng):
    y = noisy(regions(12.3), rng, LEVELS)
    found = fit(y)
    roots = np.sqrt(DURATION) / np.asarray(found.noise_std)[:, None]

    def residual(x):
        return (roots * (regions(x[0], x[2:10], x[10:], x[1]) - y)).ravel()

    peer = least_squares(residual, [12, 0.05, *K1, *K2], "3-point", x_scale="jac", ftol=1e-14)
    std = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)))
    ours, errors = (
        np.concatenate([p["delay"][:1], p["vB"][:1], p["K1"], p["k2"]])
        for p in (found.params, found.std())
    )
    assert np.abs((ours - peer.x) / std).max() < 0.02
    # The dense fit takes the eight noise levels as known, and ours allows for their estimation.
    assert_allclose(errors[:2], std[:2] * np.sqrt(1 + 4 * 7 / (8 * 35)), rtol=1e-3)
    assert np.all((errors > 0.999 * std) & (errors < 1.05 * std))


def test_bad_curves_and_scales_do_not_move_the_shared_values(rng):
    y = noisy(regions(7), rng, LEVELS)
    good = fit(y[:6])
    y[6], y[7] = 0, np.nan
    found = fit(y)
    assert found.status[6:].tolist() == [Status.NO_SIGNAL, Status.NON_FINITE_INPUT]
    assert_allclose(found.params["VT"][:6], good.params["VT"], rtol=1e-6)
    assert np.isnan(found.params["delay"][6:]).all()
    scaled = fit(1e9 * y, kin.Blood(TIME, 1e9 * PLASMA, 1e9 * WHOLE), weights=DURATION / 1e5)
    assert_allclose(scaled.std()["VT"][:6], good.std()["VT"], rtol=1e-4)


def test_a_shared_value_on_its_bound_is_not_success(rng):
    found = fit(noisy(regions(20), rng, LEVELS), bounds={"delay": (-10, 15)})
    assert found.status.tolist() == [Status.AT_BOUND] * 8
    assert found.params["delay"][0] == 15 and np.isnan(found.std()["delay"]).all()


def test_rising_frames_of_weight_0_still_find_the_delay(rng):
    y, weights = noisy(regions(3), rng, LEVELS), DURATION * (np.arange(37) >= 6)
    with pytest.warns(ModelWarning, match="Earlier frames of weight 0 were used"):
        found = fit(y, weights=weights)
    assert abs(found.params["delay"][0] - 3) < 1 and found.residual_dof[0] == 29
    with pytest.warns(ModelWarning, match="the tracer has arrived"):
        unseen = [fit(np.where(weights > 0, y, junk), weights=weights) for junk in (np.nan, 1e6)]
    assert unseen[0].params["delay"][0] == unseen[1].params["delay"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": ["k9"]}, "shared names 'k9'"),
        ({"fixed": {"vB": 0.05}}, "both fixed and shared"),
        ({"shared": ["K1", "k2", "vB"]}, "nothing of its own"),
        ({"method": kin.GLLS()}, "cannot share"),
        ({"bounds": {"dispersion": (0, 9)}}, "all curves have the same"),
        ({"shared": ["k2"], "bounds": {"k2": (0, None)}}, "finite range"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(np.ones((8, 37)), **options)


@pytest.mark.thorough
def test_intervals_cover_the_truth(rng):
    # This blood is 45 s late, so that the scan sees the tracer arrive at every delay.
    blood, truth = kin.Blood(TIME + 45, PLASMA, WHOLE), {"vB": 0.05, "K1": K1, "VT": K1 / K2}
    compiled = jax.jit(fit)  # traced blood is not padded, which makes each fit quicker
    covered = {name: [] for name in (*truth, "delay")}
    for delay in np.linspace(-50, 50, 300):
        found = compiled(noisy(regions(delay + 45), rng, LEVELS), blood)
        assert found.success.all() and abs(found.params["delay"][0] - delay) < 1
        std = found.std()
        for name, value in (truth | {"delay": delay}).items():
            covered[name].append(np.abs(found.params[name] - value) < 1.96 * std[name])
    shares = {name: float(np.mean(hits)) for name, hits in covered.items()}
    print(shares)
    assert all(0.92 < share < 0.98 for share in shares.values())


@pytest.mark.thorough
def test_the_gradient_goes_through_the_shared_value(rng):
    y, change = noisy(regions(5)[:3], rng), rng.normal(size=(3, 37))

    def vt(y):
        options = {"shared": ["delay"], "fixed": {"vB": 0.05}, "method": kin.LM(rtol=1e-9)}
        return fit(y, **options).params["VT"][0]

    slope = jax.jit(jax.value_and_grad(vt))
    values = [slope(y + step * change)[0] for step in (1e-3, -1e-3)]
    gradient = slope(y)[1]
    assert np.abs(gradient[1:]).max() > 0, "the other curves act through the delay"
    assert_allclose(np.sum(gradient * change), (values[0] - values[1]) / 2e-3, rtol=1e-4)


def smeared(tau):
    """The blood as it would leave a tube, by numerical convolution."""
    time = np.arange(0, 5600, 0.05)
    kernel = np.exp(-time[:6000] / tau) * np.append(0.5, np.ones(5999))
    kept = np.unique(np.concatenate([np.arange(0, 6000, 20), np.arange(6000, time.size, 600)]))
    curves = (np.convolve(np.interp(time, TIME, v), kernel / kernel.sum()) for v in (PLASMA, WHOLE))
    return kin.Blood(time[kept], *(values[kept] for values in curves))


def test_a_known_dispersion_is_undone():
    params = {"K1": K1, "k2": K2, "vB": 0.05, "delay": 0.0, "dispersion": 8.0}
    undone = kin.simulate(kin.OneTissue(), params, FRAMES, smeared(8))
    assert_allclose(undone, regions(0), atol=2e-3 * undone.max())


@pytest.mark.thorough
def test_the_dispersion_is_found_beside_the_delay():
    found = fit(regions(6), smeared(8), shared=["delay", "dispersion"])
    assert found.success.all()
    assert_allclose([found.params["delay"][0], found.params["dispersion"][0]], [6, 8], atol=0.1)
    assert_allclose(found.params["vB"], 0.05, rtol=0.01)


@pytest.mark.thorough
def test_srtm2_on_an_image_has_less_scatter_than_srtm_and_honest_errors(rng):
    binding, delivery = rng.uniform(0.5, 2.5, 6000), rng.uniform(0.8, 1.2, 6000)
    reference = kin.Reference(clean(k3=0.0, vB=0.0))
    voxels = regions(0, 0.12 * delivery, 0.13 * delivery / (1 + binding), 0.0)
    voxels = noisy(voxels, rng, 0.15).astype(np.float32)
    two, one = (
        kin.fit(m, voxels, FRAMES, reference, weights=DURATION) for m in (kin.SRTM2(), kin.SRTM())
    )
    assert two.success.all() and two.std()["BPND"].dtype == np.float32
    assert_allclose(two.params["k2_ref"][0], 0.13, rtol=0.02)
    for name, truth in (("BPND", np.float32(binding)), ("R1", np.float32(delivery))):
        assert np.std(two.params[name] - truth) < 0.9 * np.std(one.params[name] - truth)
        assert 0.92 < np.mean(np.abs(two.params[name] - truth) < 1.96 * two.std()[name]) < 0.98
