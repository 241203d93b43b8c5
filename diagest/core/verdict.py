"""Compare evidence with the goal. Nothing else decides whether a run has converged, or says why not."""

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from .arrays import Array, length
from .evidence import Evidence, ProductError
from .goal import DEFAULT_RTOL, Goal

_UNCHECKED = "num_matvecs left no products with which to check that the operator is linear and repeatable"
_ADVICE_FOR_INDICES = "indices allows one product an entry, with which method='exact' reads them all"
_ADVICE_FOR_WORKERS = (
    "with n_jobs, the cause may be that workers compute something else than the calling process, as when "
    "the function keeps a graph of autograd or is not safe in threads, so try it without n_jobs"
)


@dataclass(frozen=True)
class Verdict:
    converged: bool
    bound: float | None  # on the 2-norm of the error
    tolerance: float  # the largest such bound that would meet a tolerance on the 2-norm
    warning: str | None = None  # if there is a cause, with {products} and {method} to be filled in


def judge(evidence: Evidence, goal: Goal) -> Verdict:
    """Only a bound within the tolerance is convergence. A budget alone asks for no accuracy."""
    wants_exact = goal.exact and not goal.has_tolerance
    if wants_exact:
        goal = replace(goal, rtol=DEFAULT_RTOL, per_entry=False)
    bound, norm = evidence.bound, length(evidence.diagonal)
    tolerance = max(goal.tolerance_by_estimate(norm), goal.tolerance(evidence.least_norm))
    if not goal.has_tolerance or (wants_exact and bound is None):
        wanted = evidence.memory_wanted
        return Verdict(True, bound, tolerance, lack_of_memory(goal, wanted) if wanted else None)
    if bound is None:
        cause = _UNCHECKED if evidence.inexact is None else "method {method!r} gave no error bound"
        causes = "; ".join([cause, *[_ADVICE_FOR_INDICES] * (evidence.limit == "indices")])
        return Verdict(False, None, tolerance, "the tolerance was not confirmed in {products}: " + causes)

    is_met = bool(entries_within(evidence, goal).all()) if goal.by_entry else bound <= tolerance
    if is_met and not (wants_exact and _loses_half_the_digits(evidence)):
        return Verdict(True, bound, tolerance)
    missed = "the exact diagonal was not found" if wants_exact else "the tolerance was not met"
    shortfall = (
        _shortfall_by_entry(evidence, goal) if goal.by_entry else _shortfall_in_norm(bound, norm, goal)
    )
    cause = (
        _cause_by_entry(evidence, goal) if goal.by_entry else _cause_in_norm(evidence, goal, norm, tolerance)
    )
    return Verdict(False, bound, tolerance, f"{missed} in {{products}}: {shortfall}; {cause}")


def entries_within(evidence: Evidence, goal: Goal) -> Array:
    """Whether each entry meets its tolerance for every true value that its bounds allow."""
    size, above = np.abs(evidence.diagonal), evidence.radius
    below = above if evidence.sampling_below is None else evidence.systematic + evidence.sampling_below
    with np.errstate(invalid="ignore"):
        within = (above <= goal.entry_tolerance(size + above)) & (below <= goal.entry_tolerance(size - below))
    if not goal.top:
        return within
    # An entry that is left out need only be shown not to exceed those that are returned.
    leading = top_positions(evidence, goal.top)
    is_below = evidence.ranked + above <= top_limit(evidence, goal)
    is_below[leading] = within[leading]
    return is_below


def top_positions(evidence: Evidence, count: int) -> Array:
    """Their positions, largest first."""
    return np.argsort(-evidence.ranked, kind="stable")[:count]


def top_limit(evidence: Evidence, goal: Goal) -> float:
    """The value that no entry may exceed if it is left out of the `top`."""
    least = (evidence.ranked - evidence.radius)[top_positions(evidence, goal.top or 0)].min()
    return float(least + goal.entry_tolerance(abs(least))) if np.isfinite(least) else -inf


def better(first: Evidence | None, second: Evidence, goal: Goal) -> Evidence:
    """The one that meets the goal, or has the lower bound. A product error that either found is kept."""
    if first is None:
        return second
    verdicts = [(judge(evidence, goal), evidence) for evidence in (second, first)]
    _, best = min(verdicts, key=lambda v: (not v[0].converged, inf if v[0].bound is None else v[0].bound))
    return replace(best, product_error=second.product_error or first.product_error)


def closer(first: Evidence | None, second: Evidence, goal: Goal) -> Evidence:
    """The better of the two. With a tolerance on each entry, each comes from the one that is surer of it."""
    if first is None or not goal.by_entry or second.inexact is None or judge(second, goal).converged:
        return better(first, second, goal)
    is_surer = np.broadcast_to(first.radius < second.radius, second.diagonal.shape)
    if is_surer.all():
        return first
    mixed = second.with_entries(rows := np.flatnonzero(is_surer), first.take(rows))
    if not (first.num_probes and second.num_probes):
        return mixed
    # A low estimate tends to have a narrow interval, so choosing between two biases their sum.
    return replace(mixed, trace_stderr=second.moved_to(mixed.diagonal).trace_stderr)


def _loses_half_the_digits(evidence: Evidence) -> bool:
    """A built operator has the accuracy that it was asked for, so only a measured error counts."""
    error, eps = evidence.product_error, np.finfo(evidence.diagonal.dtype).eps
    return error is not None and evidence.is_noisy and error.relative > sqrt(eps)


def _shortfall_in_norm(bound: float, norm: float, goal: Goal) -> str:
    """The bound in the units of whichever tolerance is the looser."""
    if not goal.rtol or goal.rtol * norm <= (goal.atol or 0):
        return f"the error bound is {bound:.3g}" + f", against atol={goal.atol or 0:.3g}" * bool(goal.atol)
    return f"the error bound is {bound / norm:.3g} of the diagonal's norm, against rtol={goal.rtol:.3g}"


def _shortfall_by_entry(evidence: Evidence, goal: Goal) -> str:
    missed = ~entries_within(evidence, goal)
    count = f"{missed.sum():,} of {len(missed):,} entries"
    if goal.top:
        return f"{count} are still in doubt"
    radius, sizes = np.broadcast_to(evidence.radius, missed.shape)[missed], np.abs(evidence.diagonal[missed])
    radius, size = np.median(radius), np.median(sizes)
    if not goal.rtol or goal.rtol * size <= (goal.atol or 0):
        return f"{count} are short of it, and typically the error bound is {radius:.3g}"
    return f"{count} are short of it, and typically the error bound is {radius / size:.3g} of their size"


def _cause_in_norm(evidence: Evidence, goal: Goal, norm: float, tolerance: float) -> str:
    rounding, inexact = (length(np.asarray(part)) for part in (evidence.rounding, evidence.inexact))
    if rounding + inexact <= tolerance and np.any(evidence.sampling):
        return _cause_of_stopping(evidence, goal)
    if evidence.product_error and inexact >= rounding:
        advice = "; the diagonal is lost in that: if it may be zero or this small, give atol"
        return _in_words(evidence.product_error, goal) + advice * (inexact >= norm)
    if rounding + inexact >= norm:
        return "the diagonal is lost in rounding: if it may be zero or this small, give atol"
    return "rounding leaves more error than that: give a looser rtol, or atol"


def _cause_by_entry(evidence: Evidence, goal: Goal) -> str:
    """The cause for most of the entries that are short of the tolerance."""
    missed, floor = ~entries_within(evidence, goal), evidence.systematic
    lost = missed & (floor > goal.entry_tolerance(np.abs(evidence.diagonal) - floor))
    if 2 * lost.sum() > missed.sum():
        error = evidence.product_error
        source = f"{_in_words(error, goal)}, which" if error else "rounding"
        return f"{source} leaves entries too small to resolve: give atol for them"
    if evidence.limit == "zeros":
        return (
            "they cannot be told from zero, and reading them would take as many products: "
            "give atol, or allow that with num_matvecs"
        )
    return _cause_of_stopping(evidence, goal)


def _cause_of_stopping(evidence: Evidence, goal: Goal) -> str:
    """Why a run stopped although more samples would have helped."""
    if evidence.memory_wanted:
        return lack_of_memory(goal, evidence.memory_wanted)
    if evidence.limit == "indices":
        return _ADVICE_FOR_INDICES
    if evidence.product_error and evidence.is_noisy and evidence.limit != "cap":
        return _in_words(evidence.product_error, goal)
    return "num_matvecs ended the run: allow more" if goal.num_matvecs else "more products would not help"


def lack_of_memory(goal: Goal, wanted: float, gain: str = "give a much smaller error") -> str:
    return (
        f"{goal.memory_in_words} left no room to deflate further: "
        f"max_memory={wanted:.2g} would probably {gain}"
    )


def _in_words(error: ProductError, goal: Goal) -> str:
    size = f"about {error.relative:.1g} of their size"
    if error.kind == "declared":
        return f"the operator's products are accurate only to {size}"
    if error.kind == "noisy":
        words = f"the operator is noisy: its products differ from call to call by {size}"
    else:
        quality = "linear" if error.kind == "nonlinear" else "linear and repeatable"
        words = (
            f"the operator is inexact: its products are {quality} only to {size} "
            "(an inner solver, finite differences, low precision or mini-batches?)"
        )
    return f"{words}; {_ADVICE_FOR_WORKERS}" if goal.has_workers else words
