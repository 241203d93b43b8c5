"""Solves with a matrix, by its factors or by iteration, and what each way tells of the inverse."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs

from ..core.arrays import (
    ROUNDINGS,
    Array,
    Product,
    diag_outer,
    double,
    in_blocks,
    inner,
    length,
    squared_norms,
    trial_vectors,
)
from ..core.description import Description, Direct, Factor, Structure
from ..core.routes import WIDE, Price, Route, once
from .accuracy import (
    EPS,
    MARGIN,
    NO_DIGIT,
    PROBES,
    SEVEN_DIGITS,
    Accuracy,
    Diagonal,
    IllConditionedError,
    SingularError,
    check_rank,
    product_error,
    row_sizes,
)
from .factor import Factorisation, abs_product, balanced, factorise
from .functions import Samples, vectorized
from .inverse_diagonal import (
    BY_SOLVES,
    by_columns,
    by_inversion,
    by_refined_columns,
    inversion_price,
    refined_solve_work,
    sandwich_routes,
    solve_work,
)
from .iterative import Iteration
from .ordering import Ordering
from .sharing import MatrixFunction, shareable
from .symbolic import within_components
from .work import product_work, row_batches

SELECTED_INVERSION, DENSE_INVERSE = "selected inversion", "dense inverse"
WOODBURY = "Woodbury's identity"
# If ‖M⁻¹‖ is this many times the componentwise condition number, M⁻¹ grows away from its diagonal.
_GROWTH = 1000


@dataclass(frozen=True)
class Solves:
    """Products with an inverse and with its adjoint, and what is known of that inverse."""

    product: Product
    adjoint: Product | None
    structure: Structure


# Solves at any relative error.
IterativeSolves = Callable[[float], Solves]


def written_out(A: Description) -> Any:
    return np.asarray(A.to_dense(), double(A.dtype)) if A.entries is None else A.entries


def by_factors(A: Description, ordering: Ordering | None, accuracy: Accuracy, entries: Any = None) -> Solves:
    """Solves with A, or with other `entries` of its symmetry and precision."""
    M = written_out(A) if entries is None else entries
    whole, factors = (factorise(M, True, ordering),) * 2 if A.hermitian else _unsymmetric_factors(M, ordering)
    if np.isinf(factors.inverse_norm):
        raise IllConditionedError("overflow: the inverse has entries too large for double precision")
    check_rank(A, factors.condition)
    if not factors.forward_error <= NO_DIGIT:
        raise IllConditionedError("the matrix is too ill-conditioned: rounding leaves no correct digit")
    # A matrix that was written out from products has their errors, which are relative to its norm.
    inherited = (
        0.0 if A.entries is not None else product_error(A) * abs_product(factors.M.T, np.ones((A.n, 1))).max()
    )
    definite = factors.is_definite

    def route(name: str, price: Price, compute: Callable[[Factorisation], Diagonal | None]) -> Direct:
        """Its diagonal is kept, for every expression that holds this inverse."""
        kept = once(partial(compute, factors))

        def run(max_memory: float) -> Diagonal | None:
            if (found := kept()) is None or not inherited:
                return found
            sizes = abs(found[0]) if definite else factors.rows * factors.columns * factors.inverse_norm
            return found[0], found[1] + inherited * factors.inverse_norm * sizes

        return Route(name, price, run)

    name = SELECTED_INVERSION if sp.issparse(M) else DENSE_INVERSE
    direct = route(name, inversion_price(factors), by_inversion)
    routes = (
        direct,
        route(f"refined {BY_SOLVES}", Price(A.n * refined_solve_work(factors)), by_refined_columns),
        route(BY_SOLVES, Price(A.n * solve_work(factors)), by_columns),
    )
    accuracy.check_rounding(max(factors.error, factors.condition * A.eps), A.eps, "the matrix", limit=np.inf)
    if whole is None:
        return Solves(_refuse, _refuse, Structure(routes, work=np.inf))
    error = max(whole.error, whole.condition * max(A.eps, A.structure.error))
    factor = _factor(whole, error) if definite else None
    # The effect of inexact products is bounded only for the diagonal, so then no sandwich has a direct route.
    sandwiches = None if inherited else partial(sandwich_routes, whole, direct, ordering and ordering.wanted)
    structure = Structure(
        routes, factor, None, definite, error, sandwich_routes=sandwiches, work=solve_work(whole)
    )
    return Solves(whole.solve, whole.solve_adjoint, structure)


def by_woodbury(A: Description, inverse: Solves, F: Factor, accuracy: Accuracy) -> Solves:
    """(Q + F Fᴴ)⁻¹ = Q⁻¹ − W Wᴴ, from the `inverse` of a Hermitian Q.

    Here W = Q⁻¹ F C⁻ᴴ, with Cholesky's factorisation C Cᴴ = I + Fᴴ Q⁻¹ F.
    The terms can cancel, so one step of refinement on Gaussian probes measures each row of the error.
    Raises LinAlgError if that error is too large, or if there is no such C.
    """
    units, width = np.eye(F.columns, dtype=double(A.dtype)), 2 * WIDE
    W = in_blocks(lambda X: inverse.product(F.product(X)), units, width)
    C = np.linalg.cholesky(units + in_blocks(F.adjoint, W, width))
    W = get_blas_funcs("trsm", (C, W))(1.0, C, W, side=1, lower=True, trans_a=2, overwrite_b=True)
    W = np.ascontiguousarray(W)  # sparse matrices multiply it by rows

    def product(X: Array) -> Array:
        return inverse.product(X) - W @ inner(W, X)

    probes = trial_vectors(A.n, PROBES).astype(double(A.dtype))
    solved = product(probes)
    wrong = product(probes - A.product(solved))
    error = MARGIN * length(wrong) / length(solved)
    if not error <= max(accuracy.rtol, SEVEN_DIGITS):
        raise IllConditionedError("the terms of Woodbury's identity cancel")

    def corrected(route: Direct, L: Any, R: Any) -> Direct:
        def run(max_memory: float) -> Diagonal | None:
            if (found := route.run(max_memory)) is None:
                return None
            values, sizes = (
                np.zeros(L.shape[0], np.result_type(found[0], W, L.dtype, R.dtype)),
                np.zeros(L.shape[0]),
            )
            for rows in row_batches(np.full(L.shape[0], F.columns), max_memory):
                left = L[rows] @ W
                right = left if R is L else R[rows] @ W
                values[rows] = found[0][rows] - diag_outer(left, right)
                sizes[rows] = np.sqrt(squared_norms(left, 1) * squared_norms(right, 1))
            measured = MARGIN * row_sizes(L @ wrong) * sp.linalg.norm(R, axis=1)
            return values.real if R is L else values, found[1] + measured + ROUNDINGS * EPS * sizes

        more = F.columns * (product_work(L) + product_work(R))
        return replace(route, name=WOODBURY, run=run).repriced(
            lambda price: Price(price.work + more, price.memory)
        )

    known, identity = inverse.structure, sp.eye_array(A.n, format="csr")
    routes = known.sandwich_routes
    structure = Structure(
        tuple(corrected(route, identity, identity) for route in known.direct),
        semidefinite=known.semidefinite,
        error=error,
        sandwich_routes=routes and (lambda L, R: tuple(corrected(route, L, R) for route in routes(L, R))),
        work=known.work + 2 * W.size,
    )
    return Solves(product, product, structure)


def by_iteration(iteration: Iteration) -> IterativeSolves:
    """Without a preconditioner, conjugate gradients are Lanczos for 1/x, whose steps can be shared."""
    least = 1 / iteration.inverse_norm
    reciprocal = MatrixFunction(
        "the inverse",
        iteration.matrix,
        vectorized(np.reciprocal),
        Samples(np.array([least]), (least, least)),
        iteration.condition,
        2 * iteration.steps,  # a solve may ask for twice the digits of the trial
    )

    def at(rtol: float) -> Solves:
        error = max(rtol, iteration.condition * iteration.system.eps)
        work, calls = iteration.work(rtol), iteration.steps * iteration.matrix.structure.call_work
        structure = Structure(semidefinite=iteration.is_definite, error=error, work=work, call_work=calls)
        solve, adjoint = iteration.solvers(rtol)
        if iteration.system.method != "cg" or iteration.system.preconditioner:
            return Solves(solve, adjoint, structure)
        solve = shareable(reciprocal, iteration.accuracy.at(rtol), solve)
        return Solves(solve, solve, replace(structure, functions=(reciprocal,)))

    return at


def _unsymmetric_factors(M: Any, ordering: Ordering | None) -> tuple[Factorisation | None, Factorisation]:
    """The factors of M, if its solves have a digit, and the best factors for the diagonal of M⁻¹."""
    whole = None
    with suppress(SingularError):  # a pivot of an invertible matrix can underflow
        whole = factorise(M, False, ordering)
    if whole and not whole.forward_error <= NO_DIGIT:
        whole = None
    # Two changes undo growth away from the diagonal of the inverse, and leave that diagonal as it is.
    best = whole
    for change in (within_components, balanced):
        if best and best.inverse_norm < _GROWTH * best.condition:
            break
        found = factorise(M := change(M), False, ordering)
        best = found if best is None or found.inverse_norm < best.inverse_norm else best
    assert best
    return whole, best


def _refuse(X: Array) -> Array:
    raise IllConditionedError(
        "products with the inverse overflow or have no correct digit; only its diagonal can be computed"
    )


def _factor(factors: Factorisation, error: float) -> Factor:
    """If M = C Cᴴ, then M⁻¹ = (M⁻¹ C)(M⁻¹ C)ᴴ, which needs no solve with C alone."""
    lu, scale = factors.lu, factors.rows[:, None]
    return Factor(
        len(scale),
        lambda X: scale * lu.solve(lu.left(X)),
        lambda Y: lu.left_adjoint(lu.solve(scale * Y)),
        error,
    )
