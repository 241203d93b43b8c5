"""Routes with their prices, and the one planner that chooses among them.

A direct route knows its price before it runs. An iteration or an estimate does not, so it starts first and
keeps the planner told of what it has spent or expects to spend. It stops once a direct route is cheaper.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import Generic, NamedTuple, TypeVar

from .memory import free_memory, in_gibibytes
from .progress import pulse

T = TypeVar("T")
LOG = logging.getLogger("diagest")

# Work is counted in multiply-adds of a dense matrix product, of which one core does about this many a second.
WORK_PER_SECOND = 2e10
# An entry of an array operation, or of a sparse matrix times a vector, takes as long as this many.
PASS = 20
# Where a call has a price of its own, this many columns share it.
WIDE = 32
# Saving this much work would not be noticed, so below it the first and most accurate route is taken.
NEGLIGIBLE = 2e9
# No estimate takes much fewer products than this, so a direct route that does is always the better.
FEWEST_PRODUCTS = 30
# What has been spent is a guide to at most this many times as much. Early forecasts beyond that are often far
# too high, and after a route has failed, much dearer ones tend to fail for the same reason.
PATIENCE = 10
# A preparation that may turn out useless can take this share of the products that are at stake.
SHARE_RISKED = 1 / 5
# An amount that is shown with two digits is at most this many times too small.
_ROUNDING_UP = 1.05


class Price(NamedTuple):
    work: float
    memory: float = 0.0  # bytes at the peak, beyond those in use; 0 for a route that works in blocks

    def __str__(self) -> str:
        return f"work {self.work:.2g}" + f", memory {in_gibibytes(self.memory)}" * bool(self.memory)


@dataclass(frozen=True, eq=False)
class Route(Generic[T]):
    """A way to compute something without iterating or probing. `run` returns None if it declines.

    If the price itself takes work to find, `analyse` finds it, and `price` is only a lower bound.
    """

    name: str
    price: Price
    run: Callable[..., T | None]
    analyse: Callable[[], Price] | None = None
    max_memory: float = inf  # the limit that its builder was given

    def repriced(self, change: Callable[[Price], Price]) -> "Route[T]":
        analyse = self.analyse
        return replace(self, price=change(self.price), analyse=analyse and (lambda: change(analyse())))


def once(compute: Callable[[], T]) -> Callable[[], T]:
    """`compute`, with its result kept. Unlike `functools.cache`, this can be sent to another process."""
    kept: list[T] = []

    def recall() -> T:
        if not kept:
            kept.append(compute())
        return kept[0]

    return recall


class Planner(Generic[T]):
    """Hands out routes in order of their work, each once, and none that needs more than the free memory.

    Those that are ruled out by their memory are kept in `too_large`, so that the user can be told.
    """

    def __init__(self, subject: str, routes: Iterable[Route[T]], max_memory: float = inf) -> None:
        self._subject, self._max_memory, self.routes = subject, max_memory, list(routes)
        self.too_large: list[Route[T]] = []
        for route in self.routes:
            self.log(f"{route.name} is on offer, at {'no less than ' * bool(route.analyse)}{route.price}")

    def log(self, message: str) -> None:
        LOG.debug("%s: %s", self._subject, message)

    def cheapest(self, work: float) -> Route[T] | None:
        """The best route for at most this much work. A route is analysed only if it might be that one."""
        while within := [route for route in self.routes if route.price.work <= work]:
            route = min(within, key=lambda route: max(route.price.work, NEGLIGIBLE))
            limit = min(self._max_memory, route.max_memory)
            if route.price.memory and route.price.memory > (free := min(free_memory(), limit)):
                self.log(f"{route.name} is ruled out, with {in_gibibytes(free)} of memory to be had")
                self.routes.remove(route)
                self.too_large.append(route)
            elif route.analyse:
                self.routes[self.routes.index(route)] = self._analysed(route)
            else:
                return route
        return None

    def lack_of_memory(self, instead: float) -> str | None:
        """A warning, given once, if a route that did not fit takes many times less work than `instead`."""
        while missed := [r for r in self.too_large if PATIENCE * max(r.price.work, NEGLIGIBLE) < instead]:
            route = min(missed, key=lambda route: route.price.memory)
            self.too_large.remove(route)
            if route.analyse:  # a lower bound would not be an amount that will do
                self.too_large.append(self._analysed(route))
            elif route.price.memory < inf:
                self.too_large.clear()
                return (
                    f"{route.name} would be many times quicker for {self._subject}, but it needs "
                    f"{_ROUNDING_UP * route.price.memory:.2g} bytes, which is more than max_memory or the "
                    "free memory"
                )
        return None

    def _analysed(self, route: Route[T]) -> Route[T]:
        assert route.analyse
        pulse(f"pricing {route.name}")
        try:
            price = route.analyse()
        except MemoryError:
            price = Price(route.price.work, inf)
        self.log(f"{route.name} is analysed, and costs {price}")
        return replace(route, price=price, analyse=None)

    def take(self, work: float) -> Iterator[Route[T]]:
        """The routes for at most this much work, best first, for as long as the caller wants another."""
        while route := self.cheapest(work):
            self.routes.remove(route)
            self.log(f"taking {route.name}")
            pulse(route.name)
            yield route
