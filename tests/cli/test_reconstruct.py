import ast
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.optimize
from numpy.testing import assert_allclose

import invjax
from invjax import tomography as tomo
from invjax.cli._reconstruct._results import _AS_OPTIONS

VIEWS, BINS, SHAPE = 18, 20, (10, 10)
DEGREES = np.arange(VIEWS) * 10.0
EVEN = tomo.ParallelBeam(np.deg2rad(DEGREES), detectors=BINS, spacing=2.0)
POSITIONS = 30 * np.sin(np.linspace(-0.7, 0.7, BINS))
UNEVEN = tomo.ParallelBeam(np.deg2rad(DEGREES), detectors=POSITIONS)
OBJECT = tomo.Phantom([[0.02, 15, 12, 0, 0, 0], [0.03, 5, 5, 5, 3, 0]])
NORM = 1.0 * (np.indices(EVEN.shape).sum(axis=0) % 7 > 0)

VIEWED = "--span 180 --angle-unit deg --out out"
GRID = f"{VIEWED} --spacing 2 --shape 10x10"
INTEGRALS = f"reconstruct y.npy --scan integrals {GRID}"
TRANSMISSION = f"reconstruct counts.npy --scan transmission {GRID}"
EMISSION = f"reconstruct counts.npy --scan emission {VIEWED}"
PET = f"{EMISSION} --positions positions.txt --pixel-size 4"
QUICK = "--method cgls --steps 1"


@pytest.fixture(autouse=True)
def files(command, rng):
    y = rng.normal(OBJECT.sinogram(EVEN), 0.02)
    np.save("y.npy", y)
    np.save("counts.npy", rng.poisson(1000 * np.exp(-y)))
    np.save("mu.npy", OBJECT.image(SHAPE, pixel_size=4.0))
    np.save("norm.npy", NORM)
    np.savetxt("positions.txt", POSITIONS)
    np.savetxt("angles.txt", DEGREES)


def results():
    std = np.load("out/std.npy") if Path("out/std.npy").exists() else None
    return np.load("out/image.npy"), std, json.loads(Path("out/summary.json").read_text())


def projection(geometry=EVEN):
    A = tomo.projector(geometry, SHAPE, pixel_size=4.0, model="linear")
    return np.stack([np.ravel(A @ pixel) for pixel in np.eye(100).reshape(100, *SHAPE)], axis=1)


def differences():
    pixels = np.eye(100).reshape(*SHAPE, 100)
    return np.concatenate([np.diff(pixels, axis=axis).reshape(-1, 100) for axis in (0, 1)])


def first_step(P, y):
    """One step of CGLS."""
    gradient = P.T @ y.ravel()
    return (gradient * np.sum(gradient**2) / np.sum((P @ gradient) ** 2)).reshape(SHAPE)


def emission_scan(rng):
    """Writes prompts and delayed counts. Returns the matrix, the prompts and the activity."""
    P, activity = projection(UNEVEN), 400 * OBJECT.image(SHAPE, pixel_size=4.0)
    P *= (NORM.ravel() * np.exp(-P @ np.load("mu.npy").ravel()))[:, None]
    counts = rng.poisson(P @ activity.ravel() + 8 * NORM.ravel()).reshape(NORM.shape)
    np.save("counts.npy", counts)
    np.save("delayed.npy", rng.poisson(8 * NORM))
    return P, counts, activity


def test_a_transmission_scan_gives_the_weighted_fit_and_its_posterior(command, rng):
    flat, dark = rng.normal(1100, 5, (3, BINS)), rng.normal(100, 1, (4, BINS))
    counts = np.load("counts.npy") + 100.0
    counts[2, 5], measured = np.nan, np.ones(EVEN.shape, bool)
    measured[2, 5] = False
    np.savez("ct.npz", counts=counts, flat=flat, dark=dark, mask=measured)
    fields = "--flat ct.npz:flat --dark ct.npz:dark --mask ct.npz:mask"
    done = command(f"reconstruct ct.npz:counts --scan transmission {GRID} {fields}", render=True)
    assert done.status == 0, done.err
    image, std, summary = results()
    (facts,) = summary["slices"]

    signal = (counts - dark.mean(axis=0)[None])[measured]
    blank = np.tile(flat.mean(axis=0) - dark.mean(axis=0), (VIEWS, 1))[measured]
    P, D = projection()[measured.ravel()], differences()
    inverse = np.linalg.inv(P.T @ (signal[:, None] * P) + facts["strength"] * D.T @ D)
    assert_allclose(image.ravel(), inverse @ P.T @ (signal * np.log(blank / signal)), atol=1e-9)
    assert_allclose(std.ravel(), facts["noise_std"] * np.sqrt(np.diag(inverse)), rtol=1e-6)
    assert abs(image[5, 3] - 0.02) < 0.004
    assert (facts["rule"], summary["pixel_size"], summary["shape"]) == ("GML", 4, [10, 10])
    assert Path("out/image.png").read_bytes().startswith(b"\x89PNG")


def test_an_emission_scan_takes_mlem_steps_with_all_its_physics(command, rng):
    P, counts, _ = emission_scan(rng)
    physics = "--attenuation mu.npy --efficiency norm.npy --delayed delayed.npy --background 1"
    done = command(f"{PET} {physics} --method mlem --steps 3")
    assert (done.status, done.err) == (0, "")
    background = (NORM + tomo.randoms(np.load("delayed.npy"), efficiency=NORM)).ravel()
    x, live = np.full(100, counts.sum() / P.sum()), NORM.ravel() > 0
    for _ in range(3):
        x *= P[live].T @ (counts.ravel()[live] / (P @ x + background)[live]) / P.sum(axis=0)
    image, std, _ = results()
    assert_allclose(image.ravel(), x, rtol=1e-6)
    assert std is None


@pytest.mark.thorough
def test_a_stack_of_emission_scans_with_an_empty_slice_has_error_bars(command, rng):
    _, counts, activity = emission_scan(rng)
    np.save("counts.npy", [0 * counts, counts])
    physics = "--attenuation mu.npy --efficiency norm.npy --background 8"
    done = command(f"{PET} {physics} --samples 30")
    assert done.status == 0, done.err
    image, std, summary = results()
    inside = activity > 4
    assert not image[0].any() and summary["drawn_slice"] == 1
    assert 0.5 < np.sqrt(np.mean(((image[1] - activity) / std[1])[inside] ** 2)) < 1.5


@pytest.mark.thorough
def test_low_transmission_counts_are_fitted_by_their_own_likelihood(command, rng):
    P, D, truth = projection(), differences(), 2 * OBJECT.image(SHAPE, pixel_size=4.0)
    counts = rng.poisson(6 * np.exp(-P @ np.ravel(truth)) + 1)
    np.save("counts.npy", counts.reshape(EVEN.shape))
    line = f"{TRANSMISSION} --flat 6 --background 1 --strength 1000 --std none --overwrite"
    assert "with --noise poisson" in command(line).err
    done = command(f"{line} --noise poisson")
    assert done.status == 0 and "biased" not in done.err

    def halved_objective(x):
        mean = 6 * np.exp(-P @ x) + 1
        value = np.sum(mean - counts * np.log(mean)) + 500 * np.sum((D @ x) ** 2)
        return value, P.T @ ((1 - mean) * (1 - counts / mean)) + 1000 * D.T @ (D @ x)

    expected = scipy.optimize.minimize(halved_objective, np.zeros(100), jac=True).x
    assert_allclose(results()[0].ravel(), expected, atol=1e-5)


def test_a_stack_in_another_order_of_axes_with_an_empty_slice(command):
    y = np.load("y.npy")
    counts = np.exp(-np.stack([0 * y, y, 2 * y])) * np.array([1, 2, 3])[:, None, None]
    flat = np.tile([1.0, 2, 3], (BINS, 1))
    scipy.io.savemat("ct.mat", {"counts": counts.transpose(2, 1, 0), "flat": flat})
    line = f"reconstruct ct.mat:counts --scan transmission {GRID} --flat ct.mat:flat"
    done = command(f"{line} --axes bins,views,slices {QUICK}")
    assert done.status == 0, done.err
    image, _, summary = results()
    root = np.sqrt(counts[2].ravel())
    assert_allclose(image[2], first_step(root[:, None] * projection(), root * 2 * y.ravel()))
    assert not image[0].any() and summary["drawn_slice"] == 2 and "volume.png" in summary["files"]


def test_a_fan_in_radians_whose_axis_is_found(command):
    angles, source = np.arange(40) * np.pi / 20, {"source_to_axis": 90, "source_to_detector": 180}
    fan = tomo.FanBeam(angles, detectors=24, spacing=4.0, center=10.2, **source)
    np.savetxt("angles.txt", angles)
    np.savetxt("y.csv", y := OBJECT.sinogram(fan), delimiter=",")
    geometry = "--spacing 4 --source-to-axis 90 --source-to-detector 180 --center auto"
    line = f"reconstruct y.csv --scan integrals --angles angles.txt --angle-unit rad {geometry}"
    assert command(f"{line} --shape 10x10 --pixel-size 4 {QUICK} --out out").status == 0
    image, _, summary = results()
    assert abs(summary["center"] - 10.2) < 0.1
    assert_allclose(image, first_step(projection(fan), np.asarray(y)), rtol=0.03)


def test_a_scan_with_nothing_in_it_is_status_1(command):
    np.save("y.npy", np.zeros(EVEN.shape))
    done = command(INTEGRALS)
    assert done.status == 1 and results()[2]["statuses"] == {"NO_SIGNAL": 1}


@pytest.mark.parametrize(
    ("angles", "unit", "message"),
    [(DEGREES, "rad", "give --angle-unit deg"), (np.deg2rad(DEGREES), "deg", "--angle-unit rad")],
)
def test_a_doubtful_unit_is_kept_with_a_warning(angles, unit, message, command):
    np.savetxt("angles.txt", angles)
    line = INTEGRALS.replace("--span 180", "--angles angles.txt").replace("deg", unit)
    assert message in command(f"{line} {QUICK}").err
    stated = np.deg2rad(angles) if unit == "deg" else angles % (2 * np.pi)
    geometry = tomo.ParallelBeam(stated, detectors=BINS, spacing=2.0)
    assert_allclose(results()[0], first_step(projection(geometry), np.load("y.npy")), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--efficiency norm.npy --background delayed.npy", "Give them as --delayed"),
        ("--efficiency norm.npy --attenuation tenfold.npy", "per unit of --pixel-size"),
        ("--attenuation mu.npy --background 8", "0 in --efficiency or in --mask"),
        ("--efficiency norm.npy", "belong in --attenuation and --efficiency"),
    ],
)
def test_doubts_about_an_emission_scan_name_an_option(options, message, command, rng):
    _, counts, _ = emission_scan(rng)
    np.save("tenfold.npy", 10 * np.load("mu.npy"))
    if "belong" in message:
        np.save("counts.npy", counts * rng.uniform(1, 2, counts.shape))
    done = command(f"{PET} --shape 10x10 {options} --method mlem --steps 3")
    assert done.status == 0 and message in done.err
    assert any(message in text for text in results()[2]["warnings"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct y.npy --scan integrals --span 180 --out out", "--angle-unit"),
        (f"reconstruct y.npy {VIEWED}", "--scan"),
        (f"reconstruct angles.txt --scan integrals {VIEWED}", "needs 2 or more of each"),
        (f"reconstruct y.npy --scan emission {VIEWED}", "is negative, so these are not raw counts"),
        (f"reconstruct gap.npy --scan integrals {VIEWED}", "entry (1, 1), counting from 1, is nan"),
        (f"reconstruct gap.npy --scan integrals {VIEWED} --mask 1", "view 0, bin 0"),
        (INTEGRALS.replace("--span 180", "--angles positions.txt"), "name them with --axes"),
        (INTEGRALS.replace("180", "0"), "the same angle"),
        (f"{INTEGRALS} --axes slices,views,bins", "--axes names 3 axes"),
        (f"{INTEGRALS} --center 25", "off the detector"),
        (f"{INTEGRALS} --source-to-axis 90", "needs both"),
        (f"{INTEGRALS} --mask counts.npy", "must hold 1"),
        (f"{INTEGRALS} --flat 5", "--flat does not apply"),
        (f"{INTEGRALS} --noise poisson", "is for counts"),
        (f"{INTEGRALS} --method mlem", "does not suit"),
        (f"{INTEGRALS} --method cgls --lower 0", "--lower does not apply"),
        (f"{INTEGRALS} --steps 3", "is for an iteration"),
        (f"{INTEGRALS} --penalty tv --std posterior", "Only quadratic"),
        (f"{INTEGRALS} --penalty relative --lower -1", "at least 0"),
        (f"{INTEGRALS} --penalty d9", "is not d1"),
        (TRANSMISSION, "needs --flat"),
        (f"{TRANSMISSION} --flat 5 --dark 1000", "swapped"),
        (f"{TRANSMISSION} --flat 9000 --dark 5000", "no counts above"),
        (f"{TRANSMISSION} --flat angles.txt", "18 views of 20 bins"),
        (f"{TRANSMISSION} --flat 1000 --attenuation mu.npy", "is for --scan emission"),
        (f"{EMISSION} --pixel-size 4", "--spacing or --positions in the same unit"),
        (f"{EMISSION} --spacing 2 --attenuation mu.npy", "needs --pixel-size"),
        (f"{EMISSION} --positions falling.txt", "falling.txt: the bins are out of order"),
        (f"{EMISSION} --positions shifted.txt", "none is at the axis"),
        (f"{EMISSION} --background -1", "--background must be at least 0"),
        (f"{EMISSION} --efficiency y.npy", "is negative"),
        (f"{PET} --center 3", "follows from --positions"),
        (f"{PET} --attenuation mu.npy --shape 8x8", "shaped like the image, (8, 8)"),
        (f"{PET} --attenuation norm.npy", "belong in --efficiency"),
        (f"{PET} --attenuation hounsfield.npy", "Hounsfield"),
        (f"{PET} --attenuation per_metre.npy", "its unit looks wrong"),
        (f"reconstruct stack.npy --scan emission {VIEWED} --delayed counts.npy", "views or slices"),
    ],
)
def test_mistakes(line, message, refused):
    mu = np.load("mu.npy")
    np.save("gap.npy", np.where(NORM, 1, np.nan))
    np.save("hounsfield.npy", 1000 * (mu / 0.04 - 1))
    np.save("per_metre.npy", 1000 * mu)
    np.save("stack.npy", np.ones((VIEWS, VIEWS, BINS)))
    np.savetxt("falling.txt", POSITIONS[::-1])
    np.savetxt("shifted.txt", POSITIONS + 30)
    assert message in refused(line)


def test_the_words_that_become_options_are_still_in_the_librarys_messages():
    sources = (p for p in Path(invjax.__file__).parent.rglob("*.py") if "cli" not in p.parts[-3:])
    nodes = (node for path in sources for node in ast.walk(ast.parse(path.read_bytes())))
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    assert [words for words in _AS_OPTIONS if words not in texts] == []
