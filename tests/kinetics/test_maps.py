"""`reconstruct`, against a model and a minimum that are worked out here in NumPy and SciPy."""

import math
import warnings

import jax
import jax.numpy as jnp
import nibabel
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import invjax as ij
from invjax import kinetics as kin
from invjax import penalties as pen

SIZE, HALF_LIFE, SECOND = 13, 1222.0, np.arange(0.5, 3600)
PATLAK = kin.Patlak(10, unit="min")
STRENGTH = {"Ki": 4e3, "V0": 27.0}  # about what the rule chooses


class Scan:
    """Two discs and a dense scanner. Curves are integrated over each second of each frame."""

    def __init__(self):
        base = ij.problems.dynamic_pet(SIZE, physics=True)
        self.A, self.frames, self.blood = base.scanner, base.frames, base.blood
        self.matrix = np.asarray(self.A.to_dense())
        self.background = np.asarray(base.background)
        self.plasma = np.interp(SECOND, self.blood.time, self.blood.plasma)
        self.area = (np.cumsum(self.plasma) - self.plasma / 2) / 60
        rows, columns = np.indices((SIZE, SIZE))
        self.body = 1.0 * (np.hypot(rows - 6, columns - 6) < 5.5)
        self.hot = 1.0 * (np.hypot(rows - 7, columns - 8) < 2.1)
        self.Ki, self.V0 = 0.02 * self.body + 0.04 * self.hot, 0.3 * self.body + 0.2 * self.hot
        self.basis = np.stack([self.counted(self.area), self.counted(self.plasma)], axis=1)
        self.mean = self.patlak_counts(self.Ki, self.V0)
        self.counts = np.random.default_rng(0).poisson(self.mean)

    def counted(self, curve):
        decayed = curve * np.exp2(-SECOND / HALF_LIFE)
        return np.add.reduceat(decayed, np.int32(self.frames.start))

    def project(self, images):
        trues = images.reshape(len(images), -1) @ self.matrix.T
        return trues.reshape(self.background.shape) + self.background

    def patlak_counts(self, Ki, V0):
        return self.project(np.tensordot(self.basis, [Ki, V0], axes=1))

    def reconstruct(self, counts=None, model=PATLAK, **options):
        options = {"background": self.background, "half_life": HALF_LIFE} | options
        counts = self.counts if counts is None else counts
        A, frames = options.pop("A", self.A), options.pop("frames", self.frames)
        return kin.reconstruct(
            model, A, counts, frames, options.pop("input", self.blood), **options
        )

    def hot_mean(self, params):
        return jnp.sum(params["Ki"] * self.hot) / self.hot.sum()

    def minimum(self, counts, strength, used):
        """The maps by L-BFGS-B, and the objective's Hessian and its slope in the counts there."""
        units = np.repeat([0.02, 0.3], SIZE**2)
        model = np.kron(self.basis[used], self.matrix) * units[None]
        live = self.background[used].ravel() > 0
        model, y, b = model[live], counts[used].ravel()[live], self.background[used].ravel()[live]
        line, eye = np.diff(np.eye(SIZE), axis=0), np.eye(SIZE)
        rough = np.kron(line.T @ line, eye) + np.kron(eye, line.T @ line)
        prior = np.kron(np.diag([strength["Ki"], strength["V0"]]), rough) * np.outer(units, units)

        def objective(x):
            mean = model @ x + b
            value = np.sum(mean - y - y * np.log(mean / np.maximum(y, 1))) + x @ prior @ x / 2
            return value, (1 - y / mean) @ model + prior @ x

        options = {"maxiter": 20_000, "maxfun": 30_000, "ftol": 1e-15, "gtol": 1e-8}
        start, box = np.ones(len(units)), scipy.optimize.Bounds(0)
        x = scipy.optimize.minimize(objective, start, jac=True, bounds=box, options=options).x
        mean, free = model @ x + b, x > 0
        hessian = (model.T * (y / mean**2)[None]) @ model + prior
        region = units * np.append(self.hot / self.hot.sum(), 0 * self.hot)
        slopes = model[:, free] @ np.linalg.solve(hessian[free][:, free], region[free]) / mean
        return (units * x).reshape(2, SIZE, SIZE), region @ x, np.sqrt(slopes**2 @ mean)


@pytest.fixture(scope="module")
def scan():
    return Scan()


@pytest.fixture(scope="module")
def maps(scan):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return scan.reconstruct(strength=STRENGTH)


def assert_near(found, expected, share):
    np.testing.assert_allclose(found, expected, atol=share * np.max(np.abs(expected)))


def test_patlak_maps_minimise_the_penalized_deviance(scan, maps):
    expected = scan.minimum(scan.counts, STRENGTH, np.arange(7, 13))[0]
    assert maps.success and maps.free == ("Ki", "V0") and maps.units["Ki"] == "mL/cm3/min"
    assert_near(maps.params["Ki"], expected[0], 1e-3)
    assert_near(maps.params["V0"], expected[1], 2e-3)
    assert np.isnan(maps.fitted[:7]).all()
    assert_near(maps.fitted[7:], scan.patlak_counts(maps.params["Ki"], maps.params["V0"])[7:], 1e-3)


@pytest.mark.parametrize(("bias", "share"), [("ignore", 1), ("remove", 0.01)])
def test_a_region_has_fesslers_error_bar(scan, maps, bias, share):
    strength = {name: share * value for name, value in STRENGTH.items()}
    expected = scan.minimum(scan.counts, strength, np.arange(7, 13))[1:]
    np.testing.assert_allclose(maps.propagate(scan.hot_mean, bias=bias), expected, rtol=3e-3)


@pytest.mark.filterwarnings("ignore:The residuals")  # These counts have no noise.
def test_a_hot_region_loses_the_bias_of_smoothing(scan):
    clean = scan.reconstruct(np.round(scan.mean), strength=STRENGTH)
    smoothed, std = clean.propagate(scan.hot_mean, bias="ignore")
    assert smoothed < 0.06 - 3 * std
    value, std = clean.propagate(scan.hot_mean, bias="remove")
    assert abs(value - 0.06) < 0.3 * std
    # By default the value is that of the maps, and the bar is long enough for their bias.
    value, allowed = clean.propagate(scan.hot_mean)
    np.testing.assert_allclose([value, value], [smoothed, scan.hot_mean(clean.params)])
    np.testing.assert_allclose(allowed, np.hypot(0.06 - value, std), rtol=0.1)


def test_an_empty_frame_is_left_out(scan):
    counts = scan.counts.copy()
    counts[[0, 10]] = 0
    maps = scan.reconstruct(counts, strength=STRENGTH)
    assert maps.success and np.isnan(maps.fitted[10]).all()
    expected = scan.minimum(counts, STRENGTH, np.array([7, 8, 9, 11, 12]))[0]
    assert_near(maps.params["Ki"], expected[0], 1e-3)


def test_the_units_of_the_blood_change_only_the_units_of_the_maps(scan, maps):
    blood = kin.Blood(scan.blood.time, 1e3 * scan.blood.plasma)
    strength = {name: 1e6 * value for name, value in STRENGTH.items()}
    other = scan.reconstruct(input=blood, strength=strength)
    assert_near(1e3 * other.params["Ki"], maps.params["Ki"], 1e-5)


def test_the_maps_are_drawn_and_written(scan, maps, tmp_path):
    figure = ij.plot.result(maps, std=0.1 * maps.params["Ki"])
    np.testing.assert_array_equal(figure.axes[0].images[0].get_array(), maps.params["Ki"])
    rates = scan.counts.sum(axis=(1, 2)) / np.asarray(scan.frames.duration)
    np.testing.assert_allclose(figure.axes[2].lines[1].get_ydata(), rates[7:])

    ij.io.write_map(tmp_path / "Ki.nii.gz", maps.params["Ki"], pixel_size=2.0)
    image = nibabel.load(tmp_path / "Ki.nii.gz")
    # Row 7 and column 8 lie one pixel below the centre, and two to its right.
    voxel = np.int32(np.linalg.solve(image.affine, [4, -2, 0, 1]))[:3]
    np.testing.assert_allclose(image.get_fdata()[*voxel], maps.params["Ki"][7, 8], rtol=1e-6)


def test_a_stack_is_written_with_slice_0_on_top(tmp_path):
    stack = np.arange(24.0).reshape(2, 3, 4)
    ij.io.write_map(tmp_path / "a.nii", stack, pixel_size=(5, 2, 2))
    image = nibabel.load(tmp_path / "a.nii")
    assert image.header.get_zooms() == (2, 2, 5)
    assert image.get_fdata()[*np.int32(np.linalg.solve(image.affine, [3, 2, 2.5, 1]))[:3]] == 3
    for options in ({}, {"pixel_size": (1, 1)}, {"pixel_size": -1}):
        with pytest.raises(ValueError, match="pixel_size"):
            ij.io.write_map(tmp_path / "b.nii", stack, **options)
    assert not (tmp_path / "b.nii").exists()


def test_bad_input_is_named(scan, maps):
    counts, one = scan.counts, kin.OneTissue()
    for message, options in {
        "the 13 frames": {"counts": counts[1:]},
        "counts has shape": {"counts": np.moveaxis(counts, 0, -1)},
        "precorrected": {"counts": counts - 5},
        "counts must be finite": {"counts": np.where(counts == 3, np.nan, counts)},
        "nothing to fit": {"counts": 0 * counts},
        "background has shape": {"background": scan.background[0]},
        "weights has shape": {"weights": np.ones(12)},
        "no durations": {"frames": kin.Frames(scan.frames.mid, None)},
        "Give it in seconds": {"half_life": 20.4},
        "half_life must be above 0": {"half_life": 0},
        "Only 1 frames": {"model": kin.Patlak(50, unit="min")},
        "needs a curve": {"model": kin.Patlak("auto")},
        "each of Ki, V0": {"strength": 1.0},
        "penalty names 'K1'": {"penalty": {"K1": pen.Smoothness()}},
        "one strength": {"penalty": pen.GeneralizedVariation()},
        "delay has one value": {"model": one, "bounds": {"delay": (-9, 9)}},
        "k2_ref has one value": {"model": kin.SRTM2(), "input": kin.Reference(np.ones(13))},
    }.items():
        with pytest.raises(ValueError, match=message):
            scan.reconstruct(**options)
    with pytest.raises(TypeError, match="reconstruct the frames"):
        scan.reconstruct(model=kin.Logan(600))
    with pytest.raises(TypeError, match="with the brackets"):
        scan.reconstruct(penalty=pen.Smoothness)
    with pytest.raises(TypeError, match="g must"):
        maps.propagate("Ki")


def test_doubtful_input_gets_a_warning(scan):
    rng, gaps = np.random.default_rng(1), np.arange(SIZE + 2)[None, None] % 5 != 2
    for message, options in {
        "No half_life": {"half_life": None},
        "precorrected": {"counts": scan.counts * np.exp2(scan.frames.mid / 1222)[:, None, None]},
        "raw delayed": {"background": rng.poisson(scan.background)},
        "look dead": {"counts": scan.counts * gaps},
    }.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            scan.reconstruct(strength=STRENGTH, **options)
        assert sum(message in str(warning.message) for warning in caught) == 1


@pytest.mark.thorough
def test_a_failed_solve_gives_no_error_bar(scan):
    with pytest.warns(ij.SolveWarning, match="MAX_STEPS"):
        failed = scan.reconstruct(strength=STRENGTH, max_steps=2)
    assert not failed.success
    with pytest.warns(ij.SolveWarning, match="did not converge"):
        assert np.isnan(failed.propagate(scan.hot_mean)).all()


@pytest.mark.thorough
def test_the_chosen_strengths_beat_those_far_off_in_float32(scan):
    def error(maps):
        return np.linalg.norm(np.asarray(maps.fitted)[7:] - scan.mean[7:])

    given = {"counts": np.float32(scan.counts), "A": scan.A.astype(np.float32)}
    chosen = scan.reconstruct(**given)
    assert chosen.success and chosen.params["Ki"].dtype == np.float32
    for factor in (0.05, 20):
        strength = {name: factor * value for name, value in chosen.strength.items()}
        assert error(chosen) < error(scan.reconstruct(strength=strength, **given))


@pytest.mark.thorough
def test_the_deviation_of_a_pixel_is_its_scatter(scan, maps):
    draws = np.random.default_rng(1).poisson(scan.mean, (40, *scan.mean.shape))
    scatter = np.std(
        [scan.reconstruct(y, strength=STRENGTH).params["Ki"] for y in draws], 0, ddof=1
    )
    std = maps.std()
    assert 0.9 < np.median((std["Ki"] / scatter.clip(1e-9))[scan.body > 0]) < 1.1
    assert not np.any(std["vB"])


@pytest.mark.thorough
def test_a_fixed_blood_volume_and_a_delay_enter_the_model(scan):
    volume, plasma = 0.1 * scan.body, np.append(np.zeros(20), scan.plasma[:-20])
    whole = kin.Blood(scan.blood.time, scan.blood.plasma, 3 * scan.blood.plasma)
    curves = (np.cumsum(plasma) - plasma / 2) / 60, plasma, 3 * plasma
    amounts = (1 - volume) * scan.Ki, (1 - volume) * scan.V0, volume
    mean = scan.project(np.tensordot(np.transpose([*map(scan.counted, curves)]), amounts, axes=1))
    options = {"input": whole, "strength": {"Ki": 1e3, "V0": 1.0}, "A": 1e4 * scan.A}
    counts, options["background"] = np.round(1e4 * mean), 1e4 * scan.background
    maps = scan.reconstruct(counts, fixed={"vB": volume, "delay": 20.0}, **options)
    assert_near(maps.params["Ki"], scan.Ki, 5e-3)
    assert_near(maps.params["V0"], scan.V0, 1e-2)
    with pytest.warns(ij.ModelWarning) as caught:
        scan.reconstruct(counts, fixed={"vB": 0.1, "delay": 20.0}, **options)
    assert "into the air" in str(caught[0].message)


@pytest.mark.thorough
@pytest.mark.parametrize("penalty", [pen.RelativeDifference(epsilon=1e-3), pen.TotalVariation()])
def test_a_penalty_acts_on_its_own_map_in_its_own_unit(scan, penalty):
    strength, smooth = {"Ki": 300.0, "V0": 50.0}, pen.Smoothness()
    maps = scan.reconstruct(penalty={"Ki": penalty}, strength=strength)

    def objective(Ki, V0):
        mean, y = scan.patlak_counts(Ki, V0)[7:].clip(1e-30), scan.counts[7:]
        return 2 * np.sum(mean - y * np.log(mean)) + 300 * penalty(Ki) + 50 * smooth(V0)

    Ki, V0 = (np.asarray(maps.params[name]) for name in ("Ki", "V0"))
    assert maps.success
    for factor in (0.7, 1.4):
        other = scan.reconstruct(penalty={"Ki": penalty}, strength=strength | {"Ki": 300 * factor})
        assert objective(Ki, V0) < objective(other.params["Ki"], other.params["V0"])


@pytest.mark.thorough
def test_the_gradient_under_jit_matches_differences(scan):
    def uptake(change):
        blood = kin.Blood(scan.blood.time, scan.blood.plasma + change[0])
        options = {"input": blood, "half_life": HALF_LIFE + 100 * change[1], "strength": STRENGTH}
        return scan.hot_mean(scan.reconstruct(**options).params)

    differences = [(uptake(step) - uptake(-step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(uptake))(jnp.zeros(2)), differences, rtol=1e-3)


@pytest.mark.thorough
def test_one_tissue_maps_recover_the_volume_of_distribution(scan):
    def curve(K1, k2):
        def slope(t, c):
            return (K1 * np.interp(t, scan.blood.time, scan.blood.plasma) - k2 * c) / 60

        tissue = scipy.integrate.solve_ivp(slope, (0, 3600), [0], t_eval=SECOND, max_step=2).y[0]
        return scan.counted(0.95 * tissue + 0.05 * scan.plasma)

    curves, tissues = [curve(0.1, 0.05), curve(0.25, 0.04)], [scan.body - scan.hot, scan.hot]
    counts = np.round(1e3 * scan.project(np.tensordot(np.transpose(curves), tissues, axes=1)))
    options = {"model": kin.OneTissue(), "A": 1e3 * scan.A, "background": 1e3 * scan.background}
    options["strength"] = {"K1": 100.0, "k2": 1e4, "vB": 1e3}
    maps = scan.reconstruct(counts, **options)
    assert maps.success and list(maps.params) == ["K1", "k2", "vB", "delay", "VT"]
    assert_near(maps.params["VT"], 2 * scan.body + 4.25 * scan.hot, 5e-3)
    assert_near(maps.params["vB"], 0.05 * scan.body, 5e-2)
    with pytest.raises(kin.UnitError, match="calibration"):
        scan.reconstruct(1000 * counts, **options)


@pytest.mark.filterwarnings("ignore:The residuals")  # These counts do decay.
def test_no_decay_is_the_limit_of_a_long_half_life(scan):
    none, slow = (scan.reconstruct(half_life=t, strength=STRENGTH) for t in (math.inf, 1e12))
    assert_near(none.params["Ki"], slow.params["Ki"], 1e-5)


@pytest.mark.thorough
def test_a_stack_of_equal_slices_has_the_maps_of_one(scan, maps):
    counts, background = (np.stack([a, a], axis=1) for a in (scan.counts, scan.background))
    A = ij.operators.kron(ij.operators.identity(2), scan.A)
    stack = scan.reconstruct(counts, A=A, background=background, strength=STRENGTH)
    assert stack.success
    assert_near(stack.params["Ki"], [maps.params["Ki"]] * 2, 1e-4)
    shown = ij.plot.result(stack, std=stack.params["Ki"]).axes[0].images[0].get_array()
    np.testing.assert_array_equal(shown, stack.params["Ki"][1])
