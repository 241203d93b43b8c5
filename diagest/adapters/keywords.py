"""Check the keywords of `estimate` that need adapting: `indices`, `locality` and `split`."""

import math
import sys
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.arrays import Array, Labels
from ..core.description import Description
from .tensors import is_a, is_tensor, to_numpy
from .trees import Layout


def positions_of(indices: Any, n: int, labels: Labels, layout: Layout | None) -> Array:
    """The rows that `indices` selects, in its order. What is no integer is a label or a part of `like`."""
    if labels is not None and is_a(indices, "pandas", "Series"):
        indices = _in_order_of(labels, indices)
    if isinstance(indices, slice):
        indices = np.arange(n)[indices]
    elif is_tensor(indices) or hasattr(indices, "__array__"):
        indices = np.atleast_1d(to_numpy(indices))
        if indices.ndim != 1:
            raise ValueError(f"indices must have one dimension, but their shape is {indices.shape}")
    items = _items(indices)
    kinds = set(map(type, items))
    if kinds and kinds <= {bool, np.bool_}:
        if len(items) != n:
            raise ValueError(f"indices: a mask must have length {n}, not {len(items)}")
        positions = np.flatnonzero(items)
    elif all(issubclass(kind, Integral) and kind is not bool for kind in kinds):
        if outside := [item for item in items if not -n <= item < n]:
            note = "; integers are positions, not labels" if labels is not None else ""
            raise ValueError(f"indices: {outside[0]} is out of range for a matrix of {n} rows{note}")
        positions = np.array(items, np.intp) % n
    elif layout and kinds == {str} and labels is None:
        positions = np.concatenate([layout.positions(name) for name in items])
    elif labels is not None:
        positions = by_label(items, labels)
    else:
        odd = next(item for item in items if not _is_integer(item))
        raise TypeError(
            f"indices must be integers, a mask or a slice, as the matrix has no labels; not {odd!r}"
        )
    if not len(positions):
        raise ValueError("indices selects no entries")
    return positions


def labels_at(positions: Array | None, labels: Labels) -> Labels:
    if positions is None:
        return labels
    names = range(positions.max() + 1) if labels is None else list(labels)
    return [names[position] for position in positions.tolist()]


def by_label(wanted: list[Any], labels: Iterable[Any]) -> Array:
    labels = list(labels)
    places, counts = {label: place for place, label in enumerate(labels)}, Counter(labels)
    for label in wanted:
        if counts[label] != 1:
            raise ValueError(f"indices: {counts[label] or 'no'} rows have the label {label!r}")
    return np.array([places[label] for label in wanted], np.intp)


def _in_order_of(labels: Iterable[Any], series: Any) -> Any:
    """A mask that names the same rows goes by name, as it does in pandas."""
    labels, names = list(labels), series.index.tolist()
    if series.dtype.kind != "b" or names == labels or set(names) != set(labels):
        return series
    return series.iloc[by_label(labels, names)]


def _items(indices: Any) -> list[Any]:
    if isinstance(indices, np.ndarray):
        return indices.tolist()
    if isinstance(indices, str | bytes) or not isinstance(indices, Iterable):
        return [indices]
    return [item.item() if is_tensor(item) else item for item in indices]


def checked_locality(hint: Any, A: Description) -> Any:
    """The shape of a grid as a tuple, or a sparse matrix in the order of A's rows."""
    if is_a(hint, "networkx", "Graph"):
        if len(hint) != A.n:
            raise ValueError(f"the locality graph has {len(hint)} nodes, but the matrix has {A.n} rows")
        order = list(A.labels) if A.labels is not None and set(A.labels) == set(hint) else None
        return sys.modules["networkx"].to_scipy_sparse_array(hint, nodelist=order, weight=None)
    if sp.issparse(hint) or (isinstance(hint, np.ndarray) and hint.ndim == 2):
        if hint.shape != A.shape:
            raise ValueError(f"the locality matrix has shape {hint.shape}, but the matrix has {A.shape}")
        return sp.csr_array(hint)
    lengths = list(hint) if isinstance(hint, tuple | list | np.ndarray) else [hint]
    if not lengths or not all(map(_is_integer, lengths)):
        raise TypeError(f"locality must be a grid's shape, a sparse matrix or a networkx graph, not {hint!r}")
    shape = tuple(map(int, lengths))
    if min(shape) < 1 or math.prod(shape) != A.n:
        raise ValueError(f"locality={shape} is not the shape of a grid of {A.n} points")
    return tuple(length for length in shape if length > 1) or (1,)


def checked_split(split: Any, n: int, layout: Layout | None) -> tuple[bool | None, tuple[int, ...]]:
    """Whether to split, or None if that is left open; and the rows at which a part begins, except row 0."""
    if split is None or isinstance(split, bool | np.bool_):
        if split and layout is None:
            raise ValueError("split=True needs like=; for a flat vector, give split= the sizes of its parts")
        cuts = layout.layer_starts() if layout else ()
        return None if split is None else bool(split), cuts
    sizes = split.tolist() if isinstance(split, np.ndarray) else split
    if not isinstance(sizes, list | tuple | range) or not all(map(_is_integer, sizes)):
        raise TypeError(f"split must be True, False, None or a sequence of sizes, not {split!r}")
    if min(sizes, default=1) < 1:
        raise ValueError(f"the sizes in split must be at least 1, but one is {min(sizes)}")
    if sum(sizes) != n:
        raise ValueError(f"the sizes in split add up to {sum(sizes)}, but the matrix has {n} rows")
    return True, tuple(accumulate(map(int, sizes)))[:-1]


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
