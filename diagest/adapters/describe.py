"""Make a description from whatever the user brings.

`describe` reads what the object declares. `examine` also takes a few products, as the builders need.
"""

import sys
from collections.abc import Hashable
from dataclasses import replace
from math import inf, log
from numbers import Number
from time import thread_time
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from ..core.arrays import (
    Array,
    Labels,
    Matvec,
    Product,
    asymmetry,
    binary_scale,
    check_overflow,
    double,
    largest_entries,
    length,
    scaled,
    trial_vectors,
    working_dtype,
)
from ..core.counter import NoAdjointError, Operator
from ..core.description import Description, Structure, stored_products
from ..core.goal import check_count
from ..core.inexact import LinearityTest
from ..core.routes import WORK_PER_SECOND
from .products import function_product, operator_products, tensor_products
from .tensors import is_a, numpy_dtype, operator_sample, to_matrix, to_numpy
from .trees import Layout

# A matrix that was computed, as Q Λ Qᴴ for one, is Hermitian only up to this many roundings.
_NEARLY_HERMITIAN = 100
# A dense matrix is compared with its adjoint in pieces, so that no temporary is as large as it is.
_ROWS_AT_ONCE = 256
# A black box is priced by the clock only if a call takes this many seconds. Shorter times are unreliable.
_SLOW = 0.01


def describe(
    A: Any,
    *,
    n: int | None = None,
    dtype: DTypeLike | None = None,
    adjoint: Matvec | None = None,
    hermitian: bool | None = None,
    square: bool = True,
    layout: Layout | None = None,
    vectorized: bool = False,
) -> Description:
    """Describe an array, sparse matrix, data frame, operator, object with `shape` and `@`, or function.

    This takes no product, except for one that counts the rows of a function that need not be `square`.
    """
    check_count("n", n)
    if hermitian is not None and not isinstance(hermitian, bool | np.bool_):
        raise TypeError(f"hermitian must be True, False or None, not {hermitian!r}")
    if adjoint is not None and not callable(adjoint):
        raise TypeError("adjoint must be a function of one vector")
    A, labels, is_hermitian = _unwrapped(A, square)
    is_function = callable(A) and not any(hasattr(A, name) for name in ("shape", "matvec", "__matmul__"))
    shape = _shape(A, layout.n if layout and n is None and is_function else n, square)
    if layout and layout.n != shape[1]:
        raise ValueError(f"like= holds {layout.n} entries, but the matrix has {shape[1]} columns")

    def product_of(f: Matvec, rows: int) -> Product:
        return layout.product(f, vectorized) if layout else function_product(f, rows, vectorized)

    if is_function:
        known = Description(shape, layout.dtype if layout else _dtype(A), product_of(A, shape[0]), None, None)
    else:
        known = _describe_matrix(A, shape)
    return replace(
        known,
        dtype=known.dtype if dtype is None else working_dtype(dtype),
        adjoint=product_of(adjoint, shape[1]) if adjoint else known.adjoint,
        hermitian=is_hermitian if hermitian is None else bool(hermitian),
        labels=_fitting(labels, shape[0]),
    )


def as_operator(A: Any, **declared: Any) -> Operator:
    """A fresh counter for A, which takes the keywords of `describe`."""
    return describe(A, **declared).counted()


def _describe_matrix(A: Any, shape: tuple[int, int]) -> Description:
    if isinstance(own := getattr(A, "description", A), Description):  # A built operator carries its own.
        return own
    if isinstance(A, np.ndarray) or sp.issparse(A):
        return Description(shape, _dtype(A), *stored_products(A), None, entries=A)
    if (sample := operator_sample(A)) is not None:
        return Description(shape, working_dtype(numpy_dtype(sample)), *tensor_products(A, sample), None)
    return Description(shape, _dtype(A), *operator_products(A), None)


def _shape(A: Any, n: int | None, square: bool) -> tuple[int, int]:
    if not hasattr(A, "shape"):
        if not callable(A):
            raise TypeError(
                f"cannot multiply by a {type(A).__name__}: pass an array, a sparse matrix, an operator or a "
                "function (diagest.read_matrix reads a file, diagest.operators.triangles takes a graph)"
            )
        if n is None:
            raise ValueError(
                "a function needs n=, the length of its vectors, or like=, an example of its argument"
            )
        return int(n) if square else to_numpy(A(trial_vectors(n)[:, 0])).size, int(n)
    shape = tuple(int(length) for length in A.shape)
    if len(shape) != 2 or (square and shape[0] != shape[1]):
        demand = "be square" if square else "have rows and columns"
        raise ValueError(f"the matrix must {demand}, but its shape is {shape}")
    if 0 in shape:
        raise ValueError(f"the matrix is empty: its shape is {shape}")
    if n is not None and n != shape[1]:
        raise ValueError(f"n={n} contradicts the matrix's shape {shape}")
    return shape


def _dtype(A: Any) -> np.dtype:
    try:
        dtype = np.dtype(A.dtype)
    except (AttributeError, TypeError):  # A has none that NumPy knows, so the first product will tell.
        dtype = np.dtype(float)
    return working_dtype(dtype)


def _unwrapped(A: Any, square: bool) -> tuple[Any, Labels, bool | None]:
    """The bare matrix, the names of its rows, and whether it says that it is Hermitian."""
    # In pandas a column or an entry passes for an attribute, so none may be read.
    if is_a(A, "pandas", "DataFrame"):
        return _entries(_aligned(A) if square else A), A.index.tolist(), None
    if is_a(A, "pandas", "Series"):
        return np.asarray(A), None, None
    labels, hermitian = getattr(A, "labels", None), getattr(A, "hermitian", None)
    if getattr(A, "SELF_ADJOINT", None) is True:  # In curvlinops, False only means unknown.
        hermitian = True
    A = to_matrix(A)
    if isinstance(A, list | tuple | np.ndarray) or (not square and hasattr(A, "__array__")):
        A = A if sp.issparse(A) else np.asarray(A)
    return A, labels, hermitian if isinstance(hermitian, bool) else None


def _fitting(labels: Any, n: int) -> Labels:
    """An attribute `labels` may be something else, such as a model's training labels."""
    try:
        return labels if len(labels) == n else None
    except TypeError:
        return None


def column_labels(A: Any) -> Labels:
    if is_a(A, "pandas", "DataFrame"):
        return A.columns.tolist()
    return list(A) if is_a(A, "networkx", "Graph") else None


def _adjacency(A: Any) -> Any:
    """The labelled 0/1 matrix of a networkx graph. Anything else is returned as it is."""
    if not is_a(A, "networkx", "Graph"):
        return A
    if not len(A):
        raise ValueError("the graph has no nodes")
    matrix = sys.modules["networkx"].to_scipy_sparse_array(A, weight=None, dtype=np.float64)
    matrix.data[:] = matrix.data != 0  # A multigraph's parallel edges were added up.
    matrix.labels = list(A)
    return matrix


def _aligned(frame: Any) -> Any:
    """The frame with its columns in the order of its rows, if they have the same names."""
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    if len(rows) != len(columns) or frame.index.equals(frame.columns):
        return frame
    positions = list(range(len(rows)))
    is_named = positions not in (rows, columns)  # pandas numbers an axis that has no names.
    if set(rows) != set(columns):
        # read_csv leaves numeric headings as text, but turns the same ids in the index into numbers.
        rows, columns = list(map(str, rows)), list(map(str, columns))
    place = dict(zip(columns, positions, strict=True))
    if len(place) == len(rows) and set(rows) == set(place):
        return frame.iloc[:, [place[name] for name in rows]]
    moved = [row for row, column in zip(rows, columns, strict=True) if row != column and row in place]
    if moved and is_named:
        raise ValueError(
            f"row {moved[0]!r} and the column of that name are in different places, and the frame's other "
            "names are repeated or do not match; reindex it, or pass frame.to_numpy() to go by position"
        )
    return frame


def _entries(frame: Any) -> Any:
    """A dense array, or a sparse one if any column is sparse."""
    if frame.empty:
        return np.empty(frame.shape)
    columns = (_numbers(name, column) for name, column in frame.items())
    if any(is_a(dtype, "pandas", "SparseDtype") for dtype in frame.dtypes):
        parts = [(column[rows], rows) for column in columns for rows in [np.flatnonzero(column)]]
        values, rows = map(np.concatenate, zip(*parts, strict=True))
        starts = np.cumsum([0, *(len(rows) for _, rows in parts)])
        return sp.csc_array((values.astype(working_dtype(values.dtype)), rows, starts), shape=frame.shape)
    return np.stack(list(columns)).T


def _numbers(name: Hashable, column: Any) -> Array:
    values = np.asarray(column)
    if values.dtype.kind not in "biu" and column.isna().any():
        raise ValueError(f"column {name!r} holds NaN or missing values")
    if values.dtype == object:
        values = np.array(values.tolist())
        if values.dtype == object and all(isinstance(value, Number) for value in values):  # Decimal, for one
            values = values.astype(float)
    if values.ndim != 1 or values.dtype.kind not in "biufc":
        raise TypeError(
            f"column {name!r} must hold numbers, not {column.dtype}; make it the index, drop it, "
            "or encode it with pandas.get_dummies"
        )
    return values


def examine(A: Any, **declared: Any) -> Description:
    """Describe A or a networkx graph, and find out its dtype, its symmetry and whether it has an adjoint.

    Products are then in double precision, and stored entries are finite and dense or CSR.
    An implicit matrix costs at most seven products, or a few more if it is slow enough to be timed.
    """
    M = describe(_adjacency(A), **declared)
    if not declared.get("square", True):
        M = replace(M, hermitian=False)
    return _examine_implicit(M) if M.entries is None else _examine_stored(M)


def _examine_stored(A: Description) -> Description:
    M, wide = A.entries, double(A.dtype)
    M = sp.csr_array(M, dtype=wide, copy=True) if sp.issparse(M) else np.asarray(M, wide)
    if not np.isfinite(M.data if sp.issparse(M) else M).all():
        raise ValueError("the matrix holds NaN or infinity")
    if A.hermitian is None:
        A = replace(A, hermitian=_is_hermitian(M, _NEARLY_HERMITIAN * A.eps))
    return A.with_entries(M)


@np.errstate(over="ignore", invalid="ignore")
def _is_hermitian(M: Any, tolerance: float) -> bool:
    """Each entry is compared with its own row and column, so that a large one elsewhere cannot hide it."""
    step = M.shape[0] if sp.issparse(M) else _ROWS_AT_ONCE
    cuts = [slice(start, start + step) for start in range(0, M.shape[0], step)]
    pairs = [(M, M.T)] if sp.issparse(M) else [(M[rows], M.T[rows]) for rows in cuts]
    weights = 1 / np.sqrt(binary_scale(np.concatenate([largest_entries(own, 1) for own, _ in pairs])))
    return all(
        abs(scaled(own - mirrored.conj(), weights[rows], weights)).max() <= tolerance
        for rows, (own, mirrored) in zip(cuts, pairs, strict=True)
    )


def _examine_implicit(A: Description) -> Description:
    operator = A.counted().unscaled()
    X = trial_vectors(A.shape[1], 4 if A.hermitian is None else 1)
    AX, seconds = _timed(operator, X)
    if A.error is None and seconds >= _SLOW:
        A = replace(A, structure=_priced_by_clock(A, operator, seconds if A.hermitian is None else inf))
    rounding = _NEARLY_HERMITIAN * operator.eps * max(1, np.log(A.n))
    is_symmetric = A.hermitian is None and bool(asymmetry(X, AX / binary_scale(np.abs(AX).max())) <= rounding)
    operator = replace(operator, hermitian=is_symmetric if A.hermitian is None else A.hermitian)
    measured = 0.0
    # Inexact products would have spoilt the symmetry, so a symmetric matrix needs no further test.
    if A.error is None and not is_symmetric:
        test = LinearityTest(operator, np.random.default_rng(list(b"linearity")), X[:, :1], AX[:, :1])
        measured = 0.0 if test.passes else length(test.residual) / (2 * test.scale or length(test.residual))
    adjoint: Product | None = _at_unit_scale(operator.adjoint)
    if not operator.hermitian:
        try:
            operator.adjoint(trial_vectors(A.n))
        except NoAdjointError:
            adjoint = None
    product = _at_unit_scale(operator.__matmul__)
    found = replace(A, dtype=operator.dtype, product=product, adjoint=adjoint, hermitian=operator.hermitian)
    return replace(found, measured_error=measured) if measured > rounding else found


def _timed(operator: Operator, X: Array) -> tuple[Array, float]:
    """The time is this thread's own, so other work on the machine changes it little."""
    start = thread_time()
    return operator @ X, thread_time() - start


def _priced_by_clock(A: Description, operator: Operator, for_four: float) -> Structure:
    """The structure of a black box with its price, given the seconds that a call `for_four` columns took."""
    # A first call may include a compilation, or the first use of its memory, so a slow call is repeated.
    for_one = min(_timed(operator, trial_vectors(A.shape[1]))[1] for _ in range(2))
    if for_one < _SLOW:
        return A.structure
    # A power of four is likely to be the same in the next run, and with it the route.
    work = 4.0 ** round(log(for_one * WORK_PER_SECOND, 4))
    if for_four > 2 * for_one and _timed(operator, trial_vectors(A.shape[1], 4))[1] > 2 * for_one:
        return replace(A.structure, work=work)
    # The call is what costs, as when it computes a kernel. A column then takes at most a dense product.
    return replace(A.structure, work=min(A.n * A.shape[1], work / 4), call_work=work)


def _at_unit_scale(product: Product) -> Product:
    """Hand the user's code vectors of ordinary size, so that an overflow is not blamed on it."""

    def scaled_product(X: Array) -> Array:
        scale = binary_scale(np.abs(check_overflow(X, "a product with A")).max(axis=0))
        return product(X / scale) * scale

    return scaled_product
