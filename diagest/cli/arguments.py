"""The command's flags, the operators that `--of` names, and the library's keywords respelled as flags."""

import argparse
import csv
import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import scipy.sparse as sp

import diagest
from diagest import operators

from ..adapters.describe import describe, examine
from ..core.description import Description, Structure
from ..io.base import FORMATS
from ..linalg.products import power_routes
from ..methods import METHODS
from ..operators._algebra import in_dtype, locality
from ..operators._implicit import ImplicitMatrix

_TITLES = {
    "identity": "diag(A)",
    "inverse": "diag(A⁻¹)",
    "pinv": "diag(A⁺)",
    "laplacian-pinv": "diag(L⁺) of the Laplacian L",
    "expm": "diag(exp A)",
    "triangles": "triangles per node",
    "leverage": "leverage scores",
}
_NAMES = f"{', '.join(_TITLES)} or power:P"
WITH_INNER_RTOL = ("inverse", "pinv", "laplacian-pinv", "expm", "leverage")
# The library's messages give advice for Python, which these replace.
_ADVICE = {
    "method='exact'": "--method exact",
    "use pinv": "use --of pinv",
    "ask for its pinv": "use --of pinv",
    "as null_space=": "to --null-space, as the columns of a file",
    "pass that and not its adjacency matrix": "use --of laplacian-pinv",
    "pass a dense array, with no null_space, preconditioner or solver='iterative'": (
        "save it as a dense .npy, and pass no --null-space"
    ),
    "try solver=": "in Python, diagest.operators can try solver=",
}
# These replacements come first, and only where the target takes --inner-rtol.
_INNER_ADVICE = {
    "try solver='direct'": "try a larger --inner-rtol; try solver='direct'",
    "products are accurate only to": "products, whose tolerance is --inner-rtol, are accurate only to",
}
_KEYWORD = re.compile(r"\b(num_matvecs|max_memory|null_space|per_entry|atol|indices(?=:| allows))\b=?")

_EPILOG = """\
examples:
  diagest precision.mtx --of inverse --output variances.csv
  diagest network.txt --of expm --per-entry --rtol 0.1 --top 10 --plot centrality.png
  diagest network.txt --of triangles --indices ann,bob
  diagest network.txt --of laplacian-pinv
  diagest precision.mtx --of pinv --null-space trends.csv

exit status: 0 done, 1 out of memory or could not write, 2 bad or too large input,
  3 tolerance not met, 130 interrupted (the estimate so far is written, if there is one)
"""


@dataclass(frozen=True)
class Target:
    """What `--of` asks for."""

    name: str
    exponent: float = 1

    @property
    def title(self) -> str:
        return _TITLES.get(self.name, f"diag(A^{self.exponent:g})")

    def operator(self, A: Any, **keywords: Any) -> Any:
        """`keywords` go to the builder, and are `rtol` or `null_space`."""
        if self.name == "power":
            return operators.power(A, self.exponent)
        if self.name == "laplacian-pinv":
            return operators.pinv(_laplacian(A), **keywords)
        return _itself(A) if self.name == "identity" else getattr(operators, self.name)(A, **keywords)


def _itself(A: Any) -> ImplicitMatrix:
    """A stored matrix as it is, but with a direct route that reads its diagonal."""
    M = describe(A)
    known = in_dtype(Structure(power_routes(M, 1), locality=locality(M)), M.n, M.dtype)
    return ImplicitMatrix(replace(M, structure=replace(known, error=0.0)))


def _laplacian(A: Any) -> Description:
    """D − A for the stored weights A of an undirected graph, whose loops make no difference."""
    M = examine(A)
    W = sp.csr_array(M.entries)
    W = W - sp.diags_array(W.diagonal())
    if not M.hermitian or M.dtype.kind == "c" or W.min() < 0:
        raise ValueError(
            "a Laplacian is made from the weights of an undirected graph, which are symmetric and not "
            "negative; if the matrix is a Laplacian already, ask for its pinv"
        )
    return M.with_entries(sp.csr_array(sp.diags_array(W.sum(axis=1)) - W))


def with_flags(message: str, target: Target) -> str:
    def as_flag(keyword: re.Match[str]) -> str:
        return "--" + keyword[1].replace("_", "-") + " " * message[keyword.end() :][:1].isdigit()

    advice = _INNER_ADVICE | _ADVICE if target.name in WITH_INNER_RTOL else _ADVICE
    for in_python, in_shell in advice.items():
        message = message.replace(in_python, in_shell)
    return _KEYWORD.sub(as_flag, message)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="diagest",
        usage="%(prog)s FILE [--of WHAT] [--rtol R] [--output OUT.csv] [options]",
        description="Estimate the diagonal of a matrix in a file, or of a function of it.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # A flag added later could make an abbreviation ambiguous.
    )
    add = parser.add_argument
    add("file", metavar="FILE", type=Path, help="Matrix Market, NumPy, MATLAB, a table, a graph file, ...")
    add("--of", metavar="WHAT", type=_target, default="identity", help=f"{_NAMES} (default: identity)")
    add("--indices", metavar="A,B,...", type=_labels, action="extend", help="only these nodes, by label")
    add("--null-space", metavar="FILE", type=Path, help="for --of pinv: columns that span the null space")
    add("--version", action="version", version=f"diagest {diagest.__version__}")

    add = parser.add_argument_group("accuracy and cost").add_argument
    add("--rtol", metavar="R", type=float, help="relative tolerance on the error's 2-norm (default: 0.01)")
    add("--atol", metavar="A", type=float, help="absolute tolerance")
    add("--per-entry", action="store_true", help="hold each entry to the tolerance, not the 2-norm")
    add("--delta", metavar="D", type=float, default=0.01, help="chance of missing it (default: 0.01)")
    add("--inner-rtol", metavar="R", type=_fraction, help="relative error allowed in each product or solve")
    add("--num-matvecs", metavar="N", type=_count, help="products to spend; with a tolerance, a cap")
    methods = ", ".join(METHODS)
    add("--method", metavar="NAME", choices=METHODS, default="auto", help=f"{methods} (default: auto)")
    add("--black-box", action="store_true", help="use products only, even if the diagonal can be computed")
    add("--seed", metavar="S", type=_seed, default=0, help="seed of the random probes (default: 0)")
    add("--max-memory", metavar="SIZE", type=_size, help="limit on vectors and factorisations")

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="OUT", type=_output, help=".csv, .json or .npy (default: standard output)")
    add("--top", metavar="N", type=_count, help="find the N largest entries; OUT still gets all")
    add("--plot", metavar="IMAGE", type=Path, help="draw convergence and entries to .png, .pdf or .svg")
    add("-q", "--quiet", action="store_true", help="only warnings and errors on standard error")
    add("-v", "--verbose", action="store_true", help="show the routes on offer, their prices and the choice")

    add = parser.add_argument_group("reading the file (default: told from its content)").add_argument
    either = argparse.BooleanOptionalAction
    add("--format", metavar="KIND", choices=FORMATS, help=f"what a table holds: {', '.join(FORMATS)}")
    add("--header", action=either, help="whether the first row holds headings or counts")
    add("--labels", action=either, help="whether the first column, or every node, is a name")
    add("--delimiter", metavar="CHAR", type=_delimiter, help="one character, or tab or space")
    add("--decimal", metavar="MARK", choices=[".", ","], help="a point or a comma")
    add("--comments", metavar="CHARS", help="characters that start a comment line (default: #%%)")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    add("--variable", metavar="NAME", help="which matrix of a .mat or .npz file")

    add = parser.add_argument_group("edge lists").add_argument
    add("--columns", metavar="S,T[,W]", type=_columns, help="source, target, weight: headings, or from 0")
    add("--directed", action="store_true", help="an edge sets A[source, target] alone")
    add("--unweighted", dest="weighted", action="store_false", help="take every weight as 1")
    add("--duplicates", choices=["once", "sum"], default="once", help="how repeats count (default: once)")

    add = parser.add_argument_group("triplets: a row, a column and a value on each line").add_argument
    add("--shape", metavar="ROWS,COLUMNS", type=_shape, help="default: the size line, or the largest indices")
    add("--index-base", type=int, choices=[0, 1], help="the first row's number (default: 0 if one is 0)")
    return parser


def _target(text: str) -> Target:
    if text in _TITLES:
        return Target(text)
    name, _, number = text.partition(":")
    with suppress(ValueError):
        if name == "power" and math.isfinite(exponent := float(number)):
            return Target(name, int(exponent) if exponent.is_integer() else exponent)
    raise argparse.ArgumentTypeError(f"choose from {_NAMES} with a number P, not {text!r}")


def _count(text: str) -> int:
    if not re.fullmatch(r"0*[1-9]\d*([eE]\d)?", text):
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    digits, _, exponent = text.lower().partition("e")
    return int(digits + "0" * int(exponent or 0))


def _fraction(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number between 0 and 1, such as 1e-6, not {text!r}")


def _shape(text: str) -> tuple[int, int]:
    sizes = [_count(size) for size in re.split(r"\s*[,x×]\s*|\s+", text.strip().lower())]
    if len(sizes) > 2:
        raise argparse.ArgumentTypeError(f"expected rows and columns, such as 400,20, not {text!r}")
    return sizes[0], sizes[-1]


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 0, not {text!r}")
    return int(text)


def _size(text: str) -> float:
    found = re.fullmatch(r"(\d+\.?\d*(?:E\d+)?) ?([KMGT]?)I?B?", text.upper())
    size = float(found[1]) * 1024 ** " KMGT".index(found[2] or " ") if found else 0.0
    if not 0 < size < math.inf:
        raise argparse.ArgumentTypeError(f"expected bytes, or a size such as 500M or 4G, not {text!r}")
    return size


def _output(text: str) -> Path | None:
    return None if text == "-" else Path(text)


def _delimiter(text: str) -> str:
    return {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text)


def _labels(text: str) -> list[str]:
    """As a line of CSV, so that a label with a comma can be quoted."""
    labels = [label.strip() for label in next(csv.reader([text], skipinitialspace=True), [])]
    if not labels or not all(labels):
        raise argparse.ArgumentTypeError(f"expected labels with commas between them, not {text!r}")
    return labels


def _columns(text: str) -> list[str]:
    return [column.strip() for column in text.split(",")]
