"""SciPy parses a Matrix Market file only where it cannot misread it."""

import gzip
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from invjax import io
from invjax.io.arrays import _market
from invjax.io.arrays._plain import is_plain

LINES = ["1 2 3.5e-2", " 12\t7  -.25 ", "3 3 1234567.890123456789E+11\r", "40 5 6"]
ENTRY = re.compile(r"[ \t]*(\d+[ \t]+){2}(?=\S)[-+]?\d*\.?\d*([eE][-+]?\d+)?[ \t]*\r?")


@settings(max_examples=300)
@given(
    st.permutations(2 * LINES), st.integers(0, 127), st.integers(0, 2), st.text("05 .e-+,D\r\n\0")
)
def test_the_bit_streams_match_what_a_regular_expression_does(lines, at, removed, inserted):
    text = "\n".join(lines)
    text = text[:at] + inserted[:2] + text[at + removed :]
    expected = all(map(ENTRY.fullmatch, text.split("\n")))
    assert is_plain(f"{text}\n".encode(), 2, has_value=True) == expected


@pytest.mark.parametrize(
    "line",
    ["1 1 1.5.3", "1 1 2-3", "1 1 2e", "1 1 1.5+02", "1 1.5", "1 1 1 7", "1 1 -", "1 1 5 \0 6"],
    ids=repr,
)
def test_a_line_that_scipy_would_cut_short_is_named(line, tmp_path, monkeypatch):
    monkeypatch.setattr(_market, "_BLOCK", 16)
    body = "\n".join([*["2 2 1.5"] * 5, line, "1 2 1"])
    header = "%%MatrixMarket matrix coordinate real general\n2 2 7"
    (path := tmp_path / "a.mtx").write_text(f"{header}\n{body}\n")
    with pytest.raises(io.FileError, match="line 8"):
        io.read_matrix(path)


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_plain_files_never_reach_the_slow_parser(form, symmetry, rng, tmp_path, monkeypatch):
    monkeypatch.setattr(_market, "_BLOCK", 100)
    monkeypatch.delattr(_market, "_entries")
    A = rng.normal(size=(9, 9)) * 10.0 ** rng.integers(-20, 20, (9, 9)) * (rng.random((9, 9)) < 0.4)
    A = A + {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry] * A.T
    scipy.io.mmwrite(path := tmp_path / "a.mtx", form(A), symmetry=symmetry)
    windows = path.read_bytes().replace(b"\n", b" \r\n") + b"\r\n"
    (packed := tmp_path / "a.mtx.gz").write_bytes(gzip.compress(windows))
    for file in (path, packed):
        assert_array_equal(scipy.sparse.csr_array(io.read_matrix(file)).toarray(), A)


def test_entries_in_any_order_are_sorted_and_summed(tmp_path):
    text = "%%MatrixMarket matrix coordinate integer general\n2 3 4\n1 3 1\n2 1 4\n1 1 2.5\n1 3 2"
    (path := tmp_path / "a.mtx").write_text(text)
    matrix = io.read_matrix(path)
    assert (matrix.indices.tolist(), matrix.data.tolist()) == ([0, 2, 0], [2.5, 3, 4])


def test_a_compressed_file_that_ends_among_its_entries(rng, tmp_path):
    scipy.io.mmwrite(path := tmp_path / "a.mtx", rng.normal(size=(300, 200)))
    (cut := tmp_path / "a.mtx.gz").write_bytes(gzip.compress(path.read_bytes(), 1)[:-5000])
    with pytest.raises(io.FileError, match="cannot be read as Matrix Market"):
        io.read_matrix(cut)
