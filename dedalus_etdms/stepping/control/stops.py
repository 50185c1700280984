"""Landing on given times without leaving slivers."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence


def same_time(a: float, b: float) -> bool:
    """Whether two times differ only as 3 * 0.1 and 0.3 do."""
    return math.isclose(a, b, rel_tol=1e-13)


def next_stop(time: float, end: float, stops: Sequence[float], intervals: Sequence[float]) -> float:
    """The first time after `time` among the end, the sorted stops and the multiples of the intervals.

    Of times that differ by round-off, the one named first here wins.
    """
    if not stops and not intervals:
        return end if end > time else math.inf
    candidates = [end] if end > time else []
    index = bisect.bisect_right(stops, time)
    while index < len(stops) and same_time(stops[index], time):
        index += 1
    candidates += stops[index : index + 1]
    for interval in intervals:
        count = math.floor(time / interval) + 1
        candidates.append((count + same_time(count * interval, time)) * interval)
    first = min(candidates, default=math.inf)
    return next((candidate for candidate in candidates if same_time(candidate, first)), first)


def approach(step: float, time: float, stop: float) -> tuple[float, float]:
    """The step to take, which is at most `step` up to round-off, and the time at its end."""
    distance = stop - time
    if distance <= step * (1 + 1e-10):
        return distance, stop
    step = min(step, distance / 2)
    return step, time + step
