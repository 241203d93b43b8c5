"""Graph files other than edge lists.

GML, GraphML, Pajek and DIMACS declare their own nodes and direction. Adjacency lists, Cytoscape's SIF, METIS
and INLA have a node's neighbours on each line.
"""

import io
import re
import shlex
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from .base import BadFile, Options, Reading, as_labels, check_memory, check_size, excerpt, refusing_damage
from .edges import parse_edges, with_isolated_nodes
from .layout import find_layout, first_rows, header_or_data, node_columns, weight_column
from .pairs import Edges, as_graph
from .table import BYTES_PER_CHARACTER, Row, chunks, count_lines, decimal_mark, is_number, number, split

GML = re.compile(rb"\s*+(?:(?:#|(?i:creator|version|comment)\b).*+\s++)*+graph\s*+\[")
XML = re.compile(rb"\s*+<(?:\?xml|graphml|gexf|!--|!DOCTYPE)")
PAJEK = re.compile(rb"\s*+(?:(?:[%#]|/\*).*+\s++)*+\*(?:vertices|network)\b", re.IGNORECASE)
_XML_ROOT = re.compile(rb"(?s)(?:\s++|<!--.*?-->|<[?!][^>]*+>)*+<(?:\w+:)?([\w.-]+)")
_PAJEK_SECTION = re.compile(r"^[ \t]*\*(\w+)(.*)", re.MULTILINE)
# networkx keeps several dictionaries for each node and edge, and its parsers keep tokens or a tree. That
# takes so many bytes for each character of the file.
_NETWORKX_BYTES = 10
_BYTES_PER_NODE = 100

Link = tuple[Any, Any, dict[str, Any]]
DIMACS = re.compile(rb"\s*+(?:(?:c\b|[%#]).*+\s++)*+p[ \t]+(?!w?cnf)[a-z]+[ \t]+(\d{1,18})[ \t]+(\d{1,18})\s")

_COUNTED = re.compile(rb"\s*+(?:[%#].*+\s++)*+(\d{1,9}(?:[ \t]++\d{1,12}){0,3})[ \t]*+\n")
# GeoDa writes "0 nodes shapefile key" where other programs write only the number of nodes.
_GAL = re.compile(rb"\s*+(?:[%#].*+\s++)*+(?:0[ \t]++)?(\d{1,9})(?:[ \t].*+)?\n")
_SPARE_LINES = 1000  # This many blank lines may end a METIS or INLA file.


def read_gml(text: bytes, options: Options) -> Reading:
    import networkx as nx

    check_memory(_NETWORKX_BYTES * len(text), "parsing this GML file")
    # Many files repeat an edge without declaring a multigraph, which networkx would refuse.
    if not re.search(rb"\bmultigraph\s+1", text):
        text = GML.sub(rb"\g<0> multigraph 1 ", re.sub(rb"\bmultigraph\s+0", b"", text), count=1)
    # networkx wants a point in every real, and would read 1e-05 as 1 and an attribute e of -5.
    text = re.sub(rb"(?m)(?<=\s)([-+]?\d+)([eE][-+]?\d+)(?=[\s\]])(?=[^\"\n]*$)", rb"\1.0\2", text)
    with refusing_damage("GML"):
        graph = nx.parse_gml(text.decode(), label=None)
    return _read_links(_names(graph), graph.edges(data=True), graph.is_directed(), "GML", options)


def check_is_graphml(text: bytes) -> None:
    """Refuse other XML by its own name, or it would be reported as damaged GraphML."""
    root = _XML_ROOT.match(text)
    if root and root[1] == b"gexf":
        raise BadFile(
            "this is a GEXF file, which is not read; export the graph as GraphML, GML or an edge list"
        )
    if root and root[1] != b"graphml":
        raise BadFile(f"this XML file holds {excerpt(root[1].decode())}, but of XML only GraphML is read")


def read_graphml(data: bytes, options: Options) -> Reading:
    import networkx as nx

    check_memory(_NETWORKX_BYTES * len(data), "parsing this GraphML file")
    with refusing_damage("GraphML"):
        graph = nx.read_graphml(io.BytesIO(data.lstrip()), force_multigraph=True)
    defaults = graph.graph.get("edge_default", {})
    links = [(u, v, defaults | attributes) for u, v, attributes in graph.edges(data=True)]
    return _read_links(_names(graph), links, graph.is_directed(), "GraphML", options)


def _names(graph: Any) -> dict[Any, Any]:
    return {node: data.get("label", data.get("name")) for node, data in graph.nodes.items()}


def read_pajek(text: bytes, options: Options) -> Reading:
    """networkx is not used, because it takes edges for arcs, and lists of neighbours for weights."""
    check_memory(_NETWORKX_BYTES * len(text), "parsing this Pajek file")
    _, *parts = _PAJEK_SECTION.split(text.decode())
    nodes: list[str] = []
    names: dict[str, str] = {}
    arcs: list[Link] = []
    edges: list[Link] = []
    with refusing_damage("Pajek"):
        for kind, rest, body in zip(map(str.lower, parts[::3]), parts[1::3], parts[2::3], strict=True):
            lines = [line for line in map(str.strip, body.split("\n")) if line and line[0] not in "%#"]
            if kind in ("partition", "vector", "permutation", "cluster", "hierarchy"):
                break  # The rest of a project file is not part of its network.
            if kind == "vertices":
                if nodes:
                    raise BadFile("this Pajek file holds several networks; save the one you want on its own")
                n, *first_mode = map(int, rest.split())
                check_size((n, n), 0)
                check_memory(_BYTES_PER_NODE * n, f"a graph of {n:,} nodes")
                nodes = [str(node) for node in range(1, n + 1)]
                names = dict(map(_pajek_vertex, lines))
            elif kind == "matrix":
                # That of a two-mode network has a row for each node of one mode, and a column for the other.
                offset = sum(first_mode)
                matrix = np.array(" ".join(lines).split(), float).reshape(offset or n, n - offset)
                (edges if offset else arcs).extend(
                    (nodes[i], nodes[offset + j], {"weight": matrix[i, j]}) for i, j in np.argwhere(matrix)
                )
            elif kind != "network":
                (arcs if kind.startswith("arcs") else edges).extend(_pajek_links(kind, lines))
    links = arcs + edges + [(v, u, attributes) for u, v, attributes in edges if arcs and u != v]
    return _read_links({node: names.get(node) for node in nodes}, links, bool(arcs), "Pajek", options)


def _pajek_vertex(line: str) -> tuple[str, str]:
    """A vertex's id, and its name, which may be quoted."""
    words = shlex.shlex(line, posix=True)
    words.whitespace_split, words.quotes, words.escape, words.commenters = True, '"', "", ""
    node = next(words)
    return node, next(words, node)


def _pajek_links(kind: str, lines: list[str]) -> list[Link]:
    if kind in ("arcslist", "edgeslist"):
        return [(u, v, {}) for u, *others in (line.split("#")[0].split() for line in lines) for v in others]
    if kind not in ("arcs", "edges"):
        raise BadFile(f"*{kind} is no section of a Pajek network")
    links = []
    for line in lines:
        u, *rest = (word.strip('"') for word in line.split()[:3])
        if not rest:
            raise BadFile(f"a line under *{kind} has one vertex only: {excerpt(u)}")
        # A word in the third place starts the drawing attributes, such as "c Blue".
        links.append((u, rest[0], {"weight": rest[1]} if rest[1:] and not rest[1].isalpha() else {}))
    return links


def _read_links(
    nodes: dict[Any, Any], links: Iterable[Link], directed: bool, kind: str, options: Options
) -> Reading:
    """`nodes` maps each id to its name. The names become the labels if each node has one of its own."""
    if not nodes:
        raise BadFile(f"the {kind} graph has no nodes")
    if options.directed and not directed:
        raise BadFile(f"`--directed` does not apply to a {kind} graph that is declared undirected")
    links, position = list(links), {node: i for i, node in enumerate(nodes)}
    try:
        ends = np.array([(position[u], position[v]) for u, v, _ in links], np.int32).reshape(-1, 2).T
    except KeyError as error:
        raise BadFile(f"an edge of the {kind} graph ends at {error}, which is no node") from None
    names = list(nodes.values())
    is_named = None not in names and len(set(map(str, names))) == len(nodes)
    labels = as_labels(list(map(str, names if is_named else nodes)))
    weights, notes = _weights(links) if options.weighted else (None, [])
    reading = as_graph(Edges(ends, weights, labels), directed, f"{kind} graph", options)
    reading.notes.extend(notes)
    return reading


def _weights(links: list[Link]) -> tuple[Any, list[str]]:
    """The attribute called weight or else value, with 1 where an edge has none; and any warning."""
    keys = Counter(key for *_, attributes in links for key in attributes)
    names = sorted(keys, key=lambda key: key.lower() != "weight")
    if (found := weight_column(names)) is None:
        numeric = {key for *_, data in links for key, value in data.items() if isinstance(value, float)}
        note = (
            f"the edges' {', '.join(sorted(numeric))} was ignored, as `--unweighted` does without "
            "this warning; to use an attribute as weights, rename it to weight"
        )
        return None, [note] * bool(numeric)
    cells = [str(attributes.get(names[found], 1)) for *_, attributes in links]
    decimal = "." if not any("," in cell for cell in cells) else decimal_mark(((None, c) for c in cells), ";")
    try:
        return np.array([number(cell, decimal, None) for cell in cells]), []
    except BadFile as error:
        raise BadFile(f"in the weights, {error}; `--unweighted` ignores them") from None


def read_dimacs(text: bytes, problem: re.Match[bytes], options: Options) -> Reading:
    """Under "p kind nodes edges", a line "e u v" is an edge and "a u v weight" is an arc."""
    n, m = map(int, problem.groups())
    table = find_layout(text, replace(options, header=False, comments="cpn#%"))
    tag = table.sample[0].cells[0]
    usual = range(not tag.isdigit(), table.width)
    if options.columns is None and len(usual) > 3 and options.weighted:
        raise BadFile(
            f"a line of this DIMACS file holds several values; `--columns 1,2,{table.width - 1}` "
            "takes the last as the weight, and `--unweighted` none",
            table.sample[0].line,
        )
    options = replace(options, directed=options.directed or tag == "a")
    edges, _ = parse_edges(
        table, replace(options, columns=options.columns or (usual[:3] if len(usual) > 1 else None))
    )
    listed, edges = edges.ends.shape[1], with_isolated_nodes(edges, n)
    # Published files count an edge that is listed in both directions once or twice.
    if edges.labels[-1] not in (n - 1, n) or m not in (listed, 2 * listed, listed / 2):
        raise BadFile(
            f"this DIMACS file promises {n:,} nodes and {m:,} edges, but lists {listed:,} edges "
            f"among nodes from {edges.labels[0]} to {edges.labels[-1]}"
        )
    return as_graph(edges, options.directed, table.described("DIMACS graph"), options)


def read_lists(text: bytes, kind: str, options: Options) -> Reading:
    """An adjacency list, or SIF, which has the kind of relation between a node and its neighbours."""
    check_memory(BYTES_PER_CHARACTER * len(text), "parsing this file")
    rows = _rows(text, kind, options)
    if not rows:
        raise BadFile("the file holds no data")
    if kind == "sif":
        if short := next((row for row in rows if len(row.cells) == 2), None):
            raise BadFile(f"{excerpt(' '.join(short.cells))} lacks a relation or a target", short.line)
        lists = [row.cells[:1] + row.cells[2:] for row in rows]
    else:
        lists = [
            [row.cells[0].removesuffix(":"), *(cell for cell in row.cells[1:] if cell != ":")] for row in rows
        ]
    names = list({name for cells in lists for name in cells})
    labels = as_labels(sorted(names, key=lambda name: (len(name), name)))
    if options.labels or isinstance(labels[0], str):
        labels = sorted(names)
    position = {str(label): i for i, label in enumerate(labels)}
    ends = [(position[node], position[other]) for node, *others in lists for other in others]
    edges = Edges(np.array(ends, np.int32).reshape(-1, 2).T, None, labels)
    return as_graph(edges, options.directed, "SIF network" if kind == "sif" else "adjacency list", options)


def _rows(text: bytes, kind: str, options: Options) -> list[Row]:
    comments = options.comment_marks
    lines = [line for chunk in chunks(text, comments) for line in chunk.lines()]
    # In SIF, a tab anywhere means that names may hold spaces.
    marks = [mark for mark in ("\t;," if kind == "sif" else ";,") if any(mark in line for _, line in lines)]
    if kind == "sif" and marks[:1] != ["\t"]:
        marks = [mark for mark in marks if 2 * sum(mark in line for _, line in lines) > len(lines)]
    delimiter = options.delimiter or next(iter(marks), " ")
    rows = []
    for place, line in lines:
        if line.count('"') % 2:
            raise BadFile(f"a quoted name does not end on its line: {excerpt(line)}", place)
        if kind != "sif" and delimiter != " ":
            line = line.replace(": ", delimiter, 1)
        if cells := list(filter(None, split(line, None if delimiter == " " else delimiter, comments))):
            rows.append(Row(place, cells))
    is_headed = options.header
    if is_headed is None and len(rows) > 1:
        is_headed = _is_headed(rows, kind)
    return rows[bool(is_headed) :]


def _is_headed(rows: list[Row], kind: str) -> bool:
    first, below = rows[0].cells, {cell for row in rows[1:] for cell in row.cells}
    if not below.isdisjoint(first):
        return False
    if kind == "sif" and node_columns(first):
        return True
    numbered = [row.cells[0].rstrip(":").isdigit() for row in rows]
    is_odd = not numbered[0] and all(numbered[1:])
    if len(first) > 1 and (is_odd or kind == "sif"):
        raise header_or_data(" ".join(first), rows[0].line)
    return False


def check_for_relations(text: bytes, options: Options) -> None:
    """Refuse "source relation target", whose relations would become nodes."""
    tab = "\t" if re.search(rb"(?m)^[^#%\n].*\t", text[:4096]) else None
    rows, _ = first_rows(text, replace(options, delimiter=options.delimiter or tab))
    if any(node_columns(row.cells) and len(row.cells[0]) > 1 for row in rows[:3]):
        return
    triples = [row.cells for row in rows if len(row.cells) > 2]
    if 2 * len(triples) <= len(rows) or any(is_number(cells[1]) for cells in triples):
        return
    sources, relations, targets = ({cells[j] for cells in triples} for j in range(3))
    are_shared, are_few = not sources.isdisjoint(targets), 2 * len(relations) <= len(targets)
    if any(map(is_number, targets)):  # These may be weights, which can equal an id by chance.
        are_nodes = (
            all(map(str.isdigit, sources | targets)) and are_few and (are_shared or len(relations) == 1)
        )
    else:
        are_nodes = are_shared or are_few
    if relations.isdisjoint(sources | targets) and (are_nodes or relations <= {"pp", "pd", "pr", "gl"}):
        # In SIF, further columns are further targets; in a regular table they are more likely scores.
        has_more = len(triples[-1]) > 3 and len({len(row.cells) for row in rows}) == 1
        raise BadFile(
            f"the second column, as in {excerpt(' '.join(triples[-1]))}, looks like a relation between the "
            f"first and third; `{'--columns 0,2' if has_more else '--format sif'}` reads it so, "
            "and `--columns 0,1` takes the first two as nodes"
        )


def looks_like_lists(text: bytes, options: Options) -> bool:
    """Whether the first lines differ in length, each starts with another node, and none holds a fraction."""
    rows, _ = first_rows(text, options)
    firsts, cells = [row.cells[0] for row in rows], [cell for row in rows for cell in row.cells]
    is_ragged = len({len(row.cells) for row in rows}) > 1
    return (
        is_ragged and len(set(firsts)) == len(firsts) and all(c.isdigit() or not is_number(c) for c in cells)
    )


def check_is_not_gal(text: bytes) -> None:
    """Refuse GAL, which would pass for an adjacency list whose every other line gives a false edge.

    Under the number of nodes, each has a line "id count", and then a line of that many neighbours.
    """
    found = _GAL.match(text)
    if found is None:
        return
    stream = io.BytesIO(text)
    stream.seek(found.end())
    lines = (line.split() for line in stream if line.strip())
    nodes, neighbours = [], set()
    for node, *count in lines:
        listed = next(lines, []) if count != [b"0"] else []
        if count != [b"%d" % len(listed)]:
            return
        nodes.append(node)
        neighbours.update(listed)
    if len(nodes) == len(set(nodes)) == int(found[1]) and neighbours and neighbours <= set(nodes):
        raise BadFile(
            "this is a GAL file of spatial neighbours, which is not read; to convert it, run "
            "awk 'NR > 1 && NF {if (n) {print id, $0; n = 0} else {id = $1; n = $2; if (!n) print id}}' "
            "FILE > graph.adjlist"
        )


def read_counted(text: bytes, options: Options) -> Reading | None:
    """None if the file is neither METIS nor INLA.

    Neither has a signature, but both list each edge at both of its ends, as no other table does by chance.
    """
    found = _COUNTED.match(text)
    if found is None:
        return None
    n, *counts = map(int, found[1].split())
    # A long edge list starts like this too. Counting its lines spares it the copies that follow.
    comments = sum(text.count(mark) for mark in (b"%", b"#") if mark in text)
    if not 0 < n <= count_lines(text) <= 2 * n + comments + _SPARE_LINES:
        return None
    body = re.sub(rb"(?m)^[ \t]*[%#].*\n", b"", text[found.end() :]).rstrip()
    if not body or body.translate(None, b"0123456789 \t\n") or re.search(rb"\d{19}", body):
        return None
    lines = body.split(b"\n")
    # In METIS a blank line is a node without edges, so it stays unless there are more lines than nodes.
    if not counts or len(lines) > n:
        lines = list(filter(bytes.strip, lines))
    if len(lines) > n or (len(lines) < n and not (counts and text.count(b"\n", found.end()) >= n - 1)):
        return None
    check_memory(BYTES_PER_CHARACTER * len(body), "parsing this file")
    rows = [list(map(int, line.split())) for line in lines]
    kind = "METIS graph" if counts else "INLA graph"
    try:
        edges = _metis(rows, n, *counts) if counts else _inla(rows, n)
        if not options.weighted:
            edges = replace(edges, weights=None)
        reading = as_graph(edges, True, kind, options)
        if (reading.matrix != reading.matrix.T).nnz:
            raise BadFile("some edge is not listed alike at both of its ends")
    except BadFile as error:
        if len({len(row) for row in rows if row}) == 1:
            return None  # Rows of equal length may be an ordinary table.
        raise BadFile(
            f"this starts like a {kind}, but {error}; if each line lists a node and then its neighbours, "
            "pass `--format adjacency`"
        ) from None
    return replace(reading, description=reading.description.replace("directed", "undirected"))


def _metis(rows: list[list[int]], n: int, m: int, code: int = 0, constraints: int = 1) -> Edges:
    """The digits of `code` say whether nodes have sizes, whether they have weights, and whether edges do."""
    if code not in (0, 1, 10, 11, 100, 101, 110, 111):
        raise BadFile(f"{code} is no format code")
    start, step = code // 100 + code // 10 % 10 * max(constraints, 1), 1 + code % 10
    lists = [row[start::step] for row in rows]
    weights = (
        np.array([weight for row in rows for weight in row[start + 1 :: 2]], float) if step == 2 else None
    )
    listed = sum(map(len, lists))
    if listed != 2 * m or (weights is not None and len(weights) != listed):
        raise BadFile(f"it promises {m:,} edges, each listed twice, and lists {listed:,} neighbours")
    return _from_lists(np.arange(1, len(rows) + 1), lists, weights, range(1, n + 1))


def _inla(rows: list[list[int]], n: int) -> Edges:
    """Each line gives a node, how many neighbours it has, and those."""
    nodes = np.array([row[0] for row in rows])
    labels = range(min(nodes.min(), 1), min(nodes.min(), 1) + n)
    if any(row[1:2] != [len(row) - 2] for row in rows) or sorted(nodes) != list(labels):
        raise BadFile("not every node has one line with the right count of neighbours")
    return _from_lists(nodes, [row[2:] for row in rows], None, labels)


def _from_lists(nodes: Array, lists: list[list[int]], weights: Array | None, labels: range) -> Edges:
    others = [other for neighbours in lists for other in neighbours]
    if not others or min(others) not in labels or max(others) not in labels:
        raise BadFile(f"its neighbours are not nodes from {labels[0]} to {labels[-1]:,}")
    ends = np.array([np.repeat(nodes, list(map(len, lists))), others], np.int32) - labels[0]
    return Edges(ends, weights, list(labels))
