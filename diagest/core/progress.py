"""What passes between the user and a run that is under way: signs of progress, and Ctrl-C."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from threading import Event, Thread, current_thread, main_thread
from time import monotonic
from typing import Any

Observer = Callable[[int, float | None], None]

# Progress is shown again after this many seconds without a product.
_SILENCE = 1.0
_LISTENER: ContextVar[Callable[[str | None], None] | None] = ContextVar("progress", default=None)


def pulse(stage: str | None = None) -> None:
    """Say that work goes on between products, as in a solve. Name its `stage` if a new one begins."""
    if listener := _LISTENER.get():
        listener(stage)


@contextmanager
def _listening(listener: Callable[[str | None], None]) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


@contextmanager
def observing(
    progress: bool | Observer, total: int | None, remind: Callable[[], None]
) -> Iterator[Observer | None]:
    """The progress bar, or the user's function in its place. After a silence, `remind` has it told again."""
    if not progress:
        yield None
        return
    with _repeated(progress, remind) if callable(progress) else progress_bar(total) as observer:
        yield observer


@contextmanager
def _repeated(progress: Observer, remind: Callable[[], None]) -> Iterator[Observer]:
    """The reminders come with the pulses, since the function need not be safe in another thread."""
    last = monotonic()

    def tell(num_matvecs: int, error_bound: float | None) -> None:
        nonlocal last
        last = inf  # the function may itself take products
        progress(num_matvecs, error_bound)
        last = monotonic()

    with _listening(lambda _: remind() if monotonic() - last >= _SILENCE else None):
        yield tell


@contextmanager
def progress_bar(total: int | None = None, stage: str | None = None) -> Iterator[Observer]:
    """A bar that names the stage. A thread keeps its clock going, even through one long call of a library."""
    from tqdm.auto import tqdm

    def show(num_matvecs: int, error_bound: float | None) -> None:
        if error_bound is not None:
            bar.set_postfix_str(f"error ≤ {error_bound:.3g}", refresh=False)
        bar.set_description(None, refresh=False)
        bar.update(num_matvecs - bar.n)

    def tick() -> None:
        while not done.wait(_SILENCE):
            bar.refresh()

    done, clock = Event(), Thread(target=tick, daemon=True)
    with tqdm(desc=stage, total=total, unit=" products", leave=False) as bar:
        clock.start()
        try:
            with _listening(lambda stage: bar.set_description(stage, refresh=False) if stage else None):
                yield show
        finally:
            done.set()
            clock.join()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the end of a short update of arrays in place. It must not hold a product."""
    handler = signal.getsignal(signal.SIGINT)
    # Python runs a handler only in the main thread, and only if it is a function.
    if current_thread() is not main_thread() or not callable(handler):
        yield
        return
    received: list[tuple[int, Any]] = []
    signal.signal(signal.SIGINT, lambda number, frame: received.append((number, frame)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])
