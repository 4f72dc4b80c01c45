"""The link's load over time. No I/O; time is an argument."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

SAMPLE_SECONDS = 5
_DAY_SAMPLES = 86_400 // SAMPLE_SECONDS


class Sample(NamedTuple):
    """Bytes so far, or bits a second."""

    time: float
    delivery: float
    placement: float
    ordinary: float


class History:
    def __init__(self) -> None:
        self._samples: deque[Sample] = deque(maxlen=_DAY_SAMPLES + 1)

    def add(self, totals: Sample) -> None:
        self._samples.append(totals)

    def rates(self, since: float, points: int) -> list[Sample]:
        """Each for the time since the one before."""
        samples = [sample for sample in self._samples if sample.time >= since]
        chosen = samples[:: -max(len(samples) // points, 1)][::-1]
        return [
            Sample(
                b.time,
                *((y - x) * 8 / (b.time - a.time) for x, y in zip(a[1:], b[1:], strict=True)),
            )
            for a, b in pairwise(chosen)
        ]
