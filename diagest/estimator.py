"""The front door: check the input, run a method, and judge its evidence."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ._dispatch import ADAPTIVE, Dispatcher, check_options, check_requests, with_known_terms
from .adapters.describe import describe
from .adapters.keywords import checked_locality, checked_split, labels_at, positions_of
from .adapters.products import with_widths
from .adapters.trees import layout_of
from .adapters.workers import wants_workers, with_workers
from .core.arrays import Array
from .core.counter import Meter
from .core.description import Structure
from .core.evidence import Evidence
from .core.goal import DEFAULT_MAX_MEMORY, DEFAULT_RTOL, Goal, check_between, default_memory
from .core.progress import Observer, observing
from .core.result import ConvergenceWarning, Result, warn_caller
from .core.verdict import judge, top_positions
from .linalg.sharing import SharedSteps
from .methods import RESUMABLE
from .methods.exact import DirectRoutes
from .operators._implicit import ImplicitMatrix


def estimate(
    A: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    delta: float = 0.01,
    num_matvecs: int | None = None,
    method: str = "auto",
    per_entry: bool = False,
    indices: Any = None,
    top: int | None = None,
    locality: Any = None,
    split: bool | Sequence[int] | None = None,
    black_box: bool = False,
    n: int | None = None,
    like: Any = None,
    vectorized: bool = False,
    dtype: DTypeLike | None = None,
    adjoint: Callable[[Any], Any] | None = None,
    hermitian: bool | None = None,
    block_size: int | None = None,
    n_jobs: int | None = None,
    max_memory: float | None = None,
    progress: bool | Observer = False,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
    **options: Any,
) -> Result:
    """Estimate diag(A) from products with A.

    With a tolerance, the aim is ‖estimate − diag A‖₂ ≤ max(atol, rtol ‖diag A‖₂) with probability
    at least 1 − delta. With neither a tolerance nor a budget, rtol is 0.01. An operator from
    `diagest.operators` may know a cheaper route than products, and `Result.route` says which ran.

    Parameters
    ----------
    A : array, tensor, sparse matrix, linear operator, object with `shape` and `@`, or function
        A square matrix. Only its products are used, even if its entries are at hand.
    rtol, atol : float, optional
        Relative and absolute tolerance on the 2-norm of the error.
    delta : float
        The accepted probability of missing the tolerance.
    num_matvecs : int, optional
        Products to spend; with a tolerance, a cap. A budget of n or more buys the exact diagonal.
    method : str
        "auto" takes the fewest products, and "certified" has a bound that is proved for every matrix. The
        paper's method is "ada_diag", and "exact" reads every entry. The manual lists the other published
        ones.
    per_entry : bool
        If True, each entry is within `max(atol, rtol |Aᵢᵢ|)` with probability at least 1 − delta.
    indices : sequence, mask or slice, optional
        Only these entries, in this order, as a rule for at most one product each and two for a check. The
        tolerance is on them. Integers are positions; anything else is a label, or names a part of `like`.
    top : int, optional
        Only so many of the largest entries, in descending order, and by modulus if they are complex.
        `Result.indices` says which they are. With probability 1 − delta, no entry that is left out exceeds
        one that is returned by more than the tolerance, which is rtol=0.01 by default. `num_matvecs` is then
        a cap.
    locality : tuple of int, sparse matrix or networkx graph, optional
        A hint that A's entries decay with distance: on a grid of this shape, numbered in C order, or in
        this graph. Probes are then coloured. A wrong hint costs some products, but no accuracy.
    split : bool or sequence of int, optional
        True estimates the parts of `like` apart, with a layer's weight and bias together and small parts in
        groups. Sizes do so for the parts of a flat vector. False never splits. By default,
        a few counted products decide whether to split `like`.
    black_box : bool
        If True, use products only, whatever the operator knows of itself, and as few as possible,
        even where wide blocks would save time.
    n : int, optional
        The size, when A is a function of one vector.
    like : array, tensor, or a list, tuple, dict or pytree of them, optional
        An example of the function's argument, such as a model's parameters. The function is called with
        this structure, dtype and device, and `Result.unflatten` returns the diagonal in it.
    vectorized : bool
        Whether the function takes a whole block: an (n, b) array, or with `like`, arrays with a leading
        axis of length b, as `vmap` expects. b takes at most three values in a run.
    dtype : dtype, optional
        The precision of the vectors given to A. Default: A's own, or that of its first product.
    adjoint : function, optional
        x -> Aᴴx, for an A that brings none.
    hermitian : bool, optional
        Whether A = Aᴴ. Default: methods that care test it on products that they take anyway.
    block_size : int, optional
        Columns per product.
    n_jobs : int, optional
        Workers of joblib among which the columns of a block are shared; -1 for all. It is for costly
        functions, and has no effect on a stored matrix or an operator from `diagest.operators`.
    max_memory : float, optional
        Bytes that `auto` may hold in vectors. It also limits every method's default block size.
        Default: 2 GiB or 128 vectors, whichever is more, and twice that with `per_entry`; but at most half
        of the free memory. A limit that you give also holds for the direct routes that the run may start.
    progress : bool or function
        True draws a bar on standard error. A function is called with the products so far and the
        latest error bound, or None before there is one.
    seed : int, SeedSequence or Generator, optional
    **options
        The method's own, such as `variant` for "ada_diag".

    Returns
    -------
    Result

    Raises
    ------
    ValueError, TypeError
        If an argument is out of range, the method does not apply to A, or A returns a wrong shape,
        NaN or infinity.
    KeyboardInterrupt
        Its attribute `result` holds the estimate so far, with a true bound and `converged=False`, or None
        if there is none yet.

    Warns
    -----
    ConvergenceWarning
        If the tolerance is not met, because of `num_matvecs`, rounding or inexact products; or if
        `max_memory` has cost much accuracy at a budget.

    See Also
    --------
    Estimator : keeps the products, so that a later goal goes on from them.

    Notes
    -----
    For a vector ω of random signs, the entrywise product ω ⊙ Aω has mean diag(A) [1]_. The default method
    deflates the largest directions of A and probes the rest, and chooses how much of each as it goes, as
    [2]_ proposes. Its failure probability is measured, and that of "certified" is proved.

    A may be a NumPy or SciPy matrix, a data frame, a tensor of PyTorch or JAX, or an operator of SciPy,
    PyLops or curvlinops. A function may overwrite its argument or reuse its output. An `@` that accepts a
    block must return the matrix product, or else needs `block_size=1`. Integers become float64, and
    single-precision and complex matrices keep their dtype.

    References
    ----------
    .. [1] Bekas, Kokiopoulou and Saad, "An estimator for the diagonal of a matrix" (2007).
    .. [2] Han, Li and Zhu, "Stochastic diagonal estimation with adaptive parameter selection",
       arXiv:2410.11613.

    Examples
    --------
    >>> result = estimate(lambda x: 2 * x, n=1000, rtol=0.01, seed=0)
    >>> float(result.diagonal[0]), result.converged
    (2.0, True)
    """
    estimator = Estimator(
        A,
        method=method,
        locality=locality,
        split=split,
        black_box=black_box,
        n=n,
        like=like,
        vectorized=vectorized,
        dtype=dtype,
        adjoint=adjoint,
        hermitian=hermitian,
        block_size=block_size,
        n_jobs=n_jobs,
        max_memory=max_memory,
        progress=progress,
        seed=seed,
    )
    return estimator.estimate(
        rtol=rtol,
        atol=atol,
        delta=delta,
        num_matvecs=num_matvecs,
        per_entry=per_entry,
        indices=indices,
        top=top,
        **options,
    )


class Estimator:
    """Estimates of one diagonal, each of which goes on from the products of the earlier ones.

    It takes the keywords of `estimate` that describe the matrix and the machine, and its method `estimate`
    takes those that state a goal. Making one takes no product.

    Parameters
    ----------
    A : array, tensor, sparse matrix, linear operator, object with `shape` and `@`, or function
    method : str
        The method of every call that names none.
    locality, split, black_box, n, like, vectorized, dtype, adjoint, hermitian
        What is known of the matrix, as for `diagest.estimate`.
    block_size, n_jobs, max_memory, progress, seed
        How to run, as for `diagest.estimate`.

    Raises
    ------
    ValueError, TypeError
        If A is not a square matrix, or a keyword does not fit it.

    Notes
    -----
    The methods "auto" and "certified" keep their basis, their probes and the entries that they have read. A
    direct route, such as a factorisation, runs once. The other methods start afresh in each call. After a
    KeyboardInterrupt, the next call goes on from the last product that was complete.

    Each answer holds at its own `delta`, although you chose to go on after seeing the one before. That is
    measured for "auto", and proved for "certified".

    Examples
    --------
    >>> U = np.random.default_rng(0).standard_normal((2000, 200)) / np.arange(1, 201)
    >>> estimator = Estimator(lambda x: U @ (U.T @ x), n=2000, seed=0)
    >>> rough = estimator.estimate(rtol=0.1)
    >>> fine = estimator.estimate(rtol=0.01)
    >>> rough.num_matvecs < fine.num_matvecs < 200, fine.converged
    (True, True)
    """

    def __init__(
        self,
        A: Any,
        *,
        method: str = "auto",
        locality: Any = None,
        split: bool | Sequence[int] | None = None,
        black_box: bool = False,
        n: int | None = None,
        like: Any = None,
        vectorized: bool = False,
        dtype: DTypeLike | None = None,
        adjoint: Callable[[Any], Any] | None = None,
        hermitian: bool | None = None,
        block_size: int | None = None,
        n_jobs: int | None = None,
        max_memory: float | None = None,
        progress: bool | Observer = False,
        seed: int | np.random.SeedSequence | np.random.Generator | None = None,
    ) -> None:
        check_options(method, {})
        _check_switches(black_box=black_box, vectorized=vectorized)
        self._layout = None if like is None else layout_of(like)
        self._description = description = describe(
            A,
            n=n,
            dtype=dtype,
            adjoint=adjoint,
            hermitian=hermitian,
            layout=self._layout,
            vectorized=vectorized,
        )
        split, self._cuts = checked_split(split, description.n, self._layout)
        self._has_locality = locality is not None
        self._structure = Structure() if black_box else description.structure
        if self._has_locality:
            self._structure = replace(self._structure, locality=checked_locality(locality, description))
        self._limits = Goal(
            block_size=block_size,
            max_memory=DEFAULT_MAX_MEMORY if max_memory is None else max_memory,
            is_default_memory=max_memory is None,
            has_workers=wants_workers(n_jobs, description),
            split=split,
        )
        self._method, self._vectorized, self._n_jobs, self._progress = method, vectorized, n_jobs, progress
        # Colours come in wide blocks of their own, and `black_box` asks for the fewest products.
        self._saves_products = black_box or self._has_locality
        self._rng, self._meter = _generator(seed), Meter(description.dtype)
        # The default memory is meant for vectors, so a factorisation may have all that is free.
        self._memory_limit = max_memory or inf
        self._direct = DirectRoutes(description.counted(self._meter), self._structure, self._memory_limit)
        self._dispatchers: dict[str, tuple[Dispatcher, int]] = {}

    def estimate(
        self,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        delta: float = 0.01,
        num_matvecs: int | None = None,
        per_entry: bool = False,
        indices: Any = None,
        top: int | None = None,
        method: str | None = None,
        **options: Any,
    ) -> Result:
        """Meet this goal, with as few further products as the earlier ones allow.

        The keywords, the guarantee and the warnings are those of `diagest.estimate`. Products are counted
        from the making of the estimator, both in `num_matvecs` and in `Result.num_matvecs`. So a budget that
        has been spent already returns the estimate as it stands.

        Raises
        ------
        ValueError, TypeError
            As `diagest.estimate` does, or if other goals have left none of `num_matvecs` for a new run.
        KeyboardInterrupt
            Its attribute `result` holds the estimate so far, and the next call goes on from there.

        Examples
        --------
        >>> estimator = Estimator(np.cumsum, n=1000, seed=0)
        >>> [estimator.estimate(num_matvecs=budget).num_matvecs for budget in (50, 80)]
        [50, 80]
        """
        method, description, meter = method or self._method, self._description, self._meter
        check_options(method, options)
        _check_switches(per_entry=per_entry)
        if (
            rtol is None
            and atol is None
            and (top is not None or (num_matvecs is None and method in ADAPTIVE))
        ):
            rtol = DEFAULT_RTOL
        goal = replace(self._limits, rtol=rtol, atol=atol, delta=delta, num_matvecs=num_matvecs, top=top)
        goal = replace(goal, per_entry=bool(per_entry and not top), exact=method == "exact")
        if goal.is_default_memory:
            goal = replace(goal, max_memory=default_memory(description.n, description.dtype, goal.per_entry))
        check_requests(method, goal, self._has_locality)
        positions = None
        if indices is not None:
            positions = positions_of(indices, description.n, description.labels, self._layout)
            positions = np.unique(positions) if top else positions
        meter.latest, total = None, None if goal.has_tolerance else num_matvecs
        try:
            with observing(self._progress, total, lambda: meter.charge(0)) as meter.observer:
                if method not in self._dispatchers:
                    self._dispatchers[method] = self._dispatcher(method, goal)
                dispatcher, width = self._dispatchers[method]
                goal = replace(goal, efficient_width=width)
                ran, evidence = dispatcher.run(goal, positions, options)
        except KeyboardInterrupt as stop:
            latest = meter.latest
            stop.result = latest and self._result(latest, goal, positions, method, False)  # type: ignore[attr-defined]
            raise
        verdict = judge(evidence, goal)
        if verdict.warning:
            warn_caller(
                verdict.warning.format(products=f"{meter.num_matvecs} products", method=ran),
                ConvergenceWarning,
            )
        is_structured = method in ("auto", "exact")
        return self._result(evidence, goal, positions, ran, verdict.converged, is_structured)

    def _dispatcher(self, method: str, goal: Goal) -> tuple[Dispatcher, int]:
        """The method on the matrix as it is to see it, and the efficient width of its blocks."""
        description, structure, direct, width = self._description, self._structure, self._direct, 1
        if method == "auto" and structure.terms:
            description = with_known_terms(description, goal, self._memory_limit)
        if description is not self._description:
            locality = (structure if self._has_locality else description.structure).locality
            structure = replace(description.structure, locality=locality)
            direct = DirectRoutes(description.counted(self._meter), structure, self._memory_limit)
        if method in ADAPTIVE:
            description, width = with_widths(description, self._vectorized, goal.block_size, method)
        if goal.has_workers:
            # A run and `exact` check their products anyway, and a budget has no room for a check.
            may_repeat = method not in (*RESUMABLE, "exact") and goal.num_matvecs is None
            description = with_workers(description, self._n_jobs, self._meter, may_repeat)
        A = replace(description.counted(self._meter), cuts=self._cuts)
        if method in ("auto", "exact"):
            dispatcher = Dispatcher(method, A, self._rng, structure, direct)
        else:
            dispatcher = Dispatcher(method, A, self._rng, Structure(), DirectRoutes(A, Structure(), inf))
        return dispatcher, 1 if self._saves_products else width

    def _result(
        self,
        evidence: Evidence,
        goal: Goal,
        positions: Array | None,
        method: str,
        converged: bool,
        is_structured: bool = True,
    ) -> Result:
        meter, structure = self._meter, self._structure
        if is_structured and (
            structure.semidefinite or structure.factor
        ):  # this can only bring an entry closer
            evidence = evidence.moved_to(np.maximum(evidence.diagonal.real, 0))
        if goal.top:
            leading = top_positions(evidence, goal.top)
            evidence, positions = evidence.take(leading), leading if positions is None else positions[leading]
        stderr = evidence.standard_errors
        return Result(
            # They are copies, so that the user may change them and the estimator can still go on.
            diagonal=evidence.diagonal.astype(meter.dtype),
            stderr=None if stderr is None else stderr.astype(np.finfo(meter.dtype).dtype),
            num_matvecs=meter.num_matvecs,
            rank=int(evidence.rank),
            num_probes=int(evidence.num_probes),
            error_estimate=evidence.bound,
            trace_stderr=evidence.standard_error_of_trace,
            converged=converged,
            method=method,
            labels=labels_at(positions, self._description.labels),
            history=tuple(meter.history),
            route=evidence.route_in_words,
            indices=positions,
            _layout=self._layout,
        )


def _check_switches(**switches: Any) -> None:
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {value!r}")


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(f"seed must be a non-negative integer or a Generator, not {seed!r}") from None


def estimate_many(
    operators: Iterable[Any],
    *,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
    **keywords: Any,
) -> list[Result]:
    """Estimate the diagonal of each operator, to one goal. Functions of one matrix share their products.

    A and a A + b I have the same Krylov space, so one Lanczos recurrence from a probe ω gives f(a A + b I) ω
    for every f, a and b. That covers a heat kernel at many times, and a ridge path.

    Parameters
    ----------
    operators : iterable of whatever `estimate` takes
    seed : int, SeedSequence or Generator, optional
    **keywords
        Those of `estimate`. They hold for each operator apart: each has its own budget and its own `delta`.

    Returns
    -------
    list of Result
        In the order of `operators`, each with its own bound and verdict. `num_matvecs` counts the products
        with that operator, whether or not they were shared.

    Raises
    ------
    TypeError
        If `operators` is one matrix, and not a collection of them.
    ValueError, TypeError
        As `estimate` does. A note on the error says which operator it was.
    KeyboardInterrupt
        Its attribute `results` holds the results so far, and None for the other operators.

    Notes
    -----
    Steps are shared by `expm` and `function` of Hermitian matrices, by `inverse` where it takes conjugate
    gradients with no preconditioner, and by sums, products and multiples of these. One product with each
    matrix shows which are multiples or shifts of another. Any other operator is estimated as if alone.

    The operator whose products take the most work goes first, and leaves the others their products with its
    probes, in up to `max_memory` further bytes. Each takes one only if it meets its own accuracy [1]_.
    Colours and deflation suit one operator, so their products are seldom shared. The errors of results that
    share probes are correlated.

    References
    ----------
    .. [1] Chen and Hallman, "Krylov-aware stochastic trace estimation", arXiv:2205.01736.

    Examples
    --------
    >>> from diagest.operators import expm
    >>> L = np.array([[1.0, -1.0], [-1.0, 1.0]])
    >>> [float(result.diagonal[0].round(3)) for result in estimate_many([expm(-t * L) for t in (0.1, 1, 10)])]
    [0.909, 0.568, 0.5]
    """
    if not isinstance(operators, Iterable) or len(getattr(operators, "shape", ())) == 2:
        raise TypeError("estimate_many takes a list of operators; for one operator, use estimate")
    given = list(operators)
    known = [A.description.structure if isinstance(A, ImplicitMatrix) else Structure() for A in given]
    functions = [f for structure in known for f in structure.functions]
    if (memory := keywords.get("max_memory")) is None:
        memory = default_memory(max((f.A.n for f in functions), default=1), np.dtype(float))
    check_between("max_memory", memory, 0, np.inf)
    shared = SharedSteps(functions, memory)
    shares = [any(f in shared.relatives for f in structure.functions) for structure in known]
    entropy = int(_generator(seed).integers(2**63)) if any(shares) else 0

    results: list[Any] = [None] * len(given)
    waiting = sorted(range(len(given)), key=lambda i: -known[i].work * shares[i])
    while waiting:
        i = waiting.pop(0)
        own_seed = _SameProbes(entropy) if shares[i] else seed
        try:
            with shared.serving(later=(f for j in waiting for f in known[j].functions)):
                results[i] = estimate(given[i], seed=own_seed, **keywords)
        except KeyboardInterrupt as stop:
            results[i] = getattr(stop, "result", None)
            stop.results = results  # type: ignore[attr-defined]
            raise
        except Exception as error:
            error.add_note(f"This happened with operator {i} of estimate_many, counted from 0.")
            raise
    return results


class _SameProbes(np.random.Generator):
    """Gaussians have a stream of their own, so a run draws the same signs however far it has deflated."""

    def __init__(self, entropy: int) -> None:
        signs, gaussians = np.random.SeedSequence(entropy).spawn(2)
        super().__init__(np.random.PCG64(signs))
        self.standard_normal = np.random.default_rng(gaussians).standard_normal  # type: ignore[method-assign]
