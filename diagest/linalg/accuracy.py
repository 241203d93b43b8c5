"""How accurate an inner solver must be, and how accurate it can be."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import LinAlgWarning

from ..core.arrays import Array, Product, double, length, squared_norms
from ..core.description import Description
from ..core.goal import check_between, check_count
from ..core.result import warn_caller

Solver = Literal["auto", "direct", "iterative"]
Diagonal = tuple[Array, Array]  # the values, and a bound on the error of each

EPS = float(np.finfo(float).eps)
# The relative error of a product by an inner solver, unless the user or a goal asks for another.
INNER_RTOL = 1e-10
# A relative error that leaves no correct digit is refused, and one that leaves under seven is warned of.
NO_DIGIT, SEVEN_DIGITS = 0.1, 1e-7
# Errors that come from the input, as from noisy products, are refused beyond a tenth of the default goal.
INEXACT_INPUT = 1e-3
# Rounding errors are measured with this many Gaussian probes. Their root mean square falls short of its
# expectation by this margin with a probability of 3e-9.
PROBES, MARGIN = 8, 16

_HELD: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


class IllConditionedError(LinAlgError):
    """Rounding leaves no correct digit, or an iteration fails. The matrix may still be invertible."""


class SingularError(IllConditionedError):
    """The rank of the matrix is deficient, exactly or within the rounding of its entries."""


@dataclass(frozen=True)
class Accuracy:
    """The checked keywords of an inner solver."""

    solver: Solver
    rtol: float
    maxiter: int | None
    max_memory: float | None = None
    adjustable: bool = False  # whether `estimate` may change rtol to suit its goal

    @staticmethod
    def of(solver: Solver, rtol: float | None, maxiter: int | None, max_memory: float | None) -> "Accuracy":
        """From a builder's keywords. An `rtol` that the user has given is kept to."""
        return Accuracy(solver, INNER_RTOL if rtol is None else rtol, maxiter, max_memory, rtol is None)

    def __post_init__(self) -> None:
        if self.solver not in get_args(Solver):
            raise ValueError(f"solver must be 'auto', 'direct' or 'iterative', not {self.solver!r}")
        check_between("rtol", self.rtol, 0, 1)
        check_count("maxiter", self.maxiter)
        if self.max_memory is not None:
            check_between("max_memory", self.max_memory, 0, np.inf)

    def at(self, rtol: float) -> "Accuracy":
        """The same at another `rtol`, kept between one rounding and one digit."""
        return replace(self, rtol=float(np.clip(rtol, EPS, NO_DIGIT)))

    def check_rounding(self, error: float, eps: float, subject: str, limit: float = NO_DIGIT) -> None:
        """Refuse, or warn of, a relative `error` that comes from products with a precision of `eps`."""
        if eps > np.finfo(np.float32).eps and not error <= max(self.rtol, INEXACT_INPUT):
            raise LinAlgError(
                f"the products of A are linear and repeatable only to about {eps:.0e} of their size, which "
                f"is too inexact for a function of it at a condition number of about {error / eps:.0e}"
            )
        if not error <= max(self.rtol, limit):
            raise IllConditionedError(f"{subject} is too ill-conditioned: rounding leaves no correct digit")
        if error > max(self.rtol, SEVEN_DIGITS, 1000 * eps):
            warn(f"{subject} is ill-conditioned: relative errors may reach {error:.0e}")


def warn(message: str) -> None:
    """Give the user a LinAlgWarning, unless `held_warnings` is collecting them."""
    if (held := _HELD.get()) is None:
        warn_caller(message, LinAlgWarning)
    else:
        held.append(message)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` in this thread. Python's warning filters are shared by all threads."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def estimate_norm(product: Product, adjoint: Product | None, start: Array, steps: int) -> float:
    """A lower bound on ‖A‖₂ by the power method: on AᴴA, or on A if it has no adjoint."""
    x, largest = start / length(start), 0.0
    for step in range(steps):
        x = adjoint(x) if adjoint and step % 2 else product(x)
        size = length(x)
        if not np.isfinite(size):
            return np.inf
        if size == 0:
            break
        x, largest = x / size, max(largest, size)
    return largest


def product_error(A: Description) -> float:
    """The relative error of a product with A: what it declares, or a few roundings."""
    return max(A.structure.error, 4 * A.eps)


def square_errors(squares: Array, error: float | Array) -> Array:
    """The errors of the squared lengths of a matrix's rows, if each row is off by `error`."""
    return error * (2 * np.sqrt(squares) + error)


def row_sizes(X: Array) -> Array:
    """The root mean square of each row. Of B times Gaussian probes, it estimates the lengths of B's rows."""
    return np.sqrt(squared_norms(X, 1) / X.shape[1])


def check_rank(A: Description, condition: float) -> None:
    """Refuse a matrix that a typical rounding of its entries, a quarter of eps, would make singular."""
    if condition * np.finfo(A.dtype).eps >= 4:
        # Widening the entries to double precision does not undo the rounding that they came with.
        advice = "" if A.dtype == double(A.dtype) else f"; if they are exact, convert it to {double(A.dtype)}"
        raise SingularError(f"the matrix is singular within the rounding of its {A.dtype} entries{advice}")
