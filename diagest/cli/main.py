"""Read a file, estimate a diagonal, write it out."""

import logging
import os
import sys
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import diagest

from .._dispatch import ADAPTIVE
from ..adapters.keywords import by_label
from ..core.arrays import Array
from ..core.goal import DEFAULT_RTOL, Goal
from ..core.progress import progress_bar
from ..core.routes import LOG
from ..io.base import BadFile, Expected, Options, Reading, check_memory
from ..io.files import read_file
from .arguments import WITH_INNER_RTOL, Target, build_parser, with_flags
from .output import TABLE_SUFFIXES, check_destination, csv_pieces, displayed, largest, save

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3
# A shell reports these statuses for the signals SIGINT and SIGPIPE.
INTERRUPTED, PIPE_CLOSED = 130, 141
# Each stage holds at least this many vectors of length n at once, as measured on diagonal matrices.
_VECTORS_OF_OPERATOR = {"identity": 0, "inverse": 8, "expm": 6}
_VECTORS_OF_OTHER_OPERATORS = 3
_VECTORS_OF_RESULT, _VECTORS_OF_ESTIMATOR = 3, 8
# The command warns if `_MANY` of the entries have a standard error above `_NOISY` times their size.
_MANY, _NOISY = 0.02, 0.2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), _showing_log() if args.verbose else nullcontext():
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("always", diagest.ConvergenceWarning)
            warnings.showwarning = partial(_show_warning, args.of)
            return _run(args)
    except BadFile as error:
        return _fail(BAD_INPUT, error.located(args.file))
    except ValueError as error:
        return _fail(BAD_INPUT, with_flags(str(error), args.of))
    except BrokenPipeError:
        # Without this, Python complains when it flushes standard output at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except OSError as error:
        return _fail(FAILED, f"could not write the result: {error.strerror or error}")
    except MemoryError as error:
        return _fail(FAILED, f"out of memory. {error}")
    except KeyboardInterrupt:
        _say("interrupted")
        return INTERRUPTED


@contextmanager
def _showing_log() -> Iterator[None]:
    handler, level = logging.StreamHandler(), LOG.level
    handler.setFormatter(logging.Formatter("diagest: %(message)s"))
    LOG.addHandler(handler)
    LOG.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(level)


def _show_warning(
    target: Target, message: Warning | str, category: type[Warning], *_: Any, **__: Any
) -> None:
    prefix = "not converged: " if category is diagest.ConvergenceWarning else ""
    _say(f"warning: {prefix}{with_flags(str(message), target)}")


def _run(args: Namespace) -> int:
    if args.rtol is None and args.atol is None and args.num_matvecs is None:
        args.rtol = DEFAULT_RTOL if args.method in ADAPTIVE else None
    goal = Goal(args.rtol, args.atol, args.delta, args.num_matvecs)
    _check_flags(args)

    A = _read(args)
    try:
        result = _compute(A, args)
        status = DONE if result.converged else NOT_CONVERGED
    except KeyboardInterrupt as stop:
        if (so_far := getattr(stop, "result", None)) is None:
            raise
        result, status = so_far, INTERRUPTED
    norm = float(scipy.linalg.norm(result.diagonal))
    if status == INTERRUPTED:
        _say(f"interrupted, so the result is partial and not converged: {_summary(result, norm, args)}")
    elif not args.quiet:
        _say(_summary(result, norm, args))
    if not args.per_entry and status != INTERRUPTED:
        _warn_of_noise(result)
    _deliver(result, 0.0 if args.per_entry else goal.tolerance(norm, 1.0), args)
    return status


def _check_flags(args: Namespace) -> None:
    """Refuse a flag that does not apply, or a bad destination, before any file is read."""
    if args.null_space and args.of.name != "pinv":
        raise ValueError(f"--null-space applies only to --of pinv, not to --of {args.of.name}")
    if args.inner_rtol and args.of.name not in WITH_INNER_RTOL:
        names = ", ".join(WITH_INNER_RTOL)
        raise ValueError(f"--inner-rtol applies only to --of {names}, not to --of {args.of.name}")
    taken = {"the input": args.file, "the null space": args.null_space}
    if args.output:
        check_destination("--output", args.output, (*TABLE_SUFFIXES, ".txt", ""), taken)
    if args.plot:
        check_destination("--plot", args.plot, (".png", ".pdf", ".svg"), taken | {"the output": args.output})


def _read(args: Namespace) -> Any:
    # Triangles ignore the weights, so those of a repeated edge need not agree.
    options = Options.taken_from(vars(args) | {"weighted": args.weighted and args.of.name != "triangles"})
    expected: Expected = "rectangular" if args.of.name == "leverage" else "square"
    try:
        reading = read_file(args.file, options, expected)
    except OSError as error:
        raise BadFile(error.strerror or str(error)) from None
    except MemoryError:
        raise BadFile("the file does not fit in memory") from None
    for note in reading.notes:
        _say(f"warning: {args.file}: {note.replace('`', '')}")
    A = reading.matrix
    size = f"{A.shape[0]:,} x {A.shape[1]:,}"
    if A.shape[0] != A.shape[1] and args.of.name != "leverage":
        advice = _to_square(reading)
        raise BadFile(f"the matrix is {size}, not square, so only `--of leverage` applies{advice}")
    check_memory(_least_memory(A, args), f"`--of {args.of.name}` on a {size} matrix")
    if not args.quiet:
        entries = f", {A.nnz:,} non-zeros" if sp.issparse(A) else ""
        _say(f"{args.file}: {size}{entries} ({reading.description})")
    return A


def _to_square(reading: Reading) -> str:
    """Advice on the other readings of a table that did not give a square matrix."""
    rows, columns = reading.matrix.shape
    if reading.table_format == "triplets":
        return f"; if its last rows or columns are empty, pass `--shape {max(rows, columns)}`"
    if reading.table_format != "dense":
        return ""
    advice = ""
    if rows == columns + 1 and reading.labels is None:
        advice = "; if the first row holds headings, pass `--header`"
    if columns == rows + 1 and reading.labels is None:
        advice = "; if the first column names the rows, pass `--labels`"
    return f"{advice}; if it lists edges, pass `--format edges`, or if neighbours, `--format adjacency`"


def _read_null_space(path: Path, A: Any) -> Array:
    """One vector in each column. Rows are matched by label where the file and A both have labels."""
    try:
        reading = read_file(path, Options(), "vectors")
    except OSError as error:
        raise ValueError(f"--null-space {path}: {error.strerror or error}") from None
    except BadFile as error:
        scope = "the flags for reading apply to the matrix alone"
        raise ValueError(f"--null-space {error.located(path)} ({scope})") from None
    V, n = reading.matrix, A.shape[0]
    if V.shape[0] != n:
        raise ValueError(
            f"--null-space {path} is {V.shape[0]:,} x {V.shape[1]:,}, but needs a row for each of the "
            f"matrix's {n:,} rows, and a column for each vector"
        )
    V, labels = V.toarray() if sp.issparse(V) else np.asarray(V), getattr(A, "labels", None)
    given, wanted = list(map(str, reading.labels or [])), list(map(str, labels or range(n)))
    # The output names the rows of a matrix without labels by their index from 0, so the file may too.
    if not given or given == wanted or (labels is None and set(given) != set(wanted)):
        return V
    rows = {label: row for row, label in enumerate(given)}
    if missing := [label for label in wanted if label not in rows]:
        raise ValueError(f"--null-space {path} has no row labelled {missing[0]!r}, as the matrix has")
    if repeated := [label for label, count in Counter(wanted).items() if count > 1]:
        raise ValueError(f"--null-space {path} cannot be lined up: the matrix has two rows {repeated[0]!r}")
    return V[[rows[label] for label in wanted]]


def _least_memory(A: Any, args: Namespace) -> int:
    """A lower bound on the bytes needed besides A, so that a hopeless run is refused before it starts."""
    vectors = _VECTORS_OF_OPERATOR.get(args.of.name, _VECTORS_OF_OTHER_OPERATORS)
    may_be_direct = args.method in ("auto", "exact") or args.of.name == "identity" or args.indices
    vectors += _VECTORS_OF_RESULT if may_be_direct else _VECTORS_OF_ESTIMATOR
    factors = A.nbytes if args.of.name in ("inverse", "leverage") and not sp.issparse(A) else 0
    return vectors * max(A.shape) * A.dtype.itemsize + factors


def _compute(A: Any, args: Namespace) -> diagest.Result:
    # The labels are looked up first, since building the operator can take long.
    labels = getattr(A, "labels", None)
    names = map(str, range(A.shape[0]) if labels is None else labels)
    indices = by_label(args.indices, names) if args.indices else None
    keywords = {"rtol": args.inner_rtol} if args.inner_rtol else {}
    if args.null_space:
        keywords["null_space"] = _read_null_space(args.null_space, A)
    if args.max_memory and args.of.name in WITH_INNER_RTOL:  # These are the builders that decompose.
        keywords["max_memory"] = args.max_memory
    shows_progress = not args.quiet and sys.stderr.isatty()
    with progress_bar(stage="setting up") if shows_progress else nullcontext():
        operator = args.of.operator(A, **keywords)
    return diagest.estimate(
        operator,
        indices=indices,
        top=args.top if _seeks_top(args) else None,
        rtol=args.rtol,
        atol=args.atol,
        delta=args.delta,
        num_matvecs=args.num_matvecs,
        method=args.method,
        per_entry=args.per_entry,
        black_box=args.black_box,
        max_memory=args.max_memory,
        progress=shows_progress,
        seed=args.seed,
    )


def _seeks_top(args: Namespace) -> bool:
    """Whether only the largest entries are wanted. Otherwise `--top` trims what is printed."""
    has_tolerance = args.rtol or args.atol
    return bool(args.top and has_tolerance and args.method == "auto" and not (args.output or args.plot))


def _summary(result: diagest.Result, norm: float, args: Namespace) -> str:
    cost = f"{result.num_matvecs:,} products ({result.route})"
    bound = result.error_estimate
    if bound is None:
        error = "this method gives no error bound"
    elif bound == 0:
        error = "error bound 0, up to rounding"
    else:
        relative = f" (relative {bound / norm:.2g})" if norm else ""
        error = f"error bound {bound:.3g}{relative} at {100 * (1 - args.delta):.10g}% confidence"
    if result.indices is None and result.trace_stderr is not None:
        error += f"; trace {displayed(np.array(result.trace)).item():.6g} ± {result.trace_stderr:.2g}"
    return f"method {result.method}: {cost}, {error}"


def _warn_of_noise(result: diagest.Result) -> None:
    if result.stderr is None or not result.num_probes:
        return
    share = np.mean(result.stderr > _NOISY * np.abs(result.diagonal))
    if share >= _MANY:
        _say(
            f"warning: {share:.0%} of the entries are mostly noise, since the tolerance is on the whole "
            "vector; to hold each entry to it, pass --per-entry, as in --per-entry --rtol 0.1"
        )


def _deliver(result: diagest.Result, tolerance: float, args: Namespace) -> None:
    try:
        if args.output:
            save(result, args.output)
        if args.top or not args.output:
            rows = largest(result, args.top) if args.top else np.arange(len(result.diagonal))
            _print(csv_pieces(result, rows))
    finally:  # A closed pipe or a full disk is no reason to lose the picture too.
        if args.plot and not isinstance(sys.exception(), KeyboardInterrupt):
            from .plot import draw, save_figure

            title = f"{args.file.name}: {args.of.title}, method {result.method}"
            save_figure(draw(result, tolerance, title, args.top), args.plot)


def _print(pieces: Iterable[bytes]) -> None:
    """As UTF-8 whatever the locale, in which a label might have no spelling."""
    binary = getattr(sys.stdout, "buffer", None)
    for piece in pieces:
        if binary:
            binary.write(piece)
        else:
            sys.stdout.write(piece.decode())
    sys.stdout.flush()


def _say(message: str) -> None:
    print(f"diagest: {message}", file=sys.stderr)


def _fail(status: int, cause: str) -> int:
    _say(f"error: {cause.replace('`', '').strip()}")
    return status
