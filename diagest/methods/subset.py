"""Chosen entries of the diagonal, within a limit of one product each, and two more to check a black box.

They are the diagonal of a principal submatrix, which any estimator can be given. But the limit leaves no room
to read them after sampling has fallen short. So a few entries are simply read. Of many, some are read first,
and their columns show whether sampling is safe. A cap of little more than n poses the same problem.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from math import sqrt
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from ..core.arrays import Array, embedded, in_blocks, length, squared_norms
from ..core.counter import Operator
from ..core.description import Structure
from ..core.evidence import Evidence
from ..core.goal import Goal
from ..core.verdict import better, judge
from .auto.bounds import least_probes
from .auto.forecast import COLUMNS
from .auto.planner import gaussian_price
from .auto.scaling import EQUILIBRATION
from .auto.view import FactorView, accurate_factor
from .exact import DirectRoutes, Reader, check_cost

# On this many entries, sampling could save too little to make up for its error.
_FEW = 64
# Sampling must be forecast to take under this share of the limit. The forecast may take half as much.
SAFE_SHARE = 1 / 3


class Subset:
    """The entries in these ascending `rows`, which are read unless sampling is safe and cheaper."""

    def __init__(
        self, A: Operator, rng: np.random.Generator, structure: Structure, direct: DirectRoutes, rows: Array
    ) -> None:
        self._A, self._rng, self._structure, self._direct, self._rows = A, rng, structure, direct, rows
        self._reader, self._order = Reader(A, rng, Goal()), rng.permutation(len(rows))
        self._columns = np.zeros((len(rows), 0))  # of the submatrix, in that order
        self.read: Evidence | None = None

    def advance(self, goal: Goal, sample: Callable[[Goal], Evidence] | None, method: str) -> Evidence:
        """`sample` runs the method on the submatrix, unless it is "exact"."""
        A, rows, k = self._A, self._rows, len(self._rows)
        if self.read:
            if self.read.inexact is None:  # an earlier cap left no products for the check
                self._reader.goal = goal
                self.read = self._reader.read(rows)
            return self.read
        if sample and (goal.products_left(A) < k or (goal.top and k > _FEW)):
            return sample(goal)
        if goal.products_left(A) < k:
            raise ValueError(f"method 'exact' needs n = {k} products, but num_matvecs is {goal.num_matvecs}")
        asked = goal
        goal = replace(goal, num_matvecs=int(A.num_matvecs + min(goal.products_left(A), k + check_cost(A))))
        self._reader.goal = goal
        has_direct = self._direct.has(goal, max(k, _FEW))
        factor = goal.per_entry and self._structure.factor
        reads_factor = factor and not has_direct and gaussian_price(goal) > SAFE_SHARE * k
        if not sample or not goal.has_tolerance or k <= _FEW or reads_factor:
            if found := self._direct.run(goal, max(k, _FEW), rows):
                return found
            self.read = (
                FactorView(A, self._structure, self._rng, goal).entries(rows)
                if factor
                else self._reader.read(rows)
            )
            return self.read
        if method in ("auto", "certified") and not (factor or has_direct or self._is_safe(goal, method)):
            self.read = self._reader.read(rows)
            return self.read
        found = sample(goal)
        if method not in ("auto", "certified") or judge(found, goal).converged or found.is_noisy:
            return replace(found, limit="indices") if k < A.n else found
        # The columns have misled, which is rare. Passing the limit is then better than missing the tolerance.
        if asked.products_left(A) < k + check_cost(A):
            return found
        self._reader.goal = asked
        self.read = self._reader.read(rows)
        return better(found, self.read, goal)

    def _is_safe(self, goal: Goal, method: str) -> bool:
        """Read columns until they show that sampling is safe, or too many have shown nothing of the kind."""
        k = len(self._rows)
        if method == "certified" and not goal.per_entry:  # its bound may be this many times the typical error
            goal = goal.tightened(-ndtri(goal.delta / 8))
        while not (count := self._columns.shape[1]) or (
            _forecast(goal, self._structure, self._columns, self._order[:count], self._A) > SAFE_SHARE * k
        ):
            if count and 2 * count > min(SAFE_SHARE / 2 * k, goal.block(k)):
                return False
            new = self._reader.columns(self._rows[self._order[count : 2 * count or COLUMNS]])
            self._columns = np.hstack([self._columns, *(block[self._rows] for _, block in new)])
        return True


def _forecast(goal: Goal, structure: Structure, columns: Array, seen: Array, A: Operator) -> float:
    """The products that sampling takes, if the other columns of the submatrix are like these."""
    unit, (k, count) = np.abs(columns).max() or 1.0, columns.shape
    columns = columns / unit
    corner = columns[seen]
    entries = np.abs(corner.diagonal())

    def probes(noise: Array) -> float:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if goal.per_entry:
                allowed = goal.entry_tolerance(entries * unit) / unit / ndtri(goal.delta / 2)
                return float(np.median(np.where(noise > 0, noise / allowed**2, 0)))
            allowed = np.float64(goal.tolerance(length(entries) * sqrt(k / count), unit))
            return float(noise.sum() * k / count / allowed**2) if noise.any() else 0.0

    columns[seen, np.arange(count)] = 0
    needed = probes(squared_norms(columns, axis=0))
    if structure.locality is not None:
        # The noise is supposed to fall as the square of the number of colours.
        needed = min(needed, 4 * sqrt(least_probes(goal.delta) * needed))
    # What the other columns leave of a column is about what deflation would leave of it, down to rounding.
    if length(corner - corner.conj().T) <= sqrt(A.eps) * length(corner):
        columns[seen] = 0
        _, values, Vh = np.linalg.svd(columns, full_matrices=False)
        if values[0]:
            floor = max(A.error or 0.0, A.eps) * k * values[0]
            left = 1 / squared_norms(Vh / np.maximum(values, floor)[:, None], axis=0)
            needed = min(needed, 2 * count + 2 * least_probes(goal.delta) + probes(left))
    return needed + EQUILIBRATION * goal.per_entry


def submatrix(A: Operator, structure: Structure, rows: Array, width: int) -> tuple[Operator, Structure]:
    """Inner solves stay tight, since their error is relative to rows that the submatrix does not show."""
    whole, factor = accurate_factor(structure), None
    if whole:
        product = partial(in_blocks, lambda X: whole.product(X)[rows], block_size=width)
        adjoint = partial(in_blocks, lambda Y: whole.adjoint(embedded(Y, rows, A.n)), block_size=width)
        factor = replace(whole, product=product, adjoint=adjoint)
    locality = None if structure.locality is None else _graph(structure.locality)[rows][:, rows]
    return A.submatrix(rows, width), replace(structure, factor=factor, locality=locality, at_accuracy=None)


def _graph(locality: Any) -> sp.csr_array:
    if isinstance(locality, tuple):  # a grid in C order
        paths = [sp.eye_array(m, k=1) + sp.eye_array(m, k=-1) for m in locality]
        locality = reduce(sp.kronsum, reversed(paths))
    return sp.csr_array(locality)
