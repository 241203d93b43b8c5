"""What every reader is given, what it returns, and the sizes that it refuses."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from ..core.arrays import working_dtype
from ..core.memory import free_memory, in_gibibytes

FORMATS = ("edges", "dense", "triplets", "bipartite", "adjacency", "sif")
MAX_ROWS = 10**8
MAX_ENTRIES = 2 * 10**9
# Needs below this many bytes are not checked, since looking up the free memory would slow down small files.
_ALWAYS_FREE = 2**24

Labels = list[int] | list[str]
# The shape that the caller expects. Where it is not square, a tall table is no sign of an edge list.
Expected = Literal["square", "rectangular", "vectors"]


class BadFile(ValueError):
    """A file that cannot be read, or not in just one way. Flags are named in `backticks`."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line

    def located(self, path: object) -> str:
        return f"{path}: {self}" if self.line is None else f"{path}, line {self.line}: {self}"


class AmbiguousFormat(BadFile):
    """A table that could be of several kinds. The message names the `--format` of each."""


@dataclass(frozen=True)
class Options:
    """The keywords of `read_matrix`, checked."""

    format: str | None = None
    header: bool | None = None
    labels: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    comments: str | None = None
    encoding: str | None = None
    columns: Sequence[str | int] | None = None
    directed: bool = False
    weighted: bool = True
    duplicates: str = "once"
    variable: str | None = None
    shape: Sequence[int] | None = None
    index_base: int | None = None

    def __post_init__(self) -> None:
        choices: dict[str, tuple[object, ...]] = {
            "format": (None, *FORMATS),
            "index_base": (None, 0, 1),
            "header": (None, True, False),
            "labels": (None, True, False),
            "decimal": (None, ".", ","),
            "duplicates": ("once", "sum"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}")
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n'):
            raise ValueError(f"delimiter must be one punctuation mark, a tab or a space, not {mark!r}")
        if self.comments is not None and not self.comments.isascii():
            raise ValueError(f"comments must be ASCII characters, not {self.comments!r}")
        if self.columns is not None and (isinstance(self.columns, str) or len(self.columns) not in (2, 3)):
            raise ValueError(
                f"columns must list a source, a target and perhaps a weight, not {self.columns!r}"
            )
        if self.shape is not None and not (
            np.shape(self.shape) == (2,)
            and all(isinstance(size, Integral) and size > 0 for size in self.shape)
        ):
            raise ValueError(f"shape must be the numbers of rows and of columns, not {self.shape!r}")

    @classmethod
    def taken_from(cls, values: Mapping[str, Any]) -> "Options":
        return cls(**{option.name: values[option.name] for option in fields(cls)})

    @property
    def comment_marks(self) -> str:
        return "#%" if self.comments is None else self.comments

    def allow_only(self, kind: str, *names: str) -> None:
        """Refuse options that mean nothing for this kind of file: ignoring one would mislead."""
        for option in fields(self):
            if option.name not in (*names, "weighted") and getattr(self, option.name) != option.default:
                raise BadFile(f"`--{option.name.replace('_', '-')}` does not apply to {kind}")


@dataclass(frozen=True)
class Reading:
    """A file's matrix, how the file was understood, and the names of its rows."""

    matrix: Any
    description: str
    labels: Labels | None = None
    table_format: str | None = None  # "edges" for any graph, "dense" or "triplets" for a text table
    notes: list[str] = field(default_factory=list)  # warnings, with flags in `backticks`


def check_size(shape: Sequence[int], entries: int, line: int | None = None) -> None:
    """Refuse a declared size before anything is allocated for it."""
    if max(shape, default=0) > MAX_ROWS:
        size = " x ".join(f"{length:,}" for length in shape)
        raise BadFile(f"the declared size {size} is above the limit of {MAX_ROWS:,} rows or columns", line)
    if entries > MAX_ENTRIES:
        raise BadFile(f"the declared {entries:,} entries are above the limit of {MAX_ENTRIES:,}", line)


def check_memory(needed: float, what: str) -> None:
    """Refuse work that cannot fit. `needed` is a lower bound in bytes, so that what fits is never refused."""
    if needed > _ALWAYS_FREE and needed > (free := free_memory()):
        raise BadFile(
            f"{what} needs at least {in_gibibytes(needed)} of memory, but {in_gibibytes(free)} is available"
        )


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Turn any error into `BadFile`, because a library's parser raises many kinds on a damaged file."""
    try:
        yield
    except (BadFile, MemoryError):
        raise
    except Exception as error:
        raise BadFile(f"this is no valid {kind} file ({error})") from None


def checked(matrix: Any) -> Any:
    """A stored array as a finite floating-point ndarray or csr_array."""
    if matrix.dtype.kind not in "biufc":
        raise BadFile(f"the array holds values of type {matrix.dtype}, not numbers")
    if matrix.ndim != 2:
        raise BadFile(f"a matrix has two dimensions, but the array's shape is {matrix.shape}")
    if 0 in matrix.shape:
        raise BadFile(f"the matrix is empty: its shape is {matrix.shape}")
    check_size(matrix.shape, 0)
    dtype = working_dtype(matrix.dtype)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's compiled code does not check the indices.
    if matrix.dtype != dtype:
        check_memory(matrix.size * dtype.itemsize, f"the matrix as {dtype}")
    matrix = matrix.astype(dtype, copy=False)
    if sp.issparse(matrix):
        matrix = sp.csr_array(matrix)
        matrix.sum_duplicates()
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        entries = sp.coo_array(matrix)
        at = np.argmin(np.isfinite(entries.data))
        raise BadFile(f"entry ({entries.row[at]}, {entries.col[at]}), counted from 0, is {entries.data[at]}")
    return matrix


def choose(names: Sequence[str], wanted: str | None) -> str:
    """The one matrix that is meant, of those in an archive."""
    if not names:
        raise BadFile("the file holds no numeric matrix")
    if wanted is None and len(names) > 1:
        raise BadFile(f"the file holds several matrices ({', '.join(names)}); pick one with `--variable`")
    if wanted is not None and wanted not in names:
        raise BadFile(f"the file holds no matrix named {wanted!r}, only {', '.join(names)}")
    return wanted or names[0]


def choose_matrix(shapes: dict[str, tuple[int, ...]], wanted: str | None) -> str:
    """Of MATLAB's variables, the one asked for, else SuiteSparse's Problem.A, else the only matrix."""
    if wanted is None and "Problem.A" in shapes:
        return "Problem.A"
    # To MATLAB, scalars and vectors are matrices too.
    proper = [name for name, shape in shapes.items() if min(shape) > 1]
    return choose(list(shapes) if wanted or not proper else proper, wanted)


def as_labels(names: list[str]) -> Labels:
    """Integers, if every name is one in its usual spelling."""
    plain = all(name.isdecimal() and len(name) < 19 and str(int(name)) == name for name in names)
    return [int(name) for name in names] if plain else names


def excerpt(text: str) -> str:
    """A piece of the file, short and safe enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
