"""Share `max_memory` among the basis, the stored probes and working space.

Memory is counted in vectors of length n, in the precision of the products.
"""

from dataclasses import dataclass, replace

from ...core.arrays import double
from ...core.counter import Operator
from ...core.goal import Goal
from .control import Krylov
from .tally import FEWEST_SAMPLES

# This many vectors hold the tally, the evidence, and one column on its way to A and back. Before there is a
# tally they hold a pilot, which is one probe short of fitting a control.
_LEAST_VECTORS = 11
# An interval, a weight and a scaling for each entry take this many more.
_FOR_EACH_ENTRY = 16
# Each further column of a block is copied this many times, on its way to A or into the basis.
_PER_COLUMN = 9
# The control is fitted in the working space of a block, which must be this wide for that.
BLOCK_FOR_A_BASIS = 4
# A control comes with this many vectors in double precision: its diagonals, and a second tally.
_FOR_THE_CONTROL = 8
# A basis vector comes with its product, and with a share of the copy that is made when the arrays move.
_PER_BASIS_VECTOR = 2.5
# A residual that waits beyond the current block is copied, and enters Nyström's correction at both ends.
_PER_RESIDUAL = 4
# Telling noise from bias takes this many vectors.
FOR_NOISE = 20
# Wider blocks than this save no more time.
_WIDEST_BLOCK = 128


@dataclass(frozen=True)
class MemoryPlan:
    """`block` columns can be multiplied at once, and `spare` vectors stored."""

    block: int
    spare: float
    double: int  # the vectors that one in double precision counts for

    def for_signs(self, count: int) -> float:
        """The vectors that so many sign probes take: each is a product, and one byte an entry."""
        return count * (1 + self.double / 8)

    @property
    def largest_pilot(self) -> int:
        return FEWEST_SAMPLES - 1 + int(self.spare / self.for_signs(1))

    def max_rank(self, stored: float) -> int:
        """The largest basis beside so many `stored` vectors."""
        free = self.spare - stored - self.double * _FOR_THE_CONTROL
        return int(max(free, 0) / _PER_BASIS_VECTOR) if self.block >= BLOCK_FOR_A_BASIS else 0

    def basis_space(self, basis: Krylov, stored: float, follow_krylov: bool) -> int:
        """How many vectors can be added. A random one leaves a residual waiting."""
        free = _PER_BASIS_VECTOR * (min(self.max_rank(stored), basis.max_rank) - basis.rank)
        return int(
            max(free - self._waiting(basis), 0) / (_PER_BASIS_VECTOR + _PER_RESIDUAL * (not follow_krylov))
        )

    def holds(self, basis: Krylov, stored: float) -> bool:
        """Whether so many vectors can be stored beside the basis as it is."""
        control = self.double * _FOR_THE_CONTROL if basis.rank or basis.shift is not None else 0
        return stored + control + 2 * basis.capacity + self._waiting(basis) <= self.spare

    def _waiting(self, basis: Krylov) -> int:
        return _PER_RESIDUAL * max(basis.residuals.shape[1] - self.block, 0)


def vector_bytes(A: Operator) -> int:
    return A.n * A.dtype.itemsize


def least_vectors(goal: Goal) -> int:
    return _LEAST_VECTORS + _FOR_EACH_ENTRY * goal.per_entry


def plan_memory(A: Operator, goal: Goal, pilot: int) -> MemoryPlan:
    size, least = vector_bytes(A), least_vectors(goal)
    ratio = double(A.dtype).itemsize // A.dtype.itemsize
    free = int(goal.max_memory // size) - least
    if free < 0:
        raise ValueError(f"{goal.memory_in_words} is too small: n = {A.n} needs {least * size:.3g} bytes")
    # A block as wide as the pilot may have a quarter of the memory, and one that the user asks for half.
    # Wider blocks only save time, so they have an eighth. A basis needs its block whatever that takes.
    columns = free // _PER_COLUMN
    wanted = min(goal.block_size, columns // 2) if goal.block_size else min(_WIDEST_BLOCK, columns // 8)
    block = max(wanted, min(pilot + goal.efficient_width, columns // 4), 1)
    if free >= BLOCK_FOR_A_BASIS * _PER_COLUMN + 2 * pilot + ratio * _FOR_THE_CONTROL:
        block = max(block, BLOCK_FOR_A_BASIS)
    return MemoryPlan(block, free - _PER_COLUMN * (block - 1), ratio)


def memory_for_rank(A: Operator, goal: Goal, rank: float, pilot: int) -> float:
    """The limit, doubled until a basis of this rank fits beside as many stored probes."""
    limit = 2 * goal.max_memory
    while plan_memory(A, replace(goal, max_memory=limit), pilot).max_rank(pilot + rank) < rank:
        limit *= 2
    return limit
