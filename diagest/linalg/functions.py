"""Functions of a matrix: on its eigenvalues, by the Lanczos method, and the exponential's own methods.

The Lanczos basis is not reorthogonalised: the approximation of f(A) b rests on the three-term recurrence
alone, which rounding preserves. A long basis therefore need not be kept, and is run through again.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError
from scipy.linalg import eig_banded, eigh_tridiagonal

from ..core.arrays import (
    ROUNDINGS,
    Array,
    Product,
    binary_scale,
    check_overflow,
    column_lengths,
    double,
    in_blocks,
    length,
    squared_norms,
    trial_vectors,
)
from ..core.description import Description, Factor, Structure, stored_products
from ..core.routes import PASS, Price, Route
from .accuracy import EPS, MARGIN, Accuracy, Diagonal, product_error, square_errors, warn
from .symbolic import is_bipartite
from .work import work_of

ScalarFunction = Callable[[Array], Array]

EIGENDECOMPOSITION = "eigendecomposition"
# A larger relative change of f within rounding of zero is a jump. That of a square root is just below.
_JUMP = 1e-7

_LANCZOS_STEPS, _TAYLOR_TERMS = 3000, 100_000  # the defaults of maxiter
_BASIS_BYTES = 2**28
# The user's f is sampled at this many points of the spectral interval, which this many Lanczos steps find.
_RESOLUTION, _INTERVAL_STEPS = 100_000, 32
_FLAT_REACH = 1000  # how many residuals beyond the extreme Ritz values a flat f is examined
_GRID = (1 - np.cos(np.linspace(0, np.pi, 200))) / 2  # Chebyshev points on [0, 1]

EXPM, DENSE_EXPONENTIAL = "exp(A)", "dense exponential"
# The norm of one Taylor step. Cancellation among its terms costs at most e^(2 · this) roundings.
STEP_NORM = 2
# SciPy scales A to about this norm, at which its Padé approximant can be off by this much a unit of norm.
_PADE_NORM, _PADE_ERROR = 5, 1000 * EPS
# The exponential is computed only once if norms alone bound each entry's relative error by the first of
# these. Where the caller does not ask to be thorough, a bound of the second on the 2-norm is enough.
_GOOD_ENTRY, _GOOD_ENOUGH = 1e-9, 1e-5


@dataclass(frozen=True)
class Samples:
    """Points at which a polynomial must match f, because the coarse grid of `has_converged` may miss them."""

    points: Array = field(default_factory=lambda: np.zeros(0))
    interval: tuple[float, float] = (np.inf, -np.inf)  # the spectrum reaches at least to both ends

    def within(self, low: float, high: float) -> Array:
        low, high = min(low, self.interval[0]), max(high, self.interval[1])
        return self.points[(low <= self.points) & (self.points <= high)]


def vectorized(f: Callable[[Any], Any]) -> ScalarFunction:
    """f on arrays, with NaN or infinity in place of warnings and exceptions."""

    def at(x: float) -> complex:
        try:
            return f(x)
        except ValueError:
            return np.nan
        except ArithmeticError:
            return np.inf

    def on_array(x: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(f(x.copy()))
            except (TypeError, ValueError):  # written for one number, as math.exp is
                values = np.array([at(point) for point in x])
        if values.shape not in ((), x.shape) or values.dtype.kind not in "biufc":
            raise ValueError("f must return one number for each eigenvalue")
        return np.broadcast_to(values, x.shape).astype(np.result_type(values, np.float64))

    return on_array


def on_spectrum(f: ScalarFunction, eigenvalues: Array, eps: float, name: str) -> Array:
    """f at the eigenvalues. Those within rounding of zero are zero: √ is defined there, and log is not."""
    is_zero = np.abs(eigenvalues) <= ROUNDINGS * eps * np.abs(eigenvalues).max()
    points = np.where(is_zero, 0.0, eigenvalues)
    values = f(points)
    for point, value in zip(points[~np.isfinite(values)], values[~np.isfinite(values)], strict=True):
        if point == 0:
            raise LinAlgError(f"the matrix is singular, or indefinite, and {name} is not finite at 0")
        if np.isinf(value):
            raise LinAlgError(f"overflow: {name} is infinite at {point:.6g}, within the matrix's spectrum")
        raise LinAlgError(f"{name} is undefined at {point:.6g}, within the matrix's spectrum")
    return values


def _changes(f: ScalarFunction, eigenvalues: Array, eps: float) -> Array:
    """How far f moves if an eigenvalue is off by one rounding of the largest, or is taken as zero."""
    step = eps * np.abs(eigenvalues).max()
    is_zero = np.abs(eigenvalues) <= ROUNDINGS * step
    points = np.where(is_zero, 0.0, eigenvalues)
    values = f(points)
    change = np.abs(f(points + np.where(is_zero, np.maximum(step, np.abs(eigenvalues)), step)) - values)
    # A jump at zero is meant for a null space, and those eigenvalues are taken as exactly zero.
    is_jump = is_zero & (change > _JUMP * np.abs(values).max())
    return np.where(np.isfinite(change) & ~is_jump, change, 0)


def sensitivity(f: ScalarFunction, eigenvalues: Array, values: Array, eps: float) -> float:
    """The condition number ‖A‖ max |f′| / max |f|."""
    largest = np.abs(values).max()
    return float(_changes(f, eigenvalues, eps).max() / largest / eps) if largest else 0.0


def square_root(f: ScalarFunction) -> ScalarFunction:
    """√f, and NaN where f is negative."""

    def root(x: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.sqrt(f(x))

    return root


def rounding_error(A: Description, condition: float) -> float:
    """The error of a product that comes from A's own, and from sums over n terms."""
    return condition * product_error(A) + ROUNDINGS * EPS


def is_nonnegative(f: ScalarFunction, A: Description, ritz_values: Array) -> bool:
    """Whether f ≥ 0, where it is defined, on a fine grid over an interval that holds the spectrum."""
    if A.entries is None:
        low, high = ritz_values[[0, -1]] + np.array([-1, 1]) * np.abs(ritz_values).max()
    else:  # Gershgorin's discs
        centres = A.entries.diagonal().real
        radii = abs(A.entries).sum(axis=1) - np.abs(centres)
        low, high = (centres - radii).min(), (centres + radii).max()
    grid = np.linspace(max(low, 0) if A.structure.semidefinite else low, high, _RESOLUTION)
    try:
        values = f(np.append(grid, ritz_values))
    except Exception:  # the user's f need not take points this far from the spectrum
        return False
    return not np.iscomplexobj(values) and not (values < 0).any()


def spectral_diagonal(
    name: str, A: Description, f: ScalarFunction, eigenvalues: Array, U: Array, condition: float
) -> Diagonal:
    """Σₖ |Uᵢₖ|² f(λₖ), with the errors that come from U and from λ."""
    values, weights = on_spectrum(f, eigenvalues, A.eps, name), np.abs(U) ** 2
    sizes = np.abs(values)
    errors = square_errors(weights @ sizes, rounding_error(A, condition) * np.sqrt(sizes.max()))
    errors += weights @ _changes(f, eigenvalues, A.eps) * product_error(A) / A.eps
    diagonal = weights @ values
    if A.entries is not None and (is_zero := is_bipartite(A.entries)).any():
        # An odd function has only odd powers, which vanish there. A zero row needs only f(0) = 0.
        is_empty = abs(A.entries).sum(axis=1) == 0
        if is_empty[is_zero].all() or not np.array_equal(f(-eigenvalues), -f(eigenvalues)):
            is_zero = is_empty & (is_empty.any() and f(np.zeros(1))[0] == 0)
        diagonal[is_zero] = errors[is_zero] = 0
    return diagonal, errors


@dataclass(frozen=True)
class Tridiagonal:
    """The Lanczos matrix T of one vector, by its diagonal α and off-diagonal β, and T's eigenvalues."""

    alpha: Array
    beta: Array
    ritz_values: Array

    def apply(self, f: ScalarFunction, samples: Samples, rtol: float, eps: float) -> Array | None:
        """f(A) times that unit vector in the Lanczos basis, or None if these steps are too few."""
        return _combination(f, samples, self.alpha, self.beta, rtol, eps, "f(A)")[0]


class Ritz(NamedTuple):
    """What the test of convergence needs of a Lanczos matrix T = S diag(θ) Sᵀ."""

    values: Array  # θ, ascending
    first_row: Array  # of S
    residuals: Array  # of the Ritz pairs, as eigenpairs of A
    unit: float  # a power of two near ‖T‖

    def of(self, a: float, b: float) -> "Ritz":
        """The same for a A + b I."""
        up = slice(None, None, 1 if a > 0 else -1)
        unit = binary_scale(np.array(abs(a) * self.unit + abs(b)))
        return Ritz(a * self.values[up] + b, self.first_row[up], a * self.residuals[up], float(unit))


def roughest_points(A: Description, f: ScalarFunction, name: str) -> Samples:
    """Sample f finely on the spectral interval, and keep the points around which it is least smooth.

    Each cell of a coarse grid gives its largest fourth difference. That passes over the smooth part of f, so
    it finds a narrow feature even if that is small.
    """
    start = trial_vectors(A.n).astype(double(A.dtype))
    steps = itertools.islice(_recurrence(A, start / length(start)), _INTERVAL_STEPS)
    theta, _, residuals, _ = ritz_pairs(*np.array([(alpha[0], beta[0]) for _, alpha, beta in steps]).T)[0]
    grid = np.linspace(theta[0] - abs(residuals[0]), theta[-1] + abs(residuals[-1]), _RESOLUTION)
    values = f(grid)
    if residuals.any() and not values.any():
        warn(
            f"{name} is taken as zero, because f is zero at all {_RESOLUTION:,} points that were sampled "
            f"from {grid[0]:.6g} to {grid[-1]:.6g}; a feature narrower than their spacing is not seen"
        )
    with np.errstate(all="ignore"):
        roughness = np.nan_to_num(np.abs(np.diff(np.pad(values, 2, "reflect", reflect_type="odd"), 4)))
    cells = roughness.reshape(len(_GRID), -1)
    roughest = cells.argmax(axis=1) + cells.shape[1] * np.arange(len(cells))
    # The largest difference may lie on either side of a jump, so both neighbours are kept too.
    points = grid[np.clip(roughest[:, None] + [-1, 0, 1], 0, _RESOLUTION - 1).ravel()]
    return Samples(points, (theta[0], theta[-1]))


def lanczos_product(
    A: Description, f: ScalarFunction, samples: Samples, B: Array, accuracy: Accuracy, name: str
) -> tuple[Array, Tridiagonal]:
    """f(A) B, and the Lanczos matrix of the last column to converge."""
    run = lanczos(A, f, samples, B, accuracy, name)
    Y = np.zeros(B.shape, np.result_type(B, run.coefficients))
    with np.errstate(over="ignore", invalid="ignore"):  # the caller reports an overflow
        for Q, c in zip(run.basis, run.coefficients, strict=True):
            Y += Q * c
    return Y, run.last


class Lanczos(NamedTuple):
    """The recurrences of a block. Its arrays have a row for each step and a column for each vector."""

    basis: Iterable[Array]  # one block for each step
    coefficients: Array  # of f(A) B in that basis
    alpha: Array
    beta: Array
    last: Tridiagonal


def lanczos(
    A: Description, f: ScalarFunction, samples: Samples, B: Array, accuracy: Accuracy, name: str
) -> Lanczos:
    """Take steps from each column of B until f(A) B has converged."""
    maxiter = accuracy.maxiter or _LANCZOS_STEPS
    sizes = column_lengths(B)
    start = B / np.where(sizes, sizes, 1)
    basis: list[Array] = []
    alphas, betas = [], []
    found: dict[int, Array] = {j: np.zeros(0) for j in range(len(sizes)) if not sizes[j]}
    last, next_check = Tridiagonal(*np.zeros((3, 0))), 8

    for k, (Q, alpha, beta) in enumerate(_recurrence(A, start), start=1):
        alphas.append(alpha)
        betas.append(beta)
        basis = [*basis, Q] if k * Q.nbytes <= min(_BASIS_BYTES, accuracy.max_memory or np.inf) else []
        if k < min(next_check, maxiter) and beta.any():
            continue
        next_check = k + max(4, k // 5)
        diagonals, off_diagonals = np.array(alphas).T, np.array(betas).T
        for j in sorted(set(range(len(sizes))) - set(found)):
            coefficients, ritz_values = _combination(
                f, samples, diagonals[j], off_diagonals[j], accuracy.rtol, A.eps, name
            )
            if coefficients is None:
                break  # the other columns have probably not converged either
            found[j] = coefficients * sizes[j]
            last = Tridiagonal(diagonals[j], off_diagonals[j], ritz_values)
        if len(found) == len(sizes):
            break
        if k >= maxiter:
            raise LinAlgError(
                f"Lanczos did not converge on {name} in {maxiter} steps: the matrix is ill-conditioned, or "
                "the function is not smooth on its spectrum; try solver='direct', a larger maxiter, or a "
                "function whose features are wider"
            )

    C = np.array([np.pad(found[j], (0, k - len(found[j]))) for j in range(len(sizes))]).T
    return Lanczos(basis or _replay(A, start, alphas), C, np.array(alphas), np.array(betas), last)


def _recurrence(A: Description, Q: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield qₖ, αₖ, βₖ of A qₖ = βₖ₋₁ qₖ₋₁ + αₖ qₖ + βₖ qₖ₊₁. A column that is exhausted goes on as zeros."""
    previous, beta = np.zeros_like(Q), np.zeros(Q.shape[1])
    norm = np.zeros(Q.shape[1])
    while True:
        W = A.product(Q) - previous * beta
        alpha = np.einsum("ij,ij->j", Q.conj(), W).real
        W -= Q * alpha
        beta = column_lengths(W)
        norm = np.maximum(norm, np.maximum(np.abs(alpha), beta))
        beta[beta <= A.eps * norm] = 0
        yield Q, alpha, beta
        previous, Q = Q, W / np.where(beta, beta, np.inf)


def _replay(A: Description, start: Array, alphas: list[Array]) -> Iterator[Array]:
    """The basis once more, where it was too large to keep."""
    steps = itertools.islice(_recurrence(A, start), len(alphas))
    for (Q, alpha, _), before in zip(steps, alphas, strict=True):
        if not np.array_equal(alpha, before):
            raise LinAlgError("Lanczos needs an operator that gives the same product for the same vector")
        yield Q


def _combination(
    f: ScalarFunction, samples: Samples, alpha: Array, beta: Array, rtol: float, eps: float, name: str
) -> tuple[Array | None, Array]:
    """f(T) e₁ if it is accurate enough, else None; and the eigenvalues θ of T = S diag(θ) Sᵀ."""
    ritz, S = ritz_pairs(alpha, beta)
    values = on_spectrum(f, ritz.values, eps, name)
    return S @ (S[0] * values) if has_converged(f, samples, ritz, values, rtol, eps) else None, ritz.values


def has_converged(
    f: ScalarFunction, samples: Samples, ritz: Ritz, values: Array, rtol: float, eps: float
) -> bool:
    """Whether f(T) e₁ is accurate enough, given the `values` f(θ).

    The error is exactly βₖ g(A) qₖ₊₁, where g(λ) = Σⱼ Sₖⱼ S₁ⱼ (f(θⱼ) − f(λ)) / (θⱼ − λ). Its bound,
    βₖ max |g|, is taken on a grid between the extreme θ, each moved outward by its residual, and
    at the `samples`. Unlike the change from one step to the next, it is not fooled by slow convergence.
    """
    ritz_values, first_row, residuals, unit = ritz
    if not residuals.any():
        return True
    theta, residuals = ritz_values / unit, residuals / unit
    low, high = theta[0] - abs(residuals[0]), theta[-1] + abs(residuals[-1])
    rough = samples.within(low * unit, high * unit) / unit
    grid = np.concatenate([low + (high - low) * _GRID, (theta[1:] + theta[:-1]) / 2, rough])
    if np.abs(values - values[0]).max() <= max(rtol, eps) * np.abs(values).max():
        # f is constant on the Ritz values, but a steep exponential may rise just beyond them.
        reach = np.geomspace(1, _FLAT_REACH, 10)
        grid = np.concatenate([grid, low - reach * abs(residuals[0]), high + reach * abs(residuals[-1])])
    gaps = theta - grid[:, None]
    on_grid = f(grid * unit)
    usable = ~np.isnan(on_grid) & (np.abs(gaps).min(axis=1) > ROUNDINGS * EPS)
    with np.errstate(over="ignore", invalid="ignore"):
        terms = (values - on_grid[usable, None]) / gaps[usable] * (residuals * first_row)
        bound = np.abs(terms.sum(axis=1)).max(initial=0)
    floor = EPS * ROUNDINGS * np.abs(values).max()
    return bool(bound <= max(max(rtol, eps) * length(first_row * values), floor))


def ritz_pairs(alpha: Array, beta: Array) -> tuple[Ritz, Array]:
    """The eigenvalues of the Lanczos matrix, and its eigenvectors S."""
    k = int(np.argmin(beta)) + 1 if not beta.all() else len(beta)
    unit = binary_scale(max(np.abs(alpha).max(), beta.max()))
    diagonal, beside = alpha[:k] / unit, beta[: k - 1] / unit
    try:
        theta, S = eigh_tridiagonal(diagonal, beside)
    except LinAlgError:
        # SciPy 1.15 uses MRRR, which can fail on the copies of an eigenvalue that Lanczos makes.
        # Its banded solver divides and conquers, as later versions do here.
        theta, S = eig_banded([diagonal, np.append(beside, 0)], lower=True)
    return Ritz(theta * unit, S[0].copy(), beta[k - 1] * S[-1], float(unit)), S


def lanczos_rounding(
    A: Description, f: ScalarFunction, samples: Samples, trial: Tridiagonal, rtol: float, condition: float
) -> float | None:
    """The error of a product beyond the one asked for, or None if f has not converged in the trial."""
    try:
        coefficients = trial.apply(f, samples, rtol, A.eps)
    except LinAlgError:
        return None
    if coefficients is None:
        return None
    values = on_spectrum(f, trial.ritz_values, A.eps, "f(A)")
    # Lanczos stops at a few roundings of ‖f(A)‖ ‖x‖, which for a random x is up to √n times the product.
    shrinkage = min(np.sqrt(A.n), np.abs(values).max() / (length(coefficients) or np.inf))
    condition = max(condition, sensitivity(f, trial.ritz_values, values, A.eps))
    return rounding_error(A, condition) + ROUNDINGS * EPS * float(shrinkage)


def lanczos_width(A: Description, steps: float = 0) -> int:
    """A block is wide enough for fast products, and narrow enough that a few dozen, or `steps`, are kept."""
    return int(np.clip(_BASIS_BYTES / (8 * A.n * max(steps, 64)), 1, 128))


def lanczos_in_blocks(
    A: Description, f: ScalarFunction, samples: Samples, accuracy: Accuracy, name: str
) -> Product:
    def product(X: Array) -> Array:
        return lanczos_product(A, f, samples, X, accuracy, name)[0]

    return partial(in_blocks, product, block_size=lanczos_width(A))


def lanczos_work(A: Description, trial: Tridiagonal, trial_rtol: float, rtol: float) -> float:
    """Of one product. The steps are supposed to grow with the digits, from a third of the trial's on."""
    steps = len(trial.ritz_values) * (1 + 2 * np.log(rtol) / np.log(trial_rtol)) / 3
    # A step makes about ten passes over a vector, and the tests of convergence each fill a grid for it.
    return steps * (work_of(A) + 10 * PASS * A.n + 100 * PASS * (steps + len(_GRID)))


def dense_exponential(A: Description, accuracy: Accuracy, thorough: bool) -> tuple[Array, Structure]:
    """By scaling and squaring, where each squaring doubles the relative error."""
    M = A.to_dense()
    condition = growth = _growth(M)
    each = 2 * product_error(A) + _PADE_ERROR
    error, factor = max(condition, _PADE_NORM) * each, None
    if A.hermitian:
        half = scipy.linalg.expm(M / 2)
        E = check_overflow(half @ half.conj().T, EXPM)
        factor = Factor(A.n, *stored_products(half), error)
        errors = square_errors(squared_norms(half, 1), error * length(half))
    else:
        E = check_overflow(scipy.linalg.expm(M), EXPM)
        errors = np.full(A.n, np.inf if thorough else each * _sensitivity(M))
    is_enough = not thorough and length(errors) <= _GOOD_ENOUGH * length(E.diagonal())
    if is_enough:
        error = max(error, length(errors) / length(E))
    if not is_enough and not (errors <= _GOOD_ENTRY * np.abs(E.diagonal())).all():
        # Far from normal the error can be much larger, and in small entries it is often much smaller.
        # A computation that rounds differently shows which.
        third = scipy.linalg.expm(M / 3)
        difference = (two_thirds := third @ third) @ third - E
        condition = max(condition, length(difference) / (length(E) or 1) / A.eps)
        # One difference can be small by chance, so each entry is also allowed a typical one, relative
        # to the sizes of its terms. Small entries of a non-normal matrix vary too much for that alone.
        sizes, changes = np.abs(two_thirds * third.T).sum(axis=1), np.abs(difference.diagonal())
        typical = np.median(changes / np.where(sizes, sizes, 1))
        if not A.hermitian and sizes.max() > MARGIN * sizes.min():
            changes += np.abs(np.linalg.matrix_power(scipy.linalg.expm(M / 5), 5) - E).diagonal()
        errors = (
            MARGIN * changes + (MARGIN * typical + 2 * max(growth, _PADE_NORM) * product_error(A)) * sizes
        )
        error = max(error, 4 * condition * A.eps)
    accuracy.check_rounding(condition * A.eps, A.eps, EXPM)
    direct = Route(DENSE_EXPONENTIAL, Price(0.0), lambda _: (E.diagonal(), errors))
    return E, Structure((direct,), factor, semidefinite=bool(A.hermitian), error=error, work=E.size)


def _sensitivity(M: Array) -> float:
    """A relative change ε of M moves exp(M) by at most about ε ‖M‖ exp(μ), for a logarithmic norm μ."""
    sizes, excess = np.abs(M), M.diagonal().real - np.abs(M.diagonal())
    sums = [sizes.sum(axis=axis) for axis in (0, 1)]
    mu = min((line + excess).max() for line in sums)
    if mu > 1:  # the 2-norm's takes longer, but is often far smaller
        mu = min(mu, scipy.linalg.eigvalsh(M + M.conj().T, check_finite=False)[-1] / 2)
    return float(max(np.max(sums), _PADE_NORM) * np.exp(mu))


def _growth(M: Array) -> float:
    """‖M⁴‖^¼, which sets the number of squarings. SciPy keeps those of a triangular matrix accurate."""
    if 0 in scipy.linalg.bandwidth(M):
        return 1.0
    unit = float(binary_scale(np.abs(M).max()))
    return unit * float(np.linalg.norm(np.linalg.matrix_power(M / unit, 4), 1)) ** 0.25


def taylor_steps(product: Product, steps: int, accuracy: Accuracy) -> Product:
    """exp(A/steps), applied `steps` times.

    SciPy's `expm_multiply` does the like, but needs an adjoint and draws from NumPy's global random state.
    """
    maxiter = accuracy.maxiter or _TAYLOR_TERMS
    # Later steps may amplify what an early one drops. The margin is cheap, as each late term adds a digit.
    negligible = max(accuracy.rtol / steps / 1000, float(np.finfo(float).eps))

    def exponential(X: Array) -> Array:
        spent = 0
        for _ in range(steps):
            term, order, small_terms = X, 0, 0
            while small_terms < 2:
                order, spent = order + 1, spent + 1
                if spent > maxiter:
                    raise LinAlgError(
                        f"{EXPM} did not converge in {maxiter} products, as the norm of A is large; "
                        "try solver='direct' or a larger maxiter"
                    )
                term = product(term) / (steps * order)
                X = X + term
                sizes = check_overflow(np.abs(X).max(axis=0), EXPM)
                small_terms = small_terms + 1 if (np.abs(term).max(axis=0) <= negligible * sizes).all() else 0
        return X

    return exponential
