import gzip
import pickle
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from invjax import io

A = np.array([[1.5, 0, -2], [0, 0, 3e-7], [4, 5, 0], [0, 6, 0]])
Y = np.array([1.25, -2, 3, 0.5])
GENERAL = "%%MatrixMarket matrix coordinate real general\n"


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def save_v73(path, **variables):
    """As MATLAB lays out its HDF5 files."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                item = file.create_group(name)
                item["data"], item["ir"], item["jc"] = value.data, value.indices, value.indptr
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                item = file.create_dataset(name, data=np.atleast_2d(value).T)
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "dense.mtx": lambda path: scipy.io.mmwrite(path, A),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(A)),
    "dense.npy": lambda path: np.save(path, np.asfortranarray(A).astype(">f8")),
    "dense.npz": lambda path: np.savez_compressed(path, M=A, y=Y, n=3),
    **{
        f"sparse_{form}.npz": lambda path, form=form: scipy.sparse.save_npz(
            path, scipy.sparse.coo_array(A).asformat(form)
        )
        for form in ("csr", "csc", "coo", "dia", "bsr")
    },
    "dense.mat": lambda path: scipy.io.savemat(path, {"M": A, "y": Y, "note": "text"}),
    "dense4.mat": lambda path: scipy.io.savemat(path, {"M": A}, format="4"),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"M": scipy.sparse.csc_array(A)}),
    "dense73.mat": lambda path: save_v73(path, M=A, y=Y),
    "sparse73.mat": lambda path: save_v73(path, M=scipy.sparse.csc_array(A)),
    "dense.txt": lambda path: np.savetxt(path, A, header="made by a test"),
    "dense.csv.gz": lambda path: np.savetxt(path, A, delimiter=","),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_matrix(name, tmp_path):
    WRITERS[name](tmp_path / name)
    matrix = io.read_matrix(tmp_path / name)
    assert scipy.sparse.issparse(matrix) == name.startswith("sparse")
    assert matrix.dtype == np.float64
    assert_array_equal(dense(matrix), A)


@pytest.mark.parametrize("name", ["dense.npz", "dense.mat", "dense73.mat"])
def test_the_one_vector_of_a_file_is_found(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert_array_equal(io.read_vector(tmp_path / name), Y)


def test_several_candidates_need_a_name(tmp_path):
    np.savez(path := tmp_path / "a.npz", b=Y, x=2 * Y)
    with pytest.raises(io.FileError, match=r"'b', 'x'.*a\.npz:b"):
        io.read_vector(path)
    assert_array_equal(io.read_vector(f"{path}:x"), 2 * Y)
    with pytest.raises(io.FileError, match="has no array 'z'"):
        io.read_vector(f"{path}:z")


@pytest.mark.parametrize(
    "text",
    [
        "1.25\n-2\n3\n0.5",
        "1.25, -2, 3, 0.5",
        "Run 3\n\ny\n1.25\n-2\n3\n0.5",
        'Run 3\n""\ny\n1.25\n-2\n3\n0.5',
        "1,25\n-2\n3\n0,5",
        "y\n1,25\n-2,0\n3,0\n0,5",
        ",0\n0,1.25\n1,-2\n2,3\n3,0.5",
        "%%MatrixMarket matrix array real general\n4 1\n1.25\n-2\n3\n.5",
    ],
)
def test_vectors_as_text(text, tmp_path):
    (tmp_path / "y.txt").write_text(text)
    assert_array_equal(io.read_vector(tmp_path / "y.txt"), Y)


def test_one_comma_in_a_line_is_read_as_the_caller_needs(tmp_path):
    (path := tmp_path / "y.csv").write_text("1,5\n2,5\n")
    assert_array_equal(io.read_matrix(path), [[1, 5], [2, 5]])
    with pytest.warns(UserWarning, match="line 1: '1,5' was read as one number"):
        assert_array_equal(io.read_vector(path), [1.5, 2.5])
    path.write_text("i,y\n1,5\n2,6\n")
    with pytest.raises(io.FileError, match=r"shape \(2, 2\).*FILE:NAME"):
        io.read_vector(path)
    assert_array_equal(io.read_vector(f"{path}:y"), [5, 6])


def test_labels_and_remarks_are_left_out(tmp_path):
    (path := tmp_path / "y.csv").write_text("name,y,remark\na,1.5,\nb,2,checked\n")
    with pytest.warns(UserWarning, match="2 of its 3 columns hold text"):
        assert_array_equal(io.read_vector(path), [1.5, 2])


def test_missing_values_are_refused_unless_allowed(tmp_path):
    (path := tmp_path / "y.txt").write_text("1\nn/a\n3\n")
    with pytest.raises(io.FileError, match="line 2: 'n/a'"):
        io.read_vector(path)
    assert_array_equal(io.read_vector(path, allow_missing=True), [1, np.nan, 3])
    path.write_text('y\n1\n""\n3\n')
    assert_array_equal(io.read_vector(path, allow_missing=True), [1, np.nan, 3])
    np.save(path := tmp_path / "a.npy", [[1, 2], [np.inf, 3]])
    with pytest.raises(io.FileError, match=r"entry \(2, 1\), counting from 1, is inf"):
        io.read_matrix(path)


def test_the_matrix_market_files_agree_with_scipy(reference_data):
    paths = sorted((reference_data / "matrix_market").glob("*.mtx"))
    assert len(paths) == 14
    for path in [*paths, *(reference_data / "harwell_boeing").glob("well1033*")]:
        if "complex" in path.name:
            with pytest.raises(io.FileError, match="is complex, and only real"):
                io.read_matrix(path)
        else:
            assert_array_equal(
                dense(io.read_matrix(path)), dense(scipy.io.mmread(path, spmatrix=False))
            )


@pytest.mark.parametrize(
    "data",
    [
        f"{GENERAL}1 2 1\n1 2 150 ".encode(),
        f"{GENERAL}1 2 1\n1 2 1.5D+02\n".encode(),
        f"{GENERAL}1 2 1\n% note\n\n1\t2\t+150\n".encode(),
        f"{GENERAL}1 2 2\n1 2 100\n1 2 50\n".replace("\n", "\r").encode("utf-8-sig"),
        f"{GENERAL}1 2 1\n1 2 150\n".encode("utf-16"),
        gzip.compress(f"{GENERAL}% \xe9\n1 2 1\n1 2 150\n".encode("cp1252"), mtime=0),
    ],
    ids=["last space", "Fortran", "comment", "repeated", "UTF-16", "gzip"],
)
def test_matrix_market_as_programs_write_it(data, tmp_path):
    (path := tmp_path / ("a.mtx.gz" if data[0] == 0x1F else "a.mtx")).write_bytes(data)
    assert_array_equal(dense(io.read_matrix(path)), [[0, 150]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GENERAL + "2 2 1\n1 1 1,5\n", "line 3: '1 1 1,5' is not 3 plain"),
        (GENERAL + "2 2 1\n1 1\n", "line 3"),
        (GENERAL + "2 2 2\n1 1 1\n", "promises 2 entries, but 1 follow"),
        (GENERAL + "2 2 1\n0 1 1\n", "Indices start at 1"),
        (GENERAL + "2 2 1\n1 2 nan\n", r"entry \(1, 2\)"),
        (GENERAL + "2 2\n", "line 2: must give the numbers of rows, columns and entries"),
        (GENERAL.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both sides"),
        (GENERAL.replace("real", "rael") + "1 1 0\n", "header is not valid"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "promises 3 entries"),
        ("2 2 1\n1 1 1\n", "no '%%MatrixMarket' header"),
    ],
)
def test_damaged_matrix_market(text, message, tmp_path):
    (tmp_path / "a.mtx").write_text(text)
    with pytest.raises(io.FileError, match=message):
        io.read_matrix(tmp_path / "a.mtx")


def test_huge_claims_are_refused_before_allocating(tmp_path):
    (tmp_path / "side.mtx").write_text(GENERAL + "3000000000 3000000000 1\n1 1 1\n")
    (tmp_path / "count.mtx").write_text(GENERAL + "9 9 1000000000000\n1 1 1\n")
    (tmp_path / "dense.mtx").write_text("%%MatrixMarket matrix array real general\n999999 999999\n")
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**4)}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "A.npy")
    np.savez(tmp_path / "b.npz", format="coo", shape=[10**10] * 2, data=[1.0], row=[0], col=[0])
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": np.ones((3, 7))})
    sides = [np.array(shape, np.int32).tobytes() for shape in ([3, 7], [10**6, 10**6])]
    path.write_bytes(path.read_bytes().replace(*sides))
    tracemalloc.start()
    try:
        for path in tmp_path.iterdir():
            with pytest.raises(io.FileError, match="header claims"):
                io.read_matrix(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.array([[{}, 1]] * 2, object))
    np.savez(tmp_path / "a.npz", A=scipy.sparse.csr_array(A))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(A))
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    for path in tmp_path.iterdir():
        with pytest.raises(io.FileError, match=r"pickled Python objects|magic string"):
            io.read_matrix(path)


def test_sparse_indices_are_checked(tmp_path):
    parts = {"data": [1.0], "indices": [10**6], "indptr": [0, 1, 1]}
    np.savez(tmp_path / "a.npz", format="csc", shape=[2, 2], **parts)
    with pytest.raises(io.FileError, match="indices must be < 2"):
        io.read_matrix(tmp_path / "a.npz")


@pytest.mark.parametrize("name", [name for name in WRITERS if name[-3:] not in ("mtx", "txt")])
def test_a_cut_file_is_named(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    with pytest.raises(io.FileError, match=name):
        io.read_matrix(path)


def test_complex_and_many_axes_are_refused(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": 1j * A})
    with pytest.raises(io.FileError, match="is complex"):
        io.read_matrix(tmp_path / "a.mat")
    np.save(tmp_path / "a.npy", np.ones((2, 2, 2)))
    with pytest.raises(io.FileError, match=r"shape \(2, 2, 2\), where a matrix"):
        io.read_matrix(tmp_path / "a.npy")


def test_an_array_may_have_any_number_of_axes_and_is_dense(tmp_path):
    stack = np.arange(24, dtype=np.uint8).reshape(2, 3, 4)
    scipy.io.savemat(path := tmp_path / "scan.mat", {"y": stack, "A": scipy.sparse.csc_array(A)})
    assert_array_equal(io.read_array(f"{path}:y"), np.float64(stack), strict=True)
    assert_array_equal(io.read_array(f"{path}:A"), A, strict=True)
