"""What is sampled: the matrix, scaled or not, or a factor of it. A view owns its pilot and its control.

The *pilot* is the first few probes, to which the control is fitted. Both kinds of view have the same methods,
and in both, entry i of the diagonal is scaleᵢ · (knownᵢ + the mean of the samples in row i).
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import sqrt

import numpy as np

from ...core.arrays import (
    Array,
    Product,
    asymmetry,
    draw,
    draw_signs,
    in_blocks,
    length,
    panels,
    skew_variance,
    squared_norms,
)
from ...core.counter import Operator
from ...core.description import Factor, Structure
from ...core.evidence import Evidence
from ...core.goal import Goal
from ...core.inexact import LEAST_PRODUCTS, Inexactness, first_products, measure
from ...core.progress import uninterrupted
from ...linalg.accuracy import square_errors
from ..basis import Basis, deflate
from ..exact import Reader, unit_products
from .bounds import Bound, coherence_of
from .control import Krylov, decay_length, fit_control, rounding_level
from .memory import BLOCK_FOR_A_BASIS, FOR_NOISE, plan_memory
from .scaling import TIGHTEST, Scaling, is_level
from .tally import FEWEST_SAMPLES, Tally

# Probes, one a column, with their products.
Products = tuple[Array, Array]

# The known diagonal is a few double-precision sums, each of terms up to ‖A‖_F.
_SUM_ROUNDING = 8 * float(np.finfo(float).eps)
# Two-sided deflation leaves A's skew part behind, so it is given up when that is this share of the variance.
_SKEW_SHARE = 0.05
# Probes are weighted by the diagonal found so far, by at most this ratio either way.
_MOST_REWEIGHTING = 4


class MatrixView:
    """The matrix diag(left) A diag(right), less a control. Making one takes the pilot, and checks it.

    `accurate` is A itself, or A with tighter inner solves, through which entries are read. A matrix that the
    pilot shows to be Hermitian has a real diagonal, unless the run `proves` its bound and so assumes nothing.
    """

    def __init__(
        self,
        A: Operator,
        accurate: Operator,
        rng: np.random.Generator,
        goal: Goal,
        scaling: Scaling | None,
        pilot: int,
        proves: bool = False,
    ) -> None:
        self.A, self.accurate, self.rng, self.scaling, self.columns = A, accurate, rng, scaling, A.n
        self._proves = proves
        self.is_nonzero = np.zeros(A.n, bool)  # the rows in which some product has not been zero
        self.B = self._noting_rows(replace(scaling.applied_to(A) if scaling else A, keeps_precision=True))
        left, width = goal.products_left(A), goal.efficient_width
        if A.error is None and 1 < width <= min(left / 8, plan_memory(A, goal, pilot).block):
            # A black box gets its pilot in two calls, which may as well be of the efficient width.
            pilot = max(pilot, 2 * width)
        count = int(min(pilot, left, plan_memory(A, goal, pilot).largest_pilot))
        before = A.num_matvecs
        self.pilot = [self._take_pilot(goal, count, pilot)]
        self.products_for_checks = A.num_matvecs - before - count
        # Telling noise from bias takes as many products as a few pilots.
        is_inexact = self.inexactness.error and not A.declared_error
        self.was_cut_short = not self.is_checked or left < (4 * pilot if is_inexact else pilot)
        self.memory = plan_memory(A, goal, pilot)  # only now is the dtype certain
        self.width = min(goal.block_size or goal.whole_blocks(self.memory.block), self.memory.block)
        signs, products = self.pilot[0]
        self.frobenius = length(products) / sqrt(count)
        self._size = length(products / scaling.left[:, None]) / sqrt(count) if scaling else self.frobenius
        self.rounding = (rounding_level(A) * self.frobenius) ** 2
        self._skew = (
            0.0 if self.inexactness.by_symmetry and not A.is_complex else skew_variance(signs, products)
        )
        seems_hermitian = count == pilot and self._skew <= self.rounding and not proves
        self.dtype = complex if A.is_complex and not (A.hermitian or seems_hermitian) else float
        max_rank = (
            min(self.memory.max_rank(self.memory.for_signs(pilot)), A.n) if count >= FEWEST_SAMPLES else 0
        )
        self.basis = Krylov(self.B, rng, max_rank, lengthen=bool(self.inexactness.error))
        self.coherence, self._widest = 0.0, 0

    @property
    def rank(self) -> int:
        return self.basis.rank

    @property
    def products_per_vector(self) -> int:
        return self.basis.products_per_vector

    @property
    def scale(self) -> Array | float:
        return self.A.unit / (self.scaling.left * self.scaling.right) if self.scaling else self.A.unit

    @property
    def noise_floor(self) -> float:
        """A variance below this is mostly rounding or the products' own error, to which a basis only adds."""
        return self.rounding + 2 * self.inexactness.error**2

    def draw(self, count: int, sizes: Array | None) -> Array:
        """Gaussians if the run proves its bound, and otherwise signs.

        Given the entries' `sizes`, signs are weighted by 1 / √|Aᵢᵢ|, which leaves the least relative noise.
        """
        if self._proves:
            # They are rounded as A will see them, so that the regression is on what was multiplied.
            return draw(self.rng, self.A.n, count, "gaussian").astype(
                np.finfo(self.A.dtype).dtype, copy=False
            )
        signs = draw_signs(self.rng, self.A.n, count)
        is_exact = not self.inexactness.error or self.A.declared_error
        if sizes is None or not (self.basis.two_sided and is_exact and sizes.any()):
            return signs
        sizes = sizes / self.scale
        relative = np.where(sizes > 0, sizes / np.median(sizes[sizes > 0]), 1)
        return np.clip(relative**-0.5, 1 / _MOST_REWEIGHTING, _MOST_REWEIGHTING)[:, None] * signs

    def multiply(self, probes: Array) -> Array:
        width = 1 if self.inexactness.random else self.width  # the columns of a call may share their noise
        return np.asfortranarray(in_blocks(self.B.__matmul__, probes, width))

    def add(self, tally: Tally, probes: Array, products: Array) -> None:
        Z = self.control.remainder(probes, products)
        if not self._proves and probes.dtype != np.int8:  # weighted signs, each of which counts as one sample
            probes, Z = np.sign(probes).astype(np.int8), Z / np.abs(probes)
        self._add(tally, probes, Z)

    def add_pass(self, tally: Tally, blocks: Iterable[Products], deflated: bool = True) -> None:
        for probes, products in blocks:
            Z = self.control.remainder(probes, products) if deflated else products
            with uninterrupted():
                tally.add_colours(probes, Z.real if self.dtype is float else Z)

    def fit(self) -> Tally:
        """Fit the control to the pilot, and return the pilot's tally under it."""
        (signs, products), tally = self.pilot[0], Tally.empty(self.A.n, self.dtype)
        self.control, Z = fit_control(self.basis, signs, products)
        self._add(tally, signs, Z)
        most_skew = _SKEW_SHARE * tally.variance + self.rounding + self.inexactness.error**2
        if self.basis.two_sided and self._skew > most_skew:
            del Z, tally
            self.basis.drop_symmetry(self.width)
            return self.fit()
        self.decay_length, self.follow_krylov = decay_length(self.control, signs, Z, tally.mean)
        # Random vectors take more memory than Krylov steps, and gain only once there are enough of them.
        if self.memory.basis_space(self.basis, 0, follow_krylov=False) < 2 * (
            self.decay_length + tally.count
        ):
            self.follow_krylov = True
        known = self.control.diagonal()
        self.known, self.pilot_variance = known.real if self.dtype is float else known, tally.variance
        return tally

    def swap_pilot(self, block: Products) -> Products:
        """Fit later controls to these probes, and return the old pilot."""
        (old,), self.pilot, self._skew = self.pilot, [block], skew_variance(*block)
        return old

    def has_level_rows(self) -> bool:
        return bool(self.pilot) and is_level(np.linalg.norm(self.pilot[0][1], axis=1))

    def set_aside(self, probes: int, stored: float) -> bool:
        """Give up the memory of so many probes, if it can be spared beside the `stored` vectors."""
        if can_spare := self.can_store(stored + self.memory.for_signs(probes)):
            self.memory = replace(self.memory, spare=self.memory.spare - self.memory.for_signs(probes))
        return can_spare

    def space(self, stored: float) -> int:
        """How many more vectors the basis can take, beside so many stored ones."""
        return self.memory.basis_space(self.basis, stored, self.follow_krylov)

    def can_store(self, vectors: float) -> bool:
        return self.basis.max_rank > 0 and self.memory.holds(self.basis, vectors)

    def grow(self, count: int, width: int) -> None:
        width = min(width if self.follow_krylov else count, self.width)
        for start in range(0, count, width):
            self.basis.grow(min(width, count - start), self.follow_krylov)

    def make_room(self, count: int) -> None:
        self.basis.restart(self.rank - count, min(self.width, count, BLOCK_FOR_A_BASIS))
        self.follow_krylov = True

    def shift(self, tally: Tally, costs_probes: bool) -> bool:
        """Subtract the diagonal if it varies by more than all that is off it, and say whether that was done.

        Left in, it would pass for spectrum, and leak off the diagonal when it is projected. If fresh
        probes are due anyway, the diagonal need only vary by more than the noise that its estimate brings in.
        """
        noise = tally.variance / tally.count
        variation = length(tally.mean - tally.mean.mean()) ** 2 - noise
        if variation <= (tally.variance if costs_probes else noise) or tally.variance <= self.noise_floor:
            return False
        # An error in the shift reaches diag(B) times (1 − Pᵢᵢ)². Undoing that in full would amplify the noise
        # where the basis holds most of a coordinate.
        change = tally.mean / np.maximum(1 - self.basis.leverage, 1 / 2) ** 2 + self.control.sigma
        self.basis.add_to_shift(change, min(self.width, BLOCK_FOR_A_BASIS))
        return True

    def evidence(self, bound: Bound, known: Array, rank: int) -> Evidence:
        """The bound in the user's units, with the errors that no sample shows. It reuses the arrays."""
        A, diagonal, is_nonzero = self.A, bound.mean, self.is_nonzero
        diagonal += known
        # A row of zeros needs no estimate, and the control has spread noise into it.
        for part in (diagonal, bound.stderr, bound.radius, bound.spread):
            if isinstance(part, np.ndarray):
                part *= is_nonzero
        inexact = self.inexactness.at(diagonal).bias
        rounding: Array | float
        if np.ndim(bound.radius):
            # The whole error of a product may fall on one entry.
            declared = (A.declared_error or 0.0) * self._size * (self.scaling.left if self.scaling else 1.0)
            inexact = is_nonzero * np.maximum(inexact, declared)
            rounding = A.eps * is_nonzero * (np.abs(diagonal) + bool(rank) * self.frobenius / sqrt(A.n))
        else:
            rounding = A.eps * length(diagonal) + _SUM_ROUNDING * self.frobenius
        return Evidence(
            diagonal,
            sampling=bound.radius,
            rounding=rounding if rank or np.any(bound.radius) else 0.0,
            inexact=inexact if self.is_checked else None,
            stderr=bound.stderr,
            product_error=self.inexactness.product_error,
            rank=rank,
            route="equilibrated probes" if self.scaling else None,
        ).scaled(self.scale)

    @property
    def reading_error(self) -> Array | float:
        """What inexact products would leave in an entry that is read, in the user's units."""
        if self.accurate.error is not None:
            return 0.0
        # Noise may be as large on a unit vector as on a probe. Other errors shrink with the vector.
        return 2 * self.inexactness.error / (1 if self.inexactness.random else sqrt(self.A.n)) * self.scale

    @property
    def checked(self) -> Operator:
        """The operator to read. If the pilot has shown it to be exact, entries need no further check."""
        is_exact = self.accurate.error is None and self.is_checked and not self.inexactness.product_error
        return self.accurate.found_exact() if is_exact else self.accurate

    def read(self, rows: Array, goal: Goal, so_far: Evidence) -> Iterator[tuple[Array, Evidence]]:
        """These entries, in as many groups as can be given their bounds apart."""
        A, goal = self.checked, replace(goal, block_size=self.width)
        typical = (self.scaling.frobenius if self.scaling else A.unit * self.frobenius) / sqrt(A.n)
        step = len(rows) if A.error is None else self.width
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            yield some, Reader(A, self.rng, goal, typical).read(some)

    def _add(self, tally: Tally, probes: Array, Z: Array) -> None:
        Z = Z.real if self.dtype is float else Z
        tally.add(probes, Z)
        if self.inexactness.random:  # noise can move all the rows together, which their own sums do not show
            samples = probes * Z
            sums = np.einsum("i,ij->j", np.broadcast_to(self.scale, len(Z)), samples)
            tally.traces.extend(sums * len(Z) / squared_norms(probes, axis=0))
            if Z.shape[1] >= self._widest:
                self._widest, self.coherence = Z.shape[1], coherence_of(samples)

    def _noting_rows(self, B: Operator) -> Operator:
        is_nonzero = self.is_nonzero

        def product(X: Array) -> Array:
            Y = B.product(X)
            if not is_nonzero.all():
                np.logical_or(is_nonzero, Y.any(axis=1), out=is_nonzero)
            return Y

        return replace(B, product=product)

    def _take_pilot(self, goal: Goal, count: int, wanted: int) -> Products:
        B, memory = self.B, plan_memory(self.A, goal, wanted)
        signs = draw_signs(self.rng, B.n, count)
        products = np.asfortranarray(first_products(B, signs, min(goal.block_size or count, memory.block)))
        # Telling noise from bias must leave enough to replace the pilot, which may have shared its noise.
        spare = goal.products_left(B) - (wanted - count)
        left = max(spare - count, min(spare, LEAST_PRODUCTS))
        if memory.spare - memory.for_signs(count) < FOR_NOISE:
            left = min(left, LEAST_PRODUCTS + 1)

        def negligible() -> float:
            """A tenth of the tolerance, or of the error that plain probes would leave at the budget."""
            variance = square = 0.0
            for rows in panels(B.n, count):  # there may be no memory for a whole tally yet
                tally = Tally.empty(len(signs[rows]), complex if B.is_complex else float)
                tally.add(signs[rows], products[rows])
                variance, square = variance + tally.variance, square + length(tally.mean) ** 2
            if not goal.has_tolerance:
                return sqrt(variance / goal.budget("auto")) / 10
            return goal.tolerance(sqrt(max(square - variance / count, 0)), B.unit) / 10

        found = measure(B, self.rng, signs, products, left=left, negligible=negligible)
        self.is_checked, self.inexactness = found is not None, found or Inexactness()
        if self.inexactness.random:
            signs = draw_signs(self.rng, B.n, count)
            products = np.asfortranarray(in_blocks(B.__matmul__, signs, 1))
        return signs, products


class FactorView:
    """A factor B of A = B Bᴴ, with a subspace V deflated from its right:

        Aᵢᵢ = ‖row i of B V‖² + E |(B (I − V Vᴴ) ω)ᵢ|².

    Both terms are sums of squares, so no estimate is negative, and each row keeps its own scale. A product
    with B or Bᴴ counts as one with A, though it costs about half as much. The pilot is a block of Gaussians,
    or if it is `coloured`, one block for each pass.
    """

    dtype, decay_length, noise_floor, rounding, reading_error = float, 0.0, 0.0, 0.0, 0.0

    def __init__(self, A: Operator, structure: Structure, rng: np.random.Generator, goal: Goal) -> None:
        factor = accurate_factor(structure)
        assert factor
        self.A, self.factor, self.rng, self.columns = A, factor, rng, factor.columns
        self.checked = replace(A, error=factor.error)
        self.width = goal.block(max(A.n, factor.columns), 64)
        self.basis, self.rank = Basis(factor.columns, A.n), 0  # only the first `rank` vectors are deflated
        self._vectors = goal.max_memory / (max(A.n, factor.columns) * (16 if A.is_complex else 8))
        self.pilot: list[Products] = []

    def take_pilot(self, blocks: Iterable[Array], coloured: bool) -> None:
        self.pilot, self._coloured = [(probes, self.multiply(probes)) for probes in blocks], coloured
        probes, products = self.pilot[0]
        is_square = probes.shape == products.shape and probes.shape[1] > 1
        # Taking B for Hermitian affects only the choice of V.
        is_hermitian = is_square and asymmetry(probes, products / (np.abs(products).max() or 1)) < 1e-6
        self.products_per_vector = 1 if is_hermitian else 2
        # Each row is measured by its largest sample, so that the squares of the samples cannot overflow.
        self.scale = np.max([np.abs(products).max(axis=1) for _, products in self.pilot], axis=0) ** 2
        self.scale[self.scale == 0] = 1
        self.pilot_variance = np.inf

    def draw(self, count: int, sizes: Array | None = None) -> Array:
        """Gaussians, which are complex for a complex B, so that |Bω|² follows a χ² law there too."""
        G = draw(self.rng, self.columns, count, "gaussian")
        return (
            (G + 1j * draw(self.rng, self.columns, count, "gaussian")) / sqrt(2) if self.A.is_complex else G
        )

    def multiply(self, probes: Array) -> Array:
        return self._counted(self.factor.product, probes)

    def add(self, tally: Tally, probes: Array, products: Array) -> None:
        self._add(tally, self._squares(probes, products))

    def add_pass(self, tally: Tally, blocks: Iterable[Products], deflated: bool = True) -> None:
        """The squares of a whole pass add up to one sample."""
        total, count = np.zeros((self.A.n, 1)), 0
        for probes, products in blocks:
            total += self._squares(probes, products).sum(axis=1, keepdims=True)
            count += probes.shape[1]
        with uninterrupted():
            self._add(tally, total)
            tally.probes += count - 1

    def fit(self) -> Tally:
        """Deflate the whole basis if that helps the pilot, and return the pilot's tally.

        More is not always better: a vector that has not converged spreads rows that colours had kept apart.
        """
        rank = self.rank
        self.rank = self.basis.rank
        tally = self._tally_of_pilot()
        sizes = self.known + tally.mean
        variance = float(np.mean(tally.squares / np.where(sizes > 0, sizes, np.inf) ** 2))
        if variance < self.pilot_variance:
            self.pilot_variance, self._sizes = variance, self.scale * sizes
            return tally
        self.rank = rank
        return self._tally_of_pilot()

    def space(self, stored: float) -> int:
        """A basis vector and its product lie in arrays that are copied as they grow."""
        return int(max(min(self.A.n, self.columns, (self._vectors - stored) / 6) - self.basis.rank, 0))

    def can_store(self, vectors: float) -> bool:
        return vectors <= self._vectors / 2

    def grow(self, count: int, width: int) -> None:
        """By Lanczos steps if B is Hermitian, and else by Golub–Kahan steps on rows of equal length."""
        lengths = np.sqrt(np.where(self._sizes > 0, self._sizes, np.inf))[:, None]
        for start in range(0, count, width):
            last = self.basis.W[:, -width:][:, : count - start]
            fresh = self.rng.standard_normal((self.A.n, min(width, count - start) - last.shape[1]))
            if self.products_per_vector == 1:
                X = np.hstack([last, fresh])
            else:
                X = self._counted(self.factor.adjoint, np.hstack([last / lengths, fresh]) / lengths)
            Q = self.basis.orthonormalise(X / np.maximum(np.abs(X).max(axis=0), np.finfo(float).tiny))[0]
            image = self.multiply(Q)
            with uninterrupted():
                self.basis.append(Q, image)

    def evidence(self, bound: Bound, known: Array, rank: int) -> Evidence:
        found = Evidence(
            known + bound.mean, bound.radius, stderr=bound.stderr, sampling_below=bound.radius_below
        )
        found = found.scaled(self.scale)
        # A probe's product errs, and so does B V, both in the known part and in the projection.
        inexact = _error_of_square(found.diagonal, 3 * self.factor.error * sqrt(found.diagonal.sum()))
        return replace(found, inexact=inexact, rank=rank, route="factor")

    def read(self, rows: Array, goal: Goal, so_far: Evidence | None) -> Iterator[tuple[Array, Evidence]]:
        """The entries ‖Bᴴeᵢ‖²: each group with a cautious bound, and then all with the final one."""
        trace = float(so_far.diagonal.sum()) if so_far else 0.0
        others = np.setdiff1d(np.arange(self.columns), rows)
        values, is_apart = np.zeros(0), np.zeros(0, bool)
        for some, images in unit_products(
            lambda X: self._counted(self.factor.adjoint, X), self.A.n, rows, self.width
        ):
            new = squared_norms(images, axis=0)
            values, is_apart = np.append(values, new), np.append(is_apart, ~images[others].any(axis=0))
            yield some, self._with_errors(new, max(trace, values.sum()))
        # A row that shares no column with the unread rows is not affected by their errors.
        yield (
            rows,
            self._with_errors(values, np.where(is_apart, values[is_apart].sum(), max(trace, values.sum()))),
        )

    def entries(self, rows: Array) -> Evidence:
        """Read these entries, without a run."""
        *_, (_, found) = self.read(rows, Goal(), None)
        return found

    def _with_errors(self, values: Array, trace: Array | float) -> Evidence:
        """A short row errs as much as the product of a random vector would, whose square is trace / n."""
        errors = _error_of_square(values, self.factor.error * np.sqrt(values + trace / self.A.n))
        return Evidence.computed(values, 0.0, errors, route="unit vectors on the factor")

    def _tally_of_pilot(self) -> Tally:
        self.known = squared_norms(self.basis.W[:, : self.rank], axis=1) / self.scale
        tally = Tally.empty(self.A.n)
        for block in self.pilot:
            if self._coloured:
                self.add_pass(tally, [block])
            else:
                self.add(tally, *block)
        return tally

    def _squares(self, probes: Array, products: Array) -> Array:
        V, W = self.basis.V[:, : self.rank], self.basis.W[:, : self.rank]
        return np.abs(deflate(V, W, probes, products)) ** 2 / self.scale[:, None]

    def _add(self, tally: Tally, samples: Array) -> None:
        tally.add(np.ones(samples.shape, np.int8), samples)
        tally.traces.extend(self.scale @ samples)

    def _counted(self, product: Product, X: Array) -> Array:
        Y = in_blocks(product, X.astype(complex) if self.A.is_complex else X, self.width)
        with np.errstate(over="ignore"):
            if not np.isfinite(squared_norms(Y, axis=0).sum()):
                raise np.linalg.LinAlgError("overflow: the diagonal is too large; scale or shift the matrix")
        self.A.meter.charge(X.shape[1])
        return Y


def accurate_factor(structure: Structure) -> Factor | None:
    """The factor at full accuracy, since its small rows would sink below the error of its large ones."""
    return (
        structure.at_accuracy(TIGHTEST).structure.factor
        if structure.factor and structure.at_accuracy
        else structure.factor
    )


def _error_of_square(squares: Array, shift: Array | float) -> Array:
    """The error of squares whose roots may be off by `shift`. A row that is exactly zero has had none."""
    return np.where(squares > 0, square_errors(squares, shift), 0.0)
