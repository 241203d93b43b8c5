"""Estimate the submatrices on the diagonal apart, such as the layers of a network, each by a run of its own.

The entries between the parts add noise and rank to every product, and nothing to the diagonal. But a product
with the whole matrix serves all the parts at once. So a run starts on the whole, and `Coupling` watches it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from math import hypot, inf, sqrt
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ...core.arrays import Array, draw_signs, embedded, inner, length, panels
from ...core.evidence import Evidence
from ...core.goal import Goal
from ...core.inexact import LEAST_PRODUCTS
from ...core.verdict import better, judge
from .bounds import least_probes, signs_by_entry
from .control import rounding_level
from .forecast import norm_without_noise
from .memory import least_vectors, vector_bytes
from .policy import Action, Status, Stop, plan
from .run import Run
from .status import next_step, status_of
from .view import MatrixView, Products

# A part with fewer entries is grouped with a neighbour, as a pilot of its own would nearly read it.
_SMALL_PART = 64
# A part needs this many times the products of a pilot, besides those that check it.
_PILOTS_EACH = 1.5
# Measuring the coupling takes a probe for each part. It waits until the run is sure to take this many
# products for each part.
_RUN_PER_PROBE = 3
# Parts that share their eigenvectors, as in a matrix of low rank, have a coupling within this ratio of 1.
_ALIKE = 1.3
# Splitting pays once the coupling times the products for each part is this. It is measured, on networks.
_BREAK_EVEN = 50
# The whole vectors that a split run holds: three versions of the evidence. With `per_entry` that has more
# arrays, in double precision, and there is a scaling.
_HELD, _HELD_PER_ENTRY = 6, 24
# Each column of a block is copied to this many whole vectors on its way to A and back.
_WHOLE_PER_COLUMN = 4


@dataclass(eq=False)
class Part:
    span: slice
    found: Evidence  # at first, what the run on the whole matrix knew
    run: Run | None = None
    spent: int = 0
    is_finished: bool = False  # whether it can do no more for the present goal

    @property
    def n(self) -> int:
        return self.span.stop - self.span.start

    @property
    def bound(self) -> float:
        return inf if (bound := self.found.bound) is None else bound

    def needs_more(self, goal: Goal, left: float) -> bool:
        """Whether it is short of its own goal, and the products that are left could help."""
        is_met = goal.has_tolerance and judge(self.found, goal).converged
        return not (self.is_finished or is_met) and (bool(self.run) or left >= least_probes(goal.delta))


@dataclass(frozen=True)
class Advance(Action):
    """Take one action in the run of this part, toward a goal of its own."""

    part: Part
    goal: Goal


class Parts:
    """Gives the next products to the part that needs them most.

    If memory cannot hold all the runs at once, they go one after the other, and only their evidence is kept.
    """

    def __init__(self, whole: Run, spans: list[slice], goal: Goal, cost: float) -> None:
        assert isinstance(whole.view, MatrixView)
        self.A, self.scaling, self._rng, self._goal = whole.A, whole.view.scaling, whole.view.rng, goal
        # A part may never get a run, so the probes of the whole must already bound it at its share of δ.
        shared = replace(goal, delta=_delta_of_a_part(goal, len(spans)))
        missing = min(least_probes(shared.delta) - whole.plain.tally.count, goal.products_left(self.A))
        whole.probe(int(max(missing, 0)))
        found = _by_entry(whole, shared)
        # Probes are best shared by the parts' noise. Deflation evens that out, so half goes in equal shares.
        noise = np.sqrt([whole.plain.tally.squares[span].sum() for span in spans])
        self._weights = 1 / len(spans) + noise / (noise.sum() or 1.0)
        self.parts = [Part(span, _at(found, span, goal)) for span in spans]
        # Wide blocks of whole vectors only save time, so they have an eighth of the memory.
        vectors = goal.max_memory / vector_bytes(self.A)
        affordable = max(int(vectors / 8 / _WHOLE_PER_COLUMN), 1)
        wanted = goal.block_size or goal.whole_blocks(min(affordable, goal.block(self.A.n)))
        self._width = min(wanted, affordable)
        self._vectors = vectors - _held_vectors(goal) - _WHOLE_PER_COLUMN * self._width
        # A run holds about a hundred vectors, and three more for each product.
        self._side_by_side = self._vectors >= 100 + 3 * cost

    def next_step(self, goal: Goal) -> tuple[Evidence, Action]:
        """The evidence so far and the next action, as for a single run."""
        if goal != self._goal:
            self._begin(goal)
        parts, left = self.parts, goal.products_left(self.A)
        found = _joined([part.found for part in parts], goal)
        if left <= 0 or (goal.has_tolerance and judge(found, goal).converged):
            return replace(found, limit="cap" if left <= 0 else found.limit), Stop()
        goals, priorities = self._goals(goal), self._priorities(goal)
        waiting = [k for k, part in enumerate(parts) if part.needs_more(goals[k], left)]
        if not waiting:
            return found, Stop()
        if not self._side_by_side:  # small parts go first, as the likeliest to leave some of their share
            k = min(waiting, key=lambda k: (not parts[k].run, parts[k].n))
        elif goal.has_tolerance:
            k = max(waiting, key=lambda k: parts[k].bound / sqrt(self._weights[k]))
        else:
            k = max(waiting, key=lambda k: priorities[k] / (parts[k].spent + 1))
        if left == inf:
            return found, Advance(parts[k], goals[k])
        # The run plans for its share of the products. Side by side, the shares change at each step.
        share = (left + sum(parts[j].spent for j in waiting)) * priorities[k] / priorities[waiting].sum()
        more, run = share - parts[k].spent, parts[k].run
        if self._side_by_side:
            more = left if goal.has_tolerance else max(more, 1)
        more = min(max(more, 0 if run else least_probes(goals[k].delta) + LEAST_PRODUCTS), left)
        return found, Advance(
            parts[k], replace(goals[k], num_matvecs=round(more) + (run.A.num_matvecs if run else 0))
        )

    def apply(self, action: Action, goal: Goal, so_far: Evidence) -> None:
        assert isinstance(action, Advance)
        part, own, spent = action.part, action.goal, self.A.num_matvecs
        if not self._side_by_side:
            for other in self.parts:
                other.run = other.run if other is part else None
        try:
            if part.run:
                found, step = next_step(part.run, own)
                part.is_finished = isinstance(step, Stop)
                part.run.apply(step, own, found)
            else:
                B = self.A.submatrix(part.span, self._width).counted_apart()
                scaling = self.scaling and self.scaling.at(part.span)
                part.run = Run(MatrixView(B, B, self._rng, own, scaling, least_probes(own.delta)), "signs")
        finally:
            part.spent += self.A.num_matvecs - spent
            if part.run and (found := next_step(part.run, own)[0]).bound is not None:
                part.found = found if part.found.num_probes else better(part.found, found, own)

    def _begin(self, goal: Goal) -> None:
        """Judge each part anew, since the bounds depend on the goal."""
        if goal.by_entry != self._goal.by_entry or goal.delta < self._goal.delta:
            for part in self.parts:
                part.found = replace(part.found, sampling=inf, num_probes=0)
        self._goal = goal
        for part in self.parts:
            part.is_finished = False

    def _goals(self, goal: Goal) -> list[Goal]:
        """Each part's own, without a limit on its products."""
        own = replace(goal, delta=_delta_of_a_part(goal, len(self.parts)), num_matvecs=None)
        sizes = (part.n if self._side_by_side else self.A.n for part in self.parts)
        goals = [replace(own, max_memory=self._vectors * n * self.A.dtype.itemsize) for n in sizes]
        if goal.by_entry or not goal.has_tolerance:
            return goals
        return [
            replace(own, rtol=None, atol=atol)
            for own, atol in zip(goals, self._tolerances(goal), strict=True)
        ]

    def _tolerances(self, goal: Goal) -> Array:
        """Bounds on the 2-norm add in squares. They go by weight, and what one leaves goes to the rest."""
        norm = hypot(*(norm_without_noise(part.found) for part in self.parts))
        whole = goal.tolerance_by_estimate(norm) or float(np.finfo(float).tiny)
        squares = np.array([min(part.bound / whole, 2) ** 2 for part in self.parts])
        level = 1 / self._weights.min()
        if squares.sum() > 1:
            level = brentq(lambda level: np.minimum(squares, level * self._weights).sum() - 1, 0, 5 * level)
        # A little is held back, so that rounding cannot leave the whole just outside its tolerance.
        return whole * np.sqrt(0.999 * level * self._weights)

    def _priorities(self, goal: Goal) -> Array:
        """What each part adds to the logarithm of the error, in the typical entry and in the 2-norm.

        If errors fall as a power of the products, those are best shared in this proportion.
        """
        sizes = np.array([part.n for part in self.parts]) / self.A.n
        errors = np.array([part.found.bound or 0.0 for part in self.parts])
        for_the_norm = 1 / 4 if goal.per_entry else 1
        return 1 / (2 * len(sizes)) + sizes + for_the_norm * (errors / (length(errors) or 1.0)) ** 2


class Coupling:
    """Decides whether a run on the whole matrix should be split. No choice here affects a bound."""

    def __init__(self) -> None:
        self._spans: list[slice] = []  # between which the coupling has been measured
        self._probes: list[Products] = []  # one on each span
        self._coupling, self._rank = 1.0, 0

    def split(self, run: Run, goal: Goal) -> Parts | None:
        """The parts, if the user asks for them or they should save products. Finding out may take a few."""
        view, status = run.view, status_of(run, goal)[1]
        assert isinstance(view, MatrixView)
        cost = _cost_of_the_whole(run, status, goal)
        each = _PILOTS_EACH * status.plain.least + view.products_for_checks
        spans = self._spans or grouped(view.A.cuts, status.n, (status.left if goal.split else cost) / each)
        if len(spans) < 2 or not _fits(view, goal, spans) or status.plain.count < status.plain.least:
            return None
        if goal.split:
            return Parts(run, spans, goal, cost)
        # A cap that just allows reading every entry, as with `indices`, has no room for a second start.
        if status.n <= (goal.num_matvecs or inf) < 2 * status.n and 4 * cost > status.n:
            return None
        least_length = view.A.num_matvecs + min(status.decay_length, cost)
        if not self._spans and least_length < _RUN_PER_PROBE * len(spans):
            return None
        self._measure(run, view, spans, has_space=status.space > 0)
        if self._coupling * cost / len(spans) < _BREAK_EVEN:
            return None
        # Parts that gain nothing by probes must gain by deflation. If A is definite, the whole gains more.
        whole_is_stuck = not status.space or (self._coupling < 1 / _ALIKE and _is_indefinite(view))
        pays = self._coupling > _ALIKE or (status.decay_length < cost / len(spans) and whole_is_stuck)
        return Parts(run, spans, goal, cost) if pays else None

    def _measure(self, run: Run, view: MatrixView, spans: list[slice], has_space: bool) -> None:
        """Large eigenvalues hide the coupling, so its probes are kept for when those have been deflated."""
        probes: Iterable[Products] = self._probes
        if not self._spans:
            probes = (_probe_on(view, span) for span in spans)
            if has_space and view.set_aside(len(spans), run.stored_vectors):
                probes = self._probes = list(probes)
        elif not self._probes or self._rank == view.rank:
            return
        remainders = (view.control.remainder(*probe) for probe in probes)
        sizes = np.array([[length(Z[span]) for span in spans] for Z in remainders])
        self._spans, self._coupling, self._rank = spans, coupling(sizes), view.rank


def grouped(cuts: tuple[int, ...], n: int, most: float) -> list[slice]:
    """At most so many spans, none of them small, from joining the smallest neighbours first."""
    edges = np.array([0, *cuts, n])
    while len(edges) > 2:
        sizes = np.diff(edges)
        has_small = np.minimum(sizes[:-1], sizes[1:]) < _SMALL_PART
        if not has_small.any() and len(sizes) <= most:
            break
        joined = np.where(has_small | ~has_small.any(), sizes[:-1] + sizes[1:], inf)
        edges = np.delete(edges, 1 + joined.argmin())
    return [slice(start, stop) for start, stop in pairwise(edges.tolist())]


def coupling(sizes: Array) -> float:
    """‖B‖²_F / (Σₖ ‖Bₖₖ‖_F)², from estimates of the Frobenius norm of each submatrix Bⱼₖ.

    It is the ratio by which splitting divides the variance of probes, if they are shared out as well as can
    be. For a semidefinite matrix it is at most 1, since ‖Bⱼₖ‖²_F ≤ ‖Bⱼⱼ‖_F ‖Bₖₖ‖_F. Each norm is multiplied
    by its mirror image's, so that a probe's chance overlap with a large eigenvector cancels.
    """
    return float((sizes * sizes.T).sum() / np.trace(sizes) ** 2) if np.trace(sizes) else inf


def _cost_of_the_whole(run: Run, status: Status, goal: Goal) -> float:
    """The products that the run would still take if it were not split."""
    cost, tally, decay_length = inf, run.plain.tally, status.decay_length
    if goal.by_entry:
        cost = plan(status.plain, status).cost
    elif goal.has_tolerance:  # it is worked out without shrinkage, by which parts gain little
        known, mean, n = run.plain.known, tally.mean, status.n
        square = (
            sum(length(known[rows] + mean[rows]) ** 2 for rows in panels(n)) - tally.variance / tally.count
        )
        allowed = goal.tolerance(sqrt(max(square, abs(known.sum() + mean.sum()) ** 2 / n)), run.A.unit)
        cost = tally.variance / allowed / allowed - tally.count if allowed else inf
    if status.space and decay_length < cost:
        # The variance is supposed to fall as the inverse square of the rank from here on.
        cost = decay_length * (3 * (cost / decay_length) ** (1 / 3) - 2)
    return min(cost, status.left, status.n)


def _probe_on(view: MatrixView, span: slice) -> Products:
    signs = embedded(draw_signs(view.rng, span.stop - span.start, 1), span, view.A.n)
    return signs, view.multiply(signs)


def _held_vectors(goal: Goal) -> int:
    return _HELD_PER_ENTRY if goal.per_entry else _HELD


def _fits(view: MatrixView, goal: Goal, spans: list[slice]) -> bool:
    """Whether the largest part has room to run beside what is held of the whole."""
    largest = max(span.stop - span.start for span in spans) / view.A.n
    least = (_held_vectors(goal) + _WHOLE_PER_COLUMN + least_vectors(goal) * largest) * vector_bytes(view.A)
    if goal.split and goal.max_memory < least:
        raise ValueError(f"{goal.memory_in_words} is too small: split needs {least:.3g} bytes")
    return goal.max_memory >= least


def _is_indefinite(view: MatrixView) -> bool:
    """Whether Vᴴ A V has eigenvalues of both signs."""
    basis = view.basis
    if not basis.two_sided or not basis.rank:
        return False
    T, V = basis.T, basis.V
    if basis.shift is not None:
        T = T + sum(inner(V[rows], basis.shift[rows, None] * V[rows]) for rows in panels(*V.shape))
    least, greatest = np.linalg.eigvalsh(T)[[0, -1]]
    return min(-least, greatest) > rounding_level(view.A) * view.frobenius + view.inexactness.error


def _delta_of_a_part(goal: Goal, count: int) -> float:
    """Bounds on the 2-norm must all hold together, but a tolerance on each entry has δ for each entry."""
    return goal.delta if goal.by_entry else goal.delta / count


def _by_entry(run: Run, goal: Goal) -> Evidence:
    """The plain probes' mean, with an interval for each entry whatever the goal."""
    return run.view.evidence(signs_by_entry(run.plain.tally, goal.delta), run.plain.known, run.plain.rank)


def _at(found: Evidence, span: slice, goal: Goal) -> Evidence:
    """The evidence on one part. In the 2-norm it keeps only numbers for its bounds, to spare memory."""
    found = replace(found.take(span), rank=0, num_probes=0, trace_stderr=None)
    return found if goal.by_entry else _joined([found], goal)


def _joined(parts: list[Evidence], goal: Goal) -> Evidence:
    """The evidence on these consecutive parts together."""

    def joined(name: str, *, as_array: bool = goal.by_entry) -> Any:
        values = [getattr(part, name) for part in parts]
        if any(value is None for value in values):
            return None
        if not as_array:
            return hypot(*(length(np.asarray(value)) for value in values))
        return np.concatenate(
            [np.broadcast_to(x, len(part.diagonal)) for x, part in zip(values, parts, strict=True)]
        )

    sampling, rounding, inexact = map(joined, ("sampling", "rounding", "inexact"))
    # Errors of different parts add in squares, whatever their kinds.
    if not goal.by_entry and (bound := joined("bound")) is not None:
        sampling = max(bound - rounding - inexact, 0.0)
    errors = [part.product_error for part in parts if part.product_error]
    return Evidence(
        np.concatenate([part.diagonal for part in parts]),
        sampling,
        rounding,
        inexact,
        stderr=joined("stderr" if goal.by_entry else "standard_errors", as_array=True),
        trace_stderr=joined("sampling_error_of_trace", as_array=False),
        product_error=max(errors, key=lambda error: error.relative, default=None),
        limit=next((part.limit for part in parts if part.limit == "zeros"), None),
        memory_wanted=sum(part.memory_wanted for part in parts),
        rank=sum(part.rank for part in parts),
        num_probes=sum(part.num_probes for part in parts),
        route=f"{len(parts)} blocks",  # the released wording, which programs may test for
    )
