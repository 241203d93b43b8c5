"""The state of one sampling run, and the actions that change it.

The state is whole between any two products, so a run can be interrupted, asked for more, or given another
goal.
"""

from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np

from ...core.arrays import Array
from ...core.evidence import Evidence
from ...core.goal import Goal
from ...core.progress import uninterrupted
from ..certified import FEWEST_PROBES
from .bounds import least_passes, least_probes
from .colours import Locality, coloured_probes
from .forecast import ColumnSample
from .policy import Action, Certify, Grow, Probe, Read, Recolour, Survey
from .tally import Tally
from .view import FactorView, MatrixView, Products

# The samples of a factor are squares: of Gaussian probes, or added up over a coloured pass.
Kind = Literal["signs", "colours", "gaussians", "squares", "coloured squares"]


@dataclass(eq=False)
class Series:
    """Samples of one kind, under one control."""

    kind: Kind
    tally: Tally
    known: Array  # the control's diagonal
    rank: int
    colours: int = 1
    deflated: bool = True  # whether the control is subtracted at all
    passes: int = 0  # the colourings that have been drawn
    look: int = 0  # the number of the look, from 1, if this is one
    is_independent: bool = True  # false if the probes have shaped the control, and so give no bound

    def least(self, goal: Goal) -> int:
        """The fewest samples on which a bound can rest."""
        if self.kind == "colours":
            return least_passes(self.colours, goal.delta, goal.by_entry)
        return FEWEST_PROBES if self.kind in ("gaussians", "squares") else least_probes(goal.delta)

    def has_bound(self, goal: Goal) -> bool:
        return self.is_independent and self.tally.count >= self.least(goal)


class Run:
    """A view, its series of samples, and the entries that have been read.

    The *plain* series begins with the view's pilot, and is measured again whenever the control changes. Other
    series keep the control that they began with. They are passes of colours, or *looks*: Gaussian probes that
    are drawn after the control and their own number have been fixed, so that their bound is proved. If the
    plain series is of Gaussians too, it serves only to plan the looks.
    """

    def __init__(
        self,
        view: MatrixView | FactorView,
        kind: Kind,
        locality: Locality | None = None,
        product_work: float = inf,
        colours: int = 1,
    ) -> None:
        self.view, self.A, self.locality, self._product_work = view, view.A, locality, product_work
        self.takes_looks, self.looks = kind in ("gaussians", "squares"), 0
        tally = view.fit()
        self._start = view.A.num_matvecs - tally.probes
        self.plain = Series(kind, tally, view.known, 0, colours, True, tally.count, 0, not self.takes_looks)
        self.others: list[Series] = []  # the latest two
        self.coloured: Series | None = None  # the one of those that has today's control, and can be extended
        self.columns: ColumnSample | None = None
        self.variances = [(0, view.pilot_variance)]  # the pilot's, by basis vectors, since the last shift
        self.read: Evidence | None = None  # meaningful only where `is_read`
        self.is_read = np.broadcast_to(False, view.A.n)
        self._pilot_size, self._stored = tally.count, list[Products]()
        if not view.can_store(self.stored_vectors):
            view.pilot = []

    @property
    def spent(self) -> int:
        """The products since the pilot. The operator's own count includes those of other runs."""
        return self.A.num_matvecs - self._start

    @property
    def stored_vectors(self) -> float:
        return sum(map(_vectors_in, self.view.pilot + self._stored))

    @property
    def unstored_samples(self) -> int:
        """Those of the plain series that a new control would lose."""
        return self.plain.tally.count - self._pilot_size - sum(probes.shape[1] for probes, _ in self._stored)

    @property
    def room_in_memory(self) -> int:
        return self.view.space(self.stored_vectors) if self.view.pilot else 0

    def space(self, goal: Goal) -> int:
        """The vectors that the basis can take, leaving products for the samples that a bound still needs."""
        A, plain = self.A, self.plain
        missing = 0 if plain.has_bound(goal) else plain.least(goal) * plain.colours
        left = min(goal.products_left(A) - missing, A.n - self.spent)
        # A basis that fills the memory can still exchange its weakest vectors for better ones.
        may_restart = self.view.pilot and isinstance(self.view, MatrixView)
        room = self.room_in_memory or (self.view.rank // 3 if may_restart else 0)
        return int(max(min(room, left // self.view.products_per_vector), 0))

    def colouring_cost(self, colours: int) -> float:
        """The work of choosing and drawing so many colours, in products."""
        return self.locality.work(colours) / self._product_work if self.locality else 0.0

    def apply(self, action: Action, goal: Goal, so_far: Evidence) -> None:
        view, plain = self.view, self.plain
        match action:
            case Probe(count) if action.coloured or plain.colours > 1:
                self._take_passes(self.coloured if action.coloured and self.coloured else plain, count)
            case Probe(count) if plain.kind == "signs" and not plain.is_independent:
                self._replace_pilot(count)
            case Probe(count):
                has_sizes = goal.per_entry and goal.has_tolerance and so_far.stderr is not None
                self._take_probes(
                    plain, count, np.abs(so_far.diagonal) + so_far.stderr if has_sizes else None
                )
            case Grow(count, width):
                self._grow(count, width, goal)
            case Survey(colours):
                assert isinstance(view, MatrixView) and self.locality
                self.columns = self.columns or ColumnSample(view, plain.tally, self.locality)
                self.columns.survey(colours)
            case Recolour(colours, deflated, passes):
                series = self._begin("colours" if plain.kind == "signs" else plain.kind, deflated)
                series.colours, self.coloured = colours, series
                self._take_passes(series, passes * (colours + 1))
            case Certify(count):
                self._take_look(count)
            case Read(rows):
                for some, found in view.read(rows, goal, so_far):
                    self.take_as_read(some, found)

    def probe(self, count: int) -> None:
        self._take_probes(self.plain, count)

    def take_as_read(self, rows: Array, entries: Evidence) -> None:
        read = self.read or Evidence.computed(np.zeros(self.A.n, self.view.dtype), 0.0, route=entries.route)
        is_read = self.is_read.copy()
        is_read[rows] = True
        self.read, self.is_read = read.with_entries(rows, entries), is_read

    def _begin(self, kind: Kind, deflated: bool = True) -> Series:
        view = self.view
        known, rank = (view.known, view.rank) if deflated else (np.zeros_like(view.known), 0)
        self.others = [
            *self.others[-1:],
            Series(kind, Tally.empty(self.A.n, view.dtype), known, rank, 1, deflated),
        ]
        return self.others[-1]

    def _take_probes(self, series: Series, count: int, sizes: Array | None = None) -> None:
        view = self.view
        for start in range(0, count, view.width):
            probes = view.draw(min(view.width, count - start), sizes)
            products = view.multiply(probes)
            with uninterrupted():
                # The probes of a look also improve the forecast for the next one.
                for tally in {series.tally, self.plain.tally}:
                    view.add(tally, probes, products)
                # Stored probes take at most half of the free memory, so that the basis can still grow.
                if view.pilot and view.can_store(2 * (self.stored_vectors + _vectors_in((probes, products)))):
                    self._stored.append((probes, products))

    def _take_look(self, count: int) -> None:
        view, series, first = self.view, self._begin(self.plain.kind), len(self._stored)
        series.look = self.looks = self.looks + 1
        self._take_probes(series, count)
        # A few signs can miss most of the remainder. The look's first block then makes a better pilot.
        if not isinstance(view, MatrixView) or series.tally.variance <= 2 * view.pilot_variance:
            return
        if self._stored[first:] and (size := self._stored[first][0].shape[1]) >= self._pilot_size:
            with uninterrupted():
                self._stored[first], self._pilot_size = view.swap_pilot(self._stored[first]), size
                self._refit(has_restarted=True)

    def _take_passes(self, series: Series, count: int) -> None:
        view = self.view
        assert self.locality
        for start in range(0, count, series.colours + 1):
            colours = self.locality.colours(series.colours, series.passes, view.rng)
            series.passes += 1
            blocks = coloured_probes(colours, view.rng, view.width, count - start)
            view.add_pass(
                series.tally, ((probes, view.multiply(probes)) for probes in blocks), series.deflated
            )

    def _replace_pilot(self, count: int) -> None:
        """Start the plain series afresh, because its probes have shaped the shift."""
        probes = self.view.draw(count := min(count, self._pilot_size), None)
        products = self.view.multiply(probes)
        with uninterrupted():
            self.view.pilot, self._pilot_size, self._stored = [(probes, products)], count, []
            self.plain.is_independent = True
            self._refit(has_restarted=True)

    def _grow(self, count: int, width: int, goal: Goal) -> None:
        self.coloured = None
        self._shift_if_it_helps(goal)
        count = min(count, self.space(goal))
        try:
            if count and not self.room_in_memory and isinstance(self.view, MatrixView):
                with uninterrupted():
                    self.view.make_room(count)
            self.view.grow(count, width)
        finally:
            with uninterrupted():
                self._refit()
        self._shift_if_it_helps(goal)

    def _shift_if_it_helps(self, goal: Goal) -> None:
        view, plain = self.view, self.plain
        # A cap must leave room for the fresh probes, and for as many products again to gain by them.
        if isinstance(view, MatrixView) and goal.products_left(self.A) >= 2 * plain.least(goal):
            with uninterrupted():
                if view.shift(plain.tally, costs_probes=plain.is_independent):
                    plain.is_independent = False
                    self._refit(has_restarted=True)

    def _refit(self, has_restarted: bool = False) -> None:
        """Fit the control, and measure the stored probes against it, at no product."""
        view, plain = self.view, self.plain
        del plain.tally  # there is memory for only one
        plain.tally = view.fit()
        for block in self._stored:
            view.add(plain.tally, *block)
        plain.known, plain.rank = view.known, view.rank
        self.variances = [*([] if has_restarted else self.variances), (view.basis.added, view.pilot_variance)]


def _vectors_in(block: Products) -> float:
    probes, products = block
    return (probes.nbytes + products.nbytes) / products[:, 0].nbytes
