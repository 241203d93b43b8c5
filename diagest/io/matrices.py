"""Files that declare a matrix: NumPy's, SciPy's and MATLAB's, Matrix Market and Harwell–Boeing.

Pickles are never loaded. SciPy or h5py reads a MATLAB file in a child process, because a damaged file can
crash the parser (SciPy issue 6072 and pull request 25349). The child answers with the matrix as .npz, or with
the cause of a refusal.

SciPy parses Matrix Market, but only after it is checked here. On malformed input SciPy's parser can crash
the interpreter, and it stops without a word at the first stray character, reading 1,5 as 1.

Harwell–Boeing and Rutherford–Boeing are parsed here, because `scipy.io.hb_read` takes only real,
unsymmetric matrices without right-hand sides, and most published files are of another kind.
"""

import io
import math
import os
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import islice
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..core.arrays import Array
from .base import (
    BadFile,
    Expected,
    Reading,
    check_memory,
    check_size,
    checked,
    choose,
    choose_matrix,
    excerpt,
    refusing_damage,
)

_REFUSED = 2
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")

BANNER = re.compile(rb"(?:\s*+(?:[%#][^\n]*\n))*?\s*+%%?[ \t]*MatrixMarket[ \t]([^\n]*)\n", re.IGNORECASE)
_CONTENT = re.compile(rb"^[ \t]*+([^%#\n][^\n]*)", re.MULTILINE)
_REAL = rb"-?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_VALUES = {
    "real": [_REAL],
    "double": [_REAL],
    "integer": [rb"-?\d++(?:\.0*+)?"],
    "unsigned-integer": [rb"\d++"],
    "complex": [_REAL, _REAL],
    "pattern": [],
}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
HARWELL_BOEING = re.compile(
    rb"(?:.*\n){1,4}? *+((?:\d++[ \t]*+){4,5})\n"  # a title; how many lines in all and for each array
    rb"([RCPIQ][SUHZR][AE])[ \t]++(\d++)[ \t]++(\d++)[ \t]++(\d++).*\n"  # type, rows, columns, entries
    rb" *+(\(.*)\n",  # Fortran formats
    re.IGNORECASE,
)


def read_npy(data: bytes, expected: Expected) -> Reading:
    with refusing_damage(".npy"):
        _, dtype = _declared(io.BytesIO(data), len(data))
        if dtype.hasobject:
            raise BadFile(
                "the array holds pickled objects, which are never loaded; "
                "save a sparse matrix with scipy.sparse.save_npz"
            )
        array = np.load(io.BytesIO(data), allow_pickle=False)
        is_vector = expected == "vectors" and array.ndim == 1
        return Reading(checked(array[:, None] if is_vector else array), "NumPy array")


def read_npz(data: bytes, variable: str | None) -> Reading:
    with refusing_damage(".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    members[member.filename.removesuffix(".npy")] = _declared(stream, member.file_size)
        if not members:
            raise BadFile("this zip archive holds no NumPy arrays; unpack it, or save a workbook as CSV")
        arrays = np.load(io.BytesIO(data), allow_pickle=False)
        if variable is None and {"format", "shape", "data"} <= members.keys():
            check_size(arrays["shape"].tolist(), 0)
            check_memory(sum(member.file_size for member in archive.infolist()), "the matrix")
            return Reading(checked(sp.load_npz(io.BytesIO(data))), "SciPy sparse matrix")
        names = [name for name, (shape, dtype) in members.items() if len(shape) == 2 and not dtype.hasobject]
        if not names and any(dtype.hasobject for _, dtype in members.values()):
            raise BadFile("the archive holds pickled objects, which are never loaded, and no matrix")
        name = choose(names, variable)
        shape, dtype = members[name]
        check_memory(math.prod(shape) * max(dtype.itemsize + 1, 5), f"the matrix {name!r}")
        return Reading(checked(arrays[name]), f"NumPy array {name!r}")


def _declared(stream: IO[bytes], length: int) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type in an array's header, if the bytes that follow can hold as much."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    check_size(shape if len(shape) == 2 else (), math.prod(shape))
    needed, present = math.prod(shape) * dtype.itemsize, length - stream.tell()
    if needed > present and not dtype.hasobject:
        raise BadFile(f"the file is cut off: shape {shape} needs {needed:,} bytes, but {present:,} follow")
    return shape, dtype


def read_mat(data: bytes, variable: str | None) -> Reading:
    if data.startswith(b"\x89HDF"):
        raise BadFile("this HDF5 file is not MATLAB's; in MATLAB or Octave, write it with save(..., '-v7')")
    if _is_hdf5(data) and find_spec("h5py") is None:
        raise BadFile(
            "MATLAB's version 7.3 needs h5py, which is the extra 'matlab' of diagest: "
            "run pip install h5py, or write the file with save(..., '-v7')"
        )
    program = f"from {__name__} import serve; serve()"
    child = subprocess.run(
        [sys.executable, "-P", "-W", "ignore", "-c", program, variable or ""],
        input=data,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
    )
    message, _, archive = child.stdout.partition(b"\0")
    if child.returncode == _REFUSED:
        raise BadFile(message.decode())
    if child.returncode:
        raise BadFile(f"the MATLAB file is damaged or too large (its reader ended with {child.returncode})")
    return Reading(read_npz(archive, None).matrix, f"MATLAB variable {message.decode()}")


def _is_hdf5(data: bytes) -> bool:
    return data.startswith(b"\x89HDF", 512)


def serve() -> None:
    """The child's side: the file on standard input, the variable's name as the argument."""
    try:
        with refusing_damage("MATLAB"):
            name, matrix = find_matrix(sys.stdin.buffer.read(), sys.argv[1] or None)
    except (BadFile, MemoryError) as error:
        cause = str(error) if isinstance(error, BadFile) else "the matrix does not fit in memory"
        sys.stdout.buffer.write(cause.encode(errors="replace"))
        sys.exit(_REFUSED)
    archive = io.BytesIO()
    if sp.issparse(matrix):
        sp.save_npz(archive, matrix, compressed=False)
    else:
        np.savez(archive, matrix)
    sys.stdout.buffer.writelines([name.encode(errors="replace"), b"\0", archive.getbuffer()])


def find_matrix(data: bytes, variable: str | None) -> tuple[str, Any]:
    if _is_hdf5(data):
        stored = _hdf5_matrices(data)
        name = choose_matrix({name: _hdf5_shape(item) for name, item in stored.items()}, variable)
        return name, checked(_hdf5_matrix(stored[name]))
    for _, shape, kind in scipy.io.whosmat(io.BytesIO(data)):
        check_size(shape, 0 if kind in ("sparse", "logical") else math.prod(shape))
        if kind in ("double", "single"):  # It is held twice: as an array, and as the .npz answer.
            check_memory(2 * np.dtype(kind).itemsize * math.prod(shape), "the matrix")
    found = dict(_numeric(scipy.io.loadmat(io.BytesIO(data))))
    name = choose_matrix({name: matrix.shape for name, matrix in found.items()}, variable)
    return name, checked(found[name])


def _numeric(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            members = {member: value[member].item() for member in value.dtype.names}
            yield from _numeric(members, f"{prefix}{name}.")
        elif value.dtype.kind in "biufc":
            yield prefix + name, value


def _hdf5_matrices(data: bytes) -> dict[str, Any]:
    """The numeric variables and fields of structures, by name, still in the file."""
    import h5py

    found = {}

    def visit(path: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", b"")
        is_numeric = (kind if isinstance(kind, str) else kind.decode()).startswith(_MATLAB_NUMBERS)
        # The group #refs# holds the contents of cell arrays, which are skipped.
        if is_numeric and not path.startswith("#") and not item.attrs.get("MATLAB_empty"):
            found[path.replace("/", ".")] = item

    h5py.File(io.BytesIO(data)).visititems(visit)
    return found


def _hdf5_shape(item: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
    return item.shape[::-1]  # MATLAB stores a column at a time


def _hdf5_matrix(item: Any) -> Any:
    shape = _hdf5_shape(item)
    if "MATLAB_sparse" not in item.attrs:
        check_size(shape, math.prod(shape))
        return _hdf5_values(item).T
    check_size(shape, 0)
    if "data" not in item:
        return sp.csc_array(shape)
    values, rows, starts = (_hdf5_values(item[name]).ravel() for name in ("data", "ir", "jc"))
    return sp.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)


def _hdf5_values(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise BadFile("the matrix keeps its values in other files, which are not read")
    check_memory(2 * dataset.size * max(dataset.dtype.itemsize, 4), "the matrix")
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


@dataclass(frozen=True)
class _Header:
    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    line: int  # of the sizes
    end: int


def read_matrix_market(text: bytes, banner: re.Match[bytes]) -> Reading:
    header = _banner_and_sizes(text, banner)
    body = _checked_body(text[header.end :], header)
    # Integers are read as reals: sums and negations of them cannot wrap around.
    field = header.field if header.field in ("complex", "pattern") else "real"
    sizes = (*header.shape, header.entries) if header.layout == "coordinate" else header.shape
    head = f"%%MatrixMarket matrix {header.layout} {field} {header.symmetry}\n{' '.join(map(str, sizes))}"
    try:
        matrix = scipy.io.mmread(io.BytesIO(head.encode() + body)) if header.entries else _zeros(header)
    except (ValueError, OverflowError) as error:
        located = re.match(r"Line (\d+): (.*)", str(error))
        if located is None:
            raise BadFile(str(error)) from None
        size = f"the matrix is {header.shape[0]} x {header.shape[1]}, and indices start at 1"
        raise BadFile(f"{located[2].rstrip('.')} ({size})", int(located[1]) - 2 + header.line) from None
    notes = []
    if header.layout == "coordinate":
        listed, matrix = matrix, matrix.tocsr()
        if header.field == "pattern":
            matrix.data[:] = 1
        elif matrix.nnz < listed.nnz:
            _check_one_triangle(listed, header, body)
            notes.append("the Matrix Market file repeats entries; they were summed")
    return Reading(checked(matrix), f"Matrix Market, {header.field} {header.symmetry}", notes=notes)


def _banner_and_sizes(text: bytes, banner: re.Match[bytes]) -> _Header:
    line = text.count(b"\n", 0, banner.end())
    words = banner[1].decode().lower().split()
    expected = [("matrix",), ("coordinate", "array"), tuple(_VALUES), _SYMMETRIES]
    for word, choices in zip([*words, "", "", "", ""], expected, strict=False):
        if word not in choices:
            raise BadFile(f"the banner has {excerpt(word)} in place of {' or '.join(choices)}", line)
    layout, field, symmetry = words[1:4]
    if (layout, field) == ("array", "pattern"):
        raise BadFile("an array lists values, so it cannot be a pattern", line)

    found = _CONTENT.search(text, banner.end())
    if found is None:
        raise BadFile("the file ends before the line that gives the size", line)
    line = text.count(b"\n", 0, found.end()) + 1
    sizes = re.split(rb"[%#]", found[1])[0].split()
    names = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    if len(sizes) != len(names) or not all(size.isdigit() and len(size) < 1000 for size in sizes):
        raise BadFile(f"expected the numbers of {', '.join(names)}, not {excerpt(found[1].decode())}", line)
    rows, columns, *declared = map(int, sizes)
    if rows == 0 or columns == 0:
        raise BadFile(f"the matrix is empty: {rows} x {columns}", line)
    if symmetry != "general" and rows != columns:
        raise BadFile(f"a {symmetry} matrix must be square, not {rows} x {columns}", line)
    check_size((rows, columns), declared[0] if declared else rows * columns, line)
    triangle = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    entries = declared[0] if declared else rows * columns if symmetry == "general" else triangle
    return _Header(layout, field, symmetry, (rows, columns), entries, line, found.end())


def _checked_body(body: bytes, header: _Header) -> bytes:
    """The entries in plain spelling, line for line. The body starts with the size line's line end."""
    indices = [rb"\d++", rb"\d++"] if header.layout == "coordinate" else []
    entry = rb"[ \t]++".join(indices + _VALUES[header.field])
    bad_line = re.compile(rb"\n(?![ \t]*+(?:" + entry + rb"[ \t]*+)?\n)([^\n]+)")
    bad = bad_line.search(body)
    if bad:
        original = body
        body = re.sub(rb"[%#][^\n]*", b"", body)
        body = re.sub(rb"(?<=\s)\+(?=[\d.])", b"", body).translate(bytes.maketrans(b"dD", b"ee"))  # Fortran
        bad = bad_line.search(body)
        if bad:
            offset = body.count(b"\n", 0, bad.end())
            found = excerpt(original.split(b"\n", offset + 1)[offset].decode())
            parts = ["a row, a column"] * bool(indices)
            parts += {"pattern": [], "complex": ["a real and an imaginary part"]}.get(
                header.field, [f"one finite {header.field} value"]
            )
            raise BadFile(f"expected {', '.join(parts)}, not {found}", header.line + offset)
    body = re.sub(rb"\n[ \t]+", b"\n", body)
    count = body.count(b"\n") - 1 - len(re.findall(rb"\n(?=\n)", body))
    if count != header.entries:
        raise BadFile(f"the header promises {header.entries:,} entries, but {count:,} follow", header.line)
    return body


def _zeros(header: _Header) -> Any:
    return sp.coo_array(header.shape) if header.layout == "coordinate" else np.zeros(header.shape)


def _check_one_triangle(entries: Any, header: _Header, body: bytes) -> None:
    # SciPy keeps the file's entries first, in order, and appends their mirror images.
    rows, columns = (index[: header.entries].astype(np.int64) for index in (entries.row, entries.col))
    n = header.shape[1]
    mirrored = np.isin(rows * n + columns, columns * n + rows) & (rows < columns)
    if header.symmetry != "general" and mirrored.any():
        at = int(np.argmax(mirrored))
        offset = body.count(b"\n", 0, next(islice(_CONTENT.finditer(body), at, None)).end())
        raise BadFile(
            f"entry ({rows[at] + 1}, {columns[at] + 1}) and its mirror image are both listed, but a "
            f"{header.symmetry} file holds one triangle; if it holds both, its banner should say general",
            header.line + offset,
        )


def read_harwell_boeing(text: bytes, header: re.Match[bytes]) -> Reading:
    kind = header[2].decode().upper()
    field, symmetry, storage = tuple(kind)
    if storage == "E":
        raise BadFile(
            "this Harwell–Boeing file holds finite elements, not a matrix; "
            "assemble them, and save the matrix as Matrix Market"
        )
    _, *lengths = map(int, header[1].split())
    rows, columns, entries = map(int, header.group(3, 4, 5))
    check_size((rows, columns), entries)
    has_right_sides = any(lengths[3:])  # If so, the header has one more line.
    lines = list(filter(bytes.strip, text[header.end() :].split(b"\n")))[has_right_sides:]
    widths = [int(width) for width in re.findall(rb"[IEDFG](\d+)[.)]", header[6].upper())]

    def array(k: int, count: int, dtype: type) -> Array:
        return _numbers(lines[sum(lengths[:k]) : sum(lengths[: k + 1])], widths[k], count).astype(dtype)

    with refusing_damage("Harwell–Boeing"):
        starts, indices = array(0, columns + 1, int) - 1, array(1, entries, int) - 1
        if field == "C":
            values = array(2, 2 * entries, float).view(complex)
        else:
            values = np.ones(entries) if field in "PQ" else array(2, entries, float)
        matrix = checked(sp.csc_array((values, indices, starts), shape=(rows, columns)))
        if symmetry in "SHZ":
            if sp.triu(matrix, 1).nnz and sp.tril(matrix, -1).nnz:
                raise ValueError(f"type {kind} holds one triangle, but both are listed")
            mirror = (sp.tril(matrix, -1) + sp.triu(matrix, 1)).T
            matrix = matrix + {"S": mirror, "H": mirror.conj(), "Z": -mirror}[symmetry]
    return Reading(matrix, f"Harwell–Boeing, {kind}")


def _numbers(lines: list[bytes], width: int, count: int) -> Array:
    """Split at spaces if that gives the right count: some writers misstate the width, and others fill it."""
    cells = b" ".join(lines).split()
    if len(cells) != count:
        pieces = (line[start : start + width] for line in lines for start in range(0, len(line), width))
        cells = b" ".join(pieces).split()
    if len(cells) != count:
        raise ValueError(f"{len(cells):,} numbers stand where {count:,} were promised")
    return np.array([cell.upper().replace(b"D", b"E") for cell in cells], bytes)
