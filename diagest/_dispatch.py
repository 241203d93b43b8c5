"""Check a request against the method that it names, and run that method on the entries that are wanted."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import sqrt
from typing import Any, Literal, get_args, get_origin

import numpy as np

from .core.arrays import Array
from .core.counter import Operator
from .core.description import Description, Structure
from .core.evidence import Evidence
from .core.goal import Goal
from .core.routes import FEWEST_PRODUCTS
from .linalg.accuracy import INNER_RTOL
from .methods import METHODS, RESUMABLE
from .methods.auto.bounds import least_probes
from .methods.auto.planner import Auto
from .methods.exact import DirectRoutes
from .methods.subset import SAFE_SHARE, Subset, submatrix
from .operators._algebra import diagonal_of, structure_of, sum_of

# These methods stop by themselves, and have a default tolerance.
ADAPTIVE = (*RESUMABLE, "ada_diag")


def check_options(method: str, options: dict[str, Any]) -> None:
    """Hold the options against the method's keyword-only parameters and their `Literal` choices."""
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    parameters = inspect.signature(METHODS[method]).parameters.values()
    known = {p.name: p.annotation for p in parameters if p.kind is p.KEYWORD_ONLY}
    for name, value in options.items():
        if name not in known:
            raise TypeError(f"method {method!r} has no option {name!r}; it has: {', '.join(known) or 'none'}")
        choices = get_args(known[name])
        if get_origin(known[name]) is Literal and value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_requests(method: str, goal: Goal, has_locality: bool) -> None:
    """Refuse keywords that the method, or each other, would silently ignore."""
    for name, is_given in (("per_entry", goal.per_entry), ("top", goal.top)):
        if is_given and method not in (*RESUMABLE, "exact"):
            raise ValueError(f"{name} needs method 'auto' or 'certified', not {method!r}")
    for name, is_given in (("locality", has_locality), ("split", goal.split)):
        if is_given and method not in ("auto", "exact"):
            raise ValueError(f"{name} needs method 'auto', not {method!r}")
    if goal.split and has_locality:
        raise ValueError("split and locality cannot be combined: colours keep the parts apart already")
    if goal.split and goal.top:
        raise ValueError(
            "split and top cannot be combined: the largest entries are sought in the whole matrix"
        )


def with_known_terms(A: Description, goal: Goal, memory_limit: float) -> Description:
    """A sum in which each term that has a cheap direct route is replaced by its diagonal.

    The diagonal of the sum, against which the tolerance is held, stays as it is. A probe of signs multiplies
    a diagonal matrix without any variance, so only the other terms are sampled.
    """

    def direct(B: Description) -> DirectRoutes:
        return DirectRoutes(B.counted(), structure_of(B), memory_limit)

    def replaced(term: Description) -> Description:
        M = term.entries
        if M is not None and (M != 0).sum() == np.count_nonzero(M.diagonal()):
            return term
        # With no tolerance, the first route that answers is taken.
        found = direct(term).run(replace(goal, rtol=None, atol=None, top=None), FEWEST_PRODUCTS, None)
        if not found:
            return term
        D = diagonal_of(term, (found.diagonal, np.broadcast_to(found.rounding, A.n)), found.route_in_words)
        return D if D.structure.error <= max(term.structure.error, INNER_RTOL) else term

    if not A.structure.terms or direct(A).has(goal, FEWEST_PRODUCTS):
        return A
    terms = tuple(map(replaced, A.structure.terms))
    return A if terms == A.structure.terms else replace(sum_of(*terms), dtype=A.dtype)


class Dispatcher:
    """One method on one matrix. It keeps the state for the whole diagonal, and for the latest `indices`."""

    def __init__(
        self, method: str, A: Operator, rng: np.random.Generator, structure: Structure, direct: DirectRoutes
    ) -> None:
        self._method, self._A, self._rng, self._structure, self._direct = method, A, rng, structure, direct
        self._whole = RESUMABLE.get(method, Auto)(A, rng, structure, direct)
        self._all_rows: Subset | None = None
        self._positions: Array | None = None

    def run(self, goal: Goal, positions: Array | None, options: dict[str, Any]) -> tuple[str, Evidence]:
        """The method that ran, and what it found: the whole diagonal, or its entries at these positions."""
        found = self._on_all(goal, options) if positions is None else self._on_some(goal, positions, options)
        is_read = not found.num_probes and not found.rank
        if self._method in ADAPTIVE and goal.has_tolerance and (positions is None or not is_read):
            return self._method, found
        return "exact" if is_read else "auto" if self._buys_exact(
            goal, len(found.diagonal)
        ) else self._method, found

    def _on_all(self, goal: Goal, options: dict[str, Any]) -> Evidence:
        A, sample = self._A, partial(self._sample, self._A, self._whole, options)
        # Under such a cap, what sampling spends in vain would be missing for reading the entries.
        is_tight = A.n <= goal.products_left(A) < (1 + SAFE_SHARE) * A.n + least_probes(goal.delta)
        is_exact = self._method == "exact"
        is_first_and_tight = (
            self._method in RESUMABLE and goal.has_tolerance and is_tight and not A.num_matvecs
        )
        if is_exact or is_first_and_tight or (self._all_rows and self._all_rows.read):
            self._all_rows = self._all_rows or Subset(
                A, self._rng, self._structure, self._direct, np.arange(A.n)
            )
            return self._all_rows.advance(goal, None if is_exact else lambda _: sample(goal), self._method)
        return sample(goal)

    def _on_some(self, goal: Goal, positions: Array, options: dict[str, Any]) -> Evidence:
        rows, order, repeats = np.unique(positions, return_inverse=True, return_counts=True)
        growth = sqrt(repeats.max())  # of the error's 2-norm, at worst, when entries are repeated
        if self._positions is None or not np.array_equal(positions, self._positions):
            A = replace(self._A, report=lambda found: self._A.report(found.take(order, growth)))
            self._B, structure = submatrix(A, self._structure, rows, goal.block(A.n))
            self._on_rows = type(self._whole)(self._B, self._rng, structure, self._direct, rows)
            self._subset = Subset(A, self._rng, self._structure, self._direct, rows)
            self._positions = positions
        goal = _with_budget(goal if goal.by_entry else goal.tightened(growth), self._method, options)
        sample = None if self._method == "exact" else partial(self._sample, self._B, self._on_rows, options)
        return self._subset.advance(goal, sample, self._method).take(order, growth)

    def _sample(self, A: Operator, state: Auto, options: dict[str, Any], goal: Goal) -> Evidence:
        if self._method in RESUMABLE:
            return state.advance(goal, **options)
        if self._buys_exact(goal, A.n) and goal.products_left(A) >= A.n:
            return state.advance(replace(goal, rtol=None, atol=None))
        method: Callable[..., Evidence] = METHODS[self._method]
        if A.num_matvecs:  # it starts afresh, with the products that are left
            goal.check_products_left(A)
            goal = replace(goal, num_matvecs=goal.num_matvecs and goal.num_matvecs - A.num_matvecs)
            A = A.counted_apart()
        return method(A, self._rng, goal, **options)

    def _buys_exact(self, goal: Goal, n: int) -> bool:
        """Whether a published method has a budget of n, with which `auto` reads or averages."""
        has_no_rule = not goal.has_tolerance or self._method not in (*ADAPTIVE, "projected")
        return self._method not in RESUMABLE and has_no_rule and (goal.num_matvecs or 0) >= n


def _with_budget(goal: Goal, method: str, options: dict[str, Any]) -> Goal:
    """The budget that is implied, if any, so that it can be held against the number of indices."""
    if goal.has_tolerance or goal.num_matvecs or method == "exact":
        return goal
    has_sizes = options.get("rank") is not None and options.get("num_probes") is not None
    return replace(
        goal, num_matvecs=2 * options["rank"] + options["num_probes"] if has_sizes else goal.budget(method)
    )
