"""The inverse and the pseudo-inverse, from one factorisation or by iteration."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from operator import not_
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import LinearOperator

from ..adapters.describe import examine
from ..core.arrays import Matvec, double
from ..core.description import Description, Direct
from ..core.goal import check_between
from ..core.routes import Planner, Price, Route, once
from ..linalg.accuracy import Accuracy, IllConditionedError, SingularError, Solver, held_warnings
from ..linalg.functions import vectorized
from ..linalg.inverse import (
    DENSE_INVERSE,
    SELECTED_INVERSION,
    WOODBURY,
    IterativeSolves,
    Solves,
    by_factors,
    by_iteration,
    by_woodbury,
)
from ..linalg.inverse_diagonal import local_pattern
from ..linalg.iterative import STEP_PASSES, set_up_iteration
from ..linalg.ordering import Ordering
from ..linalg.pseudo_inverse import (
    Rank,
    by_decomposition,
    by_grounding,
    by_shifting,
    find_null_space,
    warn_of_rounded_laplacian,
)
from ..linalg.work import dense_price, product_work, work_of
from ._algebra import adjoint_of, locality, product_of, stored, sum_of
from ._implicit import ImplicitMatrix, derive, rebuilt
from ._set_up import LAST_RESORT, deferred, offering, set_up, with_components, within_limit

Factoring = Callable[[Description, Ordering | None], Solves]

_INVERSE, _PINV = "the inverse", "the pseudo-inverse"
# A sparse or implicit matrix of up to this size is decomposed if its null space is not known.
SMALL = 1000
# An SVD takes this many times n³ multiply-adds, and holds this many such arrays.
_SVD, _SVD_COPIES = 15, 6

# Factoring a dense matrix and inverting it take this many times n³ multiply-adds, if definite and if not.
_CHOLESKY, _LU = 0.6, 1.5
# The scaled matrix and its factors are held at once, and a matrix that is not a dense array is written out.
_COPIES = 2


def inverse(
    A: Any,
    *,
    n: int | None = None,
    adjoint: Matvec | None = None,
    hermitian: bool | None = None,
    solver: Solver = "auto",
    preconditioner: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    max_memory: float | None = None,
) -> LinearOperator:
    """A⁻¹, whose diagonal holds the variances of a Gaussian field with precision A.

    If A can be factored, `estimate` can read that diagonal from the factors, exact up to rounding.

    The error of a solve is at most ‖A⁻¹‖ times its residual. So ‖A⁻¹‖ is estimated once, by trial
    solves, and an iterative solve runs until that bound, not the residual, meets `rtol`.

    Parameters
    ----------
    A : whatever `estimate` takes, or a networkx graph
    n, adjoint, hermitian
        As in `estimate`.
    solver : {"auto", "direct", "iterative"}
        One factorisation, or an iteration on blocks of vectors: conjugate gradients if A is positive
        definite, MINRES if it is only Hermitian, and otherwise GCROT. "auto" factors A, written out
        if need be, if that is cheaper than 30 solves. Otherwise `estimate` may still choose to.
    preconditioner : matrix, linear operator or function of one vector, optional
        An approximation of A⁻¹, as the `M` of SciPy's solvers. With one, "auto" iterates for products.
    rtol : float, optional
        The relative error allowed in a product, as far as rounding permits. By default it is 10⁻¹⁰,
        and `estimate` may relax it to suit its own tolerance.
    maxiter : int, optional
        Products with A allowed for one solve. Default: 30 n, but from 3,000 to 300,000, and a
        third of that for the first trial solve.
    max_memory : float, optional
        Bytes that a decomposition may take. Default: the free memory.

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is singular, if rounding leaves no correct digit, or if a solve does not converge or overflows.
    MemoryError
        If `solver` is "direct" and the factors cannot be allocated.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If A is so ill-conditioned that rounding may leave fewer than seven digits.

    Notes
    -----
    The direct route is selected inversion [1]_, or a dense inverse. The factors of a positive definite A
    also give a factor of A⁻¹. An expression in sparse matrices, such as `gram(J) + Q`, is assembled if it
    stays sparse. If J has few rows, Woodbury's identity needs only the factors of Q, which must be
    sparse and positive definite.

    A preconditioner changes the steps of a solve, and not its accuracy. It may be a solver of pyamg, and
    conjugate gradients need it to be Hermitian positive definite.

    References
    ----------
    .. [1] Lin, Yang, Meza, Lu, Ying and E, "SelInv", ACM Trans. Math. Software 37 (2011).

    Examples
    --------
    >>> inverse([[1, 1], [1, 2]]) @ np.array([1, 0])
    array([ 2., -1.])
    """
    accuracy = Accuracy.of(solver, rtol, maxiter, max_memory)
    expression = examine(rebuilt(A), n=n, adjoint=adjoint, hermitian=hermitian)
    M = _assembled(expression)
    approximation = _examine_preconditioner(preconditioner, M, accuracy)

    def iterate(M: Description) -> IterativeSolves:
        diagonal = None if M.entries is None else M.entries.diagonal()
        return by_iteration(set_up_iteration(M, diagonal, approximation, accuracy))

    try:
        _refuse_plainly_singular(M)
        factor, more = partial(by_factors, accuracy=accuracy), _woodbury_routes(expression, accuracy)
        built = _by_either_route(_INVERSE, M, accuracy, factor, iterate, approximation, more)
    except SingularError as error:
        raise SingularError(f"{error}. For the pseudo-inverse of a singular matrix, use pinv") from error
    if M.hermitian:  # its factors keep the components apart already
        return built
    routes = partial(_factoring_routes, _INVERSE, factor)
    return with_components(built, M, accuracy, vectorized(np.reciprocal), routes, least=M.n)


def _assembled(A: Description) -> Description:
    """An expression in sparse matrices as one matrix that can be factored, if that stays sparse."""
    entries = A.structure.assemble() if A.structure.assemble else None
    return A if entries is None else A.with_entries(sp.csr_array(entries, dtype=double(A.dtype)))


def _woodbury_routes(A: Description, accuracy: Accuracy) -> list[Route[ImplicitMatrix]]:
    """For a Hermitian sum of a sparse Q and of terms whose factors have few columns."""
    is_thin = [bool(T.structure.factor and T.structure.factor.columns < A.n) for T in A.structure.terms]
    if not A.hermitian or all(is_thin) or not any(is_thin):
        return []
    thin, rest = (sum_of(*compress(A.structure.terms, chosen)) for chosen in (is_thin, map(not_, is_thin)))
    Q, F = _assembled(replace(rest, hermitian=True, dtype=A.dtype)), thin.structure.factor
    if Q.entries is None or F is None:
        return []
    ordering = Ordering(Q.entries, True)

    @once
    def run() -> ImplicitMatrix | None:
        # Q need not be invertible or well conditioned for the sum to be, so the result is checked instead.
        with suppress(LinAlgError), held_warnings():
            return _operator_of(_INVERSE, A, by_woodbury(A, by_factors(Q, ordering, accuracy), F, accuracy))
        return None

    def with_update(price: Price) -> Price:
        """A solve takes about a hundredth of the work of selected inversion."""
        each = price.work / 100 + work_of(thin) + A.n * F.columns
        return Price(
            price.work + F.columns * each, price.memory + 3 * A.n * F.columns * double(A.dtype).itemsize
        )

    return [ordering.route(WOODBURY, run).repriced(with_update)]


def _refuse_plainly_singular(A: Description) -> None:
    """One pass finds the commonest singular matrices, on which an ordering or a solver may take minutes."""
    if A.entries is None:
        return
    for axis, line in ((1, "row"), (0, "column")):
        if not (counts := (A.entries != 0).sum(axis=axis)).all():
            raise SingularError(f"the matrix is singular: its {line} {counts.argmin()} is zero")
    if not A.product(np.ones((A.n, 1))).any():
        raise SingularError("the matrix is singular: its rows sum to zero")


def pinv(
    A: Any,
    null_space: Any = None,
    *,
    n: int | None = None,
    adjoint: Matvec | None = None,
    hermitian: bool | None = None,
    solver: Solver = "auto",
    preconditioner: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    max_memory: float | None = None,
    rank_atol: float | None = None,
    rank_rtol: float | None = None,
) -> LinearOperator:
    """A⁺, the Moore–Penrose pseudo-inverse of a square matrix.

    If A is the precision of an intrinsic Gaussian field, the diagonal holds the variances under the
    constraint that the field is orthogonal to the null space. If A is a graph's Laplacian, it holds
    each node's mean effective resistance to its component, up to a constant.

    A large sparse or implicit Hermitian A needs a known null space. That of a Laplacian is found from its
    connected components. Any other A is decomposed, and singular values within rounding count as zero.

    The operator's `rank` is the rank that was used. Its `gap` is the smallest singular value that was kept
    over the largest that was dropped, or None if there is no such pair or no decomposition.

    Parameters
    ----------
    A : whatever `estimate` takes, or a networkx graph
        As everywhere, a graph stands for its adjacency matrix: pass `networkx.laplacian_matrix(graph)`
        for its Laplacian.
    null_space : (n,) or (n, k) array, optional
        Columns that span the null space of a Hermitian A. They need not be orthogonal.
    n, adjoint, hermitian, solver, preconditioner, rtol, maxiter, max_memory
        As in `inverse`.
    rank_atol, rank_rtol : float, optional
        Singular values up to `rank_atol` + `rank_rtol` ‖A‖₂ count as zero, as with `atol` and `rtol` in
        `scipy.linalg.pinv`. Either asks for a decomposition, and the other is then 0 by default.

    Raises
    ------
    ValueError
        If `null_space` is not one, or the keywords rule out a decomposition that is needed.
    numpy.linalg.LinAlgError
        If the null space is missing or incomplete, or rounding leaves no correct digit.
    MemoryError
        If a decomposition does not fit.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If a few singular values that are kept lie over 1,000 times below the rest, as rounded entries cause.

    Notes
    -----
    A⁺ b is the shortest least-squares solution of A x = b [1]_. If the projector P removes the null space,
    then A⁺ = P G P, where G inverts A without one row and column for each null vector. The iteration solves
    with A + σ (I − P). The components of an implicit matrix cannot be seen, so only the constant is tried.

    A decomposition is for a dense matrix, one with n ≤ 1,000, or one that is not Hermitian and has n up to
    about 4,000, or any size with `solver="direct"`. It takes singular values below n ε ‖A‖ as zero, unless
    A has full rank once its rows and columns are scaled to one size.

    References
    ----------
    .. [1] Penrose, "On best approximate solutions of linear matrix equations", Math. Proc. Cambridge
       Philos. Soc. 52 (1956).

    Examples
    --------
    >>> (pinv([[1, -1], [-1, 1]]) @ np.array([1, 0])).round(12)
    array([ 0.25, -0.25])
    """
    accuracy = Accuracy.of(solver, rtol, maxiter, max_memory)
    M = _assembled(examine(rebuilt(A), n=n, adjoint=adjoint, hermitian=hermitian))
    approximation = _examine_preconditioner(preconditioner, M, accuracy)
    cut = _checked_cut(rank_atol, rank_rtol)
    price = dense_price(M, _SVD, _SVD_COPIES)
    is_forced = solver == "direct" and (M.entries is None or not M.hermitian)
    is_quick = M.n <= SMALL or (not M.hermitian and price.work <= LAST_RESORT)
    is_allowed = null_space is None and approximation is None and solver != "iterative"
    may_decompose = is_allowed and (is_quick or is_forced or bool(cut) or isinstance(M.entries, np.ndarray))
    decomposition = Planner(
        _PINV, [Route("dense decomposition", price, by_decomposition)], max_memory or np.inf
    )

    def decomposed() -> ImplicitMatrix:
        if not decomposition.cheapest(np.inf):
            raise MemoryError(
                f"a decomposition for {_PINV} needs {price.memory:.2g} bytes, which cannot be had"
            )
        solves, rank = by_decomposition(M, accuracy, cut)
        return _with_rank(_operator_of(_PINV, M, solves), rank)

    if cut or not M.hermitian:
        if may_decompose:
            return decomposed()
        raise ValueError(
            f"{'a threshold on the rank is given' if cut else 'the matrix is not Hermitian'}, so pinv needs "
            "a dense decomposition: pass solver='direct', with no null_space or preconditioner"
        )
    null = find_null_space(M, null_space)
    # A Laplacian's null space is known, so it needs no decomposition.
    if may_decompose and not null.V.any(axis=1).all() and decomposition.cheapest(np.inf):
        return decomposed()
    known = null.basis.shape[1]
    try:
        factor = partial(by_grounding, null, accuracy=accuracy)
        iterate = partial(by_shifting, null, approximation, accuracy=accuracy)
        built = _by_either_route(_PINV, M, accuracy, factor, iterate, approximation)
    except LinAlgError as error:
        if may_decompose:
            return decomposed()
        if not isinstance(error, IllConditionedError):
            raise
        raise LinAlgError(_why_not_invertible(known, null_space is not None, error)) from error
    if M.entries is not None:
        warn_of_rounded_laplacian(M, null)
    return _with_rank(built, Rank(M.n - known, None))


def _checked_cut(atol: float | None, rtol: float | None) -> tuple[float, float] | None:
    for name, value in (("rank_atol", atol), ("rank_rtol", rtol)):
        if value is not None and value != 0:
            check_between(name, value, 0, np.inf)
    return None if atol is None and rtol is None else (atol or 0.0, rtol or 0.0)


def _with_rank(built: ImplicitMatrix, rank: Rank) -> ImplicitMatrix:
    built.rank, built.gap = rank
    return built


def _why_not_invertible(known: int, are_given: bool, error: Exception) -> str:
    if are_given:
        return (
            f"with the {known} null vectors removed, {error}. Unless the null space is incomplete, the rest "
            "is beyond double precision. If the matrix is DᴴD for a D of full row rank, work from D, whose "
            f"condition number is the square root. Stack D on {known} rows of the identity to make an "
            f"invertible E, and let W be the identity with zeros for its last {known} entries. With an "
            "orthonormal basis V of the null space, the pseudo-inverse is "
            "sandwich((scipy.sparse.eye_array(n) - gram(V.conj().T)) @ inverse(E), W)"
        )
    return (
        f"the null space is {'incomplete' if known else 'missing'}, or the rest is ill-conditioned: with "
        f"{known} null vectors removed, {error}. Pass all of them as null_space=, or rank_rtol= for a dense "
        "decomposition"
        + ("" if known else "; if you meant a graph's Laplacian, pass that and not its adjacency matrix")
    )


def _examine_preconditioner(M: Any, A: Description, accuracy: Accuracy) -> Description | None:
    if M is None:
        return None
    if accuracy.solver == "direct":
        raise ValueError("a preconditioner is of no use to solver='direct'")
    if hasattr(type(M), "aspreconditioner"):  # a multigrid solver of pyamg
        M = M.aspreconditioner()
    if tuple(getattr(M, "shape", A.shape)) != A.shape:
        raise ValueError(f"the preconditioner has shape {tuple(M.shape)}, but the matrix has {A.shape}")
    try:
        found = examine(M, n=A.n, dtype=None if hasattr(M, "dtype") else double(A.dtype))
    except (TypeError, ValueError) as error:
        raise type(error)(f"the preconditioner cannot be used: {error}") from error
    if found.dtype.kind == "c" and A.dtype.kind != "c":
        raise ValueError("the preconditioner is complex, but the matrix is real")
    return found


def _factoring_routes(
    name: str, factor: Factoring, A: Description, wanted: Any = None
) -> list[Route[ImplicitMatrix]]:
    """By sparse factors that hold the `wanted` entries of the inverse, and last by dense ones."""
    is_sparse = sp.issparse(A.entries)

    def by_dense_factors() -> ImplicitMatrix:
        return _operator_of(name, A, factor(A.with_entries(A.to_dense()) if is_sparse else A, None))

    copies = _COPIES + (not isinstance(A.entries, np.ndarray))
    dense = Route(DENSE_INVERSE, dense_price(A, _CHOLESKY if A.hermitian else _LU, copies), by_dense_factors)
    if not is_sparse:
        return [dense]
    ordering = Ordering(A.entries, bool(A.hermitian), wanted)
    return [ordering.route(SELECTED_INVERSION, lambda: _operator_of(name, A, factor(A, ordering))), dense]


def _by_either_route(
    name: str,
    A: Description,
    accuracy: Accuracy,
    factor: Factoring,
    iterate: Callable[[Description], IterativeSolves],
    preconditioner: Description | None,
    more: Sequence[Route[ImplicitMatrix]] = (),
) -> ImplicitMatrix:
    """The operator by factors, by one of `more` routes, or by iteration with the others left on offer."""
    made: list[Solves] = []

    def factor_once(M: Description, ordering: Ordering | None) -> Solves:
        """The first factorisation serves every expression that holds the operator, and every later call."""
        if not made:
            made.append(factor(M, ordering))
        return made[0]

    def routes(A: Description) -> list[Route[ImplicitMatrix]]:
        return [*_factoring_routes(name, factor_once, A), *more]

    def by_iteration(M: Description) -> ImplicitMatrix:
        solves_at = iterate(M)

        def at(rtol: float) -> ImplicitMatrix:
            solves = solves_at(rtol)
            at_accuracy = (
                (lambda rtol: at(accuracy.at(rtol).rtol).description) if accuracy.adjustable else None
            )
            structure = replace(solves.structure, at_accuracy=at_accuracy)
            return _operator_of(name, A, replace(solves, structure=structure))

        return at(accuracy.rtol)

    passes = STEP_PASSES["cg" if A.hermitian else "gcrot"]
    built, left = set_up(
        name, A, accuracy, routes, by_iteration, prefers_iteration=bool(preconditioner), passes=passes
    )
    if built.description.structure.direct or not left:
        return offering(built, left)

    def sandwich_routes(L: Any, R: Any) -> tuple[Direct, ...]:
        """If the matrix is still to be factored, it is ordered for these rows at once."""

        def of(M: Description) -> tuple[Direct, ...]:
            outer = stored(L)
            M = replace(M, structure=replace(M.structure, spent=M.structure.work))
            return product_of(outer, M, adjoint_of(outer if R is L else stored(R))).structure.direct

        if made:
            return of(_operator_of(name, A, made[0]).description)
        *sparse, dense = _factoring_routes(name, factor_once, A, local_pattern(L, R))
        solving = 2 * min(L.shape[0] * A.n**2, A.n * (A.n**2 + product_work(L)))
        dense = dense.repriced(lambda price: Price(price.work + solving, price.memory))
        return tuple(deferred(route, of) for route in within_limit([*sparse, dense, *more], accuracy))

    return offering(built, left, sandwich_routes=sandwich_routes)


def _operator_of(name: str, A: Description, solves: Solves) -> ImplicitMatrix:
    structure = replace(solves.structure, locality=locality(A))
    return derive(name, A, solves.product, solves.adjoint, hermitian=A.hermitian, structure=structure)
