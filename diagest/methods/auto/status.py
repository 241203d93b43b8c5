"""What a run has shown: its evidence, and the status from which the policy decides. It changes nothing."""

from dataclasses import replace
from functools import reduce
from math import inf, log, sqrt

import numpy as np
from scipy.special import ndtri, stdtrit

from ...core.arrays import Array, length, panels
from ...core.evidence import Evidence
from ...core.goal import Goal
from ...core.verdict import better, closer, entries_within, judge, top_limit, top_positions
from .. import certified
from ..exact import check_cost
from . import bounds
from .bounds import Bound
from .forecast import NormForecast, measured_decay_length, norm_without_noise, samples_for
from .memory import memory_for_rank
from .policy import MANY_PRODUCTS, Action, ColourTable, Entries, Progress, Status, Stop, decide
from .run import Run, Series
from .tally import FEWEST_SAMPLES
from .view import FactorView, MatrixView

# Colours are chosen to leave an entry's interval narrower than its tolerance by this ratio, since the
# intervals scatter, and each one that is too wide costs a product.
_SCATTER = 1.8
# A row that is this many times larger on the other colours than the median row may hide in two passes.
_FAR_REACHING = 6
# If the products that were spent would have paid for this many falls of the variance by e, then deflation
# should at least have halved the error.
_FALLS_MISSED = 2.5


def next_step(run: Run, goal: Goal, known: Evidence | None = None) -> tuple[Evidence, Action]:
    """The evidence so far and the next action. `known` is what another route has found of this diagonal."""
    evidence, status = status_of(run, goal, known)
    action = decide(status, goal)
    return replace(evidence, limit=action.limit) if isinstance(action, Stop) else evidence, action


def status_of(run: Run, goal: Goal, known: Evidence | None = None) -> tuple[Evidence, Status]:
    A, view, plain = run.A, run.view, run.plain
    assessed = {series: assess(run, series, goal) for series in run.others if series.tally.count > 1}
    sure = [found for series, (_, found) in assessed.items() if series.has_bound(goal)]
    best = reduce(lambda first, second: closer(first, second, goal), sure) if sure else None
    bound, rough = assessed[plain] = assess(run, plain, goal)
    if plain.has_bound(goal):
        best = better(best, rough, goal)
    evidence = _with_exact(run, best or replace(rough, sampling=inf, sampling_below=None), known, goal)

    decay_length = max(view.decay_length, measured_decay_length(run.variances))
    decay_length = inf if plain.tally.variance <= view.noise_floor else decay_length
    readable = _readable(run, goal, evidence)
    progress = {series: _progress(run, series, goal, *assessed[series], evidence) for series in assessed}
    is_met = goal.has_tolerance and judge(evidence, goal).converged
    status = Status(
        n=A.n,
        left=goal.products_left(A),
        is_done=is_met or _is_in_vain(run, goal, evidence, progress[plain], readable),
        plain=progress[plain],
        coloured=progress.get(run.coloured) if run.coloured else None,
        takes_looks=run.takes_looks,
        entries=_entries(run, goal, evidence, progress[plain], readable) if goal.by_entry else None,
        readable=readable,
        suspects=_suspects(run, goal, evidence),
        check_cost=check_cost(view.checked),
        vectors_taken=view.basis.added,
        space=run.space(goal),
        decay_length=decay_length,
        products_per_vector=view.products_per_vector,
        lost_by_growing=0 if run.takes_looks else run.unstored_samples,
        colour_table=_colour_table(run, goal, bound, rough),
        colouring_cost=run.colouring_cost,
    )
    if not best and plain.kind == "squares" and plain.tally.count >= plain.least(goal):
        evidence = _with_exact(run, rough, known, goal)  # a measured bound, until there is a proved one
    wanted = memory_wanted(run, goal, run.spent - view.basis.added, _FALLS_MISSED)
    return replace(evidence, memory_wanted=wanted), status


def memory_wanted(run: Run, goal: Goal, probes: float, falls: float) -> float:
    """The bytes for a basis that would replace most of so many probes, or 0 if memory has not ruled one out.

    It counts only if the probes cost as much as so many `falls` of the variance by e.
    """
    view, tally = run.view, run.plain.tally
    is_stopped = not run.room_in_memory and not run.others and view.basis.rank < run.A.n
    price = view.decay_length * view.products_per_vector
    has_forecast = tally.count >= FEWEST_SAMPLES and tally.variance > view.noise_floor
    if not (is_stopped and has_forecast and 0 < falls * price < probes):
        return 0.0
    rank = view.basis.rank + view.decay_length * log(probes / price)
    return memory_for_rank(run.A, goal, rank, bounds.least_probes(goal.delta))


# Evidence


def assess(run: Run, series: Series, goal: Goal) -> tuple[Bound, Evidence]:
    """The bound that suits these samples and this goal, and the evidence that it gives."""
    view, tally, delta = run.view, series.tally, _delta_of(run, series, goal)
    match series.kind:
        case "signs" if isinstance(view, MatrixView) and not goal.by_entry:
            # Shrinkage and its bound need noise that is nearly independent between the entries.
            shrink = goal.shrink and series.has_bound(goal) and not view.inexactness.random
            bound = bounds.signs_in_norm(
                tally, delta, shrink, view.coherence, np.finfo(view.A.dtype).dtype.type
            )
        case "signs" | "coloured squares":
            bound = bounds.signs_by_entry(tally, delta)
        case "colours" if run.locality and goal.by_entry:
            bound = bounds.colours_by_entry(tally, delta, run.locality.smoothed)
        case "colours" if run.locality:
            # Rows that were read are left out of the bound. Once every row has been read, the samples keep
            # their own bound, so that the two estimates can be compared.
            bound = bounds.colours_in_norm(
                tally, delta, run.locality.smoothed, run.is_read & ~run.is_read.all()
            )
        case "gaussians" if series.has_bound(goal) and not goal.by_entry:
            bound = bounds.gaussians_in_norm(tally, delta, view.scale)
        case "gaussians":
            bound = bounds.gaussians_by_entry(tally, delta)
        case _:
            bound = bounds.squares_by_entry(tally, delta, view.A.is_complex)
    trace_stderr = _trace_stderr(run, series, bound)
    found = view.evidence(bound, series.known, series.rank)
    if np.ndim(view.scale) and not np.ndim(bound.radius) and not run.takes_looks:
        # A bound on the scaled matrix's 2-norm says little of A's, so each entry gets an interval.
        quantile = bounds.t_quantile(bounds.least_probes(delta), delta)
        found = replace(found, sampling=quantile * np.asarray(found.stderr))
    route = ", ".join(filter(None, [found.route, f"{series.colours} colours" * (series.colours > 1)])) or None
    stderr = found.stderr if tally.count > 1 else None
    return bound, replace(
        found, stderr=stderr, trace_stderr=trace_stderr, num_probes=tally.probes, route=route
    )


def _delta_of(run: Run, series: Series, goal: Goal) -> float:
    """Looks share δ over the whole life of the run. The plain series forecasts for the next one."""
    return goal.delta * (certified.share_of_delta(series.look or run.looks + 1) if run.takes_looks else 1)


def _trace_stderr(run: Run, series: Series, bound: Bound) -> float:
    """Only rows i and j share the noise of Bᵢⱼ, so the sum has at most twice the rows' own variances.

    That is exact for a symmetric matrix. Where all rows can err together, the samples' own sums are used.
    """
    tally, n = series.tally, run.A.n
    if (m := len(tally.traces)) > 1:
        return length(np.subtract(tally.traces, np.mean(tally.traces))) / sqrt(m * max(m - 3, 1))
    scale, weight = np.broadcast_to(run.view.scale, n), np.broadcast_to(tally.weight, n)
    deviations, pull = [], 0.0
    for rows in panels(n):
        freedom = weight[rows] - 1 if series.kind == "colours" else max(tally.count - 3, 1)
        unread = scale[rows] * ~run.is_read[rows]
        deviations.append(length(unread * np.sqrt(2 * tally.squares[rows] / (freedom * weight[rows]))))
        # Shrinkage keeps the sum, except for the entries that it spares.
        pull += unread @ (bound.mean[rows] - tally.mean[rows])
    return length(np.array([*deviations, abs(pull)]))


def _with_exact(run: Run, found: Evidence, known: Evidence | None, goal: Goal) -> Evidence:
    """With the entries that were read, and with those that are `known` wherever they are surer."""
    if run.read and run.is_read.all() and (run.read.is_noisy or not goal.by_entry):
        found = closer(found, run.read, goal)
    elif run.read:
        is_surer = run.read.radius <= found.radius if goal.by_entry else run.is_read
        rows = np.flatnonzero(_settled(run) | (run.is_read & is_surer))
        found = found.with_entries(rows, run.read.take(rows))
    return closer(known, found, goal)


def _settled(run: Run) -> Array:
    """The entries of the matrix that were read without noise. Probes would meet the same inner solver.

    The probes of a factor can still do better than reading, since each row keeps its own scale.
    """
    return run.is_read & bool(run.read and not run.read.is_noisy and isinstance(run.view, MatrixView))


# What the goal still needs


def _readable(run: Run, goal: Goal, found: Evidence) -> Array:
    """The unread entries, if inexact products would not spoil them."""
    error, tally, n = run.view.reading_error, run.plain.tally, run.A.n
    if not np.any(error):
        return ~run.is_read
    if goal.by_entry:
        return ~run.is_read & (error <= _entry_tolerances(goal, found))
    # Inexact entries are read if they meet the tolerance, or beat as many further probes.
    by_probes = _bias(found) + np.max(run.view.scale) * sqrt(tally.variance / (tally.count + n))
    return ~run.is_read & (sqrt(n) * np.max(error) <= max(judge(found, goal).tolerance, by_probes))


def _entries(run: Run, goal: Goal, found: Evidence, plain: Progress, readable: Array) -> Entries:
    within, may_be_zero = entries_within(found, goal), np.abs(found.diagonal) <= found.radius
    if not goal.top:
        return Entries(within | _settled(run), np.broadcast_to(plain.needed, len(within)), may_be_zero)
    leading, is_below = top_positions(found, goal.top), found.radius <= _gaps(goal, found, readable)
    is_below[leading] = within[leading] & ~readable[leading]
    return Entries(is_below | _settled(run), found.ranked + found.radius, may_be_zero)


def _gaps(goal: Goal, found: Evidence, readable: Array) -> Array:
    """How far each entry is below the top, supposing that the leading entries will be read as they stand."""
    radius = np.where(readable, 0.0, found.radius)
    return top_limit(Evidence(found.ranked, radius), goal) - found.ranked


def _progress(run: Run, series: Series, goal: Goal, bound: Bound, own: Evidence, best: Evidence) -> Progress:
    """The samples that this series would need, going by its `own` evidence."""
    tally, scale = series.tally, run.view.scale
    count = tally.count if goal.by_entry else float(np.mean(tally.weight))
    progress = Progress(count * series.is_independent, series.least(goal), inf, series.colours)
    if goal.by_entry:
        allowed = _entry_tolerances(goal, own)
        if goal.top:
            readable = _readable(run, goal, best)
            allowed = np.maximum(_gaps(goal, best, readable), allowed / 2)
            leading = top_positions(best, goal.top)
        needed = samples_for(bound.spread, (allowed - own.systematic) / scale)
        if goal.top:  # reading the leading entries is what lets the others be ruled out
            needed[leading[readable[leading]]] = inf
        if run.takes_looks:  # a look's own estimate of each variance scatters as χ² does
            needed -= ndtri(goal.delta / 2) * np.sqrt(2 * needed)
            # That forecast is approximate, so looks under one control must double, or they might never end.
            if run.others and run.others[-1].rank == series.rank:
                needed = np.maximum(needed, 2 * run.others[-1].tally.count)
        return replace(progress, needed=needed)
    if series.kind == "gaussians":
        aim = _norm_allowed(goal, own, norm_without_noise(own))
        return replace(progress, needed=_probes_for_a_look(run, goal, aim))
    if not goal.has_tolerance or np.ndim(scale):
        return progress
    aim = _norm_allowed(goal, own, length(best.diagonal))
    return replace(progress, needed=NormForecast.of(bound, tally).samples_for(aim / float(scale)))


def _probes_for_a_look(run: Run, goal: Goal, allowed: float) -> float:
    tally, delta = run.plain.tally, _delta_of(run, run.plain, goal)
    count = max(tally.count, 2)
    # The forecast rests on a few probes of a remainder that may have few directions, so it gets a margin.
    margin = 1 + 2 * sqrt(2 / ((count - 1) * min(run.view.decay_length, run.A.n)))
    counts, radii = certified.forecast(tally.squares, count, delta)
    is_enough = radii * sqrt(margin) <= allowed / np.max(run.view.scale)
    return float(counts[is_enough.argmax()]) if is_enough.any() else inf


def _entry_tolerances(goal: Goal, found: Evidence) -> Array:
    """A true entry may be below its estimate by the tolerance. An asymmetric interval allows for that."""
    return goal.entry_tolerance(
        np.abs(found.diagonal) / (1 + (goal.rtol or 0) * (found.sampling_below is None))
    )


def _norm_allowed(goal: Goal, found: Evidence, norm: float) -> float:
    """The sampling error that the tolerance leaves. If the bias alone is too large, that is the aim."""
    tolerance, bias = goal.tolerance_by_estimate(norm), _bias(found)
    return bias if bias >= tolerance else max(tolerance - bias - length(np.asarray(found.rounding)), 0.0)


def _bias(found: Evidence) -> float:
    return 0.0 if found.inexact is None else length(np.asarray(found.inexact))


def _is_in_vain(run: Run, goal: Goal, found: Evidence, plain: Progress, readable: Array) -> bool:
    """Whether more products could not bring the goal closer, or only at an absurd price."""
    A, view = run.A, run.view
    if run.read and run.is_read.all() and not run.read.is_noisy:
        return True
    if goal.by_entry or found.bound is None:
        return False
    only_rounding = run.plain.tally.variance <= view.rounding or not np.any(found.sampling)
    if not goal.has_tolerance:
        return only_rounding
    has_tried, bias = run.spent >= A.n and not readable.any(), _bias(found)
    if bias and bias >= judge(found, goal).tolerance:
        return has_tried or length(np.asarray(found.sampling)) <= bias
    if goal.num_matvecs is not None:
        return False
    if only_rounding and length(found.diagonal) <= np.max(view.scale) * sqrt(view.rounding):
        return A.n > MANY_PRODUCTS  # only reading every entry could tell this diagonal from zero
    return has_tried and float(plain.needed) > 10 * max(A.n, MANY_PRODUCTS)


# Colours


def _colour_table(run: Run, goal: Goal, bound: Bound, plain: Evidence) -> ColourTable | None:
    view, tally, columns = run.view, run.plain.tally, run.columns
    if not run.locality or isinstance(view, FactorView):
        return None
    if view.inexactness.random or not view.is_checked or tally.variance <= view.noise_floor:
        return None  # colours do nothing against noise in the products themselves
    if not columns:
        return ColourTable()
    variance, passes = columns.variances(columns.tolerances(goal) if goal.by_entry else 1.0)
    if goal.by_entry:
        quantile = -stdtrit(bounds.least_passes(0, goal.delta, by_entry=True) - 1, goal.delta / 2)
        return ColourTable(
            run.A.n / (_SCATTER * (1 + (goal.rtol or 0)) * quantile) ** 2, variance, variance, passes
        )
    allowed = _norm_allowed(goal, plain, norm_without_noise(plain)) / np.max(view.scale) * goal.has_tolerance
    gain = NormForecast.of(bound, tally).gain_by_shrinking(tally.count + goal.products_left(run.A))
    return ColourTable(allowed**2, variance, gain * variance, passes)


def _suspects(run: Run, goal: Goal, found: Evidence) -> Array:
    """The few rows that colours cannot quieten, and on which two passes might agree by chance."""
    series = run.coloured
    if not series or series.kind != "colours" or goal.by_entry or not series.has_bound(goal):
        return np.zeros(0, int)
    sizes = series.tally.variance_from_other_colours
    # A row is harmless if it could not alone take a quarter of the squared tolerance.
    tolerance = judge(found, goal).tolerance / np.max(run.view.scale)
    harmless = (tolerance / ndtri(bounds.SHARE_OF_DELTA * goal.delta)) ** 2 / 4
    rows = np.flatnonzero((sizes > max(_FAR_REACHING * np.median(sizes), harmless)) & ~run.is_read)
    left = goal.products_left(run.A) - check_cost(run.view.checked)
    most = min(series.colours // 4 + 1 - run.is_read.sum(), left)  # a quarter of a pass
    return rows[np.argsort(-sizes[rows])][: int(max(most, 0))]
