"""The link's load over time. No I/O; time is an argument."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

SAMPLE_SECONDS = 5
_DAY_SAMPLES = 86_400 // SAMPLE_SECONDS


class Totals(NamedTuple):
    """Bytes so far, or bits a second."""

    time: float
    delivery: float
    placement: float
    ordinary: float


class LoadHistory:
    """A day of samples."""

    def __init__(self) -> None:
        self._samples: deque[Totals] = deque(maxlen=_DAY_SAMPLES + 1)

    def add(self, totals: Totals) -> None:
        self._samples.append(totals)

    def rates(self, since: float, points: int) -> list[Totals]:
        """Each for the time since the one before."""
        samples = [sample for sample in self._samples if sample.time >= since]
        chosen = samples[:: -max(len(samples) // points, 1)][::-1]
        return [
            Totals(
                b.time,
                *((y - x) * 8 / (b.time - a.time) for x, y in zip(a[1:], b[1:], strict=True)),
            )
            for a, b in pairwise(chosen)
        ]
