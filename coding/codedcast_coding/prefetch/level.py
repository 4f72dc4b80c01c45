"""Filling the link to a level, so that the night does not become the peak."""

from heapq import nlargest
from math import ceil
from statistics import fmean

_BINS_A_DAY = 144  # A peak is the load of ten minutes.
_DAYS = 3  # So one quiet day does not lower the level.
# A new server has seen no day yet. Its bins begin this many times shorter, and double as it goes.
_FIRST_SHORTER = 512
_PEAK_SHARE = 0.01  # The peak is the mean of this share of the bins, the busiest.
_MOST_PEAK = 3  # It is at most this many times the mean, since short bins show only bursts.
# In bins, prefetch may catch up so much at once, and must wait out so much of the readers' excess.
_MOST_CREDIT, _MOST_DEBT = 0.03, 0.5
_RIDING_DEBT = 0.08  # Riding is cheaper than a step of its own, so it goes on a little longer.


class Level:
    """Measures the readers' peak, and lets prefetch have what they leave of it."""

    def __init__(self, day: float, share: float) -> None:
        self._full_width, self._share = day / _BINS_A_DAY, share
        self.width = self._full_width / _FIRST_SHORTER
        self.bins: list[float] = []  # These are the readers' bytes. The last is still open.
        self.rate = 0.0  # This is the level, in bytes a second.
        self._closes_at = self._credited_at = self._credit = 0.0

    def resume(self, bins: list[float], width: float, now: float) -> None:
        self.bins, self.width = bins, min(max(width, self.width), self._full_width)
        self._closes_at = self._credited_at = now

    def on_read(self, size: float, now: float) -> None:
        """The link has carried this for readers."""
        if not self.bins:
            self.resume([0.0], self.width, now)
        self._advance(now)
        self.bins[-1] += size
        self.on_prefetched(size)

    def on_prefetched(self, size: float) -> None:
        self._credit -= size

    def wait(self, now: float) -> float:
        """Return for how long prefetch should send nothing."""
        self._advance(now)
        if not self.rate:
            return self.width
        return min(max(-self._credit / self.rate, 0), self.width)

    def is_exceeded(self, now: float) -> bool:
        """Whether readers have taken more than the level for a while, as at the peak."""
        return self.wait(now) > self.width * _RIDING_DEBT

    def _advance(self, now: float) -> None:
        if self.bins and now >= self._closes_at:
            self._closes_at = max(self._closes_at, now - _DAYS * _BINS_A_DAY * self._full_width)
            while now >= self._closes_at:
                self._close()
            busiest = nlargest(ceil(len(self.bins) * _PEAK_SHARE), self.bins)
            peak = min(fmean(busiest), _MOST_PEAK * fmean(self.bins))
            self.rate = self._share * peak / self.width
        full = self.rate * self.width
        credit = max(self._credit, -_MOST_DEBT * full) + (now - self._credited_at) * self.rate
        self._credit, self._credited_at = min(credit, _MOST_CREDIT * full), now

    def _close(self) -> None:
        if self.width < self._full_width and len(self.bins) >= _BINS_A_DAY:
            self.bins = [sum(self.bins[n : n + 2]) for n in range(0, len(self.bins), 2)]
            self.width *= 2
        self.bins = [*self.bins[1 - _DAYS * _BINS_A_DAY :], 0.0]
        self._closes_at += self.width
