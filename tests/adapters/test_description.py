"""What a description holds, and what it must not hold."""

import numpy as np
import pytest

from diagest.adapters.describe import describe, examine
from diagest.core.description import Structure
from diagest.core.routes import Price, Route
from diagest.operators._implicit import derive


def with_direct_route(matrix):
    A = examine(matrix)
    direct = Route("stored", Price(0), lambda max_memory: (matrix.diagonal(), np.zeros(len(matrix))))
    return derive("A", A, A.product, A.adjoint, structure=Structure((direct,)))


@pytest.mark.parametrize("matrix", [np.array([[1j, 2], [3, 4]]), np.array([[1, 2j], [-2j, 4]])])
def test_structure_stays_only_with_the_matrix_that_it_describes(matrix):
    op = with_direct_route(matrix)
    assert describe(op).structure.direct
    assert describe(matrix).structure.direct == ()
    for other in (op, op.H, op.T, 2j * op, -op, op + op, op @ op, op**2):
        if direct := describe(other).structure.direct:
            np.testing.assert_array_equal(direct[0].run(1e9)[0], (other @ np.eye(2)).diagonal())


def test_attributes_set_on_a_built_operator_are_read():
    op = with_direct_route(np.triu(np.ones((2, 2))))
    op.labels, op.hermitian = ["a", "b"], False
    assert (describe(op).labels, describe(op).hermitian) == (["a", "b"], False)
