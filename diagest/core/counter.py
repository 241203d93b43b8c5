"""The counted operator that estimators see, and the record of one run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .arrays import ROUNDINGS, Array, Product, embedded, in_blocks, widened, working_dtype
from .evidence import Evidence
from .progress import Observer, pulse

# Within this share of a dtype's range of exponents, even the fourth powers of rounding errors are in range.
_SAFE_SHARE = 1 / 10


class NoAdjointError(ValueError):
    """The operator cannot apply its adjoint."""


@dataclass
class Meter:
    """All that changes during a run: the count of products, and what they have shown so far."""

    dtype: np.dtype  # in which the operator works; a product may show it to be complex or single
    observer: Observer | None = None
    num_matvecs: int = 0
    unit: float | None = None  # see `Operator`
    history: list[tuple[int, float]] = field(default_factory=list)
    latest: Evidence | None = None  # the last evidence that had a bound, for an interrupt to return

    def apply(self, product: Product, X: Array) -> Array:
        """The product, counted and checked."""
        if X.shape[1] == 0:
            return np.zeros(X.shape, np.result_type(X, self.dtype))
        Y = product(X.astype(self.dtype if np.iscomplexobj(X) else np.finfo(self.dtype).dtype, copy=False))
        self.charge(X.shape[1])
        pulse()  # this may be an inner matrix, whose meter has no observer
        self.dtype = working_dtype(self.dtype, Y.dtype)
        if not np.isfinite(Y).all():
            raise ValueError(f"the operator returned NaN or infinity within {self.num_matvecs} products")
        return Y.astype(np.result_type(Y, self.dtype), copy=False)

    def charge(self, count: int) -> None:
        self.num_matvecs += count
        if self.observer:
            self.observer(self.num_matvecs, self.history[-1][1] if self.history else None)

    def record(self, evidence: Evidence) -> None:
        if (bound := evidence.bound) is None:
            return
        self.latest = evidence
        self.history.append((self.num_matvecs, bound))
        self.charge(0)


@dataclass(frozen=True, eq=False)
class Operator:
    """A square matrix known through `A @ X` on (n, b) blocks.

    A product comes back as a fresh array that the caller may overwrite, in double precision unless
    `keeps_precision`. It is divided by `unit`, a power of two fixed at the first non-zero product, so that
    estimators can square it at any scale. The unit is 1 for ordinary matrices. Operators derived from this
    one share its meter.
    """

    n: int
    product: Product  # already counted, but not divided by the unit
    adjoint_product: Product | None
    hermitian: bool | None
    error: float | None  # of one product, relative; None for a black box
    meter: Meter
    report: Callable[[Evidence], None]  # takes the evidence so far, in the user's units
    is_scaled: bool = True
    keeps_precision: bool = False  # whether products are in `dtype`, even if that is single
    cuts: tuple[int, ...] = ()  # the rows at which one part of the vector ends and the next begins

    @property
    def num_matvecs(self) -> int:
        return self.meter.num_matvecs

    @property
    def dtype(self) -> np.dtype:
        return self.meter.dtype

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def unit(self) -> float:
        return (self.is_scaled and self.meter.unit) or 1.0

    @property
    def declared_error(self) -> float | None:
        """The relative error of one product, or zero if that is only rounding. None for a black box."""
        return self.error if self.error is None or self.error > ROUNDINGS * self.eps else 0.0

    def __matmul__(self, X: Array) -> Array:
        return self._in_units(self.product(X))

    def adjoint(self, X: Array) -> Array:
        """Aᴴ X, by A itself if that is known to be Hermitian. A refusal costs no product."""
        if self.hermitian:
            return self @ X
        if self.adjoint_product is None:
            raise NoAdjointError("the operator has no adjoint")
        return self._in_units(self.adjoint_product(X))

    def unscaled(self) -> "Operator":
        """The same matrix in double precision and with a unit of 1, for work that may span any range."""
        return replace(self, is_scaled=False, keeps_precision=False)

    def counted_apart(self) -> "Operator":
        """The same matrix with a count and a unit of its own. This meter goes on counting too."""
        meter = Meter(self.dtype)
        adjoint = self.adjoint_product and partial(meter.apply, self.adjoint_product)
        product = partial(meter.apply, self.product)
        return replace(self, product=product, adjoint_product=adjoint, meter=meter, is_scaled=True)

    def found_exact(self, residual: float = 0.0) -> "Operator":
        """A black box that has passed its check. Its error is a few roundings, or the check's `residual`."""
        return replace(self, error=float(np.clip(residual, 4 * self.eps, ROUNDINGS * self.eps)))

    def submatrix(self, rows: Array | slice, width: int) -> "Operator":
        """The principal submatrix on these ascending rows. The whole is given at most `width` columns."""

        def restricted(product: Product) -> Product:
            def multiply(X: Array) -> Array:
                # A view of the rows would keep the whole product in memory.
                return product(embedded(X, rows, self.n))[rows].copy(order="K")

            return partial(in_blocks, multiply, block_size=width)

        if isinstance(rows, slice):
            n, before = rows.stop - rows.start, np.subtract(self.cuts, rows.start)
        else:
            n, before = len(rows), np.searchsorted(rows, self.cuts)
        cuts = tuple(int(cut) for cut in np.unique(before) if 0 < cut < n)
        adjoint = self.adjoint_product and restricted(self.adjoint_product)
        return replace(self, n=n, product=restricted(self.product), adjoint_product=adjoint, cuts=cuts)

    def _in_units(self, Y: Array) -> Array:
        if self.is_scaled and self.meter.unit is None and Y.any():
            limits = np.finfo(self.dtype)
            exponent = math.frexp(float(np.abs(Y[:, 0]).max() or np.abs(Y).max()))[1] - 1
            is_safe = abs(exponent) <= _SAFE_SHARE * limits.maxexp
            self.meter.unit = 1.0 if is_safe else 2.0 ** max(exponent, limits.minexp)
        Y = Y if self.keeps_precision else widened(Y)
        if self.unit != 1:
            Y /= self.unit
        return Y.astype(self.dtype, copy=False) if self.keeps_precision else Y
