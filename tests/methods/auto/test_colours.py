"""Coloured probes: far fewer products on a good hint, and the same guarantee on a bad one."""

from functools import cache

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import diagest
from diagest.methods.auto.colours import coloured_probes, grid_shape, lattice_colours

SHAPE = (30, 36)


def grid_graph(shape, periodic=False):
    return nx.to_scipy_sparse_array(nx.grid_graph(shape[::-1], periodic), dtype=float)


@cache
def resolvent():
    H = sp.diags_array(np.random.default_rng(0).uniform(-2, 2, np.prod(SHAPE))) - grid_graph(SHAPE)
    return np.linalg.inv((0.5 + 1j) * np.eye(H.shape[0]) - H)


def check(result, A, rtol):
    error = np.abs(result.diagonal - A.diagonal())
    assert result.converged
    assert np.linalg.norm(error) <= result.error_estimate + 1e-12 <= rtol * np.linalg.norm(A.diagonal())
    assert np.mean(error <= 2 * result.stderr + 1e-12) > 0.9


@pytest.mark.parametrize("hint", ["shape", "matrix", "graph", "shuffled"])
def test_each_kind_of_hint_saves_most_products(hint):
    A, graph = resolvent(), grid_graph(SHAPE)
    if hint == "shuffled":
        order = np.random.default_rng(0).permutation(len(A))
        A, graph = A[order][:, order], graph[order][:, order]
    locality = {"shape": SHAPE, "graph": nx.from_scipy_sparse_array(graph)}.get(hint, graph)
    calls = []
    result = diagest.estimate(lambda x: calls.append(1) or A @ x, n=len(A), locality=locality, seed=0)
    check(result, A, 0.01)
    assert "colours" in result.route
    assert result.num_matvecs == len(calls) < len(A) / 6


def test_a_banded_matrix_comes_out_exactly():
    A = sp.diags_array(
        np.random.default_rng(0).uniform(1, 2, (5, 3000)), offsets=range(-2, 3), shape=(3000,) * 2
    )
    result = diagest.estimate(A, rtol=1e-6, locality=A, seed=0)
    np.testing.assert_allclose(result.diagonal, A.diagonal(), rtol=1e-12)
    assert result.num_matvecs < 70


def test_a_field_that_decays_slowly_along_the_diagonal_gets_a_lattice_to_suit():
    side = 40
    here, onward = sp.eye_array(side - 1, side), sp.eye_array(side - 1, side, k=1)
    steps = sp.kron(onward, onward) - sp.kron(here, here)
    weak = 0.03 * sp.csgraph.laplacian(grid_graph((side, side)))
    A = np.linalg.inv((steps.T @ steps + weak).toarray() + 0.1 * np.eye(side**2))
    for seed in range(4):
        result = diagest.estimate(A, rtol=0.02, locality=(side, side), black_box=True, seed=seed)
        check(result, A, 0.02)
        assert result.num_matvecs < len(A) / 10


def test_a_useless_hint_costs_few_products():
    order = np.random.default_rng(0).permutation(len(resolvent()))
    A = resolvent()[order][:, order]
    plain, hinted = (diagest.estimate(A, rtol=0.1, locality=hint, seed=0) for hint in (None, SHAPE))
    check(hinted, A, 0.1)
    assert hinted.num_matvecs <= 1.1 * plain.num_matvecs + 8


@pytest.mark.parametrize("flaw", ["pairs", "row", "low rank"])
def test_couplings_that_the_hint_misses_do_not_break_the_bound(flaw):
    rng, A = np.random.default_rng(1), resolvent().copy()
    if flaw == "pairs":
        i, j = rng.permutation(len(A))[:60].reshape(2, -1)
        A[i, j] = A[j, i] = 0.5
    elif flaw == "row":
        A[7] += 0.1 * rng.standard_normal(len(A))
    else:
        A += 0.1
    for seed in range(4):
        check(diagest.estimate(A, rtol=0.02, locality=SHAPE, seed=seed), A, 0.02)


def test_a_budget_is_spent_on_colours():
    A = resolvent()
    plain, hinted = (diagest.estimate(A, num_matvecs=120, locality=hint, seed=0) for hint in (None, SHAPE))
    assert hinted.num_matvecs <= 120
    errors = [np.linalg.norm(result.diagonal - A.diagonal()) for result in (plain, hinted)]
    assert errors[1] < min(errors[0] / 5, hinted.error_estimate)


@pytest.mark.filterwarnings("ignore::diagest.ConvergenceWarning")
@pytest.mark.parametrize("weight", [0.3, 3, 30])
def test_under_a_cap_a_hint_does_not_hurt(weight):
    """A smooth prior with rays across it: local, but over more cells than the cap has colours."""
    rng, n = np.random.default_rng(0), np.prod(SHAPE)
    rays = 1.0 * (rng.uniform(size=(250, n)) < 0.03)
    laplacian = sp.csgraph.laplacian(grid_graph(SHAPE)).toarray()
    A = np.linalg.inv(0.01 * np.eye(n) + laplacian @ laplacian + weight * rays.T @ rays)
    request = {"rtol": 0.01, "num_matvecs": 100, "seed": 0}
    plain, hinted = (diagest.estimate(A, locality=hint, **request) for hint in (None, SHAPE))
    errors = [np.linalg.norm(result.diagonal - A.diagonal()) for result in (plain, hinted)]
    assert errors[1] <= min(1.2 * errors[0], hinted.error_estimate)


def test_an_exact_pattern_gives_the_exact_diagonal_even_if_the_first_colours_clash():
    line = sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(70, 70))
    A = sp.csr_array(sp.kron(line, line))
    A.data = np.random.default_rng(0).uniform(0.5, 2, A.nnz)
    for seed in range(6):
        result = diagest.estimate(A, locality=A, rtol=1e-8, seed=seed)
        np.testing.assert_allclose(result.diagonal, A.diagonal(), rtol=1e-12)
        assert result.num_matvecs < 300


def test_the_exact_pattern_of_an_irregular_graph_takes_few_colours():
    links = sp.random_array((3000, 3000), density=1.5 / 3000, rng=np.random.default_rng(0))
    A = sp.csr_array(links + links.T + sp.diags_array(np.linspace(1, 2, 3000)))
    result = diagest.estimate(A, locality=A, rtol=1e-8, seed=0)
    np.testing.assert_allclose(result.diagonal, A.diagonal(), rtol=1e-12)
    assert result.num_matvecs < 100


def test_colours_serve_a_tolerance_on_each_entry():
    A = resolvent()
    result = diagest.estimate(A, rtol=0.05, per_entry=True, locality=SHAPE, seed=0)
    assert "colours" in result.route and result.num_matvecs < len(A) / 2
    assert np.mean(np.abs(result.diagonal / A.diagonal() - 1) > 0.05) <= 0.01


@settings(deadline=None, max_examples=25, derandomize=True)
@given(st.lists(st.integers(2, 9), min_size=1, max_size=4), st.integers(2, 40), st.integers(1, 9))
def test_a_pass_puts_one_sign_on_every_index(shape, count, width):
    rng = np.random.default_rng(0)
    probes = np.hstack(list(coloured_probes(lattice_colours(tuple(shape), count, rng), rng, width)))
    assert len(probes) == np.prod(shape) and probes.shape[1] <= count
    assert (np.abs(probes).sum(axis=1) == 1).all()


def test_a_grid_is_recognised_in_a_matrix():
    for shape in [(40,), (12, 9), (6, 7, 8)]:
        assert grid_shape(grid_graph(shape)) == shape
    assert grid_shape(grid_graph((12, 9)) @ grid_graph((12, 9)) + grid_graph((12, 9))) == (12, 9)
    assert grid_shape(grid_graph((12, 9), periodic=True)) is None


@pytest.mark.parametrize(
    ("hint", "message"),
    [((5, 5), "not the shape"), (np.eye(3), "has shape"), (nx.path_graph(3), "3 nodes"), ("grid", "must be")],
)
def test_a_hint_of_the_wrong_size_is_refused(hint, message):
    with pytest.raises((ValueError, TypeError), match=message):
        diagest.estimate(np.eye(30), locality=hint)
