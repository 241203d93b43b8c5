"""Running sums of samples, row by row."""

from dataclasses import dataclass, field
from math import pi

import numpy as np

from ...core.arrays import Array, diag_outer, panels, squared_norms

# No forecast or measured bound rests on fewer samples, since Student's t then has no finite variance.
FEWEST_SAMPLES = 4


@dataclass(eq=False)
class Tally:
    """The regression of each row of the products Z = BΩ on the same row of the probes Ω.

    The slope of row i estimates Bᵢᵢ. For sign probes it is the mean of the samples ωᵢ zᵢ, and the residuals
    are the samples' deviations from that mean. So one class serves signs, Gaussians and colours.
    """

    mean: Array  # the slope
    squares: Array  # the sum of the squared residuals
    weight: Array | float = 0.0  # Σ ωᵢ², which for signs and colours is the number of samples
    count: int = 0  # the samples that every row has had
    probes: int = 0  # the columns that were multiplied
    other_colours: Array | float = 0.0  # Σ |zᵢ| over the coloured probes that are zero in row i
    traces: list[complex] = field(default_factory=list)  # each sample's sum over the rows, where it is needed

    @staticmethod
    def empty(n: int, dtype: type = float) -> "Tally":
        return Tally(np.zeros(n, dtype), np.zeros(n))

    def add(self, probes: Array, Z: Array) -> None:
        """Add one sample for each column. Probes of dtype int8 are signs."""
        self._regress(probes, Z)
        self.count += Z.shape[1]
        self.probes += Z.shape[1]

    def add_colours(self, probes: Array, Z: Array) -> None:
        """Add probes with disjoint supports. Row i gets a sample from the one that holds its sign, if any."""
        signs = probes.sum(axis=1, keepdims=True)
        own = diag_outer(Z, np.abs(probes))[:, None]
        self._regress(signs, own)
        self.other_colours = self.other_colours + np.maximum(np.abs(Z).sum(axis=1) - np.abs(own[:, 0]), 0)
        self.count = int(np.min(self.weight))
        self.probes += Z.shape[1]

    @property
    def variance(self) -> float:
        """One sample's variance, summed over the rows. It estimates ‖B‖²_F off the diagonal."""
        return float(self.squares.sum()) / max(self.count - 1, 1)

    @property
    def variance_from_other_colours(self) -> Array:
        """The variance that each mean would have if the row's own colour were no quieter than the others."""
        return pi / 2 * (np.asarray(self.other_colours) / self.probes) ** 2 / self.weight

    def _regress(self, probes: Array, Z: Array) -> None:
        """Welford's update, for a block of columns and with weights. It makes no array as large as Z."""
        before = np.broadcast_to(self.weight, len(Z))
        self.weight = self.weight + (Z.shape[1] if probes.dtype == np.int8 else squared_norms(probes, axis=1))
        after = np.broadcast_to(self.weight, len(Z))
        for rows in panels(*Z.shape):
            omega, mean = probes[rows].astype(float), self.mean[rows]
            # A row starts from its first sample, so that equal samples have an exact mean.
            np.copyto(mean, np.sign(omega[:, 0]) * Z[rows, 0], where=before[rows] == 0)
            residuals = Z[rows] - mean[:, None] * omega
            step = diag_outer(residuals, omega) / np.where(after[rows] > 0, after[rows], 1)
            residuals -= step[:, None] * omega
            mean += step
            self.squares[rows] += squared_norms(residuals, axis=1) + before[rows] * np.abs(step) ** 2
