"""Check whether an operator's products are exact, and tell the noise in them from their bias.

The products of an inner solver, a finite difference, a low precision or a mini-batch differ from A x by
noise, which averaging removes, and by a bias, which it does not. `LinearityTest` shows that they differ. For
the sizes of both, multiply a few sign probes by `first_products`, and give them to `measure`.

An error that is itself linear and repeatable cannot be seen. Such an operator is simply another matrix.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from math import inf, sqrt

import numpy as np

from .arrays import (
    ROUNDINGS,
    Array,
    Columns,
    asymmetry,
    diag_outer,
    draw,
    in_blocks,
    inner,
    length,
    squared_norms,
)
from .counter import Operator
from .evidence import ProductError

# One product is for the second vector, and one for the combination.
TEST_PRODUCTS = 2
# Larger entries in a test vector could overflow in half precision, or take a finite difference too far.
LARGEST_ENTRY = 16.0
# This is above 1, so that the cubic term of a finite difference cannot cancel in the residual. It is not a
# power of two, so that the product is rounded differently.
_STRETCH = 1.5

# One product is repeated, besides the test of linearity.
LEAST_PRODUCTS = 1 + TEST_PRODUCTS
# The residual compares one inexact product with others, and part of their errors cancels. This allowance
# is measured, not proved: see docs/measurements.
_SAFETY = 3
# A repeated product that moves by less than this share of the residual has only been summed in another order.
_REPEATABLE = 1 / 100
# A vector that is longer by the first factor is rounded differently, but a solver or a finite difference
# errs on it much as before. If its product moves by the second share of the residual, the error is rounding.
_NUDGE, _CHANGED_BY_ROUNDING = 16 / 15, 1 / 8
# Bias is told from noise on this many probes. Each of their 28 pairs estimates the squared bias.
_SAMPLES = 8
# The bias counts as seen if that estimate is this many standard errors above zero. Noise along one
# direction, the worst kind, passes for bias about once in 250 runs.
_SIGNIFICANT = 4
# This many standard errors are added to the estimate, for an upper limit.
_MARGIN = 3


class LinearityTest:
    """Compares A u with the same product by way of another vector v. Vectors are (n, 1) blocks.

    `residual` is the difference between the two ways, and the test `passes` if rounding explains it.
    If A u is not a product but a sum of several, such as columns of A, give their Frobenius norm as `summed`.
    """

    def __init__(
        self, A: Operator, rng: np.random.Generator, u: Array, Au: Array, summed: float = 0.0
    ) -> None:
        self._A, self.scale = A, max(summed, length(Au))
        v, Av = self._unlike(rng, u, Au)
        # The errors of A v must not hide those of A u. A sum differs from a product anyway, so there a
        # short v is enough, and leaves a residual that is closer to the error of the sum alone.
        shorten = min(self.scale / (4 if summed else 1) / (length(Av) or 1.0), 1.0) or 1.0
        v *= shorten
        Av *= shorten
        self._v, self._Av = v, Av
        self.rounding = ROUNDINGS * A.eps * (self.scale + 4 * length(self._Av))
        self.residual = self.residual_at(u, Au)
        self.passes = length(self.residual) <= self.rounding

    def residual_at(self, u: Array, Au: Array) -> Array:
        """The residual for a further vector u, at one product."""
        return self._A @ (_STRETCH * (u + 2 * self._v)) / _STRETCH - 2 * self._Av - Au

    def _unlike(self, rng: np.random.Generator, u: Array, Au: Array) -> tuple[Array, Array]:
        """A real vector on which an inexact A errs otherwise than on u, and its product.

        A Krylov solver applies nearly the same polynomial to all random vectors, and so looks linear on
        them. This one has another spectrum, through A u, and one large coordinate.
        """
        n, direction = len(u), u.real.astype(Au.real.dtype)
        direction /= length(direction) or 1.0
        v = np.resize(Au.real + Au.imag, u.shape) / (np.abs(Au).max() or 1.0)  # A may be rectangular
        v -= direction * np.vdot(direction, v)
        del direction
        v *= sqrt(n) / (length(v) or 1.0)
        v += draw(rng, n, 1, "gaussian") / 4
        v[rng.integers(n)] += sqrt(n)
        v = np.clip(v / sqrt(2), -LARGEST_ENTRY, LARGEST_ENTRY)
        return v, self._A @ v


def _is_symmetric(A: Operator, X: Array, AX: Array) -> bool:
    """Whether Xᴴ A X is Hermitian, or Xᵀ A X symmetric, to rounding.

    Errors in A X would spoil that, so for dense vectors X it passes the products at no cost.
    """
    if X.shape[1] < 3:  # a single pair can agree by chance
        return False
    limit = ROUNDINGS * A.eps
    if asymmetry(X, AX) <= limit:
        return True
    gram = inner(X.conj(), AX, in_double=True)
    return length(gram - gram.T) <= limit * length(AX) * sqrt(X.shape[1] - 1)


@dataclass(frozen=True)
class Inexactness:
    """Sizes are in the operator's unit, for products with sign vectors. The default is an exact operator."""

    error: float = 0.0  # the typical 2-norm of one product's error
    bias: Array | float = 0.0  # each entry's share of a bound on what no number of probes removes
    product_error: ProductError | None = None
    random: bool = False  # if so, the columns of one call may share their noise, and must go one at a time
    relative_bias: float = 0.0  # if not zero, `bias` is this share of each entry
    by_symmetry: bool = False  # if so, only sign vectors were seen to be multiplied exactly

    def at(self, diagonal: Array) -> "Inexactness":
        """The same, given a better estimate of the diagonal."""
        return replace(self, bias=self.relative_bias * np.abs(diagonal)) if self.relative_bias else self


def first_products(A: Operator, signs: Array, block_size: int) -> Array:
    """A Ω, taken in such a way that most errors of a black box spoil the symmetry of Ωᴴ A Ω.

    Noise that is drawn once a call shows only between two calls. An odd function of each entry, as in a
    central difference, shows only between two lengths, and halving a vector rounds nothing.
    """
    half = signs.shape[1] // 4 * 2 or signs.shape[1] // 2  # even, so that two workers can share it
    if A.error is not None or not half:
        return in_blocks(A.__matmul__, signs, block_size)
    products = Columns(A.n, capacity=signs.shape[1])
    for part, divisor in ((signs[:, :half], 1), (signs[:, half:], 2)):
        for start in range(0, part.shape[1], block_size):
            block = np.divide(part[:, start : start + block_size], divisor, dtype=np.finfo(A.dtype).dtype)
            block = A @ block
            block *= divisor
            products.append(block)
    return products.array


def measure(
    A: Operator,
    rng: np.random.Generator,
    signs: Array,
    products: Array,
    *,
    left: float = inf,
    negligible: Callable[[], float] = lambda: 0.0,
) -> Inexactness | None:
    """Check A from sign probes with their `first_products`, and at most `left` new products.

    This costs nothing if the error is declared or the probes show A to be symmetric to rounding. Else it
    costs 3 products, and up to 15 more to tell noise from bias if their sum is above `negligible()`, as an
    error on the diagonal. It returns None if it needs products and has too few.
    """
    if declared := A.declared_error:
        rows = declared * np.sqrt(squared_norms(products, axis=1) / products.shape[1])
        return Inexactness(length(rows), rows, ProductError("declared", declared))
    if declared is not None:
        return Inexactness()
    if _shows_off_diagonal(A, signs, products) and _is_symmetric(A, signs, products):
        return Inexactness(by_symmetry=True)
    if left < LEAST_PRODUCTS:
        return None

    u, Au, spent = signs[:, :1], products[:, :1], A.num_matvecs
    noise, is_independent = _repeat(A, u, Au, may_repeat_twice=left > LEAST_PRODUCTS)
    test = LinearityTest(A, rng, u, Au)
    if test.passes and noise <= test.rounding:
        return Inexactness()
    size = length(test.residual)
    random = is_independent and noise > _REPEATABLE * size

    def inexactness(error: float) -> Inexactness:
        found = ProductError("noisy" if random else "nonlinear", error / (test.scale or size or noise))
        return Inexactness(error, 0.0, found)

    reusable = 0 if random else min(signs.shape[1], _SAMPLES) - 1  # random ones may have shared their noise
    cost = 2 * (_SAMPLES - 1) - reusable + (not random)
    found = inexactness(noise if random else size / _SAFETY)
    if _SAFETY * max(size, noise) <= negligible() or left < A.num_matvecs - spent + cost:  # all may be bias
        return replace(found, bias=_share_out(_SAFETY * max(size, noise), test.residual, products))

    known = ((signs[:, [j]], products[:, [j]]) for j in range(1, 1 + reusable))
    further = ((u, test.residual_at(u, Au)) for u, Au in chain(known, _fresh_probes(A, rng)))
    size, shows_bias, most_bias, rows = _bias_in(chain([(u, test.residual)], further), test.residual)
    found = replace(inexactness(noise if random else size / _SAFETY), random=random)
    if random and not shows_bias:  # noise has mean zero, since that defines the mean operator
        return found
    if not shows_bias and length(A @ (_NUDGE * u) / _NUDGE - Au) > _CHANGED_BY_ROUNDING * size:
        # Rounding averages out, but for entries that are always rounded the same way.
        found = replace(found, relative_bias=size / (test.scale or size))
        return found.at(diag_outer(products, signs) / signs.shape[1])
    return replace(found, bias=_share_out(_SAFETY * most_bias, rows[:, None], products))


def _shows_off_diagonal(A: Operator, signs: Array, products: Array) -> bool:
    """A function that acts on each entry alone is symmetric on sign vectors, however inexact it is."""
    change = signs[:, -1] * products[:, -1] - signs[:, 0] * products[:, 0]
    return length(change) > ROUNDINGS * A.eps * length(products[:, 0])


def _repeat(A: Operator, u: Array, Au: Array, may_repeat_twice: bool) -> tuple[float, bool]:
    """The size of the noise in A u, and whether it is drawn anew in each call."""
    again, rounding = A @ u, ROUNDINGS * A.eps * length(Au)
    noise = length(again - Au) / sqrt(2)
    if noise <= rounding or not may_repeat_twice:
        return noise, True
    # A warm start or a cached batch repeats itself at once.
    change = length(A @ u - again) / sqrt(2)
    return max(noise, change), change > rounding


def _fresh_probes(A: Operator, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    while True:
        u = draw(rng, A.n, 1, "rademacher")
        yield u, A @ u


def _bias_in(pairs: Iterable[tuple[Array, Array]], first: Array) -> tuple[float, bool, float, Array]:
    """From probes ω with their residuals, for which the mean of ω ⊙ residual stands for the diagonal's bias.

    Returns the typical 2-norm of a residual, whether that mean differs from zero, an upper confidence limit
    on its 2-norm, and the largest residual in each row.
    """
    shape = (len(first), _SAMPLES)
    signs, samples = np.empty(shape, np.int8, order="F"), np.empty(shape, first.dtype, order="F")
    for j, (u, residual) in zip(range(_SAMPLES), pairs, strict=False):
        signs[:, [j]], samples[:, [j]] = u, residual
    # What the residuals share comes from the vector that they share, and says nothing of the probes.
    samples -= samples.mean(axis=1, keepdims=True)
    samples *= _SAMPLES / (_SAMPLES - 1)
    samples *= signs
    gram = inner(samples, samples).real
    squares = gram[np.triu_indices(_SAMPLES, 1)]
    square, stderr = float(squares.mean()), float(np.linalg.norm(squares)) / len(squares)
    most_bias = sqrt(max(square, 0.0) + _MARGIN * stderr)
    return sqrt(np.trace(gram) / _SAMPLES), square > _SIGNIFICANT * stderr, most_bias, _row_maxima(samples)


def _share_out(total: float, residuals: Array, products: Array) -> Array:
    """Errors of 2-norm `total`. They follow the residuals and, as those can vanish by chance, A's rows."""
    shares, rows = _row_maxima(residuals), _row_maxima(products)
    shares /= length(shares) or 1.0
    rows /= length(rows) or 1.0
    np.hypot(shares, rows, out=shares)
    shares *= total / (length(shares) or 1.0)
    return shares


def _row_maxima(X: Array) -> Array:
    """The largest magnitude in each row, taken column by column to spare a copy of X."""
    largest = np.zeros(len(X), X.real.dtype)
    for column in X.T:
        np.maximum(largest, np.abs(column), out=largest)
    return largest
