"""What a route has found out: values, and what is known of their errors."""

from dataclasses import dataclass, replace
from math import hypot, sqrt
from typing import Any, Literal

import numpy as np

from .arrays import ROUNDINGS, Array, length

# An array bounds the error of each entry, and a number bounds the 2-norm of the error.
ErrorBound = Array | float

_BOUNDS = ("sampling", "rounding", "inexact", "sampling_below", "stderr")


@dataclass(frozen=True)
class ProductError:
    """How an operator's products differ from exact ones."""

    # "declared" by a built operator; "noisy" or "nonlinear" if the check told which; else "unknown".
    kind: Literal["declared", "noisy", "nonlinear", "unknown"]
    relative: float  # the error of one product, relative to the product


@dataclass(frozen=True, eq=False)
class Evidence:
    """An estimate of a diagonal. Its error is at most the sum of three bounds, with probability 1 − δ.

    It knows nothing of a tolerance: `verdict.judge` compares the two.
    """

    diagonal: Array
    sampling: ErrorBound | None = None  # None if the method has no bound, or had too few probes for one
    rounding: ErrorBound = 0.0
    inexact: ErrorBound | None = 0.0  # from inexact products; None if there was no room to check them
    stderr: Array | None = None  # of the sampling alone
    trace_stderr: float | None = None  # of the sum of the entries, likewise; see `sampling_error_of_trace`
    sampling_below: Array | None = None  # if an interval reaches less far toward zero than `sampling`
    least_norm: float = 0.0  # a lower bound on the true diagonal's norm, if one is known apart
    product_error: ProductError | None = None
    # What ended the run: the user's cap, the limit of one product for each of `indices`, or the refusal
    # to read very many entries that may be zero.
    limit: Literal["cap", "indices", "zeros"] | None = None
    memory_wanted: float = 0.0  # if `max_memory` ruled out deflation that promised much, the bytes for it
    rank: int = 0
    num_probes: int = 0
    route: str | None = None  # None if the two counts say it all

    @staticmethod
    def computed(
        values: Array, rounding: ErrorBound, inexact: ErrorBound | None = 0.0, **others: Any
    ) -> "Evidence":
        """Entries that were computed without sampling."""
        stderr = None if inexact is None else np.zeros(len(values))
        return Evidence(values, 0.0, rounding, inexact, stderr, **others)

    @property
    def bound(self) -> float | None:
        """The bound on the 2-norm of the error."""
        if self.sampling is None or self.inexact is None:
            return None
        bound = sum(length(np.asarray(part)) for part in (self.sampling, self.rounding, self.inexact))
        return bound if bound < np.inf else None

    @property
    def is_noisy(self) -> bool:
        """Whether the products were found to be inexact, in a way that the operator had not declared."""
        return self.product_error is not None and self.product_error.kind != "declared"

    @property
    def systematic(self) -> ErrorBound:
        """The part of each entry's error that more probes would not remove."""
        return self.rounding + (0.0 if self.inexact is None else self.inexact)

    @property
    def radius(self) -> ErrorBound:
        """The bound on each entry's error."""
        return np.inf if self.sampling is None or self.inexact is None else self.sampling + self.systematic

    @property
    def ranked(self) -> Array:
        """What entries are ranked by: their value, or their modulus if some are surely not real."""
        values = self.diagonal
        if np.iscomplexobj(values) and np.any(
            np.abs(values.imag) > self.radius + ROUNDINGS * np.spacing(np.abs(values))
        ):
            return np.abs(values)
        return values.real

    @property
    def standard_errors(self) -> Array | None:
        """The sampling error of each entry together with its other errors, where they are known by entry."""
        others = [part for part in (self.rounding, self.inexact) if isinstance(part, np.ndarray)]
        return np.hypot(self.stderr, sum(others)) if others and self.stderr is not None else self.stderr

    @property
    def sampling_error_of_trace(self) -> float | None:
        """By default, entries i and j share the noise of Aᵢⱼ and no other, which doubles the variance."""
        if self.stderr is None:
            return None
        return sqrt(2) * length(self.stderr) if self.trace_stderr is None else self.trace_stderr

    @property
    def standard_error_of_trace(self) -> float | None:
        """Errors other than those of sampling may all have one sign, so they are added in full."""
        if (sampling := self.sampling_error_of_trace) is None:
            return None
        others = (part for part in (self.rounding, self.inexact) if part is not None)
        return hypot(sampling, sum(np.sum(x) if np.ndim(x) else sqrt(len(self.diagonal)) * x for x in others))

    def moved_to(self, diagonal: Array) -> "Evidence":
        """With entries that were corrected one by one. That can bias their sum, by as much as it moves."""
        error, move = self.sampling_error_of_trace, abs(np.sum(diagonal - self.diagonal))
        return replace(self, diagonal=diagonal, trace_stderr=None if error is None else hypot(error, move))

    @property
    def route_in_words(self) -> str:
        if not self.num_probes:
            return self.route or "unit vectors"
        return self.route or ("deflation and probes" if self.rank else "probes")

    def scaled(self, scale: Array | float) -> "Evidence":
        """The evidence on the diagonal times a number that is not negative, or times one for each entry."""
        if not np.ndim(scale) and scale == 1:
            return self
        parts = {name: part for name in ("diagonal", *_BOUNDS) if (part := getattr(self, name)) is not None}
        times: dict[str, Any] = {k: x * (scale if np.ndim(x) else np.max(scale)) for k, x in parts.items()}
        return replace(self, **times, least_norm=self.least_norm * float(np.min(scale)))

    def take(self, positions: Array | slice, growth: float = 1.0) -> "Evidence":
        """The entries at these positions. Repeats among them make a bound on the 2-norm grow."""
        parts = {name: part for name in ("diagonal", *_BOUNDS) if (part := getattr(self, name)) is not None}
        taken: dict[str, Any] = {k: x[positions] if np.ndim(x) else growth * x for k, x in parts.items()}
        is_all = self.trace_stderr is not None and len(taken["diagonal"]) >= len(self.diagonal)
        return replace(self, **taken, trace_stderr=growth**2 * (self.trace_stderr or 0.0) if is_all else None)

    def with_entries(self, rows: Array, computed: "Evidence") -> "Evidence":
        """The same, with computed entries in these rows. A bound on the 2-norm still holds for the others."""

        def merged(old: Any, new: Any) -> Any:
            if old is None or new is None:
                return None
            if not np.ndim(old) and 0 < old < np.inf:
                return old + length(np.asarray(new))
            whole = np.array(np.broadcast_to(old, self.diagonal.shape))
            whole[rows] = new if np.iscomplexobj(whole) else np.real(new)
            return whole

        new = replace(computed, sampling_below=computed.stderr)
        parts = {name: merged(getattr(self, name), getattr(new, name)) for name in ("diagonal", *_BOUNDS)}
        return replace(self, **parts, product_error=self.product_error or computed.product_error)
