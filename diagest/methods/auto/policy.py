"""Choose a run's next action from its status and the goal. It is pure, and no choice here affects a bound.

All costs are in products.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from math import ceil, inf, log, sqrt
from typing import Literal

import numpy as np

from ...core.arrays import Array
from ...core.goal import Goal
from ...core.routes import SHARE_RISKED
from .bounds import least_passes
from .forecast import COLUMNS, TRIAL_VECTORS
from .tally import FEWEST_SAMPLES

# No run spends more products than this on reading or averaging without a warning.
MANY_PRODUCTS = 10_000
# The basis grows by a quarter, in blocks that leave it this many Krylov steps.
_KRYLOV_STEPS = 12
# Narrow blocks need fewer products, and wide ones less time. The first are about as wide as the decay length.
_NARROW = 2, 4
# Where a cap will end the run, the basis does better than its forecast by about this ratio. Krylov steps find
# the largest eigenvalues first, and further probes change a shrunk mean less than a plain one.
_ADVANTAGE_AT_A_CAP = 1.7
# A fall of the variance by e saves about this share of the colours.
_COLOURS_SAVED = 1 / 3
# A hint is useless unless this many colours beat as many plain probes by this ratio.
_FAIR_TRIAL, _LEAST_GAIN = 32, 1.5
# Forecasts for colours are good to this ratio. Their number is found to within it, and then raised by it.
_CLOSE = 1.15


@dataclass(frozen=True)
class Action:
    _: KW_ONLY
    cost: float = 0.0  # of reaching the goal this way, which the planner holds against its other routes


@dataclass(frozen=True)
class Stop(Action):
    limit: Literal["cap", "zeros"] | None = None


@dataclass(frozen=True)
class Probe(Action):
    """Add so many probes to the plain series, or to the coloured one."""

    count: int
    coloured: bool = False


@dataclass(frozen=True)
class Grow(Action):
    """Add so many vectors to the basis, in blocks of this width, and fit the control again."""

    count: int
    width: int


@dataclass(frozen=True)
class Survey(Action):
    """Forecast the variance with so many colours."""

    colours: int


@dataclass(frozen=True)
class Recolour(Action):
    """Start a series of passes with so many colours, with or without the control."""

    colours: int
    deflated: bool
    passes: int


@dataclass(frozen=True)
class Certify(Action):
    """Take one look: so many fresh Gaussian probes, whose bound is proved."""

    count: int


@dataclass(frozen=True)
class Read(Action):
    rows: Array


@dataclass(frozen=True)
class Progress:
    """How far one series of samples has come."""

    count: float  # the samples that count toward a bound
    least: int  # the fewest on which a bound can rest
    needed: Array | float  # the samples in all that the goal needs, for each entry or for the 2-norm
    colours: int = 1

    @property
    def products_each(self) -> int:
        return self.colours + (self.colours > 1)  # every other pass has one more colour


@dataclass(frozen=True)
class ColourTable:
    """What sampled columns forecast. Variances are in a unit in which the goal `allowed` so much."""

    allowed: float = 0.0
    plain: float = 0.0  # the variance of a plain probe
    shrunk: float = 0.0  # the same, less what shrinkage will have removed by the cap
    passes: Mapping[int, tuple[float, bool]] | None = None  # by colours: the variance, and whether to deflate


@dataclass(frozen=True)
class Entries:
    """Where each entry stands, if each needs an interval."""

    within: Array  # whether it needs nothing more
    urgency: Array  # entries are read in descending order of this
    may_be_zero: Array


@dataclass(frozen=True)
class Status:
    """All that the policy may know of a run."""

    n: int
    left: float
    is_done: bool  # whether the goal is met, or more products could not help
    plain: Progress
    coloured: Progress | None  # if its control has not changed since
    takes_looks: bool  # whether bounds come only from looks
    entries: Entries | None
    readable: Array  # whether an entry is unread, and reading it would help
    suspects: Array  # rows that must be read before the bound is believed
    check_cost: int  # of entries that are read
    vectors_taken: int  # for the basis, including any that a restart gave up
    space: int  # the vectors that the basis can still take
    decay_length: float  # the basis vectors over which the variance should fall by e
    products_per_vector: int
    lost_by_growing: float  # samples that were not stored, and so cannot be measured against a new control
    colour_table: ColourTable | None  # None if colours cannot help, or are not forecast from columns
    colouring_cost: Callable[[int], float]


@dataclass(frozen=True)
class Plan:
    """The cheapest way to the goal with one series: bring it to so many samples, and read what is left."""

    samples: float
    cost: float  # whatever the cap


def decide(status: Status, goal: Goal) -> Action:
    """Stop if the goal is met. Otherwise deflate or colour if that saves products, and else probe or read."""
    if len(status.suspects):
        return Read(status.suspects, cost=len(status.suspects))
    if status.is_done or status.left <= 0:
        return Stop("cap" if status.left <= 0 else None)
    progress, best = status.plain, plan(status.plain, status)
    if coloured := status.coloured:
        own = plan(coloured, status)
        if own.cost <= best.cost:
            progress, best = coloured, own
    colouring = _colouring(status, goal, progress, best)
    if (progress is status.plain or colouring) and (
        growth := _growth(status, goal, progress, best, colouring)
    ):
        return growth
    return colouring or _sampling(status, goal, progress, best) or _reading(status, goal, best)


def plan(progress: Progress, status: Status) -> Plan:
    count, each = progress.count, progress.products_each
    if not status.entries:
        samples, unread = max(float(progress.needed), progress.least), int(status.readable.sum())
        to_go, by_reading = max(samples - count, 0) * each, unread + status.check_cost
        if unread and by_reading <= min(to_go, status.left):
            return Plan(count, by_reading)
        return Plan(samples, to_go)
    needed = np.ceil(np.maximum(progress.needed, max(count + 1, progress.least)))
    is_open = ~status.entries.within
    # An entry that cannot be read is sampled for as long as it takes, within reason.
    least = needed[is_open & ~status.readable & (needed <= 2 * MANY_PRODUCTS)].max(initial=count)
    needed = np.sort(needed[is_open & status.readable & (needed > least)])
    counts = np.append(least, needed)
    costs = (counts - count) * each + np.arange(len(needed), -1, -1)
    # If the cap allows none of these, samples are better than reading, as they help every entry.
    return Plan(counts[costs.argmin()] if costs.min() <= status.left else inf, float(costs.min()))


def _growth(
    status: Status, goal: Goal, progress: Progress, best: Plan, colouring: Action | None
) -> Grow | None:
    """Grow the basis by a quarter, if a fall of the variance by e costs fewer products than it saves."""
    price, taken = status.decay_length * status.products_per_vector, status.vectors_taken
    if goal.by_entry:  # the forecast for the worst entries is about twice too high
        saving = min(best.cost, status.left) / 2
        is_short = saving > progress.least
    else:
        saving = min(float(status.plain.needed), progress.count + status.left)
        is_short = saving > max(progress.count, progress.least)
        if saving < status.plain.needed and not status.takes_looks:
            saving *= _ADVANTAGE_AT_A_CAP
    saving -= status.lost_by_growing
    if colouring:
        # A basis that the colours are better off without is given up after a few vectors.
        is_unused = isinstance(colouring, Recolour) and not colouring.deflated
        saving = 0.0 if is_unused and taken >= TRIAL_VECTORS else min(saving, _COLOURS_SAVED * colouring.cost)
    if not (is_short and status.space and price < saving):
        return None
    if status.readable.any() and status.n <= status.left:
        # A basis is lost if the entries are read after all. A share of n is risked on it, because the
        # matrix may turn out to have a low rank. Beyond that share, the basis must reach the goal for less
        # than reading even if the variance only goes on falling at its present rate.
        to_go = best.cost if goal.by_entry else price * log(max(float(status.plain.needed) / (price or 1), 1))
        spent, risked = taken * status.products_per_vector, SHARE_RISKED * status.n
        if price > risked or (spent > risked and spent + to_go > status.n):
            return None
    width = goal.block_size or goal.whole_blocks(max(taken // _KRYLOV_STEPS, np.clip(price, *_NARROW)))
    count = min(max(ceil(taken / 4 / width), 1) * width, status.space)
    return Grow(count, width, cost=price * (1 + log(max(min(saving, status.n) / (price or 1), 1))))


def _colouring(status: Status, goal: Goal, progress: Progress, best: Plan) -> Survey | Recolour | None:
    """A new colouring, or the next step in the search for one, if that should beat the `best` plan."""
    cost, current = min(best.cost, status.left), status.coloured or status.plain
    if status.colour_table:
        gain = _LEAST_GAIN if goal.by_entry or progress.colours > 1 else 1
        action = _search_colours(status, goal, status.colour_table, best.cost / gain)
        if not isinstance(action, Recolour) or action.colours > current.colours:
            return action
        # The passes have refuted the forecast from columns, and only trying more colours can tell.
        colours, gain, deflated = 2 * current.colours, 1 / SHARE_RISKED, action.deflated
        passes = trial = least_passes(colours, goal.delta, goal.by_entry)
    else:
        # A factor has no columns to go by, so its variance is supposed to fall as the square of the colours.
        colours = ceil(
            current.colours * sqrt((current.count + min(cost, status.n) / current.colours) / current.least)
        )
        gain, deflated, passes, trial = _LEAST_GAIN, True, current.least, FEWEST_SAMPLES
    price = passes * (colours + 1) + status.colouring_cost(colours)
    if 1 < current.colours < colours and gain * price < cost:
        return Recolour(colours, deflated, trial, cost=price)
    return None


def _search_colours(status: Status, goal: Goal, table: ColourTable, rival: float) -> Survey | Recolour | None:
    """Find the fewest colours that meet the goal in the least passes, by growing and then bisecting."""
    most, work = min(rival, status.left), status.colouring_cost

    def passes(colours: int) -> int:
        return least_passes(colours, goal.delta, goal.by_entry)

    def cost(colours: int) -> float:
        return passes(colours) * (colours + 1) + work(colours)

    def recolour(colours: int, like: int) -> Recolour:
        return Recolour(colours, known[like][1], passes(colours), cost=cost(colours))

    known = table.passes or {}
    if not known and SHARE_RISKED * most < COLUMNS + work(_FAIR_TRIAL):
        return None
    most -= 0 if known else COLUMNS
    largest = int(min(most, status.n) // 2)
    while largest > 1 and max(cost(largest), work(largest) / SHARE_RISKED) > most:
        largest -= 1 + largest // 1000
    if largest < 2:
        return None
    if not known:
        return Survey(first := min(COLUMNS, largest), cost=COLUMNS + cost(first))

    error = {colours: variance / passes(colours) for colours, (variance, _) in known.items()}
    high = min((colours for colours in error if error[colours] <= table.allowed), default=0)
    low = max((colours for colours in error if colours < (high or inf)), default=0)
    if high and low and high > _CLOSE * low + 1 and low < largest:
        return Survey(round(sqrt(low * high)), cost=cost(low))
    if 0 < high <= largest:
        part = (
            log(error[low] / table.allowed) / log(error[low] / error[high]) if low and error[high] else None
        )
        return recolour(min(ceil(_CLOSE * (low + part * (high - low))), largest) if part else high, high)
    if low >= min(_FAIR_TRIAL, largest) and _LEAST_GAIN * error[low] * cost(low) > table.plain:
        return None
    if not high and low < largest:
        # The step supposes that the error falls as the cube of the colours, so it seldom overshoots.
        step = np.clip((error[low] / table.allowed) ** (1 / 3) if table.allowed else inf, _CLOSE, 4)
        return Survey(colours := min(ceil(low * step), largest), cost=cost(colours))
    # No affordable colouring meets the goal. If the cap is why, the finest one may still do best by then.
    nearest = min(error, key=lambda colours: abs(colours - largest))
    is_better = _LEAST_GAIN * error[nearest] * cost(nearest) < table.shrunk
    return recolour(largest, nearest) if status.left <= rival and is_better else None


def _sampling(status: Status, goal: Goal, progress: Progress, best: Plan) -> Probe | Certify | None:
    """The next probes of the `best` plan: at most as many as there are, since its forecast is rough."""
    count, each, samples = progress.count, progress.products_each, best.samples
    if status.takes_looks:  # a look cannot be extended, so it takes all its probes at once
        can_look = samples and status.left >= progress.least
        return Certify(int(min(samples, status.left)), cost=best.cost) if can_look else None
    if samples <= count:
        return None
    if each > 1 and not goal.by_entry:  # a pass is long, and may be taken in part
        products = ceil(min(max(samples - count, _CLOSE - 1), 1) * each)
    else:
        step = max(min(samples - count, count), progress.least - count, 1)
        products = int(step) * each if each > 1 else goal.whole_blocks(max(step, goal.block_size or 1))
    # Under a tolerance on each entry, and on a factor, only whole passes are of use.
    whole = each if goal.by_entry or not status.colour_table else 1
    products = int(min(products, status.left) // whole * whole)
    return Probe(products, progress is status.coloured, cost=best.cost) if products else None


def _reading(status: Status, goal: Goal, best: Plan) -> Read | Stop:
    """Read the entries that sampling has left, worst first, as far as the cap allows."""
    rows, most, entries = np.flatnonzero(status.readable), status.left - status.check_cost, status.entries
    if not entries:
        return Read(rows, cost=len(rows)) if 0 < len(rows) <= most and best.cost else Stop()
    rows = rows[~entries.within[rows]]
    rows = rows[np.argsort(-entries.urgency[rows], kind="stable")]
    if goal.num_matvecs is None and entries.may_be_zero[rows].sum() > MANY_PRODUCTS:
        rows = rows[~entries.may_be_zero[rows]]
        if not 0 < len(rows) <= MANY_PRODUCTS:
            return Stop("zeros")
    if not len(rows) or most < 1:
        return Stop("cap" if len(rows) else None)
    # Each large entry that is read may rule out others, so the search for the largest reads a few at a time.
    step = max(goal.top, len(rows) // 4) if goal.top else inf
    return Read(rows[: int(min(most, step, len(rows)))], cost=len(rows))
