"""Forecasts of how the error falls with samples and with colours. They decide the cost, and never a bound."""

from dataclasses import dataclass
from math import inf, log, sqrt

import numpy as np

from ...core.arrays import Array, length, unit_vectors
from ...core.evidence import Evidence
from ...core.goal import Goal
from ...core.routes import PATIENCE
from ..exact import unit_products
from .bounds import Bound
from .colours import SEEN_PER_COLOUR, Locality
from .tally import Tally
from .view import MatrixView

# A forecast from columns of A starts with this many. Each gives the noise of one entry under any colouring.
COLUMNS = 8
# The gain of a basis is measured over at least this many vectors, since its first steps gain little.
TRIAL_VECTORS = 10


def samples_for(spread: Array | float, allowed: Array | float) -> Array:
    """The count m at which spread / √m is within what is `allowed`."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(np.greater(allowed, 0), np.divide(spread, allowed) ** 2, np.where(spread, inf, 0))


@dataclass(frozen=True)
class NormForecast:
    """At x times today's samples, the squared bound is about noise · (signal / (1 + signal x) + margin / x).

    The first term is the risk of the best shrinkage. Without shrinkage it is zero.
    """

    count: float
    noise: float  # the expected squared error of the plain mean
    signal: float
    margin: float

    @staticmethod
    def of(bound: Bound, tally: Tally) -> "NormForecast":
        count = float(np.mean(tally.weight))
        noise = tally.variance / count or 1.0
        signal = bound.signal / noise
        margin = float(bound.radius) ** 2 / noise - signal / (1 + signal)
        return NormForecast(count, noise, signal, max(margin, 0.0))

    def gain_by_shrinking(self, samples: float) -> float:
        """The squared error at so many samples, as a share of the plain mean's."""
        weight = self.signal * samples / self.count
        return weight / (1 + weight) if 0 < weight < inf else 1.0

    def samples_for(self, allowed: float) -> float:
        ratio = (allowed / sqrt(self.noise)) ** 2
        if ratio < 1e-100:  # as good as zero, and the root would overflow
            return inf if self.margin or self.signal else 0.0
        half = (self.signal * (1 + self.margin) - ratio) / 2
        root = sqrt(half**2 + self.margin * ratio * self.signal)
        return self.count * (
            (half + root) / (ratio * self.signal) if half > 0 else self.margin / (root - half)
        )


def norm_without_noise(found: Evidence) -> float:
    """A low estimate of the true diagonal's norm. Noise inflates that of the estimate, but hardly its sum."""
    norm, noise = length(found.diagonal), length(found.stderr) if found.stderr is not None else 0.0
    by_sum = abs(found.diagonal.sum(dtype=complex)) / sqrt(len(found.diagonal))
    return max(norm * sqrt(1 - (noise / norm) ** 2) if noise < norm else 0.0, by_sum)


def measured_decay_length(history: list[tuple[int, float]]) -> float:
    """The basis vectors that a fall of the variance by e has lately taken.

    The `history` pairs the vectors taken so far with the variance. The result stops a basis that looks
    promising and is not, as when Arnoldi steps never find the row space. But the variance can rise for a few
    steps, so a few vectors cannot show a length of many times their number.
    """
    taken, variance = history[-1]
    earlier = [pair for pair in history if pair[0] <= taken - max(TRIAL_VECTORS, taken // 3)]
    if not earlier or not variance:
        return 0.0
    start, before = earlier[-1]
    return min((taken - start) / log(before / variance) if before > variance else inf, PATIENCE * taken)


class ColumnSample:
    """A few columns of the matrix, from which the variance of a coloured pass is forecast."""

    def __init__(self, view: MatrixView, tally: Tally, locality: Locality) -> None:
        self._view, self._locality, n = view, locality, view.A.n
        # Half of the columns are drawn by their variance, so that no noisy rows are missed.
        chances = (tally.squares / tally.squares.sum() + 1 / n) / 2
        self.indices = view.rng.choice(n, COLUMNS, p=chances)
        self._weights = 1 / (COLUMNS * chances[self.indices])
        self._columns = np.hstack(
            [block for _, block in unit_products(view.multiply, n, self.indices, view.width)]
        )
        self._shares: dict[int, Array] = {}  # the chance that a row has the colour of each column
        self._control: object = None  # for which the variances below were worked out
        self._by_colours: dict[int, list[Array]] = {}
        locality.columns = dict(zip(self.indices.tolist(), self._off_diagonal(self._columns).T, strict=True))

    def survey(self, colours: int) -> None:
        """Draw two colourings, to see which rows share a colour with the columns."""
        passes = [self._locality.colours(colours, number, self._view.rng) for number in range(2)]
        shares = np.full(self._columns.shape, 1 / colours, np.float32)  # distant rows share at random
        for j, index in enumerate(self.indices):
            near = self._locality.nearest(index, SEEN_PER_COLOUR * colours)
            shares[near, j] = np.mean([each[near] == each[index] for each in passes], axis=0)
        self._shares[colours] = shares

    def tolerances(self, goal: Goal) -> Array:
        """Of the columns' own entries, in the view's units. One far below the others is cheaper to read."""
        scale = np.broadcast_to(self._view.scale, len(self._columns))[self.indices]
        found = goal.entry_tolerance(scale * np.abs(self._columns[self.indices].diagonal())) / scale
        return np.maximum(
            found, np.median(found) / 2 or np.finfo(float).eps * np.abs(self._columns).max() or 1.0
        )

    def variances(self, units: Array | float) -> tuple[float, dict[int, tuple[float, bool]]]:
        """The variance of a plain probe, and of a pass by its colours, with the columns in these units.

        A pass comes with whether the control helps it: a basis that has not converged spreads a local matrix.
        """
        if self._control is not self._view.control:
            self._control, self._by_colours = self._view.control, {}
            remainder = self._view.control.remainder(
                unit_vectors(len(self._columns), self.indices), self._columns
            )
            self._squares = [self._off_diagonal(columns) for columns in (self._columns, remainder)]
        for colours in self._shares.keys() - self._by_colours.keys():
            self._by_colours[colours] = [
                np.einsum("ij,ij->j", each, self._shares[colours]) for each in self._squares
            ]
        table = {
            colours: min(
                (float(np.sum(each / units**2)), bool(deflated)) for deflated, each in enumerate(pair)
            )
            for colours, pair in self._by_colours.items()
        }
        return float(np.sum(self._squares[1].sum(axis=0) / units**2)), table

    def _off_diagonal(self, columns: Array) -> Array:
        """|Bᵢⱼ|² off the diagonal, weighted so as to add up to about that of the whole matrix."""
        squares = np.abs(columns) ** 2 * self._weights
        squares[self.indices, np.arange(COLUMNS)] = 0
        return squares
