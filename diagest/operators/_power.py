"""Powers of a matrix, and the cube of an adjacency matrix that counts triangles."""

from dataclasses import replace
from functools import partial
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..adapters.describe import examine
from ..adapters.products import repeated
from ..core.arrays import Array, Matvec, Product
from ..core.description import Description, Factor, Structure, stored_products
from ..core.routes import Price, Route, once
from ..linalg.accuracy import EPS, Diagonal, product_error
from ..linalg.products import power_routes
from ..linalg.work import SPARSE_BY_SPARSE, dense_price, product_work, row_batches, work_of
from ._algebra import locality
from ._function import function
from ._implicit import ImplicitMatrix, derive
from ._inverse import inverse


def power(
    A: Any, p: float, *, n: int | None = None, adjoint: Matvec | None = None, hermitian: bool | None = None
) -> LinearOperator:
    """Aᵖ, at p products with A each. On a graph, its diagonal counts the closed walks of length p.

    Parameters
    ----------
    A : whatever `estimate` takes, or a networkx graph
    p : float
        A negative integer goes through `inverse`. A fraction goes through `function`, and needs a
        positive semidefinite A.
    n, adjoint, hermitian
        As in `estimate`.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a product overflows, or p is negative and A singular.

    Notes
    -----
    For a stored A, entry i is row i of one half power times column i of the other. Sparse rows go on as
    dense arrays once they fill up, and walks through nearly full rows are summed apart. An even power of a
    Hermitian A has the factor A^(p/2). The experiments on graphs in [1]_ take p = 3.

    References
    ----------
    .. [1] Han, Li and Zhu, "Stochastic diagonal estimation with adaptive parameter selection",
       arXiv:2410.11613.

    Examples
    --------
    >>> power([[1, 1], [0, 1]], 5) @ np.array([0, 1])
    array([5., 1.])
    """
    if isinstance(p, bool) or not isinstance(p, Real):
        raise TypeError(f"p must be a number, not {p!r}")
    # Each of the p products rounds, so no digit of a higher power is assured.
    if not abs(p) < 1 / EPS:
        raise ValueError(f"p must be finite, and below {1 / EPS:.1e} in size, not {p}")
    if p != int(p):
        return function(A, lambda x: x**p, n=n, hermitian=hermitian)
    if p < 0:
        return power(inverse(A, n=n, adjoint=adjoint, hermitian=hermitian), -p)
    return _integer_power(examine(A, n=n, adjoint=adjoint, hermitian=hermitian), int(p))


def _integer_power(A: Description, p: int) -> ImplicitMatrix:
    at_accuracy = A.structure.at_accuracy if p else None
    declared: dict[str, Any] = {"hermitian": A.hermitian, "labels": A.labels}
    structure = Structure(
        power_routes(A, p) or (A.structure.direct if p == 1 else ()),
        _factor(A, p),
        locality(A),
        semidefinite=bool(A.hermitian) and (p % 2 == 0 or A.structure.semidefinite),
        error=p * product_error(A),
        at_accuracy=at_accuracy
        and (lambda rtol: _integer_power(replace(at_accuracy(rtol / p), **declared), p).description),
        work=_product_work(A, p),
    )
    return derive(f"A^{p}", A, *_products(A, p), structure=structure)


def _product_work(A: Description, p: int) -> float:
    """The work of p products with A, or of forming a dense Aᵖ by squaring if that is less."""
    squaring = inf if A.entries is None else dense_price(A, 2 * p.bit_length(), 3).work
    return min(p * work_of(A), squaring)


def _products(A: Description, p: int) -> tuple[Product, Product | None]:
    if _product_work(A, p) == p * work_of(A):
        return repeated(A.product, p), A.adjoint and repeated(A.adjoint, p)
    formed = once(lambda: stored_products(np.linalg.matrix_power(A.to_dense(), p)))
    return (lambda X: formed()[0](X)), (lambda X: formed()[1](X))


def _factor(A: Description, p: int) -> Factor | None:
    """Half of an even power of a Hermitian A. An odd power needs a factor of A itself as well."""
    half, error = _products(A, p // 2)[0], p // 2 * product_error(A)
    if A.hermitian and p % 2 == 0:
        return Factor(A.n, half, half, error)
    if not A.hermitian or (B := A.structure.factor) is None:
        return None
    product, adjoint = (lambda X: half(B.product(X))), (lambda Y: B.adjoint(half(Y)))
    return Factor(B.columns, product, adjoint, error + B.error)


def triangles(graph: Any) -> LinearOperator:
    """A³/2, whose diagonal is the number of triangles at each node.

    A is the adjacency matrix of the simple graph: directions, weights, repeated edges and loops are
    dropped. The diagonal sums to three times the number of triangles.

    Parameters
    ----------
    graph : networkx graph, or dense or sparse adjacency matrix
        A graph's nodes become the `labels`.

    Raises
    ------
    TypeError
        If the matrix is implicit: its edges cannot be cleaned.

    Notes
    -----
    The direct route counts exactly, with each edge directed to its end of higher degree, so that hubs cost
    little. It is mostly quicker than an estimate such as that of [1]_. The dtype is always float64.

    References
    ----------
    .. [1] Han, Li and Zhu, "Stochastic diagonal estimation with adaptive parameter selection",
       arXiv:2410.11613.

    Examples
    --------
    >>> triangles(np.ones((4, 4))) @ np.array([1, 0, 0, 0])
    array([3. , 3.5, 3.5, 3.5])
    """
    G = None if callable(graph) else examine(graph, hermitian=False)
    if G is None or G.entries is None:
        raise TypeError(
            f"triangles needs a networkx graph or a stored adjacency matrix, not a {type(graph).__name__}; "
            "for an implicit simple graph, halve the diagonal of power(A, 3)"
        )
    linked = sp.csr_array(G.entries != 0)
    upper = sp.triu(linked + linked.T, k=1)
    A = sp.csr_array(upper + upper.T, dtype=np.float64)

    def product(X: Array) -> Array:
        return A @ (A @ (A @ X)) / 2

    degrees = np.diff(A.indptr)
    tails = np.where(degrees[upper.row] <= degrees[upper.col], upper.row, upper.col)
    work = SPARSE_BY_SPARSE * (np.bincount(tails, minlength=G.n) @ degrees.astype(float) + A.nnz)
    direct = Route("triangle count", Price(work), partial(_count, A))
    structure = Structure((direct,), locality=A, error=12 * EPS, work=3 * product_work(A))
    return derive("A³/2", G, product, None, dtype=A.dtype, hermitian=True, structure=structure)


def _count(A: sp.csr_array, max_memory: float) -> Diagonal:
    """Edges point to their end of higher degree, so hubs cost little and a triangle a < b < c is met once."""
    order = np.argsort(np.diff(A.indptr), kind="stable")
    U = sp.triu(A[order][:, order], format="csr")
    L, out_degrees = U.T.tocsr(), np.diff(U.indptr)
    counts = np.zeros(len(order))
    for rows in row_batches(U @ out_degrees, max_memory):
        closed = (U[rows] @ U).multiply(U[rows]).tocoo()  # at (a, c)
        counts[rows] += closed.sum(axis=1)
        np.add.at(counts, closed.col, closed.data)
    for rows in row_batches(L @ out_degrees, max_memory):
        counts[rows] += (L[rows] @ U).multiply(U[rows]).sum(axis=1)  # at (b, c)
    return counts[np.argsort(order)], np.zeros(len(order))
