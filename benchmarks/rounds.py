"""Time several contenders in turns, so that a change in the machine's speed meets them all."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence

# Does one round of its work, and returns the seconds that each item of it took.
Contender = Callable[[], float]


def timed(work: Callable[[], object], items: int = 1) -> Contender:
    def contender() -> float:
        began = time.perf_counter()
        work()
        return (time.perf_counter() - began) / items

    return contender


def alternate(contenders: Mapping[str, Contender], rounds: int) -> dict[str, list[float]]:
    """Each contender's seconds in each round. Every other round reverses their order."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for number in range(rounds):
        for name in list(contenders)[:: -1 if number % 2 else 1]:
            seconds[name].append(contenders[name]())
    return seconds


def times_as_fast(ours: Sequence[float], peer: Sequence[float]) -> list[float]:
    return [theirs / own for own, theirs in zip(ours, peer, strict=True)]


def number_text(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def median_and_range(values: Sequence[float]) -> str:
    median = number_text(statistics.median(values))
    return f"{median} ({number_text(min(values))} to {number_text(max(values))})"
