"""CPU time, which other programs on the machine disturb less than they do the clock."""

import time
from collections.abc import Callable
from statistics import median
from typing import TypeVar

T = TypeVar("T")

_BATCH_SECONDS = 0.002  # Long enough to hide the cost of reading the clock.


def timed(work: Callable[[], T]) -> tuple[T, float]:
    began = time.process_time()
    result = work()
    return result, time.process_time() - began


def seconds_each(operation: Callable[[], object], budget: float) -> float:
    """The median over batches that take about `budget` seconds in all."""
    _, first = timed(operation)
    if first > budget:
        return first
    size, samples = int(_BATCH_SECONDS / max(first, 1e-6)) + 1, list[float]()
    while not samples or sum(samples) < budget:
        samples.append(timed(lambda: [operation() for _ in range(size)])[1])
    return median(samples) / size
