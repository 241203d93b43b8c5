"""The projector onto the columns of a rectangular matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..adapters.describe import examine
from ..core.arrays import ROUNDINGS, Matvec, binary_scale, largest_entries, scaled
from ..core.counter import NoAdjointError
from ..core.description import Description, Factor, Structure
from ..core.routes import Route
from ..linalg.accuracy import INEXACT_INPUT, Accuracy, Solver
from ..linalg.projection import BASIS, Projector, by_basis, by_lsqr, normal_equations_route
from ..linalg.work import dense_price
from ._implicit import ImplicitMatrix, check_adjoint, derive
from ._set_up import offering, set_up

_NAME = "the hat matrix"
# Pivoted QR takes this many times m d min(m, d) multiply-adds, and holds this many copies of X.
_QR, _COPIES = 10, 5
# If QR takes at most this much work, a few seconds, the normal equations must keep every digit asked for.
_QUICK_QR = 1e11
_MOSTLY_ZEROS = 0.1  # the share of non-zeros below which X counts as sparse, however it is stored
# Otherwise they may have the first of these errors, or the user's rtol down to the second. The alternative
# is LSQR, which takes minutes at a condition number that costs the normal equations so many digits.
_ROUGHEST_SCORES, _FINEST_SCORES = 1e-3, 1e-6


def leverage(
    X: Any,
    *,
    n: int | None = None,
    adjoint: Matvec | None = None,
    solver: Solver = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    max_memory: float | None = None,
) -> LinearOperator:
    """The hat matrix X X⁺, whose diagonal holds the leverage scores of the rows of X.

    The scores lie between 0 and 1 and sum to the rank of X, which need not be full.

    Parameters
    ----------
    X : (m, d) array, sparse matrix, data frame, linear operator, or function
    n : int, optional
        The number of columns d, when X is a function of one vector.
    adjoint : function, optional
        y -> Xᴴy, for an X that brings none.
    solver : {"auto", "direct", "iterative"}
        One decomposition, or LSQR for each vector. A sparse X is decomposed by factoring XᴴX if that
        is cheap and passes its checks, and any other by QR. "auto" leaves it to the planner.
    rtol : float, optional
        The error allowed in a product, relative to the vector, as far as rounding permits.
        Default: 1e-10, which `estimate` may change to suit its own tolerance.
    maxiter : int, optional
        LSQR steps allowed for one vector. Default: 10 min(m, d), but from 1,000 to 100,000.
    max_memory : float, optional
        Bytes that a decomposition may take. Default: the free memory.

    Raises
    ------
    ValueError
        If X is not a finite matrix, or LSQR needs an adjoint that is missing or plainly wrong.
    numpy.linalg.LinAlgError
        If rounding leaves no correct digit, or LSQR does not converge.

    Notes
    -----
    For a sparse X, dependent columns are dropped, and the scores are the diagonal of X (XᴴX)⁻¹ Xᴴ. That
    squares the condition number, so the route checks its choice of columns, that it has a projector, and the
    range and sum of the scores. The projector must be accurate to `rtol` if QR would take only seconds.
    Otherwise 10⁻³ will do, or with `rtol` the larger of that and 10⁻⁶.

    QR sorts the rows and pivots the columns, so a direction counts even if only light rows see it. The
    iteration is LSQR [1]_. The projector is its own factor.

    References
    ----------
    .. [1] Paige and Saunders, "LSQR: an algorithm for sparse linear equations and sparse least squares",
       ACM Trans. Math. Software 8 (1982).

    Examples
    --------
    >>> (leverage([[1, 2], [1, 2], [0, 0]]) @ np.eye(3)).diagonal().round(12)
    array([0.5, 0.5, 0. ])
    """
    accuracy = Accuracy.of(solver, rtol, maxiter, max_memory)
    M = examine(X, n=n, adjoint=adjoint, square=False)
    if M.entries is not None:
        M = M.with_entries(_in_even_units(M.entries))

    def routes(M: Description) -> list[Route[ImplicitMatrix]]:
        basis = Route(BASIS, dense_price(M, _QR, _COPIES), lambda: _hat(M, by_basis(M, accuracy)))
        if not sp.issparse(M.entries) or not M.entries.count_nonzero():
            return [basis]
        roughest = _ROUGHEST_SCORES if accuracy.adjustable else max(accuracy.rtol, _FINEST_SCORES)
        normal = normal_equations_route(
            M, accuracy, accuracy.rtol if basis.price.work <= _QUICK_QR else roughest
        )

        def by_factors() -> ImplicitMatrix | None:
            return _hat(M, found) if (found := normal.run()) else None

        return [basis, Route(normal.name, normal.price, by_factors, normal.analyse)]

    def iterate(M: Description) -> ImplicitMatrix:
        if M.adjoint is None:
            raise NoAdjointError("leverage needs the adjoint of X: pass adjoint=")
        if adjoint is not None or M.entries is None:
            check_adjoint(M, M.adjoint, "X", max(INEXACT_INPUT, ROUNDINGS * M.eps))
        at = by_lsqr(M, M.adjoint, accuracy)
        return _hat(M, at(None), at if accuracy.adjustable else None)

    return offering(*set_up(_NAME, M, accuracy, routes, iterate))


def _hat(X: Description, P: Projector, at: Callable[[float], Projector] | None = None) -> ImplicitMatrix:
    """A projector is its own factor. `at` gives the same projector at another relative error."""
    factor = Factor(X.n, P.product, P.product, P.error)
    at_accuracy = (lambda error: _hat(X, at(error), at).description) if at else None
    structure = Structure(P.direct, factor, None, True, P.error, at_accuracy, work=P.work)
    return derive(_NAME, X, P.product, None, shape=(X.n, X.n), hermitian=True, structure=structure)


def _in_even_units(M: Any) -> Any:
    """The units of a column change the condition number, but not the projector."""
    if not sp.issparse(M) and np.count_nonzero(M) < _MOSTLY_ZEROS * M.size:
        M = sp.csr_array(M)
    return scaled(M, np.ones(M.shape[0]), 1 / binary_scale(largest_entries(M, 0)))
