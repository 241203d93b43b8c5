"""The control: a matrix with a known diagonal that is close to A off the diagonal.

It is built from a block Krylov basis, and fitted to the first probes. No choice here can bias the estimate.
"""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from ...core.arrays import (
    ROUNDINGS,
    Array,
    combine,
    diag_outer,
    draw,
    inner,
    panels,
    qr,
    squared_norms,
    subtract_combination,
    subtract_scaled,
    widened,
)
from ...core.counter import NoAdjointError, Operator
from ...core.inexact import LARGEST_ENTRY
from ...core.progress import uninterrupted
from ..basis import Basis

# On a semidefinite matrix, the fitted weight of Nyström's correction is 1 but for noise.
_SEMIDEFINITE = 0.95


def rounding_level(A: Operator) -> float:
    """The relative size below which what deflation leaves of a product is only rounding."""
    return ROUNDINGS / 2 * A.eps


class Krylov(Basis):
    """Orthonormal V with W = (A − D) V, for a diagonal shift D. With P = V Vᴴ it knows

        (A − D) − (I − P)(A − D)(I − P) = W Vᴴ + V Wᴴ − V T Vᴴ    if `two_sided` (A Hermitian),
        (A − D) P = W Vᴴ                                          otherwise.

    `residuals` holds (I − P) W for the last columns of W: the directions that Krylov steps take next.
    V and W are in the precision of A's products, and the known diagonal is summed from them in double.
    """

    def __init__(self, A: Operator, rng: np.random.Generator, max_rank: int, lengthen: bool) -> None:
        super().__init__(A.n, A.n, max_rank)
        self.A, self.rng, self.max_rank, self.two_sided = A, rng, max_rank, A.hermitian is not False
        dtype = complex if A.is_complex else float
        self.dtype = A.dtype
        self.shift: Array | None = None
        self.T = np.zeros((0, 0), dtype)
        # Until there is a basis, these take no memory.
        self.known_diagonal = np.broadcast_to(np.zeros(1, dtype), A.n)
        self.leverage = np.broadcast_to(0.0, A.n)
        self.residuals = np.zeros((A.n, 0), self.dtype)
        self._lengthen = lengthen  # whether A is to be given vectors as long as probes
        self._largest_product = 0.0
        self._has_adjoint = A.adjoint_product is not None

    @property
    def products_per_vector(self) -> int:
        return 2 if self._has_adjoint and not self.two_sided else 1

    def subtract_known(self, Z: Array, X: Array, offset: complex) -> None:
        """Take from Z the known part of A − D, less offset · P, applied to X."""
        C = inner(self.V, X)
        on_V = inner(self.W, X) - self.T @ C - offset * C if self.two_sided else -offset * C
        subtract_combination(Z, self.W, C)
        subtract_combination(Z, self.V, on_V)

    def lengths(self, R: Array) -> Array:
        """The norms of these residuals, with zero where only rounding is left and Krylov has broken down."""
        lengths = np.sqrt(squared_norms(R, axis=0))
        return np.where(lengths > rounding_level(self.A) * self._largest_product, lengths, 0.0)

    def grow(self, count: int, follow_krylov: bool) -> None:
        """Add `count` vectors: residuals if `follow_krylov`, and random ones where those fall short."""
        used = min(count, self.residuals.shape[1]) if follow_krylov else 0
        X = np.empty((self.A.n, count), self.dtype, order="F")
        X[:, :used] = self.residuals[:, :used]
        at_random = np.append(self.lengths(X[:, :used]) == 0, np.ones(count - used, bool))
        X[:, at_random] = draw(self.rng, self.A.n, int(at_random.sum()), "gaussian")
        if self.products_per_vector == 2:
            X = self._to_row_space(X)
        Q = self.orthonormalise(X)[0]
        WQ = np.asfortranarray(self._multiply(Q), self.dtype)
        with uninterrupted():
            self._take_in(Q, WQ, used)

    def _take_in(self, Q: Array, WQ: Array, used: int) -> None:
        """Add a block and its product with A, in place of the first `used` residuals."""
        self._largest_product = max(self._largest_product, float(squared_norms(WQ, axis=0).max()) ** 0.5)
        if self.shift is not None:
            subtract_scaled(WQ, self.shift, Q)
        residual = self._append(Q, WQ)
        waiting = self.residuals[:, used:]
        subtract_combination(waiting, Q, inner(Q, waiting))
        # Golub–Kahan goes on from the product itself, Lanczos and Arnoldi from its new part.
        newest = WQ if self.products_per_vector == 2 else residual
        self.residuals = np.concatenate([waiting.T, newest.T]).T

    def add_to_shift(self, change: Array, width: int) -> None:
        """Move to D + change, at no product. The steps restart from the leading directions of (I − P) W."""
        change = change.real if self.two_sided else change
        self.shift = change if self.shift is None else self.shift + change
        for column in range(self.rank):
            self.W[:, column] -= change * self.V[:, column]
        self._recompute(width)
        if self.rank:
            G = self.rng.standard_normal((self.rank, min(width, self.rank)))
            for _ in range(2):
                R = combine(self.W, G) - combine(self.V, inner(self.V, combine(self.W, G)))
                G = np.linalg.qr(inner(self.W, R))[0]
            self.residuals = R

    def restart(self, rank: int, width: int) -> None:
        """Make room for further steps by keeping only the best subspace of this rank: a thick restart."""
        self.keep_largest(rank)
        self.T, self.leverage = self.T[:rank, :rank], squared_norms(self.V, axis=1)
        # The short recurrence no longer holds, just as after a shift, and the steps resume in the same way.
        self.add_to_shift(np.zeros_like(self.known_diagonal), width)

    def drop_symmetry(self, width: int) -> None:
        self.two_sided = False
        self._recompute(width)

    def _multiply(self, Q: Array) -> Array:
        if not self._lengthen:
            return self.A @ Q
        # An error of fixed size would swamp the product of a unit vector.
        scale = np.minimum(np.sqrt(self.A.n), LARGEST_ENTRY / np.abs(Q).max(axis=0))
        return self.A @ (scale * Q) / scale

    def _append(self, Q: Array, WQ: Array) -> Array:
        """Take in a block and its product, and return (I − P) WQ."""
        start, stop = self.rank, self.rank + Q.shape[1]
        self.append(Q, WQ)
        self.leverage = self.leverage + squared_norms(Q, axis=1)
        self.T = np.pad(self.T, (0, stop - start))
        # Lanczos's short recurrence: older columns of W lie in the span of V, to which Q is orthogonal.
        is_lanczos = self.two_sided and self.shift is None
        return self._project(start, stop, first=start - self.residuals.shape[1] if is_lanczos else 0)

    def _project(self, start: int, stop: int, first: int = 0) -> Array:
        """Enter these columns in T and in the known diagonal, and return their residuals."""
        V, Q, WQ = self.V[:, first:stop], self.V[:, start:stop], self.W[:, start:stop]
        H = inner(V, WQ)
        residual = subtract_combination(WQ.copy(order="F"), V, H)
        if not self.two_sided:
            self.known_diagonal = self.known_diagonal + diag_outer(WQ, Q)
            return residual
        above, own = np.split(H, [start - first])
        corner = (own + own.conj().T) / 2
        self.T[first:start, start:stop], self.T[start:stop, first:start] = above, above.conj().T
        self.T[start:stop, start:stop] = corner
        weights, self.known_diagonal = np.vstack([above, corner / 2]), self.known_diagonal.copy()
        for rows in panels(*V.shape):
            half = WQ[rows] - combine(widened(V[rows]), weights)
            self.known_diagonal[rows] += 2 * diag_outer(half, widened(Q[rows])).real
        return residual

    def _recompute(self, width: int) -> None:
        self.known_diagonal = np.zeros_like(self.known_diagonal)
        for start in range(0, self.rank, width):
            self._project(start, min(start + width, self.rank))

    def _to_row_space(self, X: Array) -> Array:
        """(A − D)ᴴ X if there is an adjoint: (A − D) P wants right singular vectors."""
        X = qr(X)[0]
        try:
            Y = self.A.adjoint(X)
        except NoAdjointError:
            self._has_adjoint = False
            return X
        return Y if self.shift is None else Y - self.shift.conj()[:, None] * X


@dataclass(frozen=True)
class Control:
    """Â = D + (the basis's known part of A − D) + σ (I − P) + γ N Nᴴ.

    Whatever Â is, diag(Â) + ω ⊙ (A − Â) ω has mean diag(A) for a sign vector ω independent of it.
    N is Nyström's correction, if one helps, and `floor` the end of the spectrum that it was built on.
    """

    basis: Krylov
    sigma: complex = 0.0
    gamma: float = 0.0
    N: Array | None = None
    floor: float = 0.0

    def diagonal(self) -> Array:
        basis = self.basis
        if not basis.rank:
            return basis.known_diagonal if basis.shift is None else basis.shift
        diagonal = basis.known_diagonal + self.sigma * (1 - basis.leverage)
        if basis.shift is not None:
            diagonal += basis.shift
        if self.N is not None:
            diagonal += self.gamma * diag_outer(self.N, self.N)
        return diagonal

    def remainder(self, probes: Array, products: Array) -> Array:
        """(A − Â) Ω from A Ω, at no product. While Â is zero, that is `products` itself."""
        basis = self.basis
        if not basis.rank and basis.shift is None:
            return products
        shift = self.sigma if basis.shift is None else basis.shift + self.sigma
        Z = subtract_scaled(
            np.array(products, np.result_type(products, basis.dtype), order="F"), shift, probes
        )
        if basis.rank:
            basis.subtract_known(Z, probes, self.sigma)
        if self.N is not None:
            subtract_combination(Z, self.N, self.gamma * inner(self.N, probes))
        return Z


def fit_control(basis: Krylov, probes: Array, products: Array) -> tuple[Control, Array]:
    """The control that leaves least of these probes, and what it leaves. It fits σ and γ."""
    Z = Control(basis).remainder(probes, products)
    if basis.rank == 0:  # σI alone changes no sample
        return Control(basis), Z
    projected = subtract_combination(probes.astype(Z.dtype), basis.V, inner(basis.V, probes))
    length = _dot(projected, projected).real or 1.0
    sigma = _dot(projected, Z) / length
    subtract_scaled(Z, sigma.item(), projected)  # Python's numbers leave the precision as it is

    best_gain, best = 0.0, None
    for sign, floor, L in _nystrom_corrections(basis):
        # The correction takes N C from Z, less its part `along` the projected probes, which σ has taken.
        N = combine(basis.residuals, L)
        C = sign * inner(N, probes)
        along = np.vdot(inner(N, projected), C) / length
        size = np.vdot(C, inner(N, N) @ C).real - abs(along) ** 2 * length
        overlap = np.vdot(C, inner(N, Z)).real
        weight = min(overlap / size, 1.0) if overlap > 0 and size > 0 else 0.0
        if (gain := weight * (2 * overlap - weight * size)) > best_gain:
            best_gain = gain
            best = Control(basis, sigma - weight * along, sign * weight, N, floor), N, weight * C
    if best is None:
        return Control(basis, sigma), Z
    control, N, C = best
    return control, subtract_scaled(
        subtract_combination(Z, N, C), np.subtract(control.sigma, sigma).item(), projected
    )


def decay_length(control: Control, probes: Array, Z: Array, diagonal: Array) -> tuple[float, bool]:
    """The basis vectors over which the variance should fall by e, and whether to take Krylov steps.

    The other choice is random vectors. Z = BΩ holds products with the remainder B, and `diagonal` is the
    estimate of diag(B), which is taken out of them.
    """
    basis, m = control.basis, Z.shape[1]
    gram, along = np.zeros((m, m), basis.T.dtype), np.zeros((basis.residuals.shape[1], m), basis.T.dtype)
    for rows in panels(*Z.shape):
        off_diagonal = Z[rows] - diagonal[rows, None] * probes[rows]
        gram += inner(off_diagonal, off_diagonal)
        if control.N is not None:
            along += inner(basis.residuals[rows], off_diagonal)
    variance = float(np.trace(gram).real) / m
    np.fill_diagonal(gram, 0)
    if not gram.any():
        return inf, True
    # It is the effective rank (tr B²)² / tr B⁴, and zᵢᴴzⱼ has mean square tr B⁴.
    length = m * (m - 1) / float(np.linalg.norm(gram / variance)) ** 2
    lengths = basis.lengths(basis.residuals)
    # If Nyström's correction overshoots, A is not semidefinite, and random vectors would gain little.
    if control.N is None or abs(control.gamma) < _SEMIDEFINITE:
        return length, bool(lengths.any())
    # A unit vector u takes up to 2‖Bu‖² off ‖B‖²_F; a random one, with Nyström, about (‖B‖²_F / tr B)².
    along /= np.where(lengths > 0, lengths, inf)[:, None]
    by_residuals = 2 * np.mean(np.abs(along) ** 2)
    trace = (len(Z) - basis.rank) * abs(control.sigma - control.floor)
    return length, bool(by_residuals * trace**2 >= variance**2)


def _nystrom_corrections(basis: Krylov) -> list[tuple[int, float, Array]]:
    """(±1, μ, L) with ±L Lᴴ the residuals' corner of (T − μ)⁻¹, for μ just past each end of the spectrum.

    With N = residuals · L, Nyström's approximation of A − μ is the two-sided projection ± N Nᴴ. It is
    exact once the rank of A − μ is reached, even if V is random, which halves the cost of a plateau.
    """
    width = basis.residuals.shape[1]
    if not basis.two_sided or basis.shift is not None or not width:
        return []
    ritz_values, vectors = np.linalg.eigh(basis.T)
    tails = vectors[-width:]
    rounding = basis.A.eps * np.abs(ritz_values).max()
    corrections = []
    for end, sign in ((0, 1), (-1, -1)) if rounding else ():
        edge = sign * ritz_values[end]
        floor = edge - np.linalg.norm(combine(basis.residuals, tails[:, [end]]))
        floor = sign * ((max(floor, 0.0) if edge > 0 else floor) - rounding)
        # A factor, because (T − μ)⁻¹ itself would lose its small eigenvalues to rounding.
        wide = tails / np.sqrt(np.abs(ritz_values - floor))
        corrections.append((sign, floor, np.linalg.qr(wide.conj().T)[1].conj().T))
    return corrections


def _dot(X: Array, Y: Array) -> Any:
    return np.trace(inner(X, Y))
