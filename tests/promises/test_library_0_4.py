"""A program written against what version 0.4.0 added to the library.

It must go on passing unchanged. It asserts right values, and never a seed's bits, the wording of a route, or
a count of products that was not asked for.
"""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import diagest
from diagest import operators

LINE = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
Q = sp.csc_array(sp.kronsum(LINE, LINE))
C = la.inv(Q.toarray())
J = sp.eye_array(390, 400) - sp.eye_array(390, 400, k=1)


def error(diagonal, truth):
    return la.norm(diagonal - truth) / la.norm(truth)


@pytest.mark.parametrize("method", ["auto", "certified"])
def test_an_estimator_goes_on(method):
    estimator = diagest.Estimator(C.dot, n=400, method=method, seed=0)
    rough, fine = estimator.estimate(num_matvecs=20), estimator.estimate(rtol=0.2, delta=0.001)
    assert rough.num_matvecs <= min(20, fine.num_matvecs)
    assert fine.converged and error(fine.diagonal, C.diagonal()) <= 0.2


def test_trace():
    result = diagest.estimate(C, rtol=0.2, seed=0)
    assert result.trace == pytest.approx(result.diagonal.sum())
    assert abs(result.trace - C.trace()) <= 5 * result.trace_stderr + 1e-10


def test_top():
    peaks = np.zeros(400)
    peaks[[7, 300, 41]] = 9, 6, 3
    result = diagest.estimate(C + np.diag(peaks), top=3, seed=0)
    assert list(result.indices) == [7, 300, 41]
    assert error(result.diagonal, (C.diagonal() + peaks)[result.indices]) <= 0.01


def test_an_interrupt_carries_the_result():
    def stop_once_bounded(products, bound):
        if bound is not None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        diagest.estimate(C, rtol=0.01, progress=stop_once_bounded, seed=0)
    result = stop.value.result
    assert not result.converged and la.norm(result.diagonal - C.diagonal()) <= 2 * result.error_estimate


def test_an_expression():
    gram, dense = operators.gram(J), (J.T @ J).toarray()
    result = diagest.estimate(operators.inverse(gram + 0.5 * Q) @ gram, seed=0)
    assert error(result.diagonal, la.solve(dense + 0.5 * Q.toarray(), dense).diagonal()) <= 0.01


def test_estimate_many():
    times = [0.1, 1.0]
    results = diagest.estimate_many([operators.expm(-t * Q) for t in times], rtol=0.05, seed=0)
    for t, result in zip(times, results, strict=True):
        assert error(result.diagonal, la.expm(-t * Q.toarray()).diagonal()) <= 0.05
