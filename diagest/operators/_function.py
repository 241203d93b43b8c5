"""A function of a Hermitian matrix, and the exponential of any."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator

from ..adapters.describe import examine
from ..core.arrays import Array, Matvec, Product, check_overflow, double, trial_vectors
from ..core.description import Description, Factor, Structure, stored_products
from ..core.routes import PASS, Price, Route
from ..linalg.accuracy import Accuracy, Solver, estimate_norm, product_error
from ..linalg.functions import (
    DENSE_EXPONENTIAL,
    EIGENDECOMPOSITION,
    EXPM,
    STEP_NORM,
    Samples,
    ScalarFunction,
    dense_exponential,
    is_nonnegative,
    lanczos_in_blocks,
    lanczos_product,
    lanczos_rounding,
    lanczos_work,
    on_spectrum,
    roughest_points,
    rounding_error,
    sensitivity,
    spectral_diagonal,
    square_root,
    taylor_steps,
    vectorized,
)
from ..linalg.sharing import MatrixFunction, shareable
from ..linalg.work import dense_price, work_of
from ._algebra import locality
from ._implicit import ImplicitMatrix, derive
from ._set_up import offering, set_up, with_components

# Besides its squarings, the dense exponential takes this many matrix products, and holds this many arrays.
_PADE_PRODUCTS, _PADE_COPIES = 8, 10

# An eigendecomposition takes this many times n³ multiply-adds, and holds this many such arrays.
_EIGH_PRODUCTS, _EIGH_COPIES = 5, 4


def function(
    A: Any,
    f: Callable[[Any], Any],
    *,
    n: int | None = None,
    hermitian: bool | None = None,
    solver: Solver = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    max_memory: float | None = None,
) -> LinearOperator:
    """f(A) = U f(Λ) Uᴴ, for a Hermitian A = U Λ Uᴴ.

    After k Lanczos steps from b, with basis Q and tridiagonal T, f(A) b ≈ ‖b‖ Q f(T) e₁.

    Parameters
    ----------
    A : whatever `estimate` takes, or a networkx graph
    f : function
        Of an array of eigenvalues, or of one. Its values may be complex. Lanczos needs it defined
        between the extreme eigenvalues, and smooth near the spectrum.
    n, hermitian
        As in `estimate`. `hermitian=True` skips the test of symmetry.
    solver : {"auto", "direct", "iterative"}
        One eigendecomposition, or Lanczos for each vector. "auto" leaves it to the planner.
    rtol : float, optional
        The relative error allowed in a product, as far as rounding permits. Default: 1e-10, which
        `estimate` may change to suit its own tolerance.
    maxiter : int, optional
        Lanczos steps allowed for one vector. Default: 3,000.
    max_memory : float, optional
        Bytes that a decomposition may take. Default: the free memory.

    Raises
    ------
    ValueError
        If A is not Hermitian.
    numpy.linalg.LinAlgError
        If f is undefined, singular or overflows on the spectrum, or Lanczos does not converge.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If f is zero wherever Lanczos has sampled it.

    Notes
    -----
    Lanczos is as in [1]_, and keeps up to 256 MiB of vectors. It samples f at 100,000 points of the spectral
    interval, so a feature narrower than 10⁻⁵ of that interval can go unseen. No polynomial matches a jump
    inside the spectrum, so a sharp window needs the eigendecomposition, or smooth edges.

    If f is not negative around the spectrum, √f(A) is a factor, provided that Lanczos converges on it too. An
    eigenvalue within rounding of zero counts as zero, so a singular matrix's root has about seven digits.

    References
    ----------
    .. [1] Chen and Hallman, "Krylov-aware stochastic trace estimation", arXiv:2205.01736.

    Examples
    --------
    >>> (function([[5, 4], [4, 5]], np.sqrt) @ np.array([1, 0])).round(12)
    array([2., 1.])
    """
    accuracy = Accuracy.of(solver, rtol, maxiter, max_memory)
    if not callable(f):
        raise TypeError(f"f must be a function of the eigenvalues, not {f!r}")
    M = examine(A, n=n, hermitian=hermitian)
    if not M.hermitian:
        raise ValueError("the matrix is not Hermitian, and a general function of it needs one that is")
    name, on_arrays = "f(A)", vectorized(f)

    def iterate(M: Description) -> ImplicitMatrix:
        return _by_lanczos(name, M, on_arrays, roughest_points(M, on_arrays, name), accuracy)

    def routes(M: Description) -> list[Route[ImplicitMatrix]]:
        return [_eigenvector_route(name, M, on_arrays, accuracy)]

    built = offering(*set_up(name, M, accuracy, routes, iterate))
    return with_components(built, M, accuracy, on_arrays, routes)


def expm(
    A: Any,
    *,
    n: int | None = None,
    adjoint: Matvec | None = None,
    hermitian: bool | None = None,
    solver: Solver = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    max_memory: float | None = None,
) -> LinearOperator:
    """exp(A) = Σ Aᵏ/k!. On a graph, its diagonal is the subgraph centrality.

    Parameters
    ----------
    A : whatever `estimate` takes, or a networkx graph
    n, adjoint, hermitian
        As in `estimate`.
    solver : {"auto", "direct", "iterative"}
        SciPy's dense exponential or eigendecomposition, or for each vector Lanczos (Taylor steps if A is
        not Hermitian). "auto" leaves it to the planner.
    rtol : float, optional
        The relative error allowed in a product, as far as rounding permits. Default: 1e-10, which
        `estimate` may change to suit its own tolerance.
    maxiter : int, optional
        Steps allowed for one vector. Default: 3,000 of Lanczos, or 100,000 Taylor terms.
    max_memory : float, optional
        Bytes that a decomposition may take. Default: the free memory.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the exponential overflows or rounding spoils it, or the iteration does not converge.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If the norm of A is so large that rounding may leave fewer than seven digits.

    Notes
    -----
    The dense exponential is by scaling and squaring [1]_. For a Hermitian A, exp(A/2) is a factor. The
    relative error of a product grows with the norm of A.

    References
    ----------
    .. [1] Al-Mohy and Higham, "A new scaling and squaring algorithm for the matrix exponential", SIAM J.
       Matrix Anal. Appl. 31 (2009).

    Examples
    --------
    >>> (expm([[0, 3], [0, 0]]) @ np.array([0, 1])).round(12)
    array([3., 1.])
    """
    accuracy = Accuracy.of(solver, rtol, maxiter, max_memory)
    M = examine(A, n=n, adjoint=adjoint, hermitian=hermitian)
    norm = estimate_norm(M.product, M.adjoint, trial_vectors(M.n).astype(double(M.dtype)), steps=8)
    check_overflow(np.array(norm), EXPM)
    exp = vectorized(np.exp)

    def by_squaring(M: Description, thorough: bool) -> ImplicitMatrix:
        with np.errstate(over="ignore", invalid="ignore"):
            E, known = dense_exponential(M, accuracy, thorough)
        return derive(EXPM, M, *stored_products(E), structure=replace(known, locality=locality(M)))

    def routes(M: Description) -> list[Route[ImplicitMatrix]]:
        price = dense_price(M, _PADE_PRODUCTS + math.log2(1 + norm), _PADE_COPIES)
        # The error of each entry is measured by computing the exponential up to twice more.
        thorough = Route(
            DENSE_EXPONENTIAL, Price(3 * price.work, price.memory), partial(by_squaring, M, True)
        )
        if M.hermitian:
            return [thorough, _eigenvector_route(EXPM, M, exp, accuracy, norm)]
        return [thorough, Route(DENSE_EXPONENTIAL, price, partial(by_squaring, M, False))]

    def iterate(M: Description) -> ImplicitMatrix:
        if M.hermitian:
            return _by_lanczos(EXPM, M, exp, Samples(), accuracy, norm)
        return _by_taylor(M, max(1, math.ceil(norm / STEP_NORM)), accuracy)

    return with_components(offering(*set_up(EXPM, M, accuracy, routes, iterate)), M, accuracy, exp, routes)


def _by_taylor(A: Description, steps: int, accuracy: Accuracy) -> ImplicitMatrix:
    def at_accuracy(rtol: float) -> Description:
        return _by_taylor(A, steps, accuracy.at(rtol)).description

    error = accuracy.rtol + steps * math.exp(STEP_NORM) * product_error(A)
    # A step takes about this many terms, each a product and some passes over the vector.
    work = steps * (10 - math.log10(accuracy.rtol)) * (work_of(A) + 6 * PASS * A.n)
    structure = Structure(
        locality=locality(A), error=error, at_accuracy=at_accuracy if accuracy.adjustable else None, work=work
    )
    adjoint = A.adjoint and taylor_steps(A.adjoint, steps, accuracy)
    return derive(EXPM, A, taylor_steps(A.product, steps, accuracy), adjoint, structure=structure)


def _eigenvector_route(
    name: str, A: Description, f: ScalarFunction, accuracy: Accuracy, condition: float = 0
) -> Route[ImplicitMatrix]:
    """`condition` is a lower bound on the condition number of f(A), if the caller knows one."""
    price = dense_price(A, _EIGH_PRODUCTS, _EIGH_COPIES)
    return Route(EIGENDECOMPOSITION, price, partial(_by_eigenvectors, name, A, f, accuracy, condition))


def _by_eigenvectors(
    name: str, A: Description, f: ScalarFunction, accuracy: Accuracy, condition: float
) -> ImplicitMatrix:
    eigenvalues, U = scipy.linalg.eigh(A.to_dense(), driver="evd")
    values = on_spectrum(f, eigenvalues, A.eps, name)
    condition = _checked_condition(name, A, f, eigenvalues, accuracy, condition)
    semidefinite = not np.iscomplexobj(values) and bool(values.min() >= 0)
    expand, reduce = stored_products(U)

    def times(weights: Array) -> Product:
        return lambda X: expand(weights[:, None] * reduce(X))

    factor = None
    if semidefinite:
        roots = np.sqrt(values)
        error = rounding_error(A, max(condition, sensitivity(square_root(f), eigenvalues, roots, A.eps)))
        factor = Factor(A.n, times(roots), times(roots), error)
    run = partial(spectral_diagonal, name, A, f, eigenvalues, U, condition)
    direct, error = Route(EIGENDECOMPOSITION, Price(0.0), lambda _: run()), rounding_error(A, condition)
    structure = Structure((direct,), factor, locality(A), semidefinite, error, work=2 * U.size)
    return _operator(name, A, values, times(values), times(values.conj()), structure)


def _by_lanczos(
    name: str, A: Description, f: ScalarFunction, samples: Samples, accuracy: Accuracy, condition: float = 0
) -> ImplicitMatrix:
    """`condition` is as for `_eigenvector_route`."""
    # A trial product finds the ends of the spectrum, so that a bad f fails now and not in a later product.
    _, trial = lanczos_product(A, f, samples, trial_vectors(A.n).astype(double(A.dtype)), accuracy, name)
    values = on_spectrum(f, trial.ritz_values, A.eps, name)
    condition = _checked_condition(name, A, f, trial.ritz_values, accuracy, condition)
    root = square_root(f)
    semidefinite = not np.iscomplexobj(values) and is_nonnegative(f, A, trial.ritz_values)
    rounding = lanczos_rounding(A, f, samples, trial, accuracy.rtol, condition) or rounding_error(
        A, condition
    )
    # √f can be rough where f is smooth, as for x². So it must have nearly converged in the trial too.
    root_rounding = (
        lanczos_rounding(A, root, samples, trial, accuracy.rtol**0.7, condition / 2) if semidefinite else None
    )
    work_at = partial(lanczos_work, A, trial, accuracy.rtol)
    whole = MatrixFunction(name, A, f, samples, condition, len(trial.ritz_values))
    its_root = replace(whole, name=f"the square root of {name}", f=root, is_factor=True)
    is_real = not np.iscomplexobj(values)

    def build(accuracy: Accuracy) -> ImplicitMatrix:
        inner, factor = max(accuracy.rtol, A.eps), None
        if root_rounding is not None:
            half = shareable(its_root, accuracy, lanczos_in_blocks(A, root, samples, accuracy, its_root.name))
            factor = Factor(A.n, half, half, inner + root_rounding)
        at_accuracy = (lambda rtol: build(accuracy.at(rtol)).description) if accuracy.adjustable else None
        error = inner + rounding
        structure = Structure((), factor, locality(A), semidefinite, error, at_accuracy, work=work_at(inner))
        product, adjoint = (
            lanczos_in_blocks(A, g, samples, accuracy, name) for g in (f, lambda x: f(x).conj())
        )
        if is_real:
            product = shareable(whole, accuracy, product)
            structure = replace(structure, functions=(whole, its_root) if factor else (whole,))
        return _operator(name, A, values, product, adjoint, structure)

    return build(accuracy)


def _operator(
    name: str, A: Description, values: Array, product: Product, adjoint: Product, structure: Structure
) -> ImplicitMatrix:
    dtype, hermitian = _dtype(A, values), not np.iscomplexobj(values) or None
    if dtype != A.dtype:  # a real A is given real vectors only
        product, adjoint = _by_parts(product), _by_parts(adjoint)
        structure = replace(structure, work=2 * structure.work)
    return derive(name, A, product, adjoint, dtype=dtype, hermitian=hermitian, structure=structure)


def _dtype(A: Description, values: Array) -> np.dtype:
    return np.result_type(A.dtype, np.complex64) if np.iscomplexobj(values) else A.dtype


def _checked_condition(
    name: str, A: Description, f: ScalarFunction, eigenvalues: Array, accuracy: Accuracy, least: float
) -> float:
    condition = max(least, sensitivity(f, eigenvalues, on_spectrum(f, eigenvalues, A.eps, name), A.eps))
    accuracy.check_rounding(max(condition, 1.0) * A.eps, A.eps, name)
    return condition


def _by_parts(product: Product) -> Product:
    return lambda X: product(X.real) + 1j * product(X.imag)
