"""NumPy, SciPy and MATLAB files."""

import io
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from diagest import read_matrix
from diagest.io.matrices import find_matrix

M = np.arange(9).reshape(3, 3) - 4


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def declaring(shape):
    return saved(
        np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )


def zipped(name, content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, content)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, name="matrix.bin", **options):
        (tmp_path / name).write_bytes(content)
        return read_matrix(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("stored", "returned"),
    [("i1", "f8"), ("?", "f8"), (">f8", "f8"), ("f4", "f4"), ("c8", "c8"), ("c16", "c16")],
)
def test_npy_types(read, stored, returned):
    A = read(saved(np.save, np.asfortranarray(M.astype(stored))))
    assert A.dtype == returned
    np.testing.assert_array_equal(A, M.astype(stored))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_sparse_npz(read, layout):
    A = read(saved(sp.save_npz, sp.csr_matrix(M).asformat(layout)))
    assert isinstance(A, sp.csr_array)
    np.testing.assert_array_equal(A.toarray(), M)


def test_choosing_from_an_npz(read):
    np.testing.assert_array_equal(read(saved(np.savez_compressed, A=M, b=M[0])), M)
    np.testing.assert_array_equal(read(saved(np.savez, A=M, B=2 * M), variable="B"), 2 * M)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(np.save, M)[:-3], "cut off"),
        (saved(np.save, M)[:20], "no valid .npy"),
        (saved(np.save, M[0]), "two dimensions"),
        (saved(np.save, M.astype(str)), "not numbers"),
        (saved(np.save, np.where(M == 1, np.nan, M)), r"entry \(1, 2\).* is nan"),
        (declaring((10**6, 10**6)), "limit of 2,000,000,000"),
        (declaring((30000, 30000)), "cut off"),
        (zipped("A.npy", declaring((10**9, 10**9))), "limit of 100,000,000"),
        (zipped("xl/workbook.xml", "<a/>"), "save a workbook as CSV"),
        (saved(np.savez, A=M, B=M), r"several matrices \(A, B\).*variable="),
        (saved(np.savez, A=M)[:-30], "no valid .npz"),
        (saved(np.savez, format="coo", shape=[10**11] * 2, data=[1], row=[0], col=[0]), "limit of"),
        (saved(np.savez, format="csr", shape=[1, 1], data=[1], indices=[10**9], indptr=[0, 1]), "no valid"),
        (b"\x89HDF\r\n", "not MATLAB's.*'-v7'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=r"matrix\.bin: .*" + message):
        read(content)


def test_pickles_are_never_run(read, tmp_path):
    witness = tmp_path / "unpickled"

    class Trap:
        def __reduce__(self):
            return witness.touch, ()

    trap = np.array([[Trap()]])
    sparse = {"format": "csr", "shape": [1, 1], "data": trap, "indices": [0], "indptr": [0, 1]}
    for content in (
        pickle.dumps(trap),
        saved(np.save, trap),
        saved(np.savez, trap),
        saved(np.savez, **sparse),
    ):
        with pytest.raises(ValueError, match="pickle"):
            read(content)
    assert not witness.exists()


def test_suitesparse_problem(read):
    problem = {"name": "test", "id": 7, "Zeros": sp.eye_array(3).tocsc(), "A": sp.csc_array(M * 1j)}
    A = read(saved(scipy.io.savemat, {"Problem": problem}, do_compression=True), "a.mat")
    np.testing.assert_array_equal(A.toarray(), M * 1j)


def test_choosing_from_a_mat(read):
    for version in "45":
        assert (
            find_matrix(saved(scipy.io.savemat, {"n": 3, "b": M[0], "K": M}, format=version), None)[0] == "K"
        )
    both = saved(scipy.io.savemat, {"K": M, "s": {"M": 2 * M}})
    np.testing.assert_array_equal(find_matrix(both, "s.M")[1], 2 * M)
    with pytest.raises(ValueError, match=r"several matrices \(K, s\.M\)"):
        read(both, "a.mat")


def test_a_mat_that_crashes_scipy(read):
    content = bytearray(saved(scipy.io.savemat, {"A": M.astype(float)}))
    content[-8 * M.size - 8] = 8  # the values' type code, to one that is reserved
    with pytest.raises(ValueError, match=r"a\.mat: .*(damaged|no valid)"):
        read(bytes(content), "a.mat")
