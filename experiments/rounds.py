"""How contenders are measured side by side."""

import statistics
import timeit
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Subject = TypeVar("Subject")


def seconds_of(function: Callable[[], Any], calls: int = 1) -> float:
    return timeit.timeit(function, number=calls)


def medians(
    measure: Callable[[Subject], float], subjects: Sequence[Subject], rounds: int
) -> list[float]:
    """One for each subject. They take turns, so that a busy moment slows all alike."""
    results = [[measure(subject) for subject in subjects] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*results, strict=True)]


def speed_up(ours: Callable[[], Any], theirs: Callable[[], Any], rounds: int) -> float:
    """After a warm-up, in which TorchScript optimizes. A quick function is called many times."""
    quickest = min(seconds_of(function) for function in (ours, theirs) * 3)
    calls = 1 + int(0.01 / quickest)
    own, other = medians(lambda function: seconds_of(function, calls), (ours, theirs), rounds)
    return other / own
