"""Cases for colours, factors, direct routes and a tolerance on each entry, many with hints that mislead."""

from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from hard_cases import HARD_CASES, Case, N, Rng, decay, gaussian, grid_laplacian, rotated
from inexact_cases import additive
from scipy.sparse.linalg import aslinearoperator

from diagest import operators

SIDE = 24
GRID, SIZE = (SIDE, SIDE), SIDE**2
EACH = {"per_entry": True}


def field(rng: Rng) -> np.ndarray:
    """The covariance of a rough field of two materials."""
    stiffness = np.where(np.arange(SIZE) < SIZE / 4, 0.3, 1.0) * rng.uniform(0.5, 1.5, SIZE)
    return np.linalg.inv(grid_laplacian(SIDE).toarray() + np.diag(stiffness))


def coupled(rng: Rng, pairs: int, size: float) -> np.ndarray:
    """With distant pairs of entries that no hint knows of."""
    A = field(rng)
    i, j = rng.permutation(SIZE)[: 2 * pairs].reshape(2, -1)
    A[i, j] = A[j, i] = size
    return A


def periodic_coupling(rng: Rng) -> np.ndarray:
    """All at one offset, which many lattices give one colour."""
    return field(rng) + 0.02 * (np.eye(SIZE, k=12 * SIDE) + np.eye(SIZE, k=-12 * SIDE))


def dense_rows(rng: Rng) -> np.ndarray:
    A = field(rng)
    A[rng.choice(SIZE, 2, replace=False)] += 0.03 * rng.standard_normal((2, SIZE))
    return A


def shuffled(rng: Rng) -> np.ndarray:
    order = rng.permutation(SIZE)
    return field(rng)[order][:, order]


def edge_classes(A: Any) -> dict[str, np.ndarray]:
    x, y = np.indices(GRID).reshape(2, -1)
    return {"boundary": (x % (SIDE - 1) == 0) | (y % (SIDE - 1) == 0), "second material": x < SIDE / 4}


def on_grid(build: Callable[[Rng], np.ndarray], rtol: float, **keywords: Any) -> Case:
    return Case(build, rtol, keywords={"locality": GRID, **keywords}, classes=edge_classes, share=0.3)


def pieces(rng: Rng) -> sp.csr_array:
    """A graph with hubs and a clique, beside many small components and isolated nodes."""
    core = nx.powerlaw_cluster_graph(300, 2, 0.5, seed=int(rng.integers(2**31)))
    core.add_edges_from(nx.complete_graph(range(264, 300)).edges)
    graph = nx.disjoint_union_all([core, *(nx.path_graph(1 + i % 4) for i in range(60))])
    return nx.to_scipy_sparse_array(graph, dtype=float)


def centrality(A: sp.csr_array) -> np.ndarray:
    """By a series of positive terms, so that the smallest entries are right too."""
    half = term = np.eye(A.shape[0])
    for k in range(1, 80):
        term = A @ term / (2 * k)
        half = half + term
    return (half**2).sum(axis=1)


def exponential(A: sp.csr_array, rng: Rng) -> dict[str, Any]:
    return {"A": operators.expm(A, solver="iterative")}


def regularised(rng: Rng) -> np.ndarray:
    A = pieces(rng).toarray()
    return np.linalg.inv(np.diag(A.sum(axis=1) + 1) - A)


def with_own_graph(A: np.ndarray, rng: Rng) -> dict[str, Any]:
    return {"A": A, "locality": sp.csr_array(np.abs(np.linalg.inv(A)) > 0.5)}


def precision(rng: Rng, weakest: float = 0.3) -> sp.csr_array:
    """Of a field with a few observed points, beside a short chain that may be barely tied down."""
    observed = sp.diags_array(0.1 + 100.0 * (rng.uniform(size=SIZE) < 0.02))
    chain = nx.laplacian_matrix(nx.path_graph(5)) + weakest * sp.eye_array(5)
    return sp.block_diag([grid_laplacian(SIDE) + observed, chain], "csr")


def iterated(Q: sp.csr_array, rng: Rng) -> dict[str, Any]:
    return {"A": operators.inverse(Q, solver="iterative")}


def variances(Q: sp.csr_array) -> np.ndarray:
    return np.linalg.inv(Q.toarray()).diagonal()


def fifteen_decades(rng: Rng, A: Any) -> Any:
    scales = sp.diags_array(rng.permutation(np.logspace(0, 7.5, A.shape[0])))
    return scales @ A @ scales


def tridiagonal(n: int = 2000) -> sp.csr_array:
    return sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def cancelling(rng: Rng) -> sp.csr_array:
    """Indefinite, with entries on both sides of zero and some exactly zero."""
    diagonal = rng.choice([-4.0, -0.5, 0.0, 4.0], 2000, p=[0.48, 0.01, 0.01, 0.5])
    return sp.csr_array(tridiagonal() + sp.diags_array(diagonal - 2.5))


def jacobian(rng: Rng, dtype: type = float) -> np.ndarray:
    """Columns that share a few directions, and whose squares span fifteen decades."""
    J = gaussian(rng, 60, 4, dtype) @ gaussian(rng, 4, 1000) + gaussian(rng, 60, 1000, dtype)
    return J * np.logspace(0, 7.5, 1000)


def factored(build: Callable[[Rng], np.ndarray], rtol: float) -> Case:
    def present(J: np.ndarray, rng: Rng) -> dict[str, Any]:
        return {"A": operators.gram(aslinearoperator(J))}

    return Case(build, rtol, present, EACH, lambda J: (np.abs(J) ** 2).sum(axis=0), share=0.2)


def direct(build: Callable[[Rng], Any], builder: Callable[..., Any], dense: Callable[..., Any]) -> Case:
    """Its result does not depend on the seed, so one run says all."""
    return Case(
        build, 1e-6, lambda A, rng: {"A": builder(A)}, EACH, lambda A: dense(A.toarray()).diagonal(), share=0
    )


def each(name: str, rtol: float) -> Case:
    case = HARD_CASES[name]
    return Case(case.build, rtol, case.present, EACH, classes=case.classes, share=0.2)


COLOUR_CASES = {
    "colours: field": on_grid(field, 0.02),
    "colours: one long-range pair": on_grid(lambda rng: coupled(rng, 1, 0.2), 0.02),
    "colours: 20 long-range pairs": on_grid(lambda rng: coupled(rng, 20, 0.2), 0.02),
    "colours: 200 weak long-range pairs": on_grid(lambda rng: coupled(rng, 200, 0.06), 0.02),
    "colours: periodic coupling": on_grid(periodic_coupling, 0.02),
    "colours: two dense rows": on_grid(dense_rows, 0.02),
    "colours: a constant coupling": on_grid(lambda rng: field(rng) + 0.02, 0.02),
    "colours: wrong shape": on_grid(field, 0.05, locality=(SIDE * 3 // 2, SIDE * 2 // 3)),
    "colours: useless hint": on_grid(shuffled, 0.05),
    "colours: disconnected graph": Case(regularised, 0.02, with_own_graph, share=0.1),
    "colours: loose inner solves": Case(precision, 0.05, iterated, truth=variances, share=0.1),
    "colours: loose, nearly singular": Case(
        lambda rng: precision(rng, 1e-4), 0.05, iterated, truth=variances, share=0.1
    ),
    "semidefinite: disconnected graph": Case(pieces, 0.1, exponential, truth=centrality, share=0.1),
}

LARGE_SIDE = 45
LARGE = LARGE_SIDE**2
SPECIAL = np.arange(LARGE) % 47 == 0  # scattered rows, which the cases below make unlike their neighbours


def large_field(shift: Any = 0.3, extra: Any = 0) -> np.ndarray:
    return np.linalg.inv(grid_laplacian(LARGE_SIDE).toarray() + np.diag(shift * np.ones(LARGE)) + extra)


def channels(rng: Rng) -> np.ndarray:
    """Stiff links join the special rows in groups of ten, which lie far apart."""
    rows, links = np.flatnonzero(SPECIAL)[:40].reshape(4, 10), np.zeros((LARGE, LARGE))
    links[rows[:, :-1], rows[:, 1:]] = rng.uniform(5, 50, (4, 9))
    return large_field(extra=sp.csgraph.laplacian(links + links.T))


def weak_rows(rng: Rng) -> np.ndarray:
    """The special rows are small, but have the same faint noise everywhere as the others."""
    return large_field(0.3 + 10 * SPECIAL) + 3e-3 * rng.standard_normal((LARGE, LARGE))


def far_links(rng: Rng) -> np.ndarray:
    """Each special row has ten distant entries of twice the tolerance."""
    A = large_field()
    for row in np.flatnonzero(SPECIAL):
        A[row, rng.choice(LARGE, 10)] += 0.2 * A[row, row] * rng.choice([-1, 1], 10)
    return A


def on_large_grid(build: Callable[[Rng], np.ndarray], rtol: float) -> Case:
    keywords = {"locality": (LARGE_SIDE,) * 2, **EACH}
    return Case(build, rtol, keywords=keywords, classes=lambda _: {"special rows": SPECIAL}, share=0.05)


ENTRY_CASES = {
    "each: fifteen decades": Case(
        lambda rng: fifteen_decades(rng, tridiagonal()), 0.2, keywords=EACH, share=0.1
    ),
    "each: fifteen decades, dense": Case(
        lambda rng: fifteen_decades(rng, rotated(rng, decay(1) + 0.01)), 0.2, keywords=EACH, share=0.1
    ),
    "each: rows of different sizes": Case(
        lambda rng: sp.diags_array(10 ** rng.uniform(0, 6, 2000)) @ tridiagonal(),
        0.2,
        keywords=EACH,
        share=0.1,
    ),
    "each: zero and cancelling entries": Case(cancelling, 0.2, keywords=EACH, share=0.1),
    "each: one pair": each("identity + one small pair", 0.2),
    "each: equal pairs": each("equal pairs, n = 20,000", 0.5),
    "each: arrow": each("arrow", 0.1),
    "each: flat": each("flat", 0.2),
    "each: non-symmetric": each("non-symmetric", 0.1),
    "each: complex resolvent": each("complex resolvent", 0.3),
    "each: additive noise": Case(
        lambda rng: np.diag(np.linspace(1, 3, N)), 0.3, additive(1), EACH, share=0.05
    ),
    "each, colours: field": on_grid(field, 0.1, **EACH),
    "each, colours: 200 long-range pairs": on_grid(lambda rng: coupled(rng, 200, 0.2), 0.1, **EACH),
    "each, colours: useless hint": on_grid(shuffled, 0.2, **EACH),
    "each, colours: channels": on_large_grid(channels, 0.1),
    "each, colours: weak rows under a common floor": on_large_grid(weak_rows, 0.2),
    "each, colours: a few rows with far links": on_large_grid(far_links, 0.1),
    "each, factor: fifteen decades": factored(jacobian, 0.2),
    "each, factor: complex": factored(lambda rng: jacobian(rng, complex), 0.2),
    "each, factor: no low rank": factored(lambda rng: gaussian(rng, 300, 1000), 0.4),
    "each, factor: disconnected graph": Case(pieces, 0.1, exponential, EACH, centrality, share=0.1),
    "each, direct: inverse": direct(
        lambda rng: fifteen_decades(rng, tridiagonal(N)), operators.inverse, np.linalg.inv
    ),
    "each, direct: disconnected Laplacian": direct(
        lambda rng: sp.block_diag([sp.csgraph.laplacian(-grid_laplacian(side)) for side in (5, 12)], "csr"),
        operators.pinv,
        np.linalg.pinv,
    ),
}
