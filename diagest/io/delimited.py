"""Decide whether a text table, bare or in Octave's format, is the matrix or lists its entries or edges."""

import re
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .base import AmbiguousFormat, BadFile, Expected, Options, Reading, check_size, choose_matrix
from .dense import read_dense, read_levels
from .edges import read_edges, read_triplets
from .graphs import check_for_relations, looks_like_lists, read_lists
from .layout import find_layout, has_corner, node_columns, numeric_columns
from .table import Table, is_number, whole_number

_EDGE_SUFFIXES = {".edges", ".edgelist", ".el", ".ncol"}
_LIST_SUFFIXES = {".sif": "sif", ".adjlist": "adjacency"}
_TEXT_OPTIONS = ("format", "header", "delimiter", "comments", "encoding")
_KONECT = re.compile(rb"\s*+(?:[%#].*+\s++)*?%[ \t]*(sym|asym|bip)(?:[ \t,;]+[\w-]*)?[ \t,;]*\n")
_KONECT_COLUMNS = ["source", "target", "weight", "time"]
OCTAVE = re.compile(rb"\s*+(?:[#%](?! name: ).*+\s++)*+[#%] name: .*\s+[#%] type: ")
_VARIABLE = re.compile(
    rb"^[#%] name: +(\S+)\s+[#%] type: (?:global )?(.*\S)\s+((?:[#%] (?!name: ).*\s+)*)", re.MULTILINE
)


def read_table(text: bytes, suffixes: list[str], options: Options, expected: Expected) -> Reading:
    if options.format is None and (options.shape is not None or options.index_base is not None):
        options = replace(options, format="triplets")
    by_name = next((_LIST_SUFFIXES[suffix] for suffix in suffixes if suffix in _LIST_SUFFIXES), None)
    kind = options.format or (by_name if options.columns is None else None)
    if kind in ("adjacency", "sif"):
        options.allow_only("lists of neighbours", *_TEXT_OPTIONS, "labels", "directed", "duplicates")
        return read_lists(text, kind, options)
    may_be_labelled = False not in (options.header, options.labels) and options.columns is None
    if kind in (None, "dense") and may_be_labelled and (reading := read_levels(text, options)):
        options.allow_only("a dense table", *_TEXT_OPTIONS, "labels", "decimal")
        return reading
    text = _without_attributes(text)
    if kind in (None, "edges") and options.columns is None:
        check_for_relations(text, options)
    try:
        return _read_columns(find_layout(text, options), suffixes, options, expected)
    except BadFile as error:
        if kind is None and not isinstance(error, AmbiguousFormat) and looks_like_lists(text, options):
            advice = "if each line lists a node and its neighbours, `--format adjacency` reads the file"
            raise BadFile(f"{error}; {advice}", error.line) from None
        raise


def _read_columns(table: Table, suffixes: list[str], options: Options, expected: Expected) -> Reading:
    konect = _KONECT.match(table.text, 0, table.start)
    if konect and table.header is None and table.width == len(_KONECT_COLUMNS):
        table = replace(table, header=_KONECT_COLUMNS)
    if konect and konect[1] == b"bip" and options.format in (None, "edges"):
        options = replace(options, format="bipartite")
    asked = options.format is not None or options.columns is not None or options.duplicates != "once"
    is_graph = asked or konect is not None or not _EDGE_SUFFIXES.isdisjoint(suffixes)
    kind = options.format or ("edges" if is_graph or options.directed else _format(table, options, expected))
    if kind == "dense":
        options.allow_only("a dense table", *_TEXT_OPTIONS, "labels", "decimal")
        return read_dense(table, options)
    listed = (*_TEXT_OPTIONS, "decimal", "columns", "directed", "duplicates")
    if kind == "triplets":
        options.allow_only("triplets", *listed, "shape", "index_base")
        return read_triplets(table, options)
    options.allow_only("an edge list", *listed, "labels")
    return read_edges(table, options, is_graph)


def _without_attributes(text: bytes) -> bytes:
    """Turn the lines of networkx's `write_edgelist`, such as 1 2 {'weight': 3}, into three columns."""
    if not re.search(rb"[\s,]\{('.*)?\}\n", text[:4096]):
        return text

    def weight(attributes: re.Match[bytes]) -> bytes:
        found = re.search(rb"'weight': (?:np\.\w+\()?([^,})]*)", attributes[0])
        return found[1] if found else b"1"

    return re.sub(rb"\{.*\}(?=\n)", weight, text)


def _format(table: Table, options: Options, expected: Expected) -> str:
    rows, width, header = table.sample, table.width, table.header
    numeric = numeric_columns(rows, width)
    first_cells = [row.cells[0] for row in rows]
    if width < 2 or (header and header[1:] and set(first_cells) == set(header[1:])):
        return "dense"
    if table.counts and len(table.counts.cells) == 3 and width == 2:
        return "edges"
    nodes = node_columns(header)
    if header and nodes and _could_be_nodes(table, nodes) and (width < 4 or len(header[nodes[0]]) > 1):
        return "edges"
    if not numeric[1]:
        return "edges"
    distinct = len(set(first_cells)) == len(first_cells)
    named_rows = width > 2 and has_corner(header) and distinct
    if width > 3 or named_rows or not _could_be_nodes(table, (0, 1)):
        return "dense"
    if not numeric[0] and not distinct:
        return "edges"
    if numeric[0] and len(rows) != width and expected == "square":
        return "edges"
    if not numeric[0]:
        table_as = "a matrix with named rows"
    elif len(rows) != width:
        table_as = "a matrix"
    elif all(re.fullmatch(r"\d+[.,]0*", cell) for row in rows for cell in row.cells[:2]):
        return "dense"  # 2.0 is written for a value, not for an id.
    elif _is_symmetric_and_dominant(table):
        return "dense"
    else:
        table_as = f"a {width} x {width} matrix"
    triplets = ", or with `--format triplets` if it gives rows, columns and values" * numeric[0]
    raise AmbiguousFormat(
        f"this table is ambiguous: it could be {table_as} or an edge list; "
        f"say which with `--format dense` or `--format edges`{triplets}"
    )


def _is_symmetric_and_dominant(table: Table) -> bool:
    """Whether a 3 x 3 table of whole numbers has a pattern that three edges hardly ever show by chance."""
    if [sum(map(str.isdecimal, row.cells)) for row in table.sample] != [3, 3, 3]:
        return False
    A = np.array([row.cells[:3] for row in table.sample], float)
    return np.array_equal(A, A.T) and bool((2 * A.diagonal() >= A.sum(axis=1)).all())


def _could_be_nodes(table: Table, columns: tuple[int, int]) -> bool:
    """Whether two columns hold ids or names. One odd cell in a long table is a typo, to be reported."""
    cells = [row.cells[j] for row in table.sample for j in columns if j < len(row.cells)]
    values = [cell for cell in cells if is_number(cell) and not cell.isdigit()]
    odd = sum(cell.startswith("-") or whole_number(cell, table.decimal) is None for cell in values)
    return odd == 0 or (odd == 1 and len(table.sample) > table.width)


def read_octave(text: bytes, options: Options, expected: Expected) -> Reading:
    found = list(_VARIABLE.finditer(text))
    ends = [variable.start() for variable in found[1:]] + [len(text)]
    matrices = {}
    for variable, end in zip(found, ends, strict=False):
        sizes = re.search(rb"rows: (\d+)\s+. columns: (\d+)", variable[3])
        body = text[variable.end() : end]
        if b"ndims: 2" in variable[3]:
            # Octave writes integers and truth values as a line of sizes, and then column by column.
            sizes = re.match(rb"(\d+) (\d+)", body)
            body = body[sizes.end() if sizes else 0 :]
        if sizes and variable[2].endswith(b"matrix") and b"permutation" not in variable[2]:
            matrices[variable[1].decode()] = variable, (int(sizes[1]), int(sizes[2])), body
    name = choose_matrix({name: shape for name, (_, shape, _) in matrices.items()}, options.variable)
    variable, shape, body = matrices[name]
    check_size(shape, 0)
    # Blank lines keep the line numbers, and (1,-2) becomes 1-2j.
    body = b"\n" * text.count(b"\n", 0, variable.end()) + re.sub(rb"\((\S+),(\S+)\)", rb"\1+\2j", body)
    body = body.replace(b"+-", b"-")
    plain = Options(header=False, delimiter=" ", decimal=".")

    if b"sparse" in variable[2]:
        promised = re.search(rb"nnz: (\d+)", variable[3])
        if promised and int(promised[1]) != (listed := len(body.split()) // 3):
            raise BadFile(f"{name} promises {int(promised[1]):,} entries, but {listed:,} follow")
        triplets = replace(plain, format="triplets", shape=shape, index_base=1)
        matrix = read_table(body, [], triplets, "rectangular").matrix if body.strip() else sp.csr_array(shape)
    elif b"diagonal" in variable[2] or b"ndims" in variable[3]:
        values = read_table(body, [], replace(plain, format="dense"), "rectangular").matrix.ravel()
        is_diagonal = b"diagonal" in variable[2]
        if len(values) != (min(shape) if is_diagonal else np.prod(shape)):
            raise BadFile(f"{name} is {shape[0]} x {shape[1]}, but {len(values):,} values follow")
        matrix = (
            sp.diags_array(values, shape=shape).tocsr() if is_diagonal else values.reshape(shape, order="F")
        )
    else:
        # A full matrix that is not square may hold an edge list.
        is_matrix = (shape[0] == shape[1] or expected != "square") and not options.directed
        chosen = options.format or ("dense" if is_matrix else None)
        reading = read_table(body, [], replace(options, format=chosen, header=False, variable=None), expected)
        if reading.table_format != "dense":
            return reading
        matrix = reading.matrix
        if matrix.shape != shape:
            raise BadFile(f"{name} is {shape[0]} x {shape[1]}, but its values form {matrix.shape}")
    return Reading(matrix, f"Octave variable {name}")
