"""Time several functions in turns, so that a busy machine slows them all alike."""

import statistics
import time
from collections.abc import Callable, Mapping

_TURNS = 5
# Idle thread pools spin for a while after their last job, and would slow whoever runs next.
_SETTLE = 0.06


def median_times(
    calls: Mapping[str, Callable[[], object]], seconds: float = 1.0
) -> dict[str, float]:
    """The median seconds for one call of each function, after about `seconds` of calling each."""
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(_TURNS):
        for name, call in calls.items():
            time.sleep(_SETTLE)
            call()
            deadline, now = time.perf_counter() + seconds / _TURNS, 0.0
            while now < deadline:
                start = time.perf_counter()
                call()
                now = time.perf_counter()
                samples[name].append(now - start)
    return {name: statistics.median(times) for name, times in samples.items()}
