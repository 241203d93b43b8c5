"""Prepare a matrix for its goal: scale its rows to one size, and set the accuracy of its inner solves."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array, draw, in_blocks, length, squared_norms
from ...core.counter import Operator
from ...core.description import Description, Structure
from ...core.goal import Goal
from ...core.routes import FEWEST_PRODUCTS, SHARE_RISKED
from ..exact import SOLVER_SHARE
from .tally import FEWEST_SAMPLES

# Equilibration takes at most this many products, in rounds of the fewest samples. Each round about halves the
# logarithm of the imbalance, so together they undo a range of 10³⁰.
EQUILIBRATION = 32
# Rows whose norms are within this ratio are level. Four probes alone spread them by a ratio of about 10.
_LEVEL = 30
# No solver is asked for less error than the first of these, or for more than the second.
TIGHTEST, _ROUGHEST = 1e-13, 2e-2


@dataclass(frozen=True)
class Scaling:
    """Of diag(left) A diag(right). The two are one array unless that did harm."""

    left: Array
    right: Array
    frobenius: float  # of A, in the user's units

    def applied_to(self, A: Operator) -> Operator:
        """The scaled matrix, in A's unit."""
        L, R = self.left[:, None], self.right[:, None]
        return replace(
            A.unscaled(),
            product=lambda X: L * (A @ (R * X)),
            adjoint_product=A.adjoint_product and (lambda X: R * A.adjoint(L * X)),
            hermitian=A.hermitian if self.left is self.right else False,
        )

    def at(self, rows: slice) -> "Scaling":
        """For the principal submatrix on these rows."""
        left = self.left[rows]
        return Scaling(left, left if self.left is self.right else self.right[rows], self.frobenius)


def equilibrate(A: Operator, rng: np.random.Generator, goal: Goal, only_ask: bool = False) -> Scaling | None:
    """Repeat s ← s / √(row norms) until they are level (Bradley and Murray, 2011). None if they are already.

    With `only_ask`, it stops after the one round that tells whether they are.
    """
    s = np.ones(A.n)
    # Each round finds ‖A‖_F, the norms of the rows, and the share of the rows whose probes are mostly noise.
    found: list[tuple[float, Array, float]] = []
    products = min(FEWEST_SAMPLES if only_ask else EQUILIBRATION, SHARE_RISKED * goal.products_left(A))
    for _ in range(int(products) // FEWEST_SAMPLES):
        signs = draw(rng, A.n, FEWEST_SAMPLES, "rademacher")
        Y = in_blocks(A.__matmul__, s[:, None] * signs, goal.block(A.n))
        norms = np.sqrt(squared_norms(Y, axis=1) / FEWEST_SAMPLES)
        seen = norms > 0
        if is_level(s * norms) and not found:
            return None
        found.append((length(norms), norms, np.mean(np.abs((signs * Y).mean(axis=1)) < norms / 2)))
        if is_level(s * norms):
            break
        rows = (s * norms)[seen] / np.median((s * norms)[seen])
        low, high = np.quantile(rows, [1 / 4, 3 / 4])
        if not goal.has_tolerance and len(found) == 1 and high < _LEVEL * low:
            # Small rows that are scaled up add to the rank. So under a budget only the large rows are
            # scaled, and only for this one round.
            s[seen] /= np.sqrt(np.maximum(rows, 1))
            break
        s[seen] /= np.sqrt(rows)
        # A row that is zero but for rounding would be scaled up without end.
        s = np.clip(s / np.median(s), A.eps**0.6, A.eps**-0.6)
        s /= s.max()
    if not found:
        return None
    (frobenius, unscaled, noisy_before), (_, _, noisy) = found[0], found[-1]
    # Scaling both sides does harm if only the rows differed in size. That shows as more rows of mere noise.
    if noisy > noisy_before + 2 / np.sqrt(A.n):
        return Scaling(1 / np.where(unscaled > 0, unscaled, frobenius), np.ones(A.n), A.unit * frobenius)
    return Scaling(s, s, A.unit * frobenius)


def is_level(norms: Array) -> bool:
    """Whether the non-zero rows are of one size. The rarest norms may be as far off again."""
    if not norms.any():
        return True
    least, low, high, greatest = np.quantile(norms[norms > 0], [0, 0.005, 0.995, 1])
    return bool(max(low / least, high / low, greatest / high) < _LEVEL)


def with_accuracy_for(
    goal: Goal, A: Operator, rng: np.random.Generator, structure: Structure, scaling: Scaling | None
) -> Operator:
    """A with inner solves that are just accurate enough for the goal, at the cost of one product.

    Products with relative error η move the diagonal by up to η ‖A‖_F, and all of that may fall on one entry.
    A product A ω shows that norm, and through the trace ωᵀ A ω it shows how small the diagonal can be.
    """
    if structure.at_accuracy is None or not goal.has_tolerance or goal.products_left(A) < FEWEST_PRODUCTS:
        return A

    def multiplying_by(other: Description) -> Operator:
        B = other.counted(A.meter)
        return replace(A, product=B.product, adjoint_product=B.adjoint_product, error=other.structure.error)

    signs = draw(rng, A.n, 1, "rademacher")
    left, right = (scaling.left[:, None], scaling.right[:, None]) if scaling else (1.0, 1.0)
    # This solve has twice the digits of the roughest, so that its own error does not pass for the trace.
    product = multiplying_by(structure.at_accuracy(_ROUGHEST**2)) @ (right * signs)
    size, typical_entry = length(product) or 1.0, abs(np.vdot(signs, left * product)) / A.n
    if goal.by_entry:
        allowed = max(
            (goal.rtol or 0) * typical_entry / np.max(left), (goal.atol or 0) / A.unit * np.min(right)
        )
    else:
        allowed = goal.tolerance(typical_entry * np.sqrt(A.n), A.unit)
    error = min(max(SOLVER_SHARE * allowed / size, structure.error, TIGHTEST), _ROUGHEST)
    return multiplying_by(structure.at_accuracy(float(error)))
