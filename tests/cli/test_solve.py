import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.optimize
from numpy.testing import assert_allclose

import invjax as ij

SOLVE = "solve A.mtx y.txt --out out"
GRID = np.linspace(0, 1, 24)
A = np.exp(-200 * (np.linspace(0, 1, 30)[:, None] - GRID[None]) ** 2)
Y = A @ np.sin(5 * GRID) + 0.02 * np.random.default_rng(0).normal(size=30)


@pytest.fixture(autouse=True)
def files(command):
    scipy.io.mmwrite("A.mtx", A)
    np.savetxt("y.txt", Y)


def results():
    return ij.io.read_table("out/solution.tsv"), json.loads(Path("out/summary.json").read_text())


def test_the_default_gives_the_answer_of_the_library(command):
    done = command(SOLVE, render=True)
    assert (done.status, done.err) == (0, "")
    table, summary = results()
    fit = ij.regularize(A, Y)
    assert table.names == ["x", "std"]
    assert_allclose([table["x"], table["std"]], [fit.x, fit.std()], rtol=1e-9)
    assert_allclose([summary["strength"], summary["order"]], [fit.strength, fit.order])
    assert (summary["status"], summary["rule"]) == ("SUCCESS", "GML")
    assert Path("out/solution.png").read_bytes().startswith(b"\x89PNG")


def test_a_given_strength_with_an_image_penalty_and_a_missing_datum(command):
    weights = np.where(np.arange(30) == 3, 0, 2.0)
    ij.io.write_table("data.tsv", {"y": np.where(weights, Y, np.nan), "w": weights})
    options = "--weights data.tsv:w --shape 4x6 --penalty d1 --strength 0.5"
    assert command(f"solve A.mtx data.tsv:y {options} --out out").status == 0
    pixels = np.eye(24).reshape(4, 6, 24)
    D = np.concatenate([np.diff(pixels, axis=axis).reshape(-1, 24) for axis in (0, 1)])
    weighted = A.T * weights[None]
    assert_allclose(results()[0]["x"], np.linalg.solve(weighted @ A + 0.5 * D.T @ D, weighted @ Y))


@pytest.mark.thorough
def test_correlated_noise_is_estimated_as_in_the_library(command):
    assert command(f"{SOLVE} --noise ar1").status == 0
    fit = ij.regularize(A, Y, noise=ij.noise.Autoregressive())
    table, summary = results()
    assert_allclose([*table["x"], summary["correlation"]], [*fit.x, fit.noise.correlation])


def test_an_iteration_has_no_error_bars(command):
    assert command(f"{SOLVE} --method cgls --steps 1").status == 0
    table, summary = results()
    gradient = A.T @ Y
    assert_allclose(table["x"], gradient * np.sum(gradient**2) / np.sum((A @ gradient) ** 2))
    assert np.isnan(table["std"]).all() and summary["step"] == 1


def test_data_without_noise_are_no_failure(command):
    np.savetxt("y.txt", A @ GRID)
    assert command(SOLVE).status == 0
    assert_allclose(results()[0]["x"], GRID, atol=1e-6)


def test_a_failed_fit_is_status_1(command):
    np.savetxt("y.txt", 0 * Y)
    done = command(SOLVE)
    summary = results()[1]
    assert done.status == 1 and summary["status"] != "SUCCESS"
    assert done.err.count("\n") == 1 and summary["message"] in done.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve B.mtx y.txt --out out", "B.mtx: No such file or directory. Check the path"),
        ("solve . y.txt --out out", "Name a file"),
        ("solve A.mtx short.txt --out out", "24 values, but A.mtx has 30 rows. Transpose"),
        ("solve A.mtx A.mtx --out out", "where one column or row is needed"),
        (f"{SOLVE} --shape 5x5", "25 pixels"),
        (f"{SOLVE} --penalty d9", "is not identity"),
        (f"{SOLVE} --penalty y.txt", "one column for each unknown"),
        (f"{SOLVE} --rule discrepancy", "Add --noise-std"),
        (f"{SOLVE} --noise-std 1", "only by --rule discrepancy"),
        (f"{SOLVE} --rule gcv --strength 1", "not allowed with"),
        (f"{SOLVE} --strength -1", "strength"),
        (f"{SOLVE} --steps 3", "--steps is for an iteration"),
        (f"{SOLVE} --method cgls --penalty d1", "--penalty does not apply"),
        (f"{SOLVE} --method cgls --rule gml", "GML"),
        (f"{SOLVE} --rule ftest", "FTest"),
    ],
)
def test_mistakes(line, message, refused):
    np.savetxt("short.txt", GRID)
    assert message in refused(line)


def test_a_doubt_about_the_model_is_shown_and_recorded(command, monkeypatch):
    def doubtful(*arguments, regularize=ij.regularize, **options):
        warnings.warn("The residuals are correlated.", ij.ModelWarning, stacklevel=1)
        return regularize(*arguments, **options)

    monkeypatch.setattr(ij, "regularize", doubtful)
    done = command(SOLVE)
    assert (done.status, done.err) == (0, "invjax: warning: The residuals are correlated.\n")
    assert results()[1]["warnings"] == ["The residuals are correlated."]


def test_bounds_with_a_column_picked_by_its_number(command, refused):
    np.savetxt("both.txt", np.c_[np.arange(30), Y])
    line = "solve A.mtx --penalty d2 both.txt:2 --strength 0.01 --lower 0 --upper 0.9 --out out"
    assert command(line).status == 0
    rows, side = np.vstack([A, 0.1 * np.diff(np.eye(24), 2, axis=0)]), np.r_[Y, np.zeros(22)]
    expected = scipy.optimize.lsq_linear(rows, side, (0, 0.9), "bvls").x
    assert_allclose(results()[0]["x"], expected, atol=1e-8)
    assert "from 1 to 2" in refused("solve A.mtx both.txt:3 --out other")


def test_one_file_of_two_columns_is_smoothed_whatever_the_order_of_its_rows(command, refused):
    t = np.r_[GRID**2, GRID[:6] ** 2][::-1]
    np.savetxt("series.txt", np.c_[Y, t], header="y t", comments="")
    assert command("solve series.txt --strength 1e-6 --out out").status == 0
    table, summary = results()
    S = 1.0 * (t[:, None] == GRID[None] ** 2)
    slopes = np.diff(np.eye(24), axis=0) / np.diff(GRID**2)[:, None]
    J = 2 * np.diff(slopes, axis=0) / (GRID[2:] ** 2 - GRID[:-2] ** 2)[:, None]
    assert_allclose(table["t"], GRID**2)
    assert_allclose(table["x"], np.linalg.solve(S.T @ S + 1e-6 * J.T @ J, S.T @ Y), atol=1e-8)
    assert summary["std_kind"] == "posterior"
    assert "two columns" in refused("solve A.mtx --out other")
