"""From a file on disk to its reader: decompress it, decode it, and tell its format by its content."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.memory import free_memory, in_gibibytes
from .base import BadFile, Expected, Labels, Options, Reading, check_memory, excerpt
from .delimited import OCTAVE, read_octave, read_table
from .dense import read_vectors
from .graphs import (
    DIMACS,
    GML,
    PAJEK,
    XML,
    check_is_graphml,
    check_is_not_gal,
    read_counted,
    read_dimacs,
    read_gml,
    read_graphml,
    read_pajek,
)
from .layout import first_rows
from .matrices import (
    BANNER,
    HARWELL_BOEING,
    read_harwell_boeing,
    read_mat,
    read_matrix_market,
    read_npy,
    read_npz,
)

_GRAPH_OPTIONS = ("encoding", "directed", "duplicates")
MAX_EXPANDED = 2**31
# Parsing takes a few times the memory of the text.
_SHARE_OF_MEMORY = 1 / 4
_PIECE = 2**24

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What word processors and web pages put in place of a space, a minus sign or nothing.
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-"}
_FENCE = re.compile(rb"(?m)^[ \t]*+(?:```|~~~)[`~]*+[ \t]*+[\w-]*+[ \t]*+$")
_TNTP = re.compile(rb"(?m)^[ \t]*<NUMBER OF LINKS>")


class LabelledArray(np.ndarray):
    """An ndarray with names for its rows. Arrays derived from it have none."""

    labels: Labels | None = None


def read_file(path: Path, options: Options, expected: Expected = "square") -> Reading:
    """Read a file of any format. Its labels, if it has any, become an attribute of the matrix."""
    reading = _read_content(_load(path), [suffix.lower() for suffix in path.suffixes[-2:]], options, expected)
    matrix = reading.matrix
    if not options.weighted and reading.table_format != "edges":
        matrix = (matrix != 0).astype(np.float64)
    if reading.table_format == "edges":
        reading.notes.extend(_near_duplicates(reading.labels or []))
    if reading.labels is not None:
        matrix = matrix if sp.issparse(matrix) else matrix.view(LabelledArray)
        matrix.labels = reading.labels
    return replace(reading, matrix=matrix)


def _near_duplicates(labels: Labels) -> list[str]:
    """A warning if two nodes differ only in case or in the space around them, since one may be a typo."""
    if not labels or not isinstance(labels[0], str):
        return []
    names = list(map(str, labels))
    keys = list(map(str.casefold, map(str.strip, names)))
    if len(set(keys)) == len(keys):
        return []
    [(repeated, _)] = Counter(keys).most_common(1)
    first, second, *_ = (name for name, key in zip(names, keys, strict=True) if key == repeated)
    return [
        f"some names differ only in case or surrounding space, such as {excerpt(first)} and "
        f"{excerpt(second)}; they were read as different nodes, so respell one if they are the same"
    ]


def _read_content(data: bytes, suffixes: list[str], options: Options, expected: Expected) -> Reading:
    if not data:
        raise BadFile("the file is empty")
    if data.startswith(b"\x93NUMPY"):
        options.allow_only("a .npy file")
        return read_npy(data, expected)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        options.allow_only("a .npz file", "variable")
        return read_npz(data, options.variable)
    # Version 4 has no signature, but zeros in its first word; a .mat may also be text.
    if data.startswith((b"MATLAB 5.0", b"MATLAB 7.", b"\x89HDF")) or (
        ".mat" in suffixes and b"\0\0" in data[:4] and not data.startswith(codecs.BOM_UTF32_LE)
    ):
        options.allow_only("a MATLAB file", "variable")
        return read_mat(data, options.variable)

    text, guessed = _as_text(data, options.encoding)
    if XML.match(text):
        check_is_graphml(text)
        options.allow_only("a GraphML file", *_GRAPH_OPTIONS)
        # A file that is not UTF-8 and has no byte-order mark is in the encoding that it declares.
        is_declared = guessed and re.match(rb"\s*<\?xml[^>]*encoding=.(?!utf)", data, re.IGNORECASE)
        guessed = guessed and not is_declared
        reading = read_graphml(data if is_declared else re.sub(rb"<\?xml.*?\?>", b"", text, count=1), options)
    else:
        del data
        reading = _read_text(_without_fence(text), suffixes, options, expected)
    if guessed and not all(str(label).isascii() for label in reading.labels or []):
        reading.notes.append(
            "the file is not UTF-8, so names were read as Windows-1252; `--encoding` names another"
        )
    return reading


def _without_fence(text: bytes) -> bytes:
    """What stands inside a Markdown code fence, on the same lines as before. Other text stays as it is."""
    # A search for one byte is many times quicker than the pattern, and rules out most files.
    if (b"`" not in text and b"~" not in text) or len(parts := _FENCE.split(text)) == 1:
        return text
    if len(parts) > 3:
        raise BadFile("the file holds several Markdown code fences; keep the one with the table")
    # A lone fence may open or close the table, so then the text on both sides stays.
    return b"".join(parts) if len(parts) == 2 else b"\n" * parts[0].count(b"\n") + parts[1]


def _read_text(text: bytes, suffixes: list[str], options: Options, expected: Expected) -> Reading:
    if text.isspace():
        raise BadFile("the file holds no data")
    if banner := BANNER.match(text):
        options.allow_only("a Matrix Market file", "encoding")
        return read_matrix_market(text, banner)
    if header := HARWELL_BOEING.match(text):
        options.allow_only("a Harwell–Boeing file", "encoding")
        return read_harwell_boeing(text, header)
    if GML.match(text):
        options.allow_only("a GML file", *_GRAPH_OPTIONS)
        return read_gml(text, options)
    # A user who makes * a comment mark wants a Pajek file to be read as an edge list.
    if PAJEK.match(text) and options.comments is None:
        options.allow_only("a Pajek file", *_GRAPH_OPTIONS)
        return read_pajek(text, options)
    if OCTAVE.match(text):
        return read_octave(text, options, expected)
    if expected == "vectors":
        return read_vectors(text, ".csv" in suffixes)
    check_is_not_gal(text)
    if options.columns is None and _TNTP.search(text, 0, 4096):
        raise BadFile(
            "this is a TNTP road network; `--comments '<~'` `--delimiter ' '` `--columns 0,1` together read "
            "its links as an edge list, and `--directed` keeps their direction"
        )
    if options.format in (None, "edges") and options.shape is None:
        if problem := DIMACS.match(text):
            options.allow_only("a DIMACS file", *_GRAPH_OPTIONS, "format", "columns", "comments", "header")
            return read_dimacs(text, problem, options)
        if options.header is None and options.columns is None and (graph := read_counted(text, options)):
            return graph
    if options.format is None and options.shape is None and {".mtx", ".mm"} & set(suffixes):
        raise BadFile(f"the %%MatrixMarket banner is missing; {_without_banner(text, options)}", 1)
    return read_table(text, suffixes, options, expected)


def _without_banner(text: bytes, options: Options) -> str:
    rows, _ = first_rows(text, options)
    if kind := {1: "array real", 4: "coordinate complex"}.get(len(rows[-1].cells) if rows else 0):
        return f"put it back as the first line, such as '%%MatrixMarket matrix {kind} general'"
    return (
        "`--format triplets` reads the entries as they stand, and `--format edges` also mirrors them, "
        "as for a symmetric matrix or a graph"
    )


def _load(path: Path) -> bytes:
    """The file's content, decompressed. It is read once, so a pipe will do."""
    check_memory(path.stat().st_size, "the file")
    data = path.read_bytes()
    for signature, opener in _COMPRESSIONS.items():
        if re.match(signature, data):
            try:
                data = _expanded(data, opener)
            except BadFile:
                raise
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise BadFile(f"the compressed file is damaged or cut off ({error})") from None
            break
    if data[257:263] in (b"ustar\0", b"ustar "):
        raise BadFile("this is a tar archive; unpack it and name the matrix file inside")
    return data


def _expanded(data: bytes, opener: Callable[..., Any]) -> bytes:
    limit = min(MAX_EXPANDED, _SHARE_OF_MEMORY * free_memory())
    packed, content = io.BytesIO(data), io.BytesIO()
    with opener(packed) as stream:
        while content.write(stream.read(_PIECE)):
            # Stop early if the part expanded so far predicts a size far beyond the limit.
            size, expected = content.tell(), content.tell() * len(data) / packed.tell()
            if size > limit or (size > limit / 8 and expected > 2 * limit):
                raise BadFile(
                    f"the compressed file expands beyond the limit of {in_gibibytes(limit)} (the lesser of "
                    f"{MAX_EXPANDED // 2**30} GiB and a quarter of the available memory); "
                    "if it is meant to be so large, decompress it first"
                )
    return content.getvalue()


def _as_text(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """UTF-8 in which every line ends in a line feed, and whether the code page was a guess."""
    encoding = encoding or _marked_encoding(data)
    guessed = False
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except LookupError:
            raise BadFile(f"{encoding!r} is no known text encoding") from None
        except UnicodeDecodeError as error:
            if encoding:
                line = data[: error.start].decode(encoding, "replace").count("\n") + 1
                raise BadFile(f"the text is not valid {encoding}; `--encoding` names another", line) from None
            text, guessed = data.decode(errors="surrogateescape").translate(_windows_1252()), True
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
        data = unicodedata.normalize("NFC", text).encode()  # macOS stores accents as separate characters.
    if b"\0" in data:
        raise BadFile("this is no text file, nor a .npy, .npz or .mat file (pickles are never loaded)")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # DOS ends a file with this byte.
    return (data if data.endswith(b"\n") else data + b"\n"), guessed


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark: digits and separators leave every other byte zero.
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if 4 * max(even, odd) > min(len(data), 2000) and 10 * min(even, odd) < max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _windows_1252() -> dict[int, str]:
    """Letters for the bytes that were not UTF-8. Five unused bytes stay, to keep distinct names distinct."""
    return {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
