"""Noisy and inexact operators: the tolerance is met on the mean operator, or the cause is named."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from estimator_support import Recorder, decaying, gaussian
from hypothesis import given, settings
from hypothesis import strategies as st
from inexact_cases import additive, by_cg, data, even, mean_squares, mini_batch, rounded, uneven, variances
from scipy.linalg import norm

from diagest import ConvergenceWarning, estimate
from diagest.adapters.describe import as_operator
from diagest.core.arrays import draw
from diagest.core.inexact import first_products, measure

pytestmark = pytest.mark.filterwarnings("error")
N = 100


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def measured(rng, A, n=N, **limits):
    """The measurement, and what it cost."""
    operator, signs = as_operator(A, n=n), draw(rng, n, 10, "rademacher")
    found = measure(operator, rng, signs, first_products(operator, signs, 10), **limits)
    return found, operator.num_matvecs - 10


@pytest.mark.parametrize(
    ("A", "cost"),
    [
        (decaying(N), 0),
        (decaying(N).astype(np.float32), 0),
        (decaying(N, dtype=complex), 0),
        (np.linalg.inv(decaying(N) + 1j * np.eye(N)), 0),
        (gaussian((N, N)), 3),
        (np.eye(N), 3),
    ],
    ids=["symmetric", "float32", "Hermitian", "complex symmetric", "non-symmetric", "diagonal"],
)
def test_an_exact_black_box_passes_and_a_symmetric_one_for_nothing(rng, A, cost):
    found, spent = measured(rng, lambda x: A @ x)
    assert (found.error, np.linalg.norm(found.bias), spent) == (0, 0, cost)


def test_noise_is_measured_and_not_taken_for_bias(rng):
    found, _ = measured(rng, additive(0.1)(decaying(N), rng)["A"])
    assert (found.random, np.linalg.norm(found.bias)) == (True, 0)
    assert found.error == pytest.approx(0.1 * N**0.5, rel=0.25)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_bias_is_bounded_even_where_sign_vectors_cannot_show_it(rng, noise):
    A = decaying(N)  # on sign vectors, the cube adds 0.01 to the diagonal
    found, _ = measured(rng, lambda x: A @ x + 0.01 * x**3 + noise * rng.standard_normal(N))
    assert np.linalg.norm(found.bias) > 0.01 * N**0.5


@pytest.mark.parametrize("per_call", [False, True])
@pytest.mark.parametrize("n", [1, 8, 100])
def test_mini_batches_are_averaged_past_n_products(rng, n, per_call):
    X = data(rng, n)
    result = estimate(**mini_batch(64, per_call)(X, rng), rtol=0.05, seed=1)
    assert result.converged
    assert result.num_matvecs > n
    assert norm(result.diagonal - mean_squares(X)) <= result.error_estimate <= 0.05 * norm(mean_squares(X))


def test_noise_too_strong_to_average_ends_and_is_named(rng):
    X = data(rng, 40)
    with pytest.warns(ConvergenceWarning, match="noisy"):
        result = estimate(**mini_batch(64)(X, rng), rtol=1e-4, seed=1)
    assert result.num_matvecs < 3000
    assert norm(result.diagonal - mean_squares(X)) <= result.error_estimate


@pytest.mark.parametrize("build", [even, uneven])
@pytest.mark.parametrize("method", ["auto", "ada_diag", "exact"])
def test_a_loose_inner_solver_is_named_and_its_bias_is_in_the_bound(rng, build, method):
    Q = build(rng)
    with pytest.warns(ConvergenceWarning, match="inner solver"):
        result = estimate(**by_cg(0.1)(Q, rng), rtol=0.003, method=method, seed=1)
    error = np.abs(result.diagonal - variances(Q))
    assert norm(error) <= result.error_estimate
    assert np.mean(error <= 2 * result.stderr) > 0.9


@pytest.mark.parametrize("method", ["auto", "ada_diag", "exact"])
def test_slight_noise_does_not_stop_a_tight_tolerance(rng, method):
    A = gaussian((N, N))
    result = estimate(**additive(1e-8)(A, rng), rtol=1e-4, method=method, seed=1)
    assert 0 < norm(result.diagonal - A.diagonal()) <= result.error_estimate < 1e-4 * norm(A.diagonal())
    assert result.num_matvecs < 2 * N


def test_a_warm_start_is_not_taken_for_noise_that_averages_out(rng):
    Q = uneven(rng)
    with pytest.warns(ConvergenceWarning, match="inner solver"):
        result = estimate(**by_cg(0.1, warm=True)(Q, rng), rtol=0.01, seed=1)
    assert norm(result.diagonal - variances(Q)) <= result.error_estimate


def test_rounding_that_is_large_beside_the_diagonal_is_averaged_out(rng):
    U = rng.standard_normal((10_000, 2))
    truth = (U**2).sum(axis=1)
    assert norm(rounded(U @ U.sum(axis=0), 8) - U @ U.sum(axis=0)) > 0.02 * norm(truth)
    result = estimate(lambda x: rounded(U @ (x @ U), 8), n=len(U), rtol=0.03, seed=1)
    assert norm(result.diagonal - truth) <= result.error_estimate <= 0.03 * norm(truth)


def test_an_operator_that_rounds_its_input_is_read_exactly():
    A = decaying(N)  # exact on sign vectors and on unit vectors, but not on a basis
    result = estimate(lambda x: A @ rounded(x, 8), n=N, rtol=1e-7, seed=1)
    assert norm(result.diagonal - A.diagonal()) <= result.error_estimate < 1e-7 * norm(A.diagonal())


@pytest.mark.parametrize("method", ["auto", "bekas", "xdiag"])
def test_a_budget_of_many_times_n_is_spent_on_averaging_noise(rng, method):
    X = data(rng, 40)
    result = estimate(**mini_batch(64)(X, rng), num_matvecs=800, method=method, seed=1)
    assert (result.method, result.num_matvecs, result.converged) == ("auto", 800, True)
    assert norm(result.diagonal - mean_squares(X)) <= result.error_estimate < 0.06 * norm(mean_squares(X))


def test_exact_without_a_tolerance_warns_of_noise(rng):
    with pytest.warns(ConvergenceWarning, match="exact diagonal was not found.*inexact"):
        estimate(**mini_batch(64)(data(rng, 40), rng), method="exact", seed=1)


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_only_a_black_box_pays_for_the_check_of_exact(store):
    A = gaussian((N, N))
    assert estimate(store(A), method="exact").num_matvecs == N
    result = estimate(Recorder(A), method="exact")
    np.testing.assert_array_equal(result.diagonal, A.diagonal())
    assert result.num_matvecs == N + 2 and result.error_estimate < 1e-12


@pytest.mark.parametrize("budget", [11, N])
def test_no_bound_is_claimed_when_no_product_is_left_to_check_with(rng, budget):
    noisy = additive(0.1)(decaying(N), rng)
    assert estimate(**noisy, num_matvecs=budget, seed=1).error_estimate is None
    with pytest.warns(ConvergenceWarning, match="no products with which to check"):
        estimate(**noisy, rtol=0.9, num_matvecs=budget, method="auto" if budget < N else "exact", seed=1)


@settings(derandomize=True, deadline=None, max_examples=120)
@given(
    n=st.integers(1, 60),
    noise=st.sampled_from([0, 1e-12, 1e-5, 0.3]),
    bits=st.sampled_from([53, 8]),
    method=st.sampled_from(["auto", "ada_diag"]),
    rtol=st.sampled_from([None, 0.3, 1e-3, 1e-9]),
    delta=st.sampled_from([1e-3, 1e-7]),
    cap=st.integers(1, 150),
)
def test_checks_are_counted_and_keep_the_cap_and_bounds_hold(n, noise, bits, method, rtol, delta, cap):
    A, rng, calls = decaying(n) + np.eye(n), np.random.default_rng([n, cap]), []

    def multiply(x):
        calls.append(1)
        return rounded(A @ x, bits) + noise * rng.standard_normal(n)

    method = method if rtol else "auto"
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = estimate(multiply, n=n, rtol=rtol, delta=delta, num_matvecs=cap, method=method, seed=rng)
    assert result.num_matvecs == len(calls) <= cap
    if result.error_estimate is not None and n > 4:  # a few entries give too few draws of the noise
        assert norm(result.diagonal - A.diagonal()) <= result.error_estimate + 1e-13 * n
