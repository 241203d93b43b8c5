"""A table that is the matrix itself, perhaps with names for its rows and columns."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import dropwhile, takewhile

import numpy as np

from ..core.arrays import Array
from .base import BadFile, Options, Reading, as_labels, excerpt
from .edges import wrong_counts
from .layout import as_counts, find_layout, first_rows, has_corner, numeric_columns
from .pairs import check_for_neighbours
from .table import Chunk, Table, is_number, line_start, number

# Each cell is held twice as a double: in its chunk, and in the joined matrix.
_BYTES_PER_CELL = 16
_NUMBERED = "could be a header of column numbers; say with `--header` or `--no-header`"
_EMPTY_CORNER = (
    "the top-left cell is empty, so the first row and column were read as labels, as `--labels` does without "
    "this warning; if they belong to the matrix, fill in that cell"
)


def read_dense(table: Table, options: Options, levels: int = 1) -> Reading:
    """If the rows have names, these fill the first `levels` columns."""
    labelled = levels * (_has_row_names(table) if options.labels is None else options.labels)
    if labelled and table.width == 1:
        raise BadFile(f"{excerpt(table.sample[0].cells[0])} is no row of numbers", table.sample[0].line)
    chunks = table.chunks(_BYTES_PER_CELL * table.width)
    parts = [_read_chunk(table, chunk, labelled) for chunk in chunks]
    matrix = np.concatenate([values for _, values in parts])
    names = [name for chunk_names, _ in parts for name in chunk_names]
    headings = None if table.header is None else table.header[labelled:]
    rows, columns = matrix.shape
    if table.counts and not options.header and as_counts(table.counts.cells) not in ([rows], [rows, columns]):
        raise wrong_counts(table, rows)

    notes = []
    if headings is None and options.format is None and not labelled:
        check_for_neighbours(matrix, "dense")
    if headings is None and options.header is None and table.counts is None and rows != columns:
        # By default, pandas heads its columns 0, 1, 2, ... A row 1, 2, 3, ... is more often data.
        if _counts_up(matrix[0]):
            raise BadFile(f"this row {_NUMBERED}", table.sample[0].line)
        if columns > 2 and _counts_up(matrix[0] - 1):
            notes.append(f"the first row was read as data, but {_NUMBERED}")
    if names and rows != columns and names[-1].lower() in ("total", "totals", "grand total", "sum"):
        line = table.line_of(rows - 1, [len(values) for _, values in parts])
        raise BadFile(
            f"a row named {names[-1]!r} looks like no part of the matrix; remove or rename it", line
        )
    if rows == columns and headings and names and len(set(names)) == rows and set(names) == set(headings):
        position = {heading: j for j, heading in enumerate(headings)}
        matrix = matrix[:, [position[name] for name in names]]  # Sorting a sheet moves only its rows.
    if rows == columns and headings and not labelled:
        names = headings
    labels = as_labels(names) if any(names) else None
    is_told = options.header is not None or options.labels is not None
    if not is_told and _could_lack_first_entry(table, names, matrix):
        notes.append(_EMPTY_CORNER)
    return Reading(matrix, table.described("dense table"), labels, "dense", notes)


def read_levels(text: bytes, options: Options) -> Reading | None:
    """A matrix that pandas saved with several levels of labels, or None for any other table.

    Each level of the rows' labels has a column, and each level of the columns' labels has a row, which is
    empty above those columns except for the level's name. One more row may name the rows' levels.
    """
    rows, delimiter = first_rows(text, options)
    width = max((len(row.cells) for row in rows), default=0)
    rows = list(dropwhile(lambda row: len(row.cells) < width, rows))  # Titles are narrower.
    levels = next((j for j in range(1, width) if rows[0].cells[j]), 0)
    if min(levels, width - levels) < 2:  # A single column of values under two labels is an edge list.
        return None
    top = list(takewhile(lambda row: len(row.cells) == width and not any(row.cells[1:levels]), rows))
    below = rows[len(top) :]
    if below and len(below[0].cells) <= levels:
        del below[0]
    if not below or not all(below[0].cells[:levels]) or not all(map(is_number, below[0].cells[levels:])):
        return None
    headings = list(map(_joined, zip(*(row.cells[levels:] for row in top), strict=True)))
    # Rows of numbers are more likely data with missing values, unless they spell the name of a row.
    is_numbers = all(is_number(cell) for row in top for cell in row.cells[levels:])
    if is_numbers and _joined(below[0].cells[:levels]) not in headings:
        return None
    start = below[0].line
    body = b"\n" * (start - 1) + text[line_start(text, start) :]
    table = find_layout(body, replace(options, header=False, delimiter=delimiter))
    if table.width != width:
        raise BadFile(f"the header has {width} columns, but the rows have {table.width}", top[0].line)
    table = replace(table, header=[""] * levels + headings, skipped=[row.line for row in top])
    return read_dense(table, replace(options, labels=True), levels)


def _joined(levels: Iterable[str]) -> str:
    return "/".join(level.strip() for level in levels)


def read_vectors(text: bytes, is_csv: bool) -> Reading:
    """A vector in each column. They are read as values, however much they look like edges or headings."""
    table = find_layout(text, Options())
    # In a .csv file, "bus 3,1" is a label and a value. An empty first cell is the corner of a header.
    delimiter = table.delimiter or ("," if is_csv and b"," in text[table.start :] else None)
    table = find_layout(text, Options(delimiter=delimiter))
    if not table.sample[0].cells[0]:
        table = find_layout(text, Options(delimiter=delimiter, header=True))
    return read_dense(table, Options(format="dense", header=table.header is not None))


def _could_lack_first_entry(table: Table, names: list[str], matrix: Array) -> bool:
    """A symmetric matrix without its top-left entry looks just like a smaller one with numbers as labels."""
    if table.header != ["", *names] or not all(map(is_number, names)):
        return False
    is_quoted = table.text.startswith(b'"', line_start(table.text, table.sample[0].line))
    is_default = names == [str(j) for j in range(len(names))]
    return not is_quoted and not is_default and np.array_equal(matrix, matrix.T)


def _has_row_names(table: Table) -> bool:
    first_cells = [row.cells[0] for row in table.sample]
    if has_corner(table.header) or not numeric_columns(table.sample, 1)[0]:
        return True
    return table.header is not None and set(first_cells) <= set(table.header[1:])


def _counts_up(row: Array) -> bool:
    return len(row) > 1 and np.array_equal(row, np.arange(len(row)))


def _read_chunk(table: Table, chunk: Chunk, labelled: int) -> tuple[list[str], Array]:
    records = _records(table, chunk, labelled)
    if records is not None:
        return list(map(_joined, records["name"])) if labelled else [], records["values"]
    rows = list(table.rows(chunk))
    names = [_joined(row.cells[:labelled]) for row in rows if labelled]
    values = [[number(cell, table.decimal, row.line) for cell in row.cells[labelled:]] for row in rows]
    return names, np.array(values).reshape(len(rows), table.width - labelled)


def _records(table: Table, chunk: Chunk, labelled: int) -> Array | None:
    """The chunk by NumPy, or None if it is irregular. pandas would pay for every column of a wide table."""
    text = chunk.text.decode()
    if text.isspace():  # NumPy would warn that there are no rows.
        return None
    if table.decimal == ",":
        if labelled or table.delimiter == "," or "." in text:
            return None
        text = text.replace(",", ".")
    lines = list(filter(None, text.split("\n")))
    dtype = [("name", object, (labelled,)), ("values", np.float64, (table.width - labelled,))]
    try:
        found = np.loadtxt(lines, dtype, comments=None, delimiter=table.delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return None
    # An unclosed quote makes NumPy join several lines into one row.
    return found if len(found) == len(lines) and np.isfinite(found["values"]).all() else None
