"""From a table's columns to pairs of nodes, and from those to a sparse adjacency matrix.

pandas parses each chunk that is regular. Any other is read row by row, which is slow but can name a bad line.
"""

import io
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.arrays import Array
from .base import AmbiguousFormat, BadFile, Labels, Options, Reading, excerpt
from .layout import is_no_weight, node_columns, weight_column
from .table import Chunk, Row, Table, node_id, number

# A parsed chunk consists of its (2, m) ends, and its weights if there are any.
Part = tuple[Array, Array | None]
# An edge's two ids are held in their chunk, in the joined array, and as ranks.
_BYTES_PER_EDGE = 48


class BadWeight(BadFile):
    """A weight that is no number. Unlike other errors, it can be avoided with `--unweighted`."""


class EdgeColumns(NamedTuple):
    source: int
    target: int
    weight: int | None = None


@dataclass(frozen=True)
class Edges:
    ends: Array  # (2, m) indices into the labels
    weights: Array | None
    labels: Labels  # in ascending order
    line_of: Callable[[int], int] | None = None  # finds an edge's line, if the edges come from a table


def find_columns(table: Table, options: Options) -> EdgeColumns:
    header, line = table.header, table.sample[0].line
    if table.width < 2:
        raise BadFile(
            "an edge needs two columns, but the rows have one; `--delimiter` says what separates them", line
        )
    if options.columns is not None:
        chosen = [_position(column, table) for column in options.columns]
        if len(set(chosen)) < len(chosen):
            raise BadFile("`--columns` names one column twice")
        return EdgeColumns(*chosen[: 3 if options.weighted else 2])
    weight = weight_column(header)
    # pandas leaves its index without a heading. If that has two levels, they are the nodes.
    indexed = header is not None and table.width > 2 and not header[0] and bool(header[1])
    usual = sorted(range(indexed, table.width), key=lambda j: j == weight)
    source, target = node_columns(header) or usual[:2]
    others = [j for j in usual if j not in (source, target) and (j == weight or _could_be_weights(table, j))]
    if not options.weighted or not others:
        return EdgeColumns(source, target)
    if weight in others:
        return EdgeColumns(source, target, weight)
    if len(others) == 1:
        return EdgeColumns(source, target, others[0])
    found = ", ".join(excerpt(header[j]) if header else f"column {j}" for j in others[:5])
    instead = "" if options.format == "triplets" else ", or pass `--unweighted`"
    raise BadFile(
        f"the weights could be in any of {found}; name the source, target and weight with `--columns`, "
        f"as in `--columns {source},{target},{others[0]}`{instead}",
        line,
    )


def _could_be_weights(table: Table, column: int) -> bool:
    """Whether a column holds digits and no times. A cell such as 5% passes, so that it is reported later."""
    cells = "".join(cell for row in table.sample for cell in row.cells[column : column + 1])
    return any(map(str.isdigit, cells)) and not (table.header and is_no_weight(table.header[column]))


def _position(column: str | int, table: Table) -> int:
    header = table.header or []
    if column in header:
        return header.index(str(column))
    if str(column).isdecimal() and int(column) < table.width:
        return int(column)
    known = f", and by the headings {', '.join(header)}" if header else ""
    raise BadFile(f"there is no column {column!r}; they go by 0 to {table.width - 1}{known}")


def edges_by_id(table: Table, columns: EdgeColumns) -> Edges | None:
    """None as soon as a node has a name rather than an integer id."""
    parts = []
    for chunk in table.chunks(_BYTES_PER_EDGE):
        part = _regular_ids(table, chunk, columns) or _any_ids(table, chunk, columns)
        if part is None:
            return None
        ends, weights = part
        is_small = ends.size and 0 <= ends.min() <= ends.max() < 2**31
        parts.append((ends.astype(np.int32) if is_small else ends, weights))
    return _joined(table, parts, *_ranked([ends for ends, _ in parts]))


def _ranked(chunks: list[Array]) -> tuple[Array, Labels]:
    """The rank of each id in these chunks, side by side, and the distinct ids in ascending order."""
    import pandas as pd

    least, largest = min(ids.min(initial=0) for ids in chunks), max(ids.max(initial=0) for ids in chunks)
    if least < 0 or largest > sum(ids.size for ids in chunks):
        codes, distinct = pd.factorize(np.hstack(chunks).ravel(), sort=True)
        return codes.astype(np.int32).reshape(2, -1), distinct.tolist()
    # Small ids can index a table, which is several times quicker than hashing them.
    is_present = np.zeros(int(largest) + 1, bool)
    for ids in chunks:
        is_present[ids] = True
    ranks = np.cumsum(is_present, dtype=np.int32) - 1
    return np.hstack([ranks.take(ids) for ids in chunks]), np.flatnonzero(is_present).tolist()


def edges_by_name(table: Table, columns: EdgeColumns) -> Edges:
    # Numbering chunk by chunk keeps one string for each node, not one for each mention.
    spellings: dict[str, int] = defaultdict(count().__next__)
    parts = []
    for chunk in table.chunks(_BYTES_PER_EDGE):
        ends, weights = _regular_names(table, chunk, columns) or _any_names(table, chunk, columns)
        codes = np.fromiter(map(spellings.__getitem__, ends.flat), np.int32, ends.size)
        parts.append((codes.reshape(2, -1), weights))
    # One name may have several spellings: padded, or with a word processor's apostrophe.
    names = [spelling.strip() for spelling in spellings]
    straight = {name.replace("'", "’"): name for name in names if "'" in name}
    names = [straight.get(name, name) for name in names]
    labels = sorted(set(names))
    ranks = np.fromiter(map(dict(zip(labels, count())).__getitem__, names), np.int32)
    return _joined(table, parts, ranks[np.hstack([codes for codes, _ in parts])], labels)


def _joined(table: Table, parts: list[Part], ends: Array, labels: Labels) -> Edges:
    weights = [chunk for _, chunk in parts if chunk is not None]
    line_of = partial(table.line_of, chunk_sizes=[chunk.shape[1] for chunk, _ in parts])
    return Edges(ends, np.concatenate(weights) if weights else None, labels, line_of)


def _parsed(table: Table, chunk: Chunk, columns: EdgeColumns, as_names: bool) -> Part | None:
    """The chunk by pandas, or None if a line has another width or a weight is no plain, finite number."""
    import pandas as pd

    text = chunk.text
    if table.decimal == table.delimiter == ",":
        return None
    # Before version 3.1, pandas' default may round wrongly; since then, the keyword is deprecated.
    is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    try:
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=table.delimiter or r"\s+",
            header=None,
            dtype=dict.fromkeys((columns.source, columns.target), object) if as_names else None,
            decimal=table.decimal or ".",
            na_filter=False,
            skipinitialspace=b" " in text,
            low_memory=False,
            **({"float_precision": "round_trip"} if is_old else {}),
        )
    except (ValueError, OverflowError):
        return None
    if frame.shape[1] != table.width:
        return None
    # pandas pads a short line with empty cells, and lets an open quote swallow lines.
    last = frame[table.width - 1].to_numpy()
    if last.dtype == object and (last == "").any():
        marks = text.count(table.delimiter.encode()) if table.delimiter else 0
        if b'"' in text or marks != len(frame) * (table.width - 1):
            return None
    if b'"' in text:
        lines = list(filter(bytes.strip, text.split(b"\n")))
        if len(frame) != len(lines) or any(line.count(b'"') % 2 for line in lines):
            return None
    ends = np.array([frame[columns.source], frame[columns.target]])
    if any(frame[j].dtype == bool for j in (columns.source, columns.target)):
        return None
    if columns.weight is None:
        return ends, None
    weights = frame[columns.weight].to_numpy()
    return (
        (ends, weights.astype(float)) if weights.dtype.kind in "if" and np.isfinite(weights).all() else None
    )


def _regular_ids(table: Table, chunk: Chunk, columns: EdgeColumns) -> Part | None:
    part = None if _has_zero_padding(chunk.text, table.decimal) else _parsed(table, chunk, columns, False)
    if part is None:
        return None
    ends, weights = part
    # 7.0 is an id, but a spreadsheet's 1.23457E+15 has lost digits.
    if ends.dtype.kind == "f" and b"E" not in chunk.text:
        is_exact = np.abs(ends).max() < 2**53 and (ends == np.rint(ends)).all()
        return (ends.astype(np.int64), weights) if is_exact else None
    return part if ends.dtype.kind == "i" else None


def _has_zero_padding(text: bytes, decimal: str | None) -> bool:
    """Whether a cell may be a name such as 007, whose zeros pandas would drop."""
    codes = np.frombuffer(b"\n" + text, np.uint8)
    is_digit = codes - ord("0") < 10
    is_padding = (codes[1:-1] == ord("0")) & is_digit[2:] & ~is_digit[:-2]
    return bool(codes[:-2][is_padding].tobytes().translate(None, f"+-:{decimal or '.'}".encode()))


def _regular_names(table: Table, chunk: Chunk, columns: EdgeColumns) -> Part | None:
    part = _parsed(table, chunk, columns, True)
    # A line of empty cells, or the header again, is to be skipped.
    suspects = {"", table.header[columns.source] if table.header else ""}
    return part if part and suspects.isdisjoint(part[0][0]) else None


def _any_ids(table: Table, chunk: Chunk, columns: EdgeColumns) -> Part | None:
    rows, ids = [], []
    for row in table.rows(chunk):
        rows.append(row)
        ids.append([node_id(cell, table.decimal, row.line) for cell in _ends(row, columns)])
        if None in ids[-1]:
            return None
    return np.array(ids, np.int64).reshape(-1, 2).T, _weights(table, rows, columns)


def _any_names(table: Table, chunk: Chunk, columns: EdgeColumns) -> Part:
    rows = list(table.rows(chunk))
    ends = np.array([_ends(row, columns) for row in rows], object).reshape(-1, 2).T
    return ends, _weights(table, rows, columns)


def _ends(row: Row, columns: EdgeColumns) -> tuple[str, str]:
    ends = row.cells[columns.source], row.cells[columns.target]
    if not all(ends):
        raise BadFile("a node is missing", row.line)
    return ends


def _weights(table: Table, rows: list[Row], columns: EdgeColumns) -> Array | None:
    if columns.weight is None:
        return None
    try:
        return np.array([number(row.cells[columns.weight], table.decimal, row.line) for row in rows])
    except BadFile as error:
        raise BadWeight(str(error), error.line) from None


def as_graph(edges: Edges, directed: bool, kind: str, options: Options) -> Reading:
    n, ends, weights = len(edges.labels), edges.ends, edges.weights
    if weights is None and options.duplicates == "once":
        matrix = _pattern(ends, n, directed)
    else:
        rows, columns = ends if directed else (ends.min(axis=0), ends.max(axis=0))
        entries = sp.coo_array((np.ones(len(rows)) if weights is None else weights, (rows, columns)), (n, n))
        entries.has_canonical_format = True  # This keeps `tocsr` from summing the repeated edges.
        matrix = entries.tocsr()
        if options.duplicates == "once":
            repeats = _repeats(matrix)
            if len(conflicts := repeats[matrix.data[repeats] != matrix.data[repeats - 1]]):
                row, column = (index[conflicts[0]] for index in matrix.tocoo().coords)
                raise _conflict(edges, np.flatnonzero((rows == row) & (columns == column)), options)
            matrix.data[repeats] = 0
        matrix.sum_duplicates()
        matrix = matrix if directed else matrix + sp.triu(matrix, 1).T
        matrix.eliminate_zeros()
    matrix.data = matrix.data.astype(np.result_type(matrix.dtype, float), copy=False)
    direction = "directed" if directed else "undirected"
    weighting = "unweighted" if weights is None else "weighted"
    return Reading(matrix, f"{direction}, {weighting} {kind}", edges.labels, "edges")


def _pattern(ends: Array, n: int, directed: bool) -> sp.csr_array:
    """True at each edge. Sorting one integer for each entry takes half the time of SciPy's conversions."""
    keys = np.left_shift(ends[:1] if directed else ends, 32, dtype=np.int64, order="C")
    keys |= ends[1:] if directed else ends[::-1]
    keys = keys.ravel()
    keys.sort()
    starts = np.searchsorted(keys, np.arange(n + 1) << 32).astype(sp.get_index_dtype(maxval=len(keys)))
    matrix = sp.csr_array((np.ones(len(keys), bool), keys.astype(np.int32), starts), shape=(n, n))
    matrix.sum_duplicates()
    return matrix


def _repeats(matrix: sp.csr_array) -> Array:
    """Sort each row, and find the entries that lie in the same place as the one before them."""
    matrix.sort_indices()
    is_repeat = np.r_[False, matrix.indices[1:] == matrix.indices[:-1], False]
    is_repeat[matrix.indptr] = False
    return np.flatnonzero(is_repeat)


def _conflict(edges: Edges, same: Array, options: Options) -> BadFile:
    """The error for an edge whose listings, at the positions `same`, differ in weight."""
    assert edges.weights is not None
    first, second = same[0], same[np.argmax(edges.weights[same] != edges.weights[same[0]])]
    weight, other = edges.weights[[first, second]].tolist()
    advice = "`--duplicates sum` adds the weights, `--unweighted` drops them"
    if (line_of := edges.line_of) is None:
        u, v = (edges.labels[end] for end in edges.ends[:, first])
        return BadFile(f"the edge from {u} to {v} has weights {weight} and {other}; {advice}")
    cause = f"this edge has weight {other}, but weight {weight} on line {line_of(first)}"
    if edges.ends[0, first] != edges.ends[0, second]:
        advice = f"`--directed` keeps both directions, {advice}"
        if isinstance(edges.labels[0], int) and edges.labels[0] >= 0 and options.format is None:
            advice += ", and `--format triplets` reads rows, columns and values of a matrix"
            return AmbiguousFormat(f"{cause}; {advice}", line_of(second))
    return BadFile(f"{cause}; {advice}", line_of(second))


def is_symmetric(rows: Array, columns: Array) -> bool:
    n = np.int64(max(rows.max(), columns.max())) + 1
    # NumPy's `unique` hashes integers, which takes many times as long as sorting them.
    both = np.sort([rows * n + columns, columns * n + rows])
    return np.array_equal(*(keys[np.diff(keys, prepend=-1) > 0] for keys in both))


def check_for_neighbours(cells: Array, other_format: str) -> None:
    """Where all degrees are equal, an adjacency list is as regular as a weighted edge list or a matrix."""
    n, width = cells.shape
    nodes, others = cells[:, 0], cells[:, 1:]
    if not 2 < width < n or np.iscomplexobj(cells) or not np.isin(others[0], nodes).all():
        return
    ids = np.unique(nodes)
    if len(ids) < n or not np.isin(others, ids).all() or not np.diff(np.sort(cells)).all():
        return
    if is_symmetric(np.searchsorted(ids, nodes).repeat(width - 1), np.searchsorted(ids, others).ravel()):
        raise AmbiguousFormat(
            f"each line could give a node and its {width - 1} neighbours; "
            f"say whether it does with `--format adjacency` or `--format {other_format}`"
        )
