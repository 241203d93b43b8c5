"""Edge lists and triplets: two indices and perhaps a value on each line, perhaps under a line of counts.

Other tables parse as an edge list too. Each check for one asks for evidence that an ordinary graph hardly
ever gives, and each refusal also names the flag that reads the file as an edge list after all.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..core.arrays import Array
from .base import AmbiguousFormat, BadFile, Options, Reading, check_memory, check_size, checked, excerpt
from .layout import as_counts, is_no_weight, is_row, node_columns, weight_column
from .pairs import (
    BadWeight,
    EdgeColumns,
    Edges,
    as_graph,
    check_for_neighbours,
    edges_by_id,
    edges_by_name,
    find_columns,
    is_symmetric,
)
from .table import Table, is_number, node_id, whole_number

# Each label takes a Python integer and a place in a list.
_BYTES_PER_LABEL = 40
# In a table of this many rows, a count or a pattern hardly ever fits by accident.
_TOO_MANY_FOR_CHANCE = 12
# These Unix times span 1979 to 2039. A file may also give them in milli-, micro- or nanoseconds.
_SECONDS = (3e8, 2.2e9)
# A column holds times if most of a sample of its values could be times.
_SAMPLE, _MOST = 1000, 0.9
# These bound the chance that all entries of a square matrix miss its last rows or columns by accident.
_UNLIKELY, _VERY_UNLIKELY = 0.05, 1e-4
_ENOUGH_ENTRIES = 20


@dataclass(frozen=True)
class Counts:
    shape: tuple[int, int]
    is_size: bool  # "rows columns entries", as above a matrix
    is_exact: bool  # whether just as many lines follow as it says


def read_edges(table: Table, options: Options, is_graph: bool) -> Reading:
    """`is_graph` says that the user or the file calls this a graph, so that it cannot be a matrix."""
    if options.columns is None and not node_columns(table.header):
        _check_for_row_numbers(table, options)
    edges, columns = parse_edges(table, options)
    if first := _counts_in_first_row(table, edges, options):
        if options.format and first.is_size and first.is_exact and first.shape[0] == first.shape[1]:
            return read_edges(table.below_counts(), options, is_graph)
        raise _ambiguous_counts(first, table.sample[0].line, options)
    counts = _counts_above(table, edges, options)
    if counts and counts.is_size and options.format is None:
        raise _ambiguous_counts(counts, table.skipped[-1], options, is_no_row=True)
    if options.columns is None and weight_column(table.header) is None:
        _check_for_times(edges, columns, table.sample[0].line)

    notes = []
    heading = table.header[columns.source] if node_columns(table.header) and table.header else ""
    if not (is_graph or counts or (len(heading) > 1 and not is_row(heading))):
        has_values = edges.weights is not None or (table.width > 2 and not options.weighted)
        notes = _check_for_matrix(edges, options.directed, has_values, is_row(heading))
        has_a_line_per_id = isinstance(edges.labels[0], int) and edges.ends.shape[1] == len(edges.labels)
        if edges.weights is not None and has_a_line_per_id:
            check_for_neighbours(np.c_[np.array(edges.labels)[edges.ends.T], edges.weights], "edges")
    if options.format == "bipartite":
        edges = _with_sides_apart(edges)
    elif counts:
        edges = with_isolated_nodes(edges, max(counts.shape))
    kind = "two-mode edge list" if options.format == "bipartite" else "edge list"
    return replace(as_graph(edges, options.directed, table.described(kind), options), notes=notes)


def parse_edges(table: Table, options: Options) -> tuple[Edges, EdgeColumns]:
    columns = find_columns(table, options)
    try:
        edges = None if options.labels else edges_by_id(table, columns)
        if edges is None:
            edges = edges_by_name(table, columns)
            _check_names(table, edges, options)
    except BadWeight as error:
        raise BadFile(f"in the weights, {error}; `--unweighted` ignores them", error.line) from None
    return edges, columns


def _ambiguous_counts(counts: Counts, line: int, options: Options, is_no_row: bool = False) -> BadFile:
    if not counts.is_size or (options.format and not is_no_row):
        what = "rows, columns and entries" if counts.is_size else "nodes and edges"
        return BadFile(
            f"this line could count the {what}, or be an edge; say which with `--header` or `--no-header`",
            line,
        )
    advice = ["`--format triplets` reads the entries as they stand"]
    advice += ["`--format edges` mirrors them too"] * (counts.shape[0] == counts.shape[1])
    advice += ["`--no-header` takes the line as an edge"] * (not is_no_row)
    return AmbiguousFormat(
        f"this line seems to give a matrix's rows, columns and entries; {', '.join(advice)}", line
    )


def _with_sides_apart(edges: Edges) -> Edges:
    """Sources and targets are different nodes, even where their ids agree."""
    (left, sources), (right, targets) = (np.unique(side, return_inverse=True) for side in edges.ends)
    labels = [f"left {edges.labels[i]}" for i in left] + [f"right {edges.labels[i]}" for i in right]
    return replace(edges, ends=np.array([sources, len(left) + targets], np.int32), labels=labels)


def _check_names(table: Table, edges: Edges, options: Options) -> None:
    """Refuse a blank name, and a few names among integer ids: those are typos or a footer."""
    ends, names = edges.ends, list(map(str, edges.labels))
    assert edges.line_of
    if not names[0]:
        raise BadFile("a node is missing", edges.line_of(int(np.argmax(ends.T == 0)) // 2))
    is_id = np.fromiter(map(str.isdigit, names), bool, len(names))
    is_stray = ~is_id[ends.T]
    if not options.labels and 0 < 4 * np.count_nonzero(is_stray) <= ends.size:
        at = int(np.argmax(is_stray))
        raise BadFile(
            f"{excerpt(names[ends.T.flat[at]])} is no integer, unlike most nodes; "
            "`--labels` takes all as names",
            edges.line_of(at // 2),
        )
    if options.comments is None:
        _check_for_hashtags(table, names)


def _check_for_hashtags(table: Table, names: list[str]) -> None:
    """Refuse lines that were dropped as comments but read as edges between names like #python."""
    if b"#" not in table.text:
        return
    tagged = any(name.startswith("#") for name in names)
    for found in re.finditer(rb"#[^\s#][^\n]*", table.text):
        cells = found[0].decode().split(table.delimiter)
        starts_line = found.start() == 0 or table.text[found.start() - 1] == ord("\n")
        among_edges = found.start() > table.start and table.delimiter is not None
        if starts_line and len(cells) == table.width and (tagged or among_edges):
            raise BadFile(
                f"{excerpt(found[0].decode())} could be a comment or an edge; "
                "say which with `--comments '#'` or `--comments ''`",
                table.text.count(b"\n", 0, found.start()) + 1,
            )


def read_triplets(table: Table, options: Options) -> Reading:
    # The values are read even under --unweighted, because a zero must not become an entry.
    columns = find_columns(table, replace(options, weighted=True))
    entries = edges_by_id(table, columns)
    if entries is None or int(entries.labels[0]) < 0:
        raise _bad_index(table, columns)
    counts = _counts_above(table, entries, options)
    first = _counts_in_first_row(table, entries, options)
    if first and first.is_size and first.is_exact:
        return read_triplets(table.below_counts(), options)
    if first:
        raise BadFile(
            f"{excerpt(' '.join(table.sample[0].cells))} could give the matrix's size or be an entry, and "
            f"{len(entries.ends[0]) - 1:,} more follow; say which with `--header` or `--no-header`",
            table.sample[0].line,
        )
    # A count of nodes gives a shape only to ids that are positions.
    counted = (
        counts.shape if counts and (counts.is_size or counts.shape[0] >= int(entries.labels[-1])) else None
    )
    if options.shape and counts and counts.is_size and tuple(options.shape) != counted:
        raise BadFile(f"the file gives the size {counts.shape[0]} x {counts.shape[1]}, unlike `--shape`")
    return _assembled(table, entries, tuple(options.shape or counted or ()), options)


def _assembled(table: Table, entries: Edges, shape: tuple[int, ...], options: Options) -> Reading:
    base = min(int(entries.labels[0]), 1) if options.index_base is None else options.index_base
    indices = (np.array(entries.labels) - base)[entries.ends]
    reached = tuple((indices.max(axis=1) + 1).tolist())
    shape = shape or reached
    check_size(shape, 0)
    is_outside = ((indices.T < 0) | (shape <= indices.T)).any(axis=1)
    if is_outside.any():
        at = int(np.argmax(is_outside))
        raise BadFile(
            f"entry {tuple((indices[:, at] + base).tolist())} lies outside a {shape[0]} x {shape[1]} matrix "
            f"whose indices start at {base}",
            entries.line_of(at) if entries.line_of else None,
        )
    values = np.ones(indices.shape[1]) if entries.weights is None else entries.weights
    matrix = sp.csr_array((values, tuple(indices.astype(np.int32))), shape=shape)
    notes = []
    if matrix.nnz < len(values) and options.duplicates != "sum":
        if entries.weights is None:
            matrix.data[:] = 1
        else:
            notes.append("repeated entries were summed; `--duplicates sum` does so without this warning")
    if options.shape and options.index_base is None and base == 1 and np.less(reached, shape).all():
        notes.append(
            "no index is 0 or reaches the shape, so they were counted from 1; else pass `--index-base 0`"
        )
    matrix.eliminate_zeros()
    return Reading(
        checked(matrix), table.described(f"triplets, counted from {base}"), None, "triplets", notes
    )


def _bad_index(table: Table, columns: EdgeColumns) -> BadFile:
    for chunk in table.chunks():
        for row in table.rows(chunk):
            for cell in (row.cells[columns.source], row.cells[columns.target]):
                index = node_id(cell, table.decimal, row.line)
                if index is None or index < 0:
                    return BadFile(f"{excerpt(cell)} is no row or column number", row.line)
    raise AssertionError("every index is valid")


def _counts_above(table: Table, edges: Edges, options: Options) -> Counts | None:
    """Interpret the line of counts above the table. If it fits nothing, only `--header` lets it pass."""
    if table.counts is None:
        return None
    counts = _fitting(table.counts.cells, edges, 0)
    if not options.header and (counts is None or (counts.is_size and not counts.is_exact)):
        raise wrong_counts(table, len(edges.ends[0]))
    return counts


def _counts_in_first_row(table: Table, edges: Edges, options: Options) -> Counts | None:
    """What the table's first row would count, if it could be such a line."""
    cells = table.sample[0].cells
    if options.header is False or table.header or table.counts or not as_counts(cells):
        return None
    return _fitting(cells, edges, 1)


def wrong_counts(table: Table, rows: int) -> BadFile:
    assert table.counts is not None
    return BadFile(
        f"expected {table.width} columns, as in other rows, but {excerpt(' '.join(table.counts.cells))} has "
        f"{len(table.counts.cells)}, and does not count the {rows:,} rows below; `--header` skips it",
        table.counts.line,
    )


def _fitting(cells: list[str], edges: Edges, start: int) -> Counts | None:
    """Read `cells` as counts of the edges from `start` on, or return None if they do not fit.

    With `start` = 1 the cells could be an edge themselves, so they must fit more closely.
    """
    numbers, ends = as_counts(cells), edges.ends[:, start:]
    listed = ends.shape[1]
    if not listed or (start and 2 * max(numbers) < listed):
        return None
    ids = np.array(edges.labels) if isinstance(edges.labels[0], int) else None
    if len(numbers) == 3 and ids is not None and ids[0] >= 0:
        rows, columns, entries = numbers
        is_within = (ids[ends.max(axis=1)] <= (rows, columns)).all()
        if is_within and (entries == listed or (rows == columns and 2 * entries >= listed)):
            return Counts((rows, columns), True, entries == listed)

    present = np.flatnonzero(np.bincount(ends.ravel()))
    nodes = None if ids is None else ids[present]
    if len(numbers) == 1:
        if numbers[0] == listed and not (nodes is not None and nodes[-1] == listed):
            return Counts((len(present), len(present)), False, True)
        return (
            Counts((numbers[0], numbers[0]), False, True)
            if _are_nodes_of(numbers[0], present, nodes)
            else None
        )
    if start and numbers[2:] > [1]:  # A third number can only be a flag, such as for direction.
        return None
    for is_swapped, (n, m) in enumerate((numbers[:2], numbers[1::-1])):
        if not _are_nodes_of(n, present, nodes):
            continue
        is_exact = m == listed and not is_swapped
        # Edges may be counted in one direction and listed in both, or the other way round, or repeated.
        is_close = listed <= 2 * m <= 4 * listed
        if start:
            is_long, covers_nodes = listed >= _TOO_MANY_FOR_CHANCE, 2 * len(present) >= n
            is_no_node = m > n + 1 and (nodes is None or m not in nodes)
            matches_nodes = n == len(present) and listed in (m, 2 * m, m / 2)
            is_exact = is_exact and (is_long or covers_nodes)
            is_close = (
                is_close
                and covers_nodes
                and ((is_no_node and (is_long or matches_nodes)) or _is_halved(m, ends))
            )
        if is_exact or is_close:
            return Counts((n, n), False, m == listed)
    return None


def _is_halved(m: int, ends: Array) -> bool:
    return 2 * m == ends.shape[1] and is_symmetric(*ends)


def _are_nodes_of(n: int, present: Array, ids: Array | None) -> bool:
    """Whether these could be the nodes with edges in a graph of n nodes."""
    return n == len(present) or (ids is not None and _are_positions(ids[0], ids[-1], n))


def _are_positions(least: int, largest: int, n: int) -> bool:
    return bool(least >= 0 and largest < n + min(least, 1))


def with_isolated_nodes(edges: Edges, n: int) -> Edges:
    """The same edges among all of 0 to n - 1, or else of 1 to n, if their ids lie there."""
    least, largest = edges.labels[0], edges.labels[-1]
    if isinstance(least, str) or isinstance(largest, str) or not _are_positions(least, largest, n):
        return edges
    check_size((n, n), 0)
    check_memory(_BYTES_PER_LABEL * n, f"a graph of {n:,} nodes")
    base = min(least, 1)
    positions = np.array(edges.labels, np.int32) - base
    return replace(edges, ends=positions[edges.ends], labels=list(range(base, base + n)))


def _check_for_row_numbers(table: Table, options: Options) -> None:
    """Refuse a first column that numbers the rows, if the next two could be the nodes."""
    rows, header = [row.cells for row in table.sample if len(row.cells) > 2], table.header
    if len(rows) < 3 or (header and (not header[0] or weight_column(header) in (1, 2))):
        return
    rows = [[_as_id(cell, table.decimal) for cell in cells[:3]] for cells in rows]
    firsts, seconds, thirds = map(list, zip(*rows, strict=True))
    numbers = {int(found[1]) for cell in firsts if (found := re.fullmatch(r"\D*(\d{1,18})", cell))}
    # Each row has a number of its own, though deleted rows may have left some gaps.
    if len(numbers) < len(rows) or max(numbers) - min(numbers) >= 2 * len(rows):
        return
    if not any(map(is_number, seconds + thirds)):
        is_in_doubt = set(firsts).isdisjoint(seconds)
    elif not all(map(str.isdigit, seconds + thirds)):
        is_in_doubt = False
    elif header:
        is_in_doubt = not is_no_weight(header[2])
    elif seconds == firsts or seconds[:-1] == firsts[1:]:  # This is a diagonal matrix, a path or a ring.
        is_in_doubt = False
    else:
        # The sources of a weighted tree or star count up too, but it has no loops, and its weights tend to
        # repeat more than nodes and links do.
        loops = sum(cells[0] == cells[1] for cells in rows)
        links = set(zip(seconds, thirds, strict=True))
        is_varied = 2 * len(set(thirds)) >= len(set(seconds)) and 2 * len(links) > len(rows)
        is_in_doubt = is_varied and (loops > 0 or len(rows) >= _TOO_MANY_FOR_CHANCE)
    if is_in_doubt:
        weight = ",2" * (options.weighted and table.width == 3 and thirds[0].isdigit())
        raise BadFile(
            "the first column numbers the rows, so it may be no node; `--columns 1,2` takes the next two "
            f"as the nodes, and `--columns 0,1{weight}` the first two",
            table.sample[0].line,
        )


def _as_id(cell: str, decimal: str | None) -> str:
    """One spelling for 7, 7.0 and 7e+00. Any other cell stays as it is."""
    value = whole_number(cell, decimal)
    return cell if value is None else str(value)


def _check_for_times(edges: Edges, columns: EdgeColumns, line: int) -> None:
    """Refuse times in the place of the weights, or in front of the two nodes."""
    if edges.weights is None or np.iscomplexobj(edges.weights):
        return
    step = 1 + len(edges.weights) // _SAMPLE
    source, target, weight = columns
    as_it_is = f"`--columns {source},{target},{weight}`"
    if _are_times(edges.weights[::step]):
        advice = f"`--unweighted` ignores it, and {as_it_is} takes it as the weights"
        raise BadFile(f"column {weight}, counted from 0, looks like times or dates; {advice}", line)
    if isinstance(edges.labels[0], int):
        first, second = (np.array([edges.labels[i] for i in side[::step]]) for side in edges.ends)
        if _are_times(first) and (np.diff(first) >= 0).all() and second.max() < first[0] / 2:
            advice = f"`--columns {target},{weight}` ignores it, and {as_it_is} takes it as nodes"
            raise BadFile(f"column {source}, counted from 0, looks like times or dates; {advice}", line)


def _are_times(values: Array) -> bool:
    first, last = _SECONDS
    clocks = [(first * unit <= values) & (values <= last * unit) for unit in (1, 1e3, 1e6, 1e9)]
    year, month, day = values // 10**4, values // 100 % 100, values % 100
    dates = (abs(year - 2000) < 100) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
    return bool(max(is_time.mean() for is_time in (*clocks, dates)) >= _MOST)


def _check_for_matrix(edges: Edges, directed: bool, has_values: bool, headed_as_matrix: bool) -> list[str]:
    """Refuse a matrix's (row, column, value) triplets if they would change as a graph. Returns warnings."""
    if isinstance(edges.labels[0], str) or edges.labels[0] < 0:
        return []
    ids, (rows, columns), weights = np.array(edges.labels), edges.ends, edges.weights
    base = min(ids[0], 1)
    shape = ids[edges.ends.max(axis=1)] + 1 - base
    loops = np.unique(rows[rows == columns]).size
    is_triangle = not ((rows < columns).any() and (rows > columns).any())
    # Few graphs have a loop at most nodes, but most matrices have a diagonal.
    is_matrix = headed_as_matrix or (weights is not None and 2 * loops >= len(ids) >= shape.max() / 2)

    if weights is not None and _has_size_entry(edges):
        sign = "the zero in the far corner could give a matrix's size"
    elif _is_rectangular(edges, shape, has_values, loops > 0, is_triangle):
        raise AmbiguousFormat(
            f"the indices fill a {shape[0]:,} x {shape[1]:,} matrix, not a square one; `--format triplets` "
            "reads that matrix, `--format bipartite` a graph with two sets of nodes, and `--format edges` "
            "a graph with one"
        )
    elif is_matrix and len(ids) < shape.max():
        sign = "this looks like a matrix with empty rows, which an edge list would drop"
    elif is_matrix and not (directed or is_triangle or is_symmetric(rows, columns)):
        sign = "this looks like a matrix that is not symmetric, as an edge list would make it"
    elif is_matrix and not directed and is_triangle and (rows != columns).any():
        return [
            "the entries form one triangle of a matrix, and were mirrored; `--format triplets` leaves them "
            "as they are, and `--format edges` mirrors them without this warning"
        ]
    else:
        return []
    raise AmbiguousFormat(f"{sign}; say which it is with `--format triplets` or `--format edges`")


def _has_size_entry(edges: Edges) -> bool:
    """MATLAB's spconvert takes the size from a line "rows columns 0", which is mostly the last."""
    zeros = np.flatnonzero(edges.weights == 0)
    if not len(zeros):
        return False
    row, column = last = edges.ends[:, zeros[-1]]
    is_special = len(zeros) == 1 or (row == column and zeros[-1] == edges.ends.shape[1] - 1)
    return bool(is_special and (last == edges.ends.max(axis=1)).all())


def _is_rectangular(edges: Edges, shape: Array, has_values: bool, has_loops: bool, is_triangle: bool) -> bool:
    """Whether rows and columns are each numbered from the start, but to clearly different ends.

    A tree or a star can be numbered like that too, but it seldom has loops or edges in both directions.
    """
    listed, ratio = edges.ends.shape[1], shape.min() / shape.max()
    is_mixed = listed >= _ENOUGH_ENTRIES and not is_triangle
    signs = (
        has_loops and is_mixed and ratio <= 0.95 and ratio**listed < _VERY_UNLIKELY,
        has_values and is_mixed and ratio <= 0.75,
        has_values
        and has_loops
        and listed > len(edges.labels)
        and ratio <= 0.75
        and ratio**listed < _UNLIKELY,
    )
    if not any(signs):
        return False
    # The short side is mostly in use. Of the long side, a sparse matrix may leave most rows empty.
    used = np.array([np.unique(side).size for side in edges.ends]) / shape
    return bool(used[shape.argmin()] >= 0.5 and used[shape.argmax()] >= 0.1)
