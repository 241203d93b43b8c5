"""The diagonal of an inverse from its factors, with an error bound that is measured for each entry.

Let M = C R be the factorisation, and F the error of the inverse that it gives. By Cauchy–Schwarz,

    |Fᵢᵢ| ≤ ‖eᵢᵀ F C‖ ‖C⁻¹ eᵢ‖.

For a Gaussian g, one step of iterative refinement on M x = C g gives F C g, whose entry i has the first
norm as its standard deviation. The second norm is √(M⁻¹)ᵢᵢ for a positive definite M, and is otherwise
sampled in the same way. No condition number enters, and the bound does not depend on the units of a row.

Residuals are taken in working precision. Their own rounding is as large as a change of the last digit in
each entry of M, and independent of the error, so it only widens the bound.

Entry i of a *sandwich* L A⁻¹ Rᴴ is lᵢ A⁻¹ rᵢᴴ, for the sparse rows lᵢ and rᵢ, and has the same kind of bound.
It needs A⁻¹ only where a column of lᵢ meets one of rᵢ, so selected inversion serves all the short rows at
once. The other rows are solved for.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from ..core.arrays import ROUNDINGS, Array, column_lengths, squared_norms, trial_vectors, unit_vectors
from ..core.description import Direct
from ..core.routes import NEGLIGIBLE, PASS, Price, Route
from .accuracy import EPS, MARGIN, PROBES, Diagonal, row_sizes
from .factor import PANEL, Cholesky, Factorisation, abs_product, factorise
from .ordering import INVERSION, Ordering, Size
from .selected import selected_inverse
from .symbolic import ones_like
from .work import SPARSE_BY_SPARSE, product_work, row_batches

# Far from a definite matrix the bound can be far too large. Entries for which it promises fewer than
# eight digits are solved for one by one, if that at most doubles the work.
_DOUBTFUL = 1e-8
# With large multipliers, selected inversion can lose more digits than a solve. It is then run a second
# time, and one difference needs a wider margin than the mean of several probes.
_LARGE_GROWTH, _RERUN_MARGIN = 100, 100
_BLOCK_BYTES = 2**23  # of a block of solves, to stay in the cache

BY_SOLVES = "solves with the factors"
# An entry of a sandwich whose terms cancel to this relative error is solved for, if that is quick.
_CANCELLED = 1e-4
# A row of up to this many pairs, as from cubic interpolation in a plane, is supposed to be local.
_LOCAL_PAIRS = 256


def by_inversion(factors: Factorisation) -> Diagonal | None:
    """The diagonal of A⁻¹. None if selected inversion declines, or n solves would be quicker."""
    n, scale = len(factors.rows), factors.rows * factors.columns
    if not sp.issparse(factors.M):
        return _bounded(factors, _dense(factors), np.zeros(n))
    # If the rows are far out of order, the wanted entries lie far from the factors.
    most_work = np.inf if factors.is_definite else max(n * solve_work(factors), NEGLIGIBLE)
    nodes = np.arange(n, dtype=np.intc)
    if (found := selected_inverse(factors, nodes, nodes, most_work=most_work)) is None:
        return None
    changes: Array | float = 0.0
    if _needs_rerun(factors):
        if (again := selected_inverse(factors, nodes, nodes, perturb=True)) is None:
            return None
        changes = np.abs(again[0] - found[0]) / scale
    return _bounded(factors, found[0] / scale, found[1], _RERUN_MARGIN * changes)


def by_columns(factors: Factorisation) -> Diagonal | None:
    """The same from n solves."""
    n, dtype = len(factors.rows), factors.M.dtype
    blocks = (np.arange(n)[rows] for rows in row_batches(np.full(n, n), _BLOCK_BYTES))
    solved = [factors.lu.solve(unit_vectors(n, i).astype(dtype, copy=False))[i].diagonal() for i in blocks]
    return _bounded(factors, np.concatenate(solved), np.zeros(n))


def by_refined_columns(factors: Factorisation) -> Diagonal | None:
    """The same with a residual for each entry, which gives the tightest bounds."""
    identity = sp.eye_array(len(factors.rows), format="csr")
    return _unscaled(factors, *by_solves(factors, identity, identity))


def _bounded(
    factors: Factorisation, values: Array, residuals: Array, more: Array | float = 0.0
) -> Diagonal | None:
    """The diagonal of A⁻¹ with its bounds, from that of M⁻¹ and `more` errors that the probes cannot see."""
    identity, values = sp.eye_array(len(values), format="csr"), np.array(values, factors.M.dtype)
    errors = (
        _probed_errors(factors, values, identity, identity) + 4 * (EPS + residuals) * np.abs(values) + more
    )
    errors *= _shortfall(factors, values, errors, residuals)
    doubtful = np.flatnonzero(~(errors <= _DOUBTFUL * np.abs(values)) & ~factors.zeros_of_inverse)
    # Solves cannot improve on the probes of a definite matrix, unless selected inversion has lost digits.
    is_tight = factors.is_definite and errors.max() <= MARGIN * factors.error * np.abs(values).max()
    if len(doubtful) and not is_tight and _solves_affordable(factors, len(doubtful)):
        units = identity[doubtful]
        solved, bounds = by_solves(factors, units, units)
        is_better = np.isfinite(bounds) & ~(errors[doubtful] <= bounds)
        values[doubtful[is_better]], errors[doubtful[is_better]] = solved[is_better], bounds[is_better]
    return _unscaled(factors, values, errors)


def _unscaled(factors: Factorisation, values: Array, errors: Array) -> Diagonal | None:
    scale = factors.rows * factors.columns
    values[factors.zeros_of_inverse] = errors[factors.zeros_of_inverse] = 0
    if not np.isfinite(errors).all():
        return None
    return scale * (values.real if factors.hermitian else values), scale * errors


def _dense(factors: Factorisation) -> Array:
    """The diagonal from a few columns at a time, so that no inverse is held beside the factors."""
    n, lu = len(factors.rows), factors.lu
    cuts = [slice(start, start + PANEL) for start in range(0, n, PANEL)]
    found = []
    for j, columns in enumerate(cuts):
        X = np.eye(n, len(range(n)[columns]), -columns.start, factors.M.dtype, order="F")
        if not isinstance(lu, Cholesky):
            found.append(lu.solve(X)[columns].diagonal().copy())
            continue
        for rows in cuts[j:]:  # forward substitution, which skips the zeros above these columns of L⁻¹
            done = slice(columns.start, rows.start)
            X[rows] = solve_triangular(lu.L[rows, rows], X[rows] - lu.L[rows, done] @ X[done], lower=True)
        found.append(squared_norms(X, 0))
    return np.concatenate(found)


def _needs_rerun(factors: Factorisation) -> bool:
    return sp.issparse(factors.M) and not factors.is_definite and factors.lu.growth > _LARGE_GROWTH


def _solves_affordable(factors: Factorisation, count: int) -> bool:
    return count <= max(PROBES, max(NEGLIGIBLE, inversion_price(factors).work) / solve_work(factors))


def inversion_price(factors: Factorisation) -> Price:
    """Of the diagonal, once the factors are there."""
    M = factors.M
    if not sp.issparse(M):
        return Price(len(M) ** 3 / (4 if factors.is_definite else 1))
    lu = factors.lu
    lengths = np.diff(lu.L.indptr)
    if not factors.is_definite:  # a front holds a column of L and a row of U, and either can be the longer
        lengths = np.maximum(lengths, np.bincount(lu.U.indices, minlength=len(lengths)))
    return Size.of(lengths).price(M.dtype, *[INVERSION] * (1 if factors.hermitian else 2))


def refined_solve_work(factors: Factorisation) -> float:
    """With its residual and its bound, an entry that is solved for takes about as long as three solves."""
    return 3 * solve_work(factors)


def solve_work(factors: Factorisation) -> float:
    """Besides its entries, a row of a sparse solve takes about as long as twenty more."""
    M = factors.M
    return PASS * (factors.lu.nnz + 20 * M.shape[0]) if sp.issparse(M) else product_work(M)


def _probed_errors(factors: Factorisation, values: Array, L: Any, R: Any) -> Array:
    """The bound at the top of this file, for the `values` lᵢ M⁻¹ rᵢᴴ of the rows of sparse L and R."""
    M, lu = factors.M, factors.lu
    probes = trial_vectors(M.shape[0], PROBES).astype(M.dtype, copy=False)
    B = lu.left(probes)
    X = lu.solve(B)
    B -= M @ X
    first = row_sizes(L @ lu.solve(B)) + EPS * (abs(L) @ row_sizes(X))
    if factors.is_definite and R is L:
        return MARGIN * first * np.sqrt(np.abs(values))
    second = row_sizes(R @ (X if factors.is_definite else lu.solve(lu.right_adjoint(probes), "H")))
    return 2 * MARGIN * first * second


def _shortfall(factors: Factorisation, diagonal: Array, errors: Array, residuals: Array) -> float:
    """By how much the bounds must grow, if the inversion has lost more digits than the factorisation.

    The probes see only the factors. So the entries most likely to be wrong are compared with solves.
    """
    # The first column to be eliminated is the last that the recurrence reaches.
    first = np.argmin(factors.lu.places[1]) if sp.issparse(factors.M) else 0
    nodes = np.unique([first, np.argmax(np.abs(diagonal)), np.argmax(residuals)])
    solved = factors.lu.solve(unit_vectors(len(diagonal), nodes).astype(factors.M.dtype))
    return _ratio_to_cover(np.abs(solved[nodes].diagonal() - diagonal[nodes]), errors[nodes])


def _ratio_to_cover(differences: Array, errors: Array) -> float:
    """What the bounds `errors` must be multiplied by, to exceed the measured `differences` by the margin."""
    return max(1.0, MARGIN * float((differences / np.where(differences, errors, 1)).max()))


def by_solves(factors: Factorisation, L: Any, R: Any) -> Diagonal:
    """The values l M⁻¹ rᴴ for the rows of CSR matrices L and R, and bounds on their errors.

    If M x = rᴴ and Mᴴ y = lᴴ, then l x is off by exactly yᴴ (rᴴ − M x).
    """
    M, parts = factors.M, [(np.zeros(0), np.zeros(0))]

    def solve(B: Array, trans: str = "N") -> Array:
        if np.iscomplexobj(B) and M.dtype.kind != "c":
            return solve(B.real, trans) + 1j * solve(B.imag, trans)
        return factors.lu.solve(B.astype(M.dtype), trans)

    for rows in row_batches(np.full(L.shape[0], M.shape[0]), _BLOCK_BYTES) if L.shape[0] else ():
        left, right = L[rows], R[rows].conj().T.toarray()
        X = solve(right)
        Y = X if factors.hermitian and R is L else solve(left.conj().T.toarray(), "H")
        corrections = np.einsum("ij,ij->j", Y.conj(), right - M @ X)
        # Each entry of the residual has a rounding error of its own, so these add up in squares.
        rounding = ROUNDINGS * EPS * column_lengths(np.abs(Y) * abs_product(M, X))
        terms = left * X.T
        rounding += EPS * np.sqrt(np.diff(left.indptr)) * abs(terms).sum(axis=1)
        parts.append((terms.sum(axis=1) + corrections, np.abs(corrections) + rounding))
    values, errors = map(np.concatenate, zip(*parts, strict=True))
    return values, errors


def pair_counts(L: Any, R: Any) -> Array:
    """For each row, the pairs of an entry of L with one of R."""
    return np.diff(L.indptr).astype(np.int64) * np.diff(R.indptr)


def selected_sandwich(
    factors: Factorisation, L: Any, R: Any, max_memory: float, perturb: bool = False
) -> Diagonal | None:
    """diag(L A⁻¹ Rᴴ) by selected inversion, and the errors that it and cancellation add."""
    pattern = _pattern(L, R)
    entries = pattern.tocoo()
    if (found := selected_inverse(factors, entries.row, entries.col, perturb)) is None:
        return None
    inverse = sp.csr_array((found[0], pattern.indices, pattern.indptr), shape=pattern.shape)
    parts = [_sum_terms(L[rows], inverse, R[rows]) for rows in row_batches(pair_counts(L, R), max_memory)]
    values, sizes = map(np.concatenate, zip(*parts, strict=True))
    # An entry of the inverse errs as much as the diagonal entries in its row and column do.
    roots = np.sqrt(np.abs(inverse.diagonal()))
    return values, (ROUNDINGS * EPS + 4 * found[1].max()) * np.maximum(
        sizes, (abs(L) @ roots) * (abs(R) @ roots)
    )


def sandwich_routes(
    factors: Factorisation, diagonal: Direct, wanted: Any, L: Any, R: Any
) -> tuple[Direct, ...]:
    """The routes to diag(L A⁻¹ Rᴴ), given the one to diag(A⁻¹) and the entries that A was ordered for."""
    # The factors are those of M = diag(rows) A diag(columns), so L and R are scaled to match.
    left = sp.csr_array(L @ sp.diags_array(factors.columns))
    right = left if R is L and factors.hermitian else sp.csr_array(R @ sp.diags_array(factors.rows))
    M, m, each = factors.M, L.shape[0], refined_solve_work(factors)

    def run(is_selected: Array, ordering: Ordering | None, max_memory: float) -> Diagonal | None:
        values = np.zeros(m, np.result_type(L.dtype, R.dtype, M.dtype))
        errors, rows = np.full(m, np.inf), np.flatnonzero(is_selected)
        if len(rows):
            if not (found := _by_selection(factors, ordering, *_rows(left, right, rows), max_memory)):
                return None
            values[rows], errors[rows] = found
        rows = np.flatnonzero(~(errors <= _CANCELLED * np.abs(values)))
        if not _solves_affordable(factors, is_selected[rows].sum()):
            rows = np.flatnonzero(~is_selected)
        values[rows], errors[rows] = by_solves(factors, *_rows(left, right, rows))
        return values.real if right is left else values, errors

    def with_solves(route: Direct, is_selected: Array) -> Direct:
        return route.repriced(lambda price: Price(price.work + each * np.sum(~is_selected), price.memory))

    routes: list[Direct] = []
    if sp.issparse(M):
        pairs = pair_counts(L, R)
        is_short = SPARSE_BY_SPARSE * pairs < each
        held = ones_like(M.T) + (sp.eye_array(M.shape[0]) if wanted is None else wanted)
        is_inside = is_short.copy()
        is_inside[is_short] = _pairs_within(held, *_rows(L, R, np.flatnonzero(is_short))) == pairs[is_short]
        # The present ordering can fill up completely for pairs that it has not seen, so A is ordered again.
        if each * np.sum(is_short & ~is_inside) > diagonal.price.work:
            ordering = Ordering(M, factors.hermitian, _pattern(*_rows(L, R, np.flatnonzero(is_short))))
            routes.append(
                with_solves(ordering.route(diagonal.name, partial(run, is_short, ordering)), is_short)
            )
        if is_inside.any():
            routes.append(with_solves(replace(diagonal, run=partial(run, is_inside, None)), is_inside))
    return *routes, Route(BY_SOLVES, Price(each * m), partial(run, np.zeros(m, bool), None))


def local_pattern(L: Any, R: Any) -> Any:
    """Where the rows with few entries need the inverse."""
    return _pattern(*_rows(L, R, np.flatnonzero(pair_counts(L, R) <= _LOCAL_PAIRS)))


def _by_selection(
    factors: Factorisation, ordering: Ordering | None, L: Any, R: Any, max_memory: float
) -> Diagonal | None:
    """diag(L M⁻¹ Rᴴ) by selected inversion, with its bounds."""
    try:
        factors = factorise(factors.M, factors.hermitian, ordering) if ordering else factors.without_scaling()
    except MemoryError:
        return None
    if (found := selected_sandwich(factors, L, R, max_memory)) is None:
        return None
    values, errors = found
    if _needs_rerun(factors):
        if (again := selected_sandwich(factors, L, R, max_memory, perturb=True)) is None:
            return None
        errors += _RERUN_MARGIN * np.abs(again[0] - values)
    left = L @ sp.diags_array(factors.columns)
    right = left if R is L else R @ sp.diags_array(factors.rows)
    errors += _probed_errors(factors, values, left, right)
    # The probes see only the factors, so the two entries most likely to be wrong are compared with solves.
    rows = np.unique([np.argmax(np.abs(values)), np.argmax(errors)])
    differences = np.abs(by_solves(factors, *_rows(left, right, rows))[0] - values[rows])
    return values, errors * _ratio_to_cover(differences, errors[rows])


def _rows(L: Any, R: Any, rows: Array) -> tuple[Any, Any]:
    """These rows of both, as one object if L and R are one."""
    some = sp.csr_array(L)[rows]
    return some, some if R is L else sp.csr_array(R)[rows]


def _pattern(L: Any, R: Any) -> Any:
    """The diagonal, and where the sandwich needs the inverse. Lᴴ R would lose the entries that cancel."""
    pattern = sp.csr_array(ones_like(L).T @ ones_like(R) + sp.eye_array(L.shape[1]))
    pattern.sort_indices()
    return pattern


def _pairs_within(pattern: Any, L: Any, R: Any) -> Array:
    """For each row, how many of its pairs are entries of the pattern."""
    batches = row_batches(pair_counts(L, R), 2**28)
    return np.concatenate(
        [_sum_terms(ones_like(L[rows]), ones_like(pattern), ones_like(R[rows]))[0] for rows in batches]
    )


def _sum_terms(L: Any, S: Any, R: Any) -> tuple[Array, Array]:
    """The diagonal of L S Rᴴ, and the sum of its terms' sizes. L S would be dense if one column of L is."""
    rows = L.tocoo().row
    partners = np.diff(R.indptr)[rows]
    first = np.repeat(np.arange(L.nnz), partners)
    if not len(first):
        return np.zeros(L.shape[0]), np.zeros(L.shape[0])
    second = np.arange(len(first)) - (np.cumsum(partners) - partners - R.indptr[rows])[first]
    terms = L.data[first] * S[L.indices[first], R.indices[second]] * R.data[second].conj()
    by_row = sp.csr_array((terms, np.arange(len(terms)), np.append(0, np.cumsum(pair_counts(L, R)))))
    return by_row.sum(axis=1), abs(by_row).sum(axis=1)
