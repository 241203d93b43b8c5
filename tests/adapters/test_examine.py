"""The test of symmetry on a dense matrix, and the price of a slow black box."""

import tracemalloc

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from diagest import estimate
from diagest.adapters.describe import examine
from diagest.operators import inverse


def test_every_row_is_compared_with_its_column_in_less_than_one_more_copy():
    A = np.random.default_rng(0).standard_normal((2000, 2000))
    A += A.T
    tracemalloc.start()
    is_hermitian, peak = examine(A).hermitian, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_hermitian and peak < A.nbytes
    A[-1, -2] += 1e-9
    assert examine(A).hermitian is False


def on_a_clock(M, seconds, monkeypatch):
    """An operator whose calls take the `seconds` of their widths on a made-up clock, and those widths."""
    widths = []
    monkeypatch.setattr("diagest.adapters.describe.thread_time", lambda: sum(map(seconds, widths)))

    def product(X):
        widths.append(X.size // len(M))
        return M @ X

    return LinearOperator(M.shape, product, matmat=product, dtype=float), widths


def kernel(n, ridge):
    x = np.linspace(0, 30, n)
    return np.exp(-((x[:, None] - x) ** 2)) + ridge * np.eye(n)


@pytest.mark.parametrize("hermitian", [None, True])
@pytest.mark.parametrize(
    ("seconds", "of_a_call", "of_a_column"),
    [(lambda width: 1e-4, 0, 0), (lambda width: 0.8, 0.8, 0), (lambda width: 0.2 * width, 0, 0.2)],
)
def test_a_slow_black_box_is_priced_by_call_or_by_column(
    seconds, of_a_call, of_a_column, hermitian, monkeypatch
):
    known = examine(on_a_clock(kernel(50, 1), seconds, monkeypatch)[0], hermitian=hermitian).structure
    assert (known.call_work / 2e10, known.work / 2e10) == pytest.approx((of_a_call, of_a_column), 0.5, 1e-6)


def test_a_slow_first_call_is_not_taken_for_the_price_of_its_columns(monkeypatch):
    K, widths = on_a_clock(kernel(50, 1), None, monkeypatch)
    monkeypatch.setattr("diagest.adapters.describe.thread_time", lambda: 0.8 * len(widths) + 5 * bool(widths))
    assert examine(K).structure.call_work == pytest.approx(0.8 * 2e10, rel=0.5)


def test_a_matrix_with_costly_calls_is_written_out_in_one(monkeypatch):
    M = kernel(1500, 100)
    K, widths = on_a_clock(M, lambda width: 0.8, monkeypatch)
    np.testing.assert_allclose(estimate(inverse(K)).diagonal, np.linalg.inv(M).diagonal(), rtol=1e-9)
    assert len(widths) < 8


def test_an_iteration_takes_fewer_calls_if_they_are_costly(monkeypatch):
    M, calls = kernel(400, 3), []
    truth = np.linalg.inv(M).diagonal()
    for seconds in (lambda width: 1e-4, lambda width: 0.8):
        K, widths = on_a_clock(M, seconds, monkeypatch)
        result = estimate(inverse(K, solver="iterative"), rtol=0.003, seed=0)
        assert np.linalg.norm(result.diagonal - truth) <= 0.003 * np.linalg.norm(truth)
        calls.append(len(widths))
    assert calls[1] < 0.7 * calls[0]
