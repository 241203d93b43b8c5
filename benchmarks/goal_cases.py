"""Cases for an estimator that goes on from earlier goals, and for the largest entries."""

from dataclasses import replace
from typing import Any

import numpy as np
from hard_cases import HARD_CASES, Case, N, Rng, flat, pairs
from inexact_cases import INEXACT_CASES
from route_cases import COLOUR_CASES, ENTRY_CASES
from split_cases import SPLIT_CASES

_EARLIER_CASES = HARD_CASES | INEXACT_CASES | COLOUR_CASES | ENTRY_CASES | SPLIT_CASES


def after(name: str, *earlier: dict[str, Any]) -> Case:
    case = _EARLIER_CASES[name]
    return replace(case, earlier=earlier, share=case.share / 3)


def in_steps(name: str) -> Case:
    """Each call has one more chance to stop on a bound that is too low, so the steps are many and small."""
    case = _EARLIER_CASES[name]
    per_entry = case.keywords.get("per_entry", False)
    return after(
        name, *({"rtol": min(case.rtol * step, 0.9), "per_entry": per_entry} for step in (4, 2, 1.4, 1.1))
    )


CONTINUED_CASES = {
    f"in steps, {name}": in_steps(name)
    for name in (
        *("identity + one small pair", "identity + ten equal pairs", "flat + uneven diagonal", "indefinite"),
        *("three decades + rank 5", "non-symmetric", "random scale", "colours: field"),
        *("colours: 200 weak long-range pairs", "colours: loose inner solves", "each: equal pairs"),
        *("each, colours: field", "each, factor: fifteen decades", "each, factor: disconnected graph"),
        "split: coupled",
    )
} | {
    "a tolerance after a budget": after("cubed power-law graph", {"num_matvecs": 40}),
    "each entry after the norm": after("each: flat", {"rtol": 0.05}),
    "each entry after the norm, graded": after("each: fifteen decades", {"rtol": 0.2}),
    "each entry after the norm, in parts": after("split: each entry", {"rtol": 0.1}),
    "the norm after each entry": after("arrow", {"rtol": 0.5, "per_entry": True}),
}


def hidden_leader(rng: Rng) -> np.ndarray:
    """The largest entry has one large neighbour, and so can look low and sure in a few probes."""
    return np.diag(np.r_[1.5, 0, np.linspace(1.2, 0, N - 2)]) + pairs(1)


def near_ties(rng: Rng) -> np.ndarray:
    """Five noisy entries lie just more than the tolerance above very many others."""
    A = 0.1 * flat(rng)
    np.fill_diagonal(A, np.where(np.arange(N) < 5, 1.021, 1.0))
    return A


def top(case: Case, count: int) -> Case:
    return replace(case, rtol=0.02, keywords={"top": count}, share=0.3)


TOP_CASES = {
    "top: a hidden leader": top(Case(hidden_leader, 0), 1),
    "top: near ties": top(Case(near_ties, 0), 5),
    "top: hubs": top(HARD_CASES["cubed power-law graph"], 10),
    "top: a field": top(HARD_CASES["observed field"], 5),
    "top: indefinite": top(HARD_CASES["indefinite"], 5),
}
