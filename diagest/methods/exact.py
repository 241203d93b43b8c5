"""The diagonal without sampling: by an operator's own routes, or read as eᵢᵀ A eᵢ at one product an entry.

Every method that reads does so here.
"""

from collections.abc import Iterator
from math import sqrt

import numpy as np
from scipy.special import fdtri

from ..core.arrays import Array, Product, column_lengths, combine, draw, length, unit_vectors
from ..core.counter import Operator
from ..core.description import Structure
from ..core.evidence import Evidence, ProductError
from ..core.goal import Goal
from ..core.inexact import TEST_PRODUCTS, LinearityTest
from ..core.progress import pulse
from ..core.result import warn_caller
from ..core.routes import FEWEST_PRODUCTS, NEGLIGIBLE, PASS, PATIENCE, Planner
from ..core.verdict import closer, judge

# An estimator makes about this many passes over each vector that it has multiplied.
_PASSES = 40
# Inner solves may take this share of a tolerance. Held to each entry, they come out at about the second.
SOLVER_SHARE, _SOLVER_SHARE_BY_ENTRY = 1 / 10, 1 / 1000


def exact(A: Operator, rng: np.random.Generator, goal: Goal) -> Evidence:
    """Read every entry. Pick it when n products are affordable.

    A black box is given two more products, which check that it is linear and repeatable.
    """
    if goal.products_left(A) < A.n:
        raise ValueError(f"method 'exact' needs n = {A.n} products, but num_matvecs is {goal.num_matvecs}")
    return Reader(A, rng, goal).read(np.arange(A.n))


def unit_products(multiply: Product, n: int, rows: Array, width: int) -> Iterator[tuple[Array, Array]]:
    """Each block of `rows`, with those columns of a matrix that has n of them."""
    for start in range(0, len(rows), width):
        block = rows[start : start + width]
        yield block, multiply(unit_vectors(n, block))


def check_cost(A: Operator) -> int:
    """The products that it takes to check entries that were read."""
    return TEST_PRODUCTS if A.error is None else 0


def _noise_allowance(count: float, delta: float) -> float:
    """The ratio by which one draw of `count` equal normal errors exceeds another, with probability δ."""
    return sqrt(fdtri(count, count, 1 - delta))


class Reader:
    """Reads columns of A, and then says how accurate their diagonal entries are.

    The products of a black box are checked afterwards: a random sum of the columns must agree with a product.
    `typical` is the root mean square length of A's columns, if that is known.
    """

    def __init__(
        self, A: Operator, rng: np.random.Generator, goal: Goal, typical: float | None = None
    ) -> None:
        self._A, self._rng, self.goal, self._typical = A.unscaled(), rng, goal, typical
        self._read = [(np.zeros(0, int), np.zeros(0), np.zeros(0))]  # rows, entries and lengths of columns
        self._u = self._Au = np.broadcast_to(0.0, (A.n, 1))  # a random sum of the columns, and its weights
        self._scale = 0.0
        self._evidence: Evidence | None = None

    def read(self, rows: Array) -> Evidence:
        """The entries in these rows. Those that it has read before cost nothing."""
        for _ in self.columns(rows[~np.isin(rows, self._rows)]):
            pass
        if not self._evidence or self._evidence.inexact is None:
            self._evidence = self._judged()
        order = np.argsort(self._rows)
        return self._evidence.take(order[np.searchsorted(self._rows, rows, sorter=order)])

    @property
    def _rows(self) -> Array:
        return np.concatenate([rows for rows, _, _ in self._read])

    def columns(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Each block of `rows`, with those columns of A in the user's units."""
        A = self._A
        for block, columns in unit_products(A.__matmul__, A.n, rows, self.goal.block(A.n)):
            values = columns[block, np.arange(len(block))]
            lengths = np.zeros(len(block)) if A.error == 0 else column_lengths(columns)
            self._evidence = None
            if A.error is None:
                signs = draw(self._rng, len(block), 1, "rademacher")
                u = np.zeros((A.n, 1))
                u[block] = signs
                self._u, self._Au = self._u + u, self._Au + combine(columns, signs)
                self._scale = float(np.hypot(self._scale, length(lengths)))
            self._read.append((block, values, lengths))
            yield block, columns

    def _judged(self) -> Evidence:
        """On the entries in the order in which they were read."""
        A, (rows, values, lengths) = self._A, map(np.concatenate, zip(*self._read, strict=True))
        if A.error is not None:
            return self._by_declared_error(A, values, lengths)
        if self.goal.products_left(A) < TEST_PRODUCTS:
            return Evidence.computed(values, 0.0, None)
        test = LinearityTest(A, self._rng, self._u, self._Au, self._scale)
        relative = length(test.residual) / (test.scale or length(test.residual) or 1.0)
        if test.passes:
            return self._by_declared_error(A.found_exact(relative), values, lengths)
        # Row i of the residual holds the error of entry i, and others. Since it can be small by chance,
        # each entry also takes a share of the whole, in proportion to its column.
        residuals = np.abs(test.residual[rows, 0])
        errors = np.hypot(residuals, length(residuals) * (lengths / (length(lengths) or 1.0)))
        shares = (errors / (length(errors) or 1.0)) ** 2
        errors *= _noise_allowance(1 / (shares @ shares or 1.0), self.goal.delta)
        return Evidence.computed(
            values.astype(A.dtype), A.eps * lengths, errors, product_error=ProductError("unknown", relative)
        )

    def _by_declared_error(self, A: Operator, values: Array, lengths: Array) -> Evidence:
        """An entry errs as much as its whole column may. Only an entry of exactly zero has no error."""
        is_nonzero, relative = values != 0, A.error or 0.0
        if not A.declared_error:
            return Evidence.computed(values, relative * lengths * is_nonzero)
        # The error of an inner solver does not shrink with the column.
        typical = self._typical or length(lengths) / sqrt(len(lengths) or 1)
        errors = relative * np.hypot(lengths, typical) * is_nonzero
        return Evidence.computed(values, 0.0, errors, product_error=ProductError("declared", relative))


class DirectRoutes:
    """An operator's own routes to its diagonal, such as selected inversion, priced in products.

    Each route is run at most once, and what it has found is kept for later goals.
    """

    def __init__(self, A: Operator, structure: Structure, memory_limit: float) -> None:
        self._A, self._structure = A, structure
        self._planner = Planner("the diagonal", structure.direct, memory_limit)
        self._found: list[Evidence] = []
        self._last_work = 0.0
        self._work_at: dict[float, float] = {0.0: structure.work}

    def product_work(self, goal: Goal) -> float:
        """The work of one product of an estimate, at about the accuracy that the goal will ask of it."""
        structure, error = self._structure, 0.0
        if structure.at_accuracy and structure.work and goal.rtol:
            error = goal.rtol * (_SOLVER_SHARE_BY_ENTRY if goal.by_entry else SOLVER_SHARE)
            if error not in self._work_at:
                self._work_at[error] = structure.at_accuracy(error).structure.work
        return self._work_at[error] + _PASSES * PASS * self._A.n

    def has(self, goal: Goal, products: float) -> bool:
        return bool(self._found) or self._planner.cheapest(self._work(goal, products)) is not None

    def run(self, goal: Goal, products: float, rows: Array | None) -> Evidence | None:
        """The entries in these rows, or all, by the cheapest route for the price of so many products.

        While the goal is missed, routes that cost not much more than the last one are tried too.
        """
        while not (found := self._best(goal, rows)) or not judge(found, goal).converged:
            if found:
                self._planner.log(f"{found.route} misses the tolerance")
            route = self._planner.cheapest(
                PATIENCE * self._last_work if found else self._work(goal, products)
            )
            if not route:
                if not found and (warning := self._planner.lack_of_memory(self._work(goal, products))):
                    warn_caller(warning, RuntimeWarning)
                break
            self._planner.log(f"taking {route.name} after {self._A.num_matvecs} products")
            pulse(route.name)
            values = route.run(goal.max_memory)
            self._planner.routes.remove(route)  # only now, so that an interrupt leaves it on offer
            if values is None:
                self._planner.log(f"{route.name} declines")
            else:
                self._found.append(Evidence.computed(*values, route=route.name))
                self._last_work = max(route.price.work, self._structure.spent, NEGLIGIBLE)
        return found

    def _best(self, goal: Goal, rows: Array | None) -> Evidence | None:
        best = None
        for found in self._found:
            best = closer(best, found if rows is None else found.take(rows), goal)
        return best

    def _work(self, goal: Goal, products: float) -> float:
        """A route may also take as long again as its decomposition did, for an answer that is exact."""
        A, structure = self._A, self._structure
        most = max(goal.products_left(A), FEWEST_PRODUCTS) * (structure.work + _PASSES * PASS * A.n)
        return max(min(products * self.product_work(goal), most), structure.spent, NEGLIGIBLE)
