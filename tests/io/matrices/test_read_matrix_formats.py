"""MATLAB 7.3, Octave's text format and Harwell–Boeing."""

import io
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from diagest.io import matrices

V73 = (Path(__file__).parents[1] / "samples" / "v73.mat").read_bytes()
M = np.array([[2.0, 0, -5], [0, 3, 0]])


@pytest.fixture
def v73(tmp_path):
    """Save variables as MATLAB does: transposed, under a header of 512 bytes."""
    h5py = pytest.importorskip("h5py", reason="MATLAB 7.3 needs the extra 'matlab'")

    def stored(values):
        if np.iscomplexobj(values):
            return np.rec.fromarrays([values.real, values.imag], names="real,imag")
        return values

    def save(**variables):
        with h5py.File(tmp_path / "v73", "w", userblock_size=512) as file:
            file.create_dataset("title", data=np.ones((5, 2), "u2")).attrs["MATLAB_class"] = np.bytes_("char")
            for name, A in variables.items():
                if sp.issparse(A):
                    item = file.create_group(name)
                    item.update(data=stored(A.data), ir=A.indices.astype("u8"), jc=A.indptr.astype("u8"))
                    item.attrs["MATLAB_sparse"] = np.uint64(A.shape[0])
                elif isinstance(A, tuple):
                    item = file.create_dataset(name, A, float, chunks=True)
                else:
                    item = file.create_dataset(name, data=stored(A.T))
                item.attrs["MATLAB_class"] = np.bytes_("double")
        return V73[:512] + (tmp_path / "v73").read_bytes()[512:]

    return save


def test_matlab_73(load, v73):
    assert_array_equal(load(V73, "a.mat"), np.diag([1, 2, 3]))
    for A in (M, M * (1 + 2j)):
        assert_array_equal(matrices.find_matrix(v73(A=A, b=A[:1]), None)[1], A)
        content = v73(**{"Problem/A": sp.csc_array(A), "Problem/B": M})
        assert_array_equal(matrices.find_matrix(content, None)[1].toarray(), A)
    assert_array_equal(matrices.find_matrix(v73(A=M, huge=(10**6, 10**6)), "A")[1], M)
    with pytest.raises(ValueError, match="above the limit"):
        matrices.find_matrix(v73(huge=(10**6, 10**6)), None)


def test_matlab_73_without_its_library(load, monkeypatch):
    monkeypatch.setattr(matrices, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"extra 'matlab'.*pip install h5py.*'-v7'"):
        load(V73, "a.mat")


@pytest.mark.parametrize(
    ("kind", "body", "truth"),
    [
        ("matrix", "# rows: 2\n# columns: 2\n 1 2\n 3 4\n", [[1, 2], [3, 4]]),
        (
            "complex matrix",
            "# rows: 2\n# columns: 2\n (1,-2) (0,0)\n (0,1e-3) (4,0)\n",
            [[1 - 2j, 0], [1e-3j, 4]],
        ),
        ("diagonal matrix", "# rows: 2\n# columns: 2\n3\n4\n", [[3, 0], [0, 4]]),
        ("int32 matrix", "# ndims: 2\n 2 2\n  1\n  2\n  3\n  4\n", [[1, 3], [2, 4]]),
        ("sparse matrix", "# nnz: 2\n# rows: 3\n# columns: 2\n2 1 1\n1 2 5\n", [[0, 5], [1, 0], [0, 0]]),
        ("sparse complex matrix", "# nnz: 1\n# rows: 2\n# columns: 2\n1 2 (1,2)\n", [[0, 1 + 2j], [0, 0]]),
        ("matrix", "# rows: 3\n# columns: 2\n 1 2\n 2 3\n 3 1\n", 1 - np.eye(3)),
    ],
)
def test_octave_text(load, follow, kind, body, truth):
    text = f"# Created by Octave\n# name: n\n# type: scalar\n3\n\n\n# name: A\n# type: {kind}\n{body}\n\n"
    assert_array_equal(sp.csr_array(load(text, "a.mat")).toarray(), truth)
    both = text + "# name: B\n# type: matrix\n# rows: 2\n# columns: 2\n 0 0\n 0 0\n"
    assert_array_equal(sp.csr_array(load(both, variable="A")).toarray(), truth)
    with pytest.raises(ValueError, match=r"several matrices \(A, B\)"):
        load(both)
    with pytest.raises(ValueError, match=r"data\.txt"):
        load(text.rstrip().rpartition("\n")[0])


def test_harwell_boeing_as_scipy_writes_it(load):
    A, file = sp.random_array((150, 150), density=0.02, rng=0, format="csc"), io.StringIO()
    scipy.io.hb_write(file, A)
    assert_array_equal(load(file.getvalue()).toarray(), A.toarray())
    with pytest.raises(ValueError, match=r"Harwell–Boeing .* were promised"):
        load(file.getvalue()[:-200])


def test_harwell_boeing_as_fortran_writes_it(load):
    """One triangle, a right-hand side, D for E, and numbers that touch."""
    text = (
        f"{'A title':72}KEY\n{4:14}{1:14}{1:14}{1:14}{1:14}\nRSA{2:25}{2:14}{3:14}{0:14}\n"
        f"{'(3I1)':16}{'(3I1)':16}{'(1P,3D9.2)':20}(2F4.1)\nF{1:27}\n"
        "134\n122\n 2.00D+00-1.00D-01 3.00D+00\n 1.0 1.0\n"
    )
    assert_array_equal(load(text).toarray(), [[2, -0.1], [-0.1, 3]])
    assert_array_equal(load(text.replace("RSA", "RUA")).toarray(), [[2, 0], [-0.1, 3]])
    assert_array_equal(load(text.replace("RSA", "PSA")).toarray(), np.ones((2, 2)))
    hermitian = text.replace("RSA", "cha").replace(" 2.00D+00-1.00D-01 3.00D+00", "2 0 1 5 3 0")
    assert_array_equal(load(hermitian).toarray(), [[2, 1 - 5j], [1 + 5j, 3]])
    with pytest.raises(ValueError, match="Harwell–Boeing file holds finite elements"):
        load(text.replace("RSA", "RSE"))
