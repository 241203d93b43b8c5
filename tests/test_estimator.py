"""What a run gives besides one diagonal: later goals, the trace, and the largest entries."""

import os
import signal
from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from estimator_support import decaying, error, gaussian, with_spectrum
from scipy.sparse.linalg import aslinearoperator

from diagest import ConvergenceWarning, Estimator, estimate, operators
from diagest.core.routes import Price, Route
from diagest.methods.auto import colours
from diagest.methods.auto.tally import Tally

pytestmark = pytest.mark.filterwarnings("error")
N = 900
LINE = sp.diags_array([-1.0, 2.2, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
GRID = sp.csr_array(sp.kronsum(LINE, LINE))
FIELD, DECAYING = np.linalg.inv(GRID.toarray()), decaying(N)
FLAT = with_spectrum(np.linspace(3, 1, N))
JACOBIAN = gaussian((40, N)) * np.logspace(0, 3, N)


class Counted:
    """A function that counts its calls, and is interrupted in those whose numbers are in `stops`."""

    def __init__(self, A, stops=()):
        self.A, self.calls, self.stops = A, 0, set(stops)

    def __call__(self, x):
        if self.calls in self.stops:
            self.stops.remove(self.calls)
            raise KeyboardInterrupt
        self.calls += 1
        return self.A @ x


def share_off(result, A, rtol):
    return np.mean(np.abs(result.diagonal - A.diagonal()) > rtol * np.abs(A.diagonal()))


@pytest.mark.parametrize("A", [FLAT, DECAYING, with_spectrum(np.where(np.arange(N) < 30, 1, 1e-3))])
def test_three_tolerances_in_turn_cost_about_as_much_as_the_last_alone(A):
    in_turn = at_once = 0
    for seed in range(3):
        estimator = Estimator(f := Counted(A), n=N, seed=seed)
        for rtol in (0.1, 0.03, 0.01):
            result = estimator.estimate(rtol=rtol)
            assert error(result, A) <= rtol and result.num_matvecs == f.calls
        in_turn, at_once = in_turn + f.calls, at_once + estimate(A, rtol=0.01, seed=seed + 3).num_matvecs
    assert in_turn <= 1.2 * at_once


@pytest.mark.parametrize("method", ["auto", "certified"])
def test_a_goal_that_is_met_already_costs_nothing_and_results_are_the_users_own(method):
    estimator = Estimator(DECAYING, method=method, seed=0)
    first = estimator.estimate(rtol=0.03)
    kept, first.diagonal[:] = first.diagonal.copy(), 0
    for goal in ({"rtol": 0.03}, {"rtol": 0.2}, {"num_matvecs": 5}):
        again = estimator.estimate(**goal)
        assert again.num_matvecs == first.num_matvecs
        np.testing.assert_array_equal(again.diagonal, kept)


def test_a_budget_after_a_tolerance_is_a_total():
    estimator = Estimator(DECAYING, seed=0)
    first, second = estimator.estimate(rtol=0.1), estimator.estimate(num_matvecs=120)
    assert second.num_matvecs == 120 and error(second, DECAYING) < error(first, DECAYING) / 10
    assert error(second, DECAYING) < 1.5 * error(estimate(DECAYING, num_matvecs=120, seed=1), DECAYING)


def test_a_first_budget_that_was_too_small_for_a_pilot_does_not_cripple_later_goals():
    estimator = Estimator(DECAYING.dot, n=N, seed=0)
    assert estimator.estimate(num_matvecs=2).error_estimate is None
    result = estimator.estimate(rtol=0.03)
    assert result.num_matvecs < 70 and error(result, DECAYING) <= 0.03


def test_entries_that_were_read_with_no_room_for_their_check_get_it_later():
    estimator = Estimator(DECAYING.dot, n=N, seed=0)
    assert estimator.estimate(method="exact", num_matvecs=N).error_estimate is None
    assert estimator.estimate(method="exact", rtol=1e-9).num_matvecs == N + 2


def test_each_entry_goes_on_from_the_norm():
    estimator = Estimator(FLAT, seed=0)
    estimator.estimate(rtol=0.02)
    result = estimator.estimate(rtol=0.07, per_entry=True)
    assert share_off(result, FLAT, 0.07) <= 0.01
    assert result.num_matvecs <= 1.15 * estimate(FLAT, rtol=0.07, per_entry=True, seed=1).num_matvecs


def test_a_smaller_delta_gets_the_probes_that_it_needs():
    estimator = Estimator(np.eye(N), seed=0)
    assert [estimator.estimate(delta=delta).num_matvecs for delta in (0.1, 1e-6)] == [7, 23]


def test_a_direct_route_runs_once_for_all_goals_and_indices():
    calls, A = [], operators.inverse(GRID)
    route = Route("given", Price(0.0), lambda _: calls.append(1) or (FIELD.diagonal(), np.zeros(N)))
    A.description = replace(A.description, structure=replace(A.description.structure, direct=(route,)))
    estimator = Estimator(A)
    for goal in (
        {"rtol": 0.1},
        {"per_entry": True},
        {"indices": slice(200)},
        {"top": 3},
        {"method": "exact"},
    ):
        assert estimator.estimate(**goal).route == "given"
    assert calls == [1]


def test_the_neighbourhoods_of_a_graph_are_found_once(monkeypatch):
    sizes, closeness = [], colours._closeness
    monkeypatch.setattr(
        colours, "_closeness", lambda graph, size: sizes.append(size) or closeness(graph, size)
    )
    order = np.random.default_rng(0).permutation(N)
    estimator = Estimator(A := FIELD[order][:, order], locality=GRID[order][:, order], seed=0)
    assert all(error(estimator.estimate(rtol=rtol), A) <= rtol for rtol in (0.02, 0.01, 0.005))
    assert len(sizes) == len(set(sizes)) > 0


def test_inner_solves_that_were_loose_do_not_hold_up_a_tight_goal():
    estimator = Estimator(operators.inverse(GRID.dot, n=N, solver="iterative"), locality=(30, 30), seed=0)
    assert all(error(estimator.estimate(rtol=rtol), FIELD) <= rtol for rtol in (0.3, 0.003))


def test_a_published_method_starts_afresh_with_what_is_left_of_the_total():
    estimator = Estimator(DECAYING, seed=0)
    estimator.estimate(num_matvecs=30)
    result = estimator.estimate(method="bekas", num_matvecs=50)
    assert (result.method, result.num_matvecs, result.num_probes) == ("bekas", 50, 20)
    with pytest.raises(ValueError, match="is a total"):
        estimator.estimate(method="bekas", num_matvecs=50)


@pytest.mark.parametrize(
    ("A", "given", "goal"),
    [
        (DECAYING, {}, {"rtol": 0.003}),
        (DECAYING, {"method": "certified"}, {"rtol": 0.02}),
        (DECAYING, {"split": [400, 500]}, {"rtol": 0.03}),
        (FIELD, {"locality": (30, 30)}, {"rtol": 0.01}),
        (FIELD, {}, {"rtol": 0.2, "per_entry": True}),
        (gaussian((N, N)), {}, {"rtol": 0.01}),
        (FIELD, {"method": "exact"}, {"rtol": 0.01}),
    ],
)
def test_after_interrupts_the_next_call_goes_on(A, given, goal):
    whole = estimate(Counted(A), n=N, block_size=4, seed=0, **given, **goal).num_matvecs
    f = Counted(A, stops=[int(share * whole) for share in (0.3, 0.5, 0.8)])
    estimator = Estimator(f, n=N, block_size=4, seed=0, **given)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            estimator.estimate(**goal)
    result = estimator.estimate(**goal)
    assert result.converged and error(result, A) <= goal["rtol"]
    assert f.calls <= 1.7 * whole  # starting again each time would take 2.6 times


def test_ctrl_c_in_the_middle_of_an_update_waits_for_its_end(monkeypatch, request):
    # A process that was started in the background ignores the signal.
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )
    regress, estimator = Tally._regress, Estimator(FIELD, seed=0)

    def interrupted(tally, probes, Z):
        if tally.count == 10:
            monkeypatch.undo()
            os.kill(os.getpid(), signal.SIGINT)
        regress(tally, probes, Z)

    monkeypatch.setattr(Tally, "_regress", interrupted)
    with pytest.raises(KeyboardInterrupt) as stop:
        estimator.estimate(num_matvecs=200)
    result = stop.value.result
    assert result.num_probes + result.rank == result.num_matvecs < 200
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("A", "truth", "request_"),
    [
        (FIELD, FIELD, {"num_matvecs": 30}),
        (DECAYING, DECAYING, {"num_matvecs": 30}),
        (DECAYING, DECAYING, {"num_matvecs": 30, "method": "certified"}),
        (DECAYING, DECAYING, {"num_matvecs": 30, "method": "bekas"}),
        (DECAYING, DECAYING, {"num_matvecs": 30, "method": "xdiag"}),
        (DECAYING, DECAYING, {"rtol": 0.3, "method": "ada_diag"}),
        (FIELD, FIELD, {"num_matvecs": 70, "locality": (30, 30)}),
        (FIELD, FIELD, {"num_matvecs": 80, "split": [400, 500]}),
        (FIELD, FIELD, {"rtol": 0.5, "per_entry": True}),
        (
            operators.gram(aslinearoperator(JACOBIAN)),
            JACOBIAN.T @ JACOBIAN,
            {"num_matvecs": 40, "per_entry": True},
        ),
    ],
)
def test_the_traces_standard_error_is_its_spread_over_seeds(A, truth, request_):
    results = [estimate(A, seed=seed, **request_) for seed in range(40)]
    assert results[0].trace == pytest.approx(results[0].diagonal.sum())
    errors, stderr = np.array([[r.trace - np.trace(truth), r.trace_stderr] for r in results]).T
    assert 0.6 < scipy.linalg.norm(errors) / scipy.linalg.norm(stderr) < 1.3


def test_noise_that_moves_all_entries_together_is_in_the_traces_standard_error():
    rng = np.random.default_rng(0)
    results = [estimate(lambda x: x * rng.normal(1, 0.3), n=N, num_matvecs=80, seed=k) for k in range(30)]
    assert 0.6 < np.std([(result.trace - N) / result.trace_stderr for result in results]) < 1.4


def test_an_exact_trace_has_only_rounding():
    result = estimate(operators.inverse(GRID))
    assert abs(result.trace - np.trace(FIELD)) <= result.trace_stderr < 1e-8


@pytest.mark.parametrize("method", ["auto", "certified"])
def test_the_largest_entries_come_in_order_for_a_fraction_of_the_products(method):
    graph = nx.relabel_nodes(nx.powerlaw_cluster_graph(1500, 4, 0.5, seed=0), str)
    truth = np.array(list(nx.triangles(graph).values()))
    result = estimate(operators.triangles(graph), top=10, method=method, black_box=True, seed=0)
    np.testing.assert_allclose(result.diagonal, np.sort(truth)[:-11:-1], rtol=0.01)
    np.testing.assert_allclose(result.diagonal, truth[result.indices], rtol=0.01)
    assert result.labels == list(map(str, result.indices)) and result.num_matvecs < len(graph) / 6


def test_the_largest_entries_of_every_kind_of_request():
    values = np.random.default_rng(0).permutation(np.linspace(-3, 2, N))
    A, order = np.diag(values) + gaussian((N, N)) / 300, np.argsort(-values)
    np.fill_diagonal(A, values)
    for request in ({}, {"method": "exact"}, {"per_entry": True}):
        assert list(estimate(A, top=3, rtol=1e-4, seed=0, **request).indices) == list(order[:3])
    for some in (order[5:20], order[:4:-1]):
        assert list(estimate(A, top=2, rtol=1e-4, indices=some, seed=0).indices) == list(order[5:7])
    assert list(estimate(1j * A, top=2, rtol=1e-4, seed=0).indices) == list(order[:-3:-1])
    assert len(estimate(A[:5, :5], top=9).diagonal) == 5


def test_a_cap_that_leaves_the_top_in_doubt_is_a_warning():
    with pytest.warns(ConvergenceWarning, match="still in doubt"):
        assert estimate(FIELD, top=5, num_matvecs=40, seed=0).num_matvecs == 40


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"top": 0}, "top must"),
        ({"top": 2, "method": "bekas"}, "top needs"),
        ({"top": 2, "split": [1, 1]}, "combined"),
    ],
)
def test_a_top_that_cannot_be_served_is_refused(request_, words):
    with pytest.raises(ValueError, match=words):
        estimate(np.eye(2), **request_)


def test_a_warning_gives_the_bound_in_the_units_of_the_goal_and_one_cause():
    A = operators.inverse(GRID, solver="iterative", rtol=1e-10)
    with pytest.warns(ConvergenceWarning) as caught:
        result = estimate(A, rtol=0.001, num_matvecs=30, black_box=True, seed=0)
    relative = result.error_estimate / scipy.linalg.norm(result.diagonal)
    assert str(caught[0].message) == (
        f"the tolerance was not met in 30 products: the error bound is {relative:.3g} "
        "of the diagonal's norm, against rtol=0.001; num_matvecs ended the run: allow more"
    )
