"""What one policy puts on the link over time, and what its viewers go through."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from codedcast_coding.stripes import Floats

BIN_SECONDS, PEAK_SECONDS = 60, 600


@dataclass
class Outcome:
    start: float  # Nothing earlier is counted.
    start_ups: list[float] = field(default_factory=list)
    stalls: list[float] = field(default_factory=list)  # Seconds, for each viewer.
    plan: str = ""
    _bins: dict[int, float] = field(default_factory=lambda: defaultdict(float))

    def send(self, size: float, time: float, seconds: float = 0) -> None:
        """`size` bytes, evenly over these seconds."""
        first, last = time - self.start, time + seconds - self.start
        if first // BIN_SECONDS == last // BIN_SECONDS:
            if first >= 0:
                self._bins[int(first // BIN_SECONDS)] += size
            return
        for number in range(max(int(first // BIN_SECONDS), 0), int(last // BIN_SECONDS) + 1):
            overlap = min(last, (number + 1) * BIN_SECONDS) - max(first, number * BIN_SECONDS)
            self._bins[number] += size * overlap / seconds

    @property
    def size(self) -> int:
        return round(sum(self._bins.values()))

    @property
    def peak(self) -> float:
        """Bits a second, in the busiest ten minutes."""
        return float(self.load(PEAK_SECONDS).max())

    def load(self, seconds: int, until: float = 0) -> Floats:
        """For each minute, the bits a second over the `seconds` that end with it."""
        length = max(max(self._bins, default=0), int((until - self.start) // BIN_SECONDS)) + 1
        bins = np.zeros(length)
        bins[list(self._bins)] = list(self._bins.values())
        totals, width = bins.cumsum(), seconds // BIN_SECONDS
        earlier = np.concatenate([np.zeros(width), totals])[:length]
        load: Floats = (totals - earlier) * 8 / seconds
        return load
