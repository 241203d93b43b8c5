"""Choose between direct routes and sampling, and drive the sampling run. This is the one loop."""

from dataclasses import replace
from math import inf
from typing import Literal

import numpy as np
from scipy.special import ndtri

from ...core.arrays import Array, draw, length
from ...core.counter import Operator
from ...core.description import Structure
from ...core.evidence import Evidence
from ...core.goal import DEFAULT_RTOL, Goal
from ...core.inexact import LEAST_PRODUCTS
from ...core.result import warn_caller
from ...core.routes import FEWEST_PRODUCTS, PATIENCE
from ...core.verdict import closer, entries_within, judge, lack_of_memory
from ..certified import FEWEST_PROBES
from ..exact import DirectRoutes, Reader
from .bounds import least_probes
from .colours import Locality, coloured_probes
from .parts import Coupling, Parts
from .policy import MANY_PRODUCTS, Action, Grow, Probe, Read, Stop
from .run import Run
from .scaling import EQUILIBRATION, equilibrate, with_accuracy_for
from .status import memory_wanted, next_step
from .tally import FEWEST_SAMPLES
from .view import FactorView, MatrixView

# A basis of rank k takes about this many times n k² multiply-adds, to build it and to fit controls to it.
_BASIS_WORK = 20
# This many colours separate the nearest neighbours in most sparse graphs.
_FIRST_COLOURS = 8
# With this many probes of a factor, every entry has a relative standard error of at most 1/4.
_PROBES_FOR_SMALL_ENTRIES = 32
# If probes cost as much as this many falls of the variance by e, a basis would save about 90% of them.
_MANY_FALLS = 50


class Auto:
    """The default method, on a matrix or its principal submatrix at `rows`. It keeps its runs between goals.

    Pick it unless you need a proof, an unbiased estimate or a fixed pattern of products. The method, its
    sources, and what is proved and only measured are in docs/how/estimator.md.
    """

    proves = False

    def __init__(
        self,
        A: Operator,
        rng: np.random.Generator,
        structure: Structure,
        direct: DirectRoutes,
        rows: Array | None = None,
    ) -> None:
        self._A, self._rng, self._structure, self._direct, self._rows = A, rng, structure, direct, rows
        self._on_matrix: Run | Parts | None = None
        self._on_factor: Run | None = None
        self._for_small_entries: Run | None = None
        self._locality: Locality | None = None
        self._coupling, self._reader = Coupling(), Reader(A, rng, Goal())
        self._read: Evidence | None = None  # every entry, if they were read without a run
        self._has_warned = False

    def advance(self, goal: Goal, *, shrink: Literal[True, False] = True) -> Evidence:
        """Meet a tolerance or spend a budget, by a direct route if that looks cheaper, and else by products.

        `shrink=False` keeps the probes' plain mean, which is not pulled toward a constant and needs more
        products.
        """
        # The largest estimates are picked from all, so all the intervals must hold together.
        goal = replace(goal, shrink=shrink, delta=goal.delta / (self._A.n if goal.top else 1))
        A, direct, rows = self._A, self._direct, self._rows
        known = direct.run(
            goal, FEWEST_PRODUCTS if goal.has_tolerance else min(A.n, goal.products_left(A)), rows
        )
        if not known and (self._read or self._reads_all(goal)):
            known = direct.run(goal, A.n, rows) or self._read_all(goal)
        if known and self._is_final(known, goal):
            return known
        run = self._run_for(goal, known)
        try:
            while True:
                found, action = _next_step(run, goal, known)
                A.report(found)
                stops = isinstance(action, Stop)
                if stops and judge(found, goal).converged:
                    break
                # A run that stops short may have been held up by inexact products, which other routes avoid.
                price = PATIENCE * A.num_matvecs if stops else self._price(action, run, goal)
                if not known and (known := direct.run(goal, price, rows)):
                    if stops or self._is_final(known, goal):
                        return closer(found, known, goal)
                    run = self._run_for(goal, known)
                elif (
                    run is not self._on_factor
                    and self._has_factor(goal)
                    and (stops or price > gaussian_price(goal))
                ):
                    run, known = self._factor_run(goal), found if stops else known
                elif stops:
                    break
                elif parts := self._split(run, goal):
                    run = self._on_matrix = parts
                else:
                    self._warn_if_long(action, goal)
                    self._warn_of_memory(action, run, goal)
                    run.apply(action, goal, found)
        except KeyboardInterrupt:  # the products of the unfinished action count too
            A.report(_next_step(run, goal, known)[0])
            raise
        return self._without_noise(found, goal)

    # Routes without sampling

    def _price(self, action: Action, run: Run | Parts, goal: Goal) -> float:
        """What sampling should still cost, but at least what it has cost, so that it cannot run on."""
        A, cost = self._A, action.cost
        if isinstance(action, Grow) or (isinstance(action, Probe) and not goal.by_entry):
            cost = min(cost, PATIENCE * A.num_matvecs)
        rank = run.view.rank + cost / 2 if isinstance(run, Run) and isinstance(action, Grow) else 0
        return max(cost, A.num_matvecs) + _BASIS_WORK * A.n * rank**2 / self._direct.product_work(goal)

    def _reads_all(self, goal: Goal) -> bool:
        """A budget of n buys the exact diagonal, and sampling saves little if its start costs n / 2."""
        small = 2 * (least_probes(goal.delta) + EQUILIBRATION * goal.per_entry)
        return goal.products_left(self._A) >= self._A.n and (not goal.has_tolerance or self._A.n <= small)

    def _read_all(self, goal: Goal) -> Evidence:
        if not self._read or self._read.inexact is None:
            rows, self._reader.goal = np.arange(self._A.n), goal
            self._read = (
                self._factor_view(goal).entries(rows) if self._has_factor(goal) else self._reader.read(rows)
            )
        return self._read

    def _is_final(self, known: Evidence, goal: Goal) -> bool:
        """Whether entries that were computed meet the goal, or sampling could do no better."""
        A, structure, left = self._A, self._structure, goal.products_left(self._A)
        A.report(known)
        if known is self._read:  # probes can average out the noise of a black box, and nothing else
            is_spoilt = known.is_noisy and not judge(known, replace(goal, exact=True)).converged
            return not is_spoilt or left < least_probes(goal.delta) + LEAST_PRODUCTS
        if judge(known, goal).converged or structure.work == inf or left < FEWEST_PRODUCTS:
            return True
        if self._has_factor(goal):  # one from the same decomposition would lose the same digits
            return bool(structure.spent)
        floor = structure.error * length(A.unscaled() @ draw(self._rng, A.n, 1, "rademacher"))
        sizes = np.abs(known.diagonal)
        if goal.by_entry:
            return not (floor < goal.entry_tolerance(sizes))[~entries_within(known, goal)].any()
        return floor >= goal.tolerance(length(sizes))

    # Starting a run

    def _run_for(self, goal: Goal, known: Evidence | None) -> Run | Parts:
        """An earlier run if it meets this goal or can go on to it, and otherwise a new one."""
        A, earlier, has_factor = self._A, self._on_matrix, self._has_factor(goal)
        if done := next((run for run in (self._on_factor, earlier) if run and _is_done(run, goal)), None):
            return done
        goal.check_products_left(A)
        if has_factor and (self._on_factor or known or not goal.has_tolerance):
            return self._factor_run(goal)
        if earlier and self._suits(earlier, goal):
            return earlier
        # Rows of very different sizes are what a factor is for, so one round of equilibration decides.
        scaling = equilibrate(A, self._rng, goal, only_ask=has_factor) if goal.per_entry else None
        if has_factor and scaling:
            return self._factor_run(goal)
        looks = earlier.looks if isinstance(earlier, Run) else 0  # their shares of δ are spent
        self._on_matrix = earlier = None  # its memory is needed
        self._coupling = Coupling()
        loose = A if goal.split else with_accuracy_for(goal, A, self._rng, self._structure, scaling)
        pilot = FEWEST_PROBES if self.proves else least_probes(goal.delta)
        view = MatrixView(loose, A if goal.by_entry else loose, self._rng, goal, scaling, pilot, self.proves)
        run = self._on_matrix = Run(view, "gaussians" if self.proves else "signs", *self._hint(goal))
        run.looks = looks
        if self._read:
            run.take_as_read(np.arange(A.n), self._read)
        return run

    def _suits(self, run: Run | Parts, goal: Goal) -> bool:
        """Whether the run has a full pilot, and the scaling and the inner solves that the goal calls for."""
        if isinstance(run, Parts):
            return not goal.top and (goal.per_entry or not run.scaling)
        assert isinstance(run.view, MatrixView)
        if run.view.was_cut_short:
            return False
        if run.A is not self._A:  # its inner solves may take half of the tolerance
            found = next_step(run, goal)[0]
            if not goal.has_tolerance or not judge(replace(found, sampling=found.inexact), goal).converged:
                return False
        return goal.per_entry if run.view.scaling else not goal.per_entry or run.view.has_level_rows()

    def _has_factor(self, goal: Goal) -> bool:
        return bool(
            goal.per_entry and self._structure.factor and not goal.split and goal.products_left(self._A) > 0
        )

    def _factor_view(self, goal: Goal) -> FactorView:
        return FactorView(self._A, self._structure, self._rng, goal)

    def _factor_run(self, goal: Goal) -> Run:
        if not self._on_factor:
            view, left = self._factor_view(goal), goal.products_left(self._A)
            locality, work = self._hint(goal)
            # The trial passes may take a third of a cap.
            if locality and view.columns == self._A.n and left >= 3 * FEWEST_SAMPLES * (_FIRST_COLOURS + 1):
                passes = (
                    locality.colours(_FIRST_COLOURS, number, self._rng) for number in range(FEWEST_SAMPLES)
                )
                view.take_pilot(
                    (next(coloured_probes(each, self._rng, self._A.n)) for each in passes), coloured=True
                )
                self._on_factor = Run(view, "coloured squares", locality, work, _FIRST_COLOURS)
            else:
                self._on_factor = _with_gaussians(view, int(min(least_probes(goal.delta), left)))
        return self._on_factor

    def _hint(self, goal: Goal) -> tuple[Locality | None, float]:
        """The locality, and the work of a product. Whoever limits the products values them above all."""
        if not self._locality and self._structure.locality is not None and not goal.split:
            self._locality = Locality(self._structure.locality, goal.max_memory)
        is_priced = self._structure.work and not goal.num_matvecs
        return self._locality, self._direct.product_work(goal) if is_priced else inf

    def _split(self, run: Run | Parts, goal: Goal) -> Parts | None:
        """What an operator knows of itself does not hold for its parts, so it is split only on request."""
        structure = self._structure
        knows_itself = structure.factor or structure.locality is not None or structure.at_accuracy
        may_split = goal.split or (goal.split is None and not (knows_itself or goal.top or self.proves))
        return (
            self._coupling.split(run, goal) if may_split and self._A.cuts and isinstance(run, Run) else None
        )

    # What the user sees

    def _warn_if_long(self, action: Action, goal: Goal) -> None:
        A, advice = self._A, "give atol, a looser rtol or num_matvecs to stop sooner"
        if isinstance(action, Read) and len(action.rows) > MANY_PRODUCTS and not goal.by_entry:
            cause = "the tolerance is too tight to estimate (is the diagonal near zero, or very small?)"
            warn_caller(f"{cause}, so all {A.n} entries are being computed; {advice}", RuntimeWarning)
        is_long = goal.num_matvecs is None and A.num_matvecs >= max(A.n, MANY_PRODUCTS) and not goal.by_entry
        if isinstance(action, Probe) and is_long and 2 * action.cost > A.num_matvecs and not self._has_warned:
            self._has_warned, cause = True, "the operator is noisy or inexact"
            warn_caller(
                f"{cause}, so averaging is set to take {action.cost:.1g} more products; {advice}",
                RuntimeWarning,
            )

    def _warn_of_memory(self, action: Action, run: Run | Parts, goal: Goal) -> None:
        """Say so before the products are spent. Under a cap or a budget, the verdict does so instead."""
        if goal.num_matvecs or self._has_warned or isinstance(action, Grow) or not isinstance(run, Run):
            return
        if wanted := memory_wanted(run, goal, action.cost, _MANY_FALLS):
            self._has_warned, gain = True, f"save most of the {action.cost:,.0f} products still to come"
            warn_caller(lack_of_memory(goal, wanted, gain), RuntimeWarning)

    def _without_noise(self, found: Evidence, goal: Goal) -> Evidence:
        """Estimate again, from the squares of a factor, the entries that the 2-norm has left as noise."""
        is_in_norm = not (goal.per_entry or goal.top)
        if not (is_in_norm and self._structure.factor and found.num_probes) or found.stderr is None:
            return found
        estimate, before = found.diagonal.real, np.hypot(found.stderr, found.systematic)
        is_noise = estimate < 2 * before
        count = int(min(_PROBES_FOR_SMALL_ENTRIES, goal.products_left(self._A)))
        if is_noise.any() and not self._for_small_entries and count >= least_probes(goal.delta):
            self._for_small_entries = _with_gaussians(self._factor_view(goal), count)
        if not is_noise.any() or not self._for_small_entries:
            return found
        squares = next_step(self._for_small_entries, replace(goal, per_entry=True))[0]
        stderr = np.asarray(squares.standard_errors)
        is_better = is_noise & ((2 * stderr < before) | (estimate <= 0))
        return replace(
            found.moved_to(np.where(is_better, squares.diagonal, estimate)),
            stderr=np.where(is_better, stderr, found.stderr),
            inexact=None if found.inexact is None else np.where(is_better, 0.0, found.inexact),
            least_norm=max(length(estimate) - (found.bound or inf), 0.0),
            route=f"{found.route_in_words}, small entries from the factor",
        )


class Certified(Auto):
    """The same run, with bounds that come only from the theorem of docs/how/certified.md."""

    proves = True

    def advance(self, goal: Goal) -> Evidence:  # type: ignore[override]
        return super().advance(goal, shrink=False)


def gaussian_price(goal: Goal) -> float:
    """The Gaussian probes of a factor that bring an entry of any matrix within a relative tolerance."""
    return 2 * (float(ndtri(goal.delta / 2)) / (goal.rtol or DEFAULT_RTOL)) ** 2


def _next_step(run: Run | Parts, goal: Goal, known: Evidence | None = None) -> tuple[Evidence, Action]:
    return run.next_step(goal) if isinstance(run, Parts) else next_step(run, goal, known)


def _is_done(run: Run | Parts, goal: Goal) -> bool:
    """Whether the run meets the tolerance as it stands, or no product is left to start another."""
    return goal.products_left(run.A) <= 0 or (
        goal.has_tolerance and judge(_next_step(run, goal)[0], goal).converged
    )


def _with_gaussians(view: FactorView, count: int) -> Run:
    view.take_pilot(
        (view.draw(min(view.width, count - start)) for start in range(0, count, view.width)), coloured=False
    )
    return Run(view, "squares")
