"""Colourings: classes of indices that lie far apart, on a grid or in a graph.

A *pass* takes one probe for each colour, with random signs on that colour and zeros elsewhere. Entry i is
read from the product of its own colour, so its variance is the sum of |Aᵢⱼ|² over that colour alone. The
idea is Tang and Saad's (2012), and the random signs make every pass unbiased.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import uniform_filter
from scipy.sparse.csgraph import breadth_first_order

from ...core.arrays import Array, draw, panels
from ...linalg.work import BYTES_PER_ENTRY

# Some indices, each with the squared entries of its column.
ColumnSquares = dict[int, Array]

# Variances are pooled over about this many neighbours.
NEIGHBOURS = 25
# This many random lattices are scored, at about the cost of one product.
_CANDIDATES = 512
# The closest pairs of one colour make nearly all of the error, so a pair's score falls as this power of
# its distance.
_STEEPNESS = 8
# Few colours have few lattices, and always taking the best would keep the same pairs together. So with
# this many colours, a lattice that is twice as bad as the best is accepted, and with fewer, a worse one.
_FEW_COLOURS = 40
# A stencil reaches at most this many cells along each axis.
_LONGEST_REACH = 3
# A colouring looks at about this many of an index's nearest neighbours for each colour, and no farther.
SEEN_PER_COLOUR = 4
# The dozen colourings of a run take about this much work for each colour and each node of a graph.
_WORK_PER_COLOUR = 3e5


def coloured_probes(
    colours: Array, rng: np.random.Generator, width: int, most: float = math.inf
) -> Iterator[Array]:
    """The probes of one pass, or the first `most` of them, in blocks of at most `width` columns."""
    used, colours = np.unique(colours, return_inverse=True)
    signs, count = draw(rng, len(colours), 1, "rademacher")[:, 0], int(min(len(used), most))
    for start in range(0, count, width):
        stop = min(start + width, count)
        rows = np.flatnonzero((start <= colours) & (colours < stop))
        probes = np.zeros((len(colours), stop - start), order="F")
        probes[rows, colours[rows] - start] = signs[rows]
        yield probes


class Locality:
    """The shape of a grid, or a sparse matrix whose non-zeros are the edges of a graph."""

    def __init__(self, hint: Any, max_memory: float) -> None:
        self._hint, self._max_memory = hint, max_memory
        self.columns: ColumnSquares = {}  # of the matrix, as far as they have been read
        self._closeness: dict[int, sp.csr_array] = {}

    def work(self, count: int) -> float:
        """The work of choosing and drawing so many colours. A grid's lattices take next to none."""
        return 0.0 if self._shape else _WORK_PER_COLOUR * count * self._hint.shape[0]

    def colours(self, count: int, number: int, rng: np.random.Generator) -> Array:
        """A colour for each index in the pass with this number. Each call gives another colouring."""
        count += number % 2  # lattices of c and c + 1 colours have few pairs in common
        if self._shape:
            return lattice_colours(self._shape, count, rng, self.columns)
        n = self._graph.shape[0]
        wanted = 1 if self._is_pattern() else 2 ** round(math.log2(SEEN_PER_COLOUR * count))
        size = max(min(wanted, int(self._max_memory / (BYTES_PER_ENTRY * n))), 1)
        if size not in self._closeness:
            self._closeness[size] = _closeness(self._graph, size)
        order = np.argsort(-np.diff(self._graph.indptr) * rng.uniform(1, 2, n))
        return _greedy_colours(self._closeness[size], order, count, rng)

    def nearest(self, index: int, count: int) -> Array:
        """Up to `count` indices, in order of their distance from this one."""
        if not self._shape:
            return breadth_first_order(self._graph, index, return_predecessors=False)[:count]
        centre = np.unravel_index(index, self._shape)
        along_axes = [(np.arange(length) - x) ** 2 for length, x in zip(self._shape, centre, strict=True)]
        distances = reduce(np.add.outer, along_axes).ravel()
        near = np.argpartition(distances, min(count, len(distances)) - 1)[:count]
        return near[np.argsort(distances[near], kind="stable")]

    def smoothed(self, values: Array) -> Array:
        """Each value averaged with those near it."""
        if self._shape:
            width = 1 + 2 * math.ceil(8 / len(self._shape) ** 2)  # about NEIGHBOURS points
            return np.maximum(uniform_filter(values.reshape(self._shape), width), 0).ravel()
        walk = _walk(self._graph)
        for _ in range(4):  # on a sparse graph, four steps reach about NEIGHBOURS nodes
            values = walk @ values
        return values

    def _is_pattern(self) -> bool:
        """Whether the columns are zero beyond the graph's edges, so that only neighbours need to differ."""
        return bool(self.columns) and all(
            np.isin(squares.nonzero(), self._graph[[index]].indices).all()
            for index, squares in self.columns.items()
        )

    @cached_property
    def _shape(self) -> tuple[int, ...] | None:
        return self._hint if isinstance(self._hint, tuple) else grid_shape(self._hint)

    @cached_property
    def _graph(self) -> sp.csr_array:
        edges = sp.csr_array(self._hint != 0)
        return sp.csr_array(edges + edges.T + sp.eye_array(edges.shape[0], dtype=bool), dtype=np.float64)


def _walk(graph: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(1 / np.maximum(graph.sum(axis=1), 1)) @ graph)


def _closeness(graph: sp.csr_array, size: int) -> sp.csr_array:
    """Row i holds where a short random walk from i ends: at about `size` nodes, and at most twice that."""
    # No colouring keeps all the neighbours of a hub apart, and walking through it would cost n².
    ordinary = sp.diags_array((np.diff(graph.indptr) <= 2 * size).astype(float))
    step = _walk(graph)
    onward = sp.csr_array(ordinary @ step)
    pieces = []
    for panel in panels(graph.shape[0], size):
        rows, reached = step[panel], 0
        while reached < rows.nnz < size * rows.shape[0]:
            reached, rows = rows.nnz, _pruned(rows @ onward + rows / 2, 2 * size)
        pieces.append(rows)
    return sp.vstack(pieces, format="csr")


def _pruned(rows: sp.csr_array, most: int) -> sp.csr_array:
    lengths = np.diff(rows.indptr)
    least = np.where(lengths > most, rows.sum(axis=1) / (4 * most), 0)
    rows.data[rows.data < np.repeat(least, lengths)] = 0
    rows.eliminate_zeros()
    return rows


def _greedy_colours(closeness: sp.csr_array, order: Array, count: int, rng: np.random.Generator) -> Array:
    """Give each node in turn the colour that is least present around it."""
    colours = np.full(len(order), count)  # one past the last: none yet
    starts, neighbours, weights = closeness.indptr.tolist(), closeness.indices, closeness.data
    for node, first in zip(order.tolist(), rng.integers(count, size=len(order)).tolist(), strict=True):
        near = slice(starts[node], starts[node + 1])
        presence = np.bincount(colours[neighbours[near]], weights[near], minlength=count + 1)[:count]
        least = (presence == presence.min()).nonzero()[0]
        colours[node] = least[first % len(least)]
    return colours


def lattice_colours(
    shape: tuple[int, ...], k: int, rng: np.random.Generator, columns: ColumnSquares | None = None
) -> Array:
    """Give the point x the colour g · x mod k, for a random g that keeps the points of a colour far apart.

    Distance is judged by the `columns` of the matrix, if there are any, as it may decay faster in some
    directions.
    """
    # Offsets are scored in a box that is three lattice spacings wide, along at most four axes.
    offsets = _short_offsets(shape, 3 ** min(len(shape), 4) * k)
    pairs = np.prod(1 - np.abs(offsets) / shape, axis=1)
    closeness = pairs / np.linalg.norm(offsets, axis=1) ** _STEEPNESS
    if columns:
        # Plain distance only breaks ties, where the columns show nothing.
        closeness = 1e-12 * closeness + pairs * _profile(shape, offsets, columns)
    generators = rng.integers(k, size=(_CANDIDATES, len(shape)))
    generators[:, np.argmax(shape)] = 1
    half = len(offsets) // 2  # the others are their negatives
    turns = generators.astype(float) @ offsets[:half].T / k  # in floats, for BLAS
    scores = (turns == np.rint(turns)) @ closeness[:half]
    best = np.argmax(scores <= (1 + (_FEW_COLOURS / k) ** 2) * scores.min())  # a random one of the good
    along_axes = [g * np.arange(length) for g, length in zip(generators[best], shape, strict=True)]
    return reduce(np.add.outer, along_axes).ravel() % k


def _profile(shape: tuple[int, ...], offsets: Array, columns: ColumnSquares) -> Array:
    """The share of the columns that lies at each offset from the diagonal, a little smoothed."""
    reach = offsets.max(axis=0, initial=0)
    box, seen = np.zeros((2, *(2 * reach + 1)))
    for index, squares in columns.items():
        points = offsets + np.unravel_index(index, shape)
        inside = ((points >= 0) & (points < shape)).all(axis=1)
        places = tuple((offsets[inside] + reach).T)
        box[places] += squares.reshape(shape)[tuple(points[inside].T)]
        seen[places] += squares.sum()
    box = (box + np.flip(box)) / np.maximum(seen + np.flip(seen), np.finfo(float).tiny)
    # In the square root, so that a steep decay is not smeared outward.
    box = uniform_filter(np.sqrt(box), 3, mode="nearest") ** 2
    return box[tuple((offsets + reach).T)]


def _short_offsets(shape: tuple[int, ...], wanted: int) -> Array:
    """The non-zero offsets in the least box that has `wanted` of them, as far as the grid reaches."""
    for radius in itertools.count(1):
        reach = np.minimum(radius, np.array(shape) - 1)
        if math.prod(2 * reach + 1) > wanted or radius >= max(shape):
            break
    offsets = np.indices(tuple(2 * reach + 1)).reshape(len(shape), -1).T - reach
    return offsets[offsets.any(axis=1)]


def grid_shape(graph: Any) -> tuple[int, ...] | None:
    """The grid of up to three axes, numbered in C order, on which all edges are short; None if none is."""
    n, (rows, columns) = graph.shape[0], graph.nonzero()
    offsets = np.flatnonzero(np.bincount(np.abs(rows - columns), minlength=1))
    if len(offsets) > (2 * _LONGEST_REACH + 1) ** 3:  # more than any stencil has
        return None
    strides = [int(offset) for offset in offsets if offset > 1 and n % offset == 0]
    shapes: list[tuple[int, ...]] = [(n,), *((n // s, s) for s in strides)]
    shapes += [(n // t, t // s, s) for s, t in itertools.combinations(strides, 2) if t % s == 0]
    # A shape that is wrong is wrong for many edges, so a sample of them rejects it at little cost.
    some = slice(None, None, 1 + 2 * (len(rows) // 20_000))
    for shape in shapes:
        if _edges_are_short(shape, rows[some], columns[some]) and _edges_are_short(shape, rows, columns):
            return shape
    return None


def _edges_are_short(shape: tuple[int, ...], rows: Array, columns: Array) -> bool:
    ends = zip(np.unravel_index(rows, shape), np.unravel_index(columns, shape), strict=True)
    return all(np.abs(i - j).max(initial=0) <= _LONGEST_REACH for i, j in ends)
