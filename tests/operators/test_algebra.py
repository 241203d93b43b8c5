"""Expressions in operators keep what their parts know, and all that they declare is true."""

import pickle
import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from inverse_support import grid, scattered, shifted, structure
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from diagest import estimate
from diagest.adapters.describe import examine
from diagest.linalg import inverse as solves
from diagest.linalg.ordering import Ordering
from diagest.operators import expm, function, gram, inverse, pinv, power, sandwich

pytestmark = pytest.mark.filterwarnings("error")
N = 64


def dense(A):
    return A.toarray() if sp.issparse(A) else A


def hidden(A):
    """A black box."""
    return LinearOperator(A.shape, A.dot, A.conj().T.dot, A.dot, A.dtype)


def parts(dtype, solver=None):
    """The names that the expressions use: as operators and sparse matrices, or without a solver as arrays."""
    S, B, J = scattered(N, 2, 0, dtype), scattered(N, 2, 1, dtype)[:40], scattered(N, 30, 2, dtype)[:5]
    Q, M, D = shifted(S @ S.conj().T, 1), shifted(S, 5), sp.diags_array(np.linspace(1, 2, N))
    names = {"S": S, "B": B, "Bh": B.conj().T, "D": D, "Q": Q, "J": J, "F": dense(S)}
    if solver is None:
        names = {name: dense(A) for name, A in names.items()} | {"inverse": la.inv, "hidden": dense}
        names |= {"C": la.inv(dense(Q)), "X": la.inv(dense(M)), "E": la.expm(-dense(Q)), "wrapped": dense}
        return names | {"gram": lambda A: A.conj().T @ A, "H": lambda A: A.conj().T}
    names |= {"C": inverse(Q, solver=solver), "X": inverse(M, solver=solver), "E": expm(-Q, solver=solver)}
    names |= {"inverse": lambda A: inverse(A, solver=solver), "hidden": hidden, "wrapped": aslinearoperator}
    return names | {"gram": gram, "H": lambda A: A.H}


# Each expression, and whether it is known to be Hermitian, to be semidefinite, and to have a direct route.
EXPRESSIONS = {
    "2.5 * C": "HSD",
    "C / np.float64(4)": "HSD",
    "-C": "HD",
    "C * 2j": "D",
    "C.T": "HSD",
    "X.T": "D",
    "H(X)": "D",
    "C + E": "HSD",
    "sum([C, E, C])": "HSD",
    "D + C": "HSD",
    "C - D": "HD",
    "F - X": "D",
    "C + hidden(Q)": "H",
    "X @ S": "D",
    "S @ X": "D",
    "(D @ X @ S).T": "D",
    "X @ wrapped(F)": "D",
    "B @ C @ Bh": "HSD",
    "B @ (2 * C + D) @ Bh": "HSD",
    "B @ H(X) @ Bh": "D",
    "B @ X.T @ Bh": "D",
    "X @ D @ H(X)": "HSD",
    "X @ C": "D",
    "C @ C": "HSD",
    "gram(B @ X)": "HSD",
    "X @ hidden(S)": "D",
    "inverse(gram(B) + 3 * D)": "HSD",
    "inverse(gram(J) + 0.1 * Q) @ gram(J)": "D",
    "inverse(wrapped(Q) + gram(hidden(J)))": "HSD",
}


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_an_expression_declares_what_is_true_of_it(expression, dtype, solver):
    operator, truth = (eval(expression, {"np": np} | parts(dtype, how)) for how in (solver, None))
    known, expected, slack = structure(operator), EXPRESSIONS[expression], 1e-13 * la.norm(truth)
    assert (bool(operator.hermitian), known.semidefinite) == ("H" in expected, "S" in expected)
    assert bool(known.direct) == ("D" in expected and solver == "direct")
    identity = np.eye(len(truth))
    assert la.norm(operator @ identity - truth) <= known.error * la.norm(truth) + slack
    assert_allclose(operator.H @ identity, truth.conj().T, atol=1e-8)
    for route in known.direct:
        values, errors = route.run(1e4)
        assert (abs(values - truth.diagonal()) <= errors + slack).all() and errors.max() < 1e-8
    if known.factor:
        assert_allclose(known.factor.product(known.factor.adjoint(identity)), truth, atol=1e-8)
    if solver == "iterative":
        rough = known.at_accuracy(1e-3)
        assert la.norm(rough.product(identity) - truth) / la.norm(truth) <= rough.structure.error < 2e-3


def test_a_product_with_a_dense_array_is_still_an_array():
    A, X = shifted(grid(5), 1), np.arange(25.0).reshape(5, 5)
    assert_allclose(A @ (inverse(A) @ X), X, atol=1e-12)
    assert_allclose((X @ inverse(A)) @ A, X, atol=1e-12)


def test_labels_locality_and_precision_pass_through():
    graph = nx.florentine_families_graph()
    E, D = expm(graph), sp.eye_array(len(graph))
    for operator in (2 * E, E.T, E + D, D @ E, E - power(graph, 2)):
        assert list(estimate(operator).labels) == list(graph)
        assert (structure(operator).locality.toarray()[nx.to_numpy_array(graph) > 0] > 0).all()
    first, second = (inverse(pd.DataFrame(np.eye(2), names, names)) for names in (["a", "b"], ["b", "a"]))
    assert (first + second).labels is None
    assert (2.5 * inverse(np.eye(2, dtype=np.float32))).dtype == np.float32


def test_terms_that_cancel_keep_their_errors():
    Q = shifted(grid(8, 8), 0.1)
    rough = inverse(Q, solver="iterative", rtol=1e-4)
    result = estimate(rough - inverse(shifted(Q, 1e-4)), atol=1.0, method="exact")
    truth = (la.inv(dense(Q)) - la.inv(dense(shifted(Q, 1e-4)))).diagonal()
    assert 0 < la.norm(result.diagonal - truth) <= result.error_estimate


def test_a_part_that_cancels_its_vector_amplifies_its_own_rounding():
    Q, X = shifted(grid(8, 8), 1e-9), np.random.default_rng(0).standard_normal((64, 4))
    for operator in (inverse(Q, rtol=1e-3) @ Q, Q @ inverse(Q, rtol=1e-3)):
        assert 1e-12 < la.norm(operator @ X - X) / la.norm(X) <= structure(operator).error


def test_a_single_precision_bound_covers_the_final_rounding():
    Q = shifted(grid(8, 8), 1).astype(np.float32)
    truth = la.inv(dense(Q).astype(float)).diagonal()
    for operator, multiple in ((inverse(Q), 1), (inverse(Q) / 3 + inverse(Q), 4 / 3)):
        result = estimate(operator)
        assert 0 < la.norm(result.diagonal - multiple * truth) <= result.error_estimate


@pytest.mark.parametrize(
    ("build", "error", "cause"),
    [
        (lambda C: C + np.eye(3), ValueError, r"cannot add .* \(2, 2\) and \(3, 3\)"),
        (lambda C: C @ sp.eye_array(3), ValueError, "cannot multiply matrices"),
        (lambda C: np.nan * C, ValueError, "by nan"),
        (lambda C: C + 1, TypeError, "unsupported operand"),
    ],
)
def test_a_bad_expression_is_named(build, error, cause):
    with pytest.raises(error, match=cause):
        build(inverse(np.eye(2)))


def assert_computed(operator, truth, route, **goal):
    result = estimate(operator, seed=0, **goal)
    assert (result.route, result.converged, result.num_probes) == (route, True, 0)
    assert la.norm(result.diagonal - truth) <= result.error_estimate + 1e-14 * la.norm(truth)
    assert result.error_estimate <= 1e-8 * la.norm(truth)


def test_direct_impacts_of_a_spatial_lag():
    W = nx.to_scipy_sparse_array(nx.triangular_lattice_graph(20, 30), dtype=float)
    W = sp.csr_array(W / W.sum(axis=1)[:, None])
    M = shifted(-0.6 * W, 1)
    assert_computed(inverse(M) @ W, (la.inv(dense(M)).diagonal() - 1) / 0.6, "selected inversion")


def test_two_entries_are_two_solves_where_pivoting_has_filled_the_factors():
    n = 2000
    steps = sp.diags_array([-0.9999, 1.0], offsets=[0, 1], shape=(n, n + 1))
    J = sp.hstack([steps, sp.csr_array(np.random.default_rng(0).standard_normal((n, 2)) / n)])
    K = sp.block_array([[sp.diags_array(np.append(np.ones(n + 1), [0, 0])), J.T], [J, None]], format="csc")
    result = estimate(inverse(K), indices=[n + 1, n + 2], seed=0)
    truth = sp.linalg.spsolve(K, np.eye(K.shape[0], 2, -n - 1))[n + 1 : n + 3].diagonal()
    assert result.num_matvecs == 2
    assert_allclose(result.diagonal, truth, rtol=1e-8)


def test_a_small_inner_matrix_is_solved_with_once_for_each_column(nothing_negligible):
    X = sp.random_array((4000, 150), density=0.1, rng=0, format="csr")
    G = shifted(X.T @ X, 1)
    truth = (X @ la.inv(dense(G)) * dense(X)).sum(axis=1)
    assert_computed(sandwich(X, inverse(G)), truth, "sum of outer products")


def test_inbreeding_from_a_triangular_inverse():
    n, rng = 600, np.random.default_rng(0)
    children = np.tile(np.arange(60, n), 2)
    parents = (children // 60 - 1) * 60 + rng.integers(0, 30, len(children))
    S = shifted(sp.csr_array((np.full(len(children), -0.5), (children, parents)), (n, n)), 1)
    d = np.where(np.arange(n) < 60, 1, 0.5)
    assert_computed(
        sandwich(inverse(S), sp.diags_array(d)), la.inv(dense(S)) ** 2 @ d, "sum of outer products"
    )


@pytest.mark.parametrize("form", [np.asarray, hidden])
@pytest.mark.parametrize("dtype", [float, complex])
def test_few_data_go_by_woodburys_identity(form, dtype, nothing_negligible):
    Q, J = shifted(grid(25, 25), 0.01), dense(scattered(625, 200, 0, dtype)[:12])
    posterior, truth = inverse(gram(form(J)) + Q), la.inv(Q + J.conj().T @ J)
    assert_computed(posterior, truth.diagonal(), "Woodbury's identity", per_entry=True)
    B = sp.eye_array(600, 625) - sp.eye_array(600, 625, k=1)
    assert_computed(sandwich(B, posterior), (B @ truth @ B.T).diagonal(), "Woodbury's identity")
    resolution = (truth @ J.conj().T @ J).diagonal()
    assert_computed(posterior @ gram(form(J)), resolution, "sum of outer products")
    assert_computed(sp.eye_array(625) - posterior @ Q, resolution, "Woodbury's identity")


@pytest.mark.parametrize("shift", [0, 1e-13, 1e-9, 1e-6, 1e-3])
def test_a_nearly_singular_prior_does_not_spoil_the_posterior(shift, nothing_negligible):
    Q, J = shifted(grid(20, 20), shift), np.random.default_rng(0).random((6, 400))
    result, truth = estimate(inverse(Q + gram(J)), rtol=1e-6), la.inv(Q + J.T @ J).diagonal()
    assert result.converged and la.norm(result.diagonal - truth) <= result.error_estimate


def in_pieces(hermitian):
    """Components of many sizes, shuffled. Without symmetry, entries lead from each to the later ones."""
    pieces = [scattered(k, 3, k) + sp.eye_array(k, k=1) for k in [1] * 30 + [2, 3, 5] * 10 + [70, 90]]
    A = sp.block_diag([(piece + piece.T) / 9 for piece in pieces], format="csr")
    A = A if hermitian else A + sp.triu(scattered(A.shape[0], 2, 0), k=1) / 9
    order = np.random.default_rng(0).permutation(A.shape[0])
    return shifted(A[order][:, order], 2)


@pytest.mark.parametrize(
    ("build", "truth", "hermitian"),
    [
        (inverse, la.inv, False),
        (expm, la.expm, False),
        (expm, la.expm, True),
        (lambda A: function(A, np.cos), la.cosm, True),
    ],
)
def test_the_diagonal_of_a_function_comes_from_the_components(build, truth, hermitian, nothing_negligible):
    A = in_pieces(hermitian)
    (route,) = (route for route in structure(build(A)).direct if route.name == "connected components")
    values, errors = route.run(1e9)
    assert (abs(values - truth(dense(A)).diagonal()) <= errors + 1e-13).all() and errors.max() < 1e-9


def test_a_matrix_without_cycles_has_no_fill_and_gives_f_of_its_diagonal():
    n, rng = 5000, np.random.default_rng(0)
    d, order = rng.uniform(1, 2, n), rng.permutation(n)
    A = sp.csr_array(sp.tril(scattered(n, 6, 0), k=-1) / 9 + sp.diags_array(d))[order][:, order]
    assert Ordering(A, False).analysis.size.fill == A.nnz
    assert_computed(inverse(A), 1 / d[order], "connected components")
    assert_computed(expm(A), np.exp(d[order]), "connected components")
    assert_computed(power(A, 30), d[order] ** 30, "rows of the power")


@pytest.mark.parametrize("build", [inverse, pinv])
def test_one_factorisation_serves_every_expression_and_every_later_call(build, monkeypatch):
    Q, calls, factorise = shifted(grid(20, 20), build is inverse), [], solves.factorise
    monkeypatch.setattr(solves, "factorise", lambda *given: calls.append(1) or factorise(*given))
    C, truth = build(Q, preconditioner=sp.eye_array(400)), la.pinvh(dense(Q))
    assert not calls
    for operator, matrix in [(C, truth), (C, truth), (C + 2 * C.T, 3 * truth), (C @ Q, truth @ Q)]:
        assert_allclose(estimate(operator).diagonal, matrix.diagonal())
    assert len(calls) == 1


@pytest.mark.parametrize("hermitian", [True, False])
def test_a_dense_inverse_holds_little_more_than_two_copies(hermitian, monkeypatch):
    for module in ("factor", "inverse_diagonal"):
        monkeypatch.setattr(f"diagest.linalg.{module}.PANEL", 32)
    G = np.random.default_rng(0).standard_normal((500, 500))
    A = examine((G + G.T if hermitian else G) + 100 * np.eye(500))
    monkeypatch.setattr("diagest.operators._inverse.examine", lambda *_, **__: A)
    tracemalloc.start()
    result, peak = estimate(inverse(A.entries)), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.4 * G.nbytes
    assert_allclose(result.diagonal, la.inv(A.entries).diagonal())


def test_an_expression_with_routes_still_on_offer_can_be_sent_to_a_worker():
    cloudpickle = pytest.importorskip("cloudpickle", reason="cloudpickle is not installed")
    A, x = shifted(grid(3000), 1), np.linspace(1, 2, 3000)
    operator = 2 * expm(A) + inverse(A, preconditioner=sp.eye_array(3000))
    assert structure(operator).direct
    assert_allclose(pickle.loads(cloudpickle.dumps(operator)) @ x, operator @ x)
