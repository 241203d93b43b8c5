"""From a tally to a bound on the error of its mean. Each function names its source, and what is proved.

They all work in the units of the tally, on the diagonal b of the remainder.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil, exp, log2, sqrt

import numpy as np
from scipy.special import bdtr, chdtri, ndtri, stdtrit

from ...core.arrays import Array, inner, panels
from .. import certified
from .colours import NEIGHBOURS
from .tally import FEWEST_SAMPLES, Tally

# A measured bound on the 2-norm is made at this share of δ. The rest allows for stopping as soon as a bound
# meets the goal.
SHARE_OF_DELTA = 1 / 4
# An entry that stands out from its noise is not shrunk. Noise alone makes one stand out this often.
_FALSE_ALARMS = 2e-4
# Forecasts use the quantile of this many samples, since the true count is not known yet.
_MANY_SAMPLES = 100

# It averages a value in each row with those of the neighbouring rows.
Smoother = Callable[[Array], Array]


@dataclass(frozen=True)
class Bound:
    """An estimate of b. An array `radius` bounds each entry's error, and a number its 2-norm."""

    mean: Array
    stderr: Array
    radius: Array | float
    spread: Array | float = 0.0  # with m samples in all, the radius should be about spread / √m
    radius_below: Array | None = None  # if an interval reaches less far toward zero than away from it
    signal: float = 0.0  # for a shrunk mean, the squared distance from b to a constant


def least_probes(delta: float) -> int:
    """Proved: m sign probes all agree on a pair of entries, and so hide it, with probability 2^(1 − m)."""
    return max(FEWEST_SAMPLES, ceil(1 - log2(SHARE_OF_DELTA * delta)))


def least_passes(colours: int, delta: float, by_entry: bool) -> int:
    """The fewest coloured passes on which a bound can rest. Both counts are measured.

    In the 2-norm, the worst case is about as many distant pairs of large entries as there are colours, since
    more would show in a single pass. Two passes hide one with a chance of about 1 / (10 colours), and each
    further pass halves that. For one entry, the worst case is a few distant entries in its row.
    """
    if by_entry:
        return max(FEWEST_SAMPLES, ceil(-log2(delta)))
    return max(2, 2 + ceil(-log2(10 * colours * SHARE_OF_DELTA * delta)))


def t_quantile(m: int, level: float) -> float:
    """What |mean| / standard error of m centred samples exceeds with probability at most `level`.

    A row with many entries gives normal samples and Student's law. A row with one gives ±1, whose
    statistic is set by the count of the rarer sign and has the heavier tail at small levels.
    """
    counts = np.arange(max(m // 2 - 20 * ceil(sqrt(m)), 0), m // 2 + 1)
    rarer = max(int(counts[np.argmax(2 * bdtr(counts, m, 0.5) > level)]), 1)
    by_signs = (m - 2 * rarer) * sqrt((m - 1) / (4 * rarer * (m - rarer)))
    return max(-float(stdtrit(m - 1, level / 2)), by_signs)


def signs_by_entry(tally: Tally, delta: float) -> Bound:
    """Student's interval (1908) for each entry. Measured, because the samples are not normal."""
    m = max(tally.count, 2)
    deviation = np.sqrt(tally.squares / (m - 1))
    radius = t_quantile(m, delta) / sqrt(m) * deviation
    spread = t_quantile(max(m, _MANY_SAMPLES), delta) * deviation
    return Bound(tally.mean.copy(), _stderr(tally), radius, spread)


def signs_in_norm(
    tally: Tally, delta: float, shrink: bool, coherence: float = 0.0, precision: type = np.float64
) -> Bound:
    """Shrink the mean x̄ = b + e toward a constant, with the weight w that has the least bound on ‖w x̄ − b‖.

    This is a confidence ball from the estimated risk, as in Beran and Dümbgen (1998). Measure x̄ from the
    constant, let S be its estimated variance, U = ‖x̄‖² − S and Z = ‖e‖² − S. Then this identity is proved:

        ‖w x̄ − b‖² = w² S + (1 − w)² U + (2w − 1) Z − 2 (1 − w) ⟨e, b⟩.

    The last two terms have mean zero, and the margin for them is measured. It joins a normal quantile, for
    the many entries, to a Student quantile, for the two noisiest. A noisy operator can move all the entries
    together, and `coherence` is the share of the variance that does so. The arrays come in this `precision`.
    """
    m, n, total = tally.count, len(tally.mean), float(tally.squares.sum())
    noise, centre = total / max(m * (m - 1), 1), tally.mean.mean()
    mean = tally.mean.astype(
        np.result_type(precision, np.complex64 if np.iscomplexobj(centre) else precision)
    )
    stderr: Array = np.zeros(n, precision)
    if noise == 0:
        return Bound(mean, stderr, 0.0)
    z, t = -ndtri(SHARE_OF_DELTA * delta), t_quantile(m, SHARE_OF_DELTA * delta)

    def pieces() -> Iterator[tuple[slice, Array, Array]]:
        """Each entry's variance and its squared distance from the constant, in units of S."""
        for rows in panels(n):
            yield rows, tally.squares[rows] / total, np.abs(tally.mean[rows] - centre) ** 2 / noise

    sums, shares, overlaps = np.zeros(3), [], []
    for _, share, square in pieces():
        sums += square.sum(), share @ share, square @ share
        overlaps += _two_largest(share * square)
        shares += _two_largest(share)
    distance, concentration, weighted = sums.tolist()
    U = max(distance - 1 + 4 / n, 0.0)  # fitting the constant takes up to 2 / n of S
    deviation_of_Z = sqrt(4 * concentration * m / (m + 1))
    overlap = max(weighted - concentration, 0.0) + z * deviation_of_Z * concentration
    # Entries i and j share the noise of Bᵢⱼ, so the worst case is a pair.
    worst, worst_overlap = sum(sorted(shares)[-2:]), sum(map(sqrt, sorted(overlaps)[-2:]))

    # The least weight keeps the noise, which can be measured, as large as the bias, which cannot.
    w = np.linspace(min(sqrt(deviation_of_Z / 2), 1.0) if shrink else 1.0, 1.0, 33)
    many = z * np.sqrt(((2 * w - 1) * deviation_of_Z) ** 2 + 8 * (1 - w) ** 2 * overlap)
    few = t**2 * min(worst + coherence, 1.0) + 2 * (1 - w) * t * worst_overlap
    # An entry that only noise made stand out is not shrunk, and so adds its whole square to the error.
    threshold = 1.01 * t_quantile(m, _FALSE_ALARMS) ** 2 * (1 + U)
    standing_out = sum(float(square @ (square > threshold * share)) for _, share, square in pieces())
    by_noise = max(_FALSE_ALARMS, 2.0 ** (1 - m)) * min(m, threshold + 2)
    loss = w**2 + (1 - w) ** 2 * U + np.hypot(many, few) + (1 - w**2) * min(standing_out, 2 * by_noise)
    weight, radius = float(w[loss.argmin()]), sqrt(noise * loss.min())

    for rows, share, square in pieces():
        pull = (1 - weight) * (tally.mean[rows] - centre) * (square <= threshold * share)
        mean[rows] = tally.mean[rows] - pull
        # With half of the pull added, two standard errors cover an entry whenever they cover its plain mean.
        stderr[rows] = np.sqrt(_student_variance(m) * noise * share) + np.abs(pull) / 2
    return Bound(mean, stderr, radius, radius * sqrt(m), signal=noise * U if weight < 1 else 0.0)


def colours_in_norm(tally: Tally, delta: float, smoothed: Smoother, read: Array) -> Bound:
    """The estimated noise of the rows that are not `read`, with a margin for its own error. Measured.

    Independent passes differ by as much as their mean errs, whether or not the hint is right (Frommer,
    Rinelli and Schweitzer, 2023, for the trace). The margin grows fast as the noise gathers in a few rows.
    """
    passes = np.asarray(tally.weight)
    variance = tally.squares / (passes * (passes - 1))
    variance[read] = 0
    noise = float(variance.sum())
    deviation = sqrt(4 * float((variance / (noise or 1.0)) ** 2 @ (passes / (passes + 1))))
    radius = sqrt(noise * exp(-ndtri(SHARE_OF_DELTA * delta) * deviation))
    # Two passes barely tell one row's variance, so its standard error is at least that of its neighbours.
    pooled = np.maximum(_beside_neighbours(tally, smoothed), 1) * smoothed(variance)
    return Bound(
        tally.mean.copy(), np.sqrt(np.maximum(variance, pooled)), radius, radius * sqrt(passes.mean())
    )


def colours_by_entry(tally: Tally, delta: float, smoothed: Smoother) -> Bound:
    """The wider of two of Student's intervals: from the neighbours' variance, and from the row's. Measured.

    The neighbours have other colours, and so independent noise. Their variance is raised for a row that is
    larger than they are on the other colours. It is lowered for a smaller row, but only by as much as all the
    rows in that octave of sizes have shown together.
    """
    passes, freedom = np.asarray(tally.weight), tally.count - 1
    variance = tally.squares / (passes * (passes - 1))
    around, size = smoothed(variance), _beside_neighbours(tally, smoothed)
    with np.errstate(divide="ignore", invalid="ignore"):
        octave = np.clip(-np.log2(size), 0, 64).astype(int)
        ratios = np.where(around > 0, variance / around, 0)
        shown = freedom * np.bincount(octave, ratios) / chdtri(freedom * np.bincount(octave), 1 - delta)
    pooled = np.sqrt(around * np.where(octave > 0, np.minimum(shown, 1)[octave], np.maximum(size, 1)))
    # Only the row's own variance shows a distant entry that its neighbours lack. Half of the neighbours are
    # taken to be independent.
    own, by_neighbours = np.sqrt(variance), -stdtrit(NEIGHBOURS * freedom / 2, delta / 2) * pooled
    radius = np.maximum(by_neighbours, -stdtrit(freedom, delta / 2) * own)
    return Bound(tally.mean.copy(), np.maximum(pooled, own), radius, radius * np.sqrt(passes))


def squares_by_entry(tally: Tally, delta: float, is_complex: bool) -> Bound:
    """The χ² interval for each mean of squared Gaussians. Proved, if the count was fixed before the probes.

    The mean of m samples |(Bω)ᵢ|² is exactly ‖row i‖² χ²_d / d, with d = m, or 2m for complex probes.
    """
    each, mean = 2 if is_complex else 1, tally.mean.copy()
    freedom = each * tally.count
    relative = sqrt(2 / freedom)
    return Bound(
        mean,
        stderr=mean * relative * (1 + relative),  # widened, since a mean that is too low understates it
        radius=mean * (freedom / chdtri(freedom, 1 - delta / 2) - 1),
        radius_below=mean * (1 - freedom / chdtri(freedom, delta / 2)),
        spread=mean * -ndtri(delta / 2) * sqrt(2 / each),
    )


def gaussians_in_norm(tally: Tally, delta: float, scale: Array | float) -> Bound:
    """Proved in docs/how/certified.md, if the control and the count were fixed before the probes.

    A matrix whose rows are scaled is a matrix too. So the bound is on the errors times `scale`, in the unit
    of the largest scale.
    """
    squares = tally.squares * (scale / np.max(scale)) ** 2
    return Bound(tally.mean.copy(), _stderr(tally), certified.norm_bound(squares, tally.count, delta))


def gaussians_by_entry(tally: Tally, delta: float) -> Bound:
    """Student's interval for a regression with Gaussian noise. Proved, under the same conditions."""
    m, is_complex = max(tally.count, 2), np.iscomplexobj(tally.mean)
    deviation = np.sqrt(tally.squares / (m - 1))
    radius = certified.entry_quantile(m, delta, is_complex) * deviation / np.sqrt(tally.weight)
    spread = certified.entry_quantile(max(m, _MANY_SAMPLES), delta, is_complex) * deviation
    return Bound(tally.mean.copy(), _stderr(tally), radius, spread)


def coherence_of(samples: Array) -> float:
    """The share of these samples' variance by which its leading direction stands above the others."""
    centred = samples - samples.mean(axis=1, keepdims=True)
    values = np.linalg.eigvalsh(inner(centred, centred))[1:]  # centring leaves a zero
    return float((values[-1] - values[:-1].mean()) / values.sum()) if len(values) > 1 and values[-1] else 1.0


def _stderr(tally: Tally) -> Array:
    return np.sqrt(_student_variance(tally.count) * tally.squares / (max(tally.count - 1, 1) * tally.weight))


def _student_variance(m: int) -> float:
    """The variance of Student's t for m samples, which gives error / stderr a variance of 1."""
    return (m - 1) / (m - 3) if m >= FEWEST_SAMPLES else 4.0


def _beside_neighbours(tally: Tally, smoothed: Smoother) -> Array:
    """Each row's squared size on the other colours, over that of its neighbours."""
    size = tally.variance_from_other_colours
    around = smoothed(size)
    return np.divide(size, around, out=np.ones_like(size), where=around > 0)


def _two_largest(values: Array) -> list[float]:
    """Of values that are not negative. The largest is overwritten."""
    largest = float(values[place := values.argmax()])
    values[place] = 0
    return [largest, float(values.max())]
