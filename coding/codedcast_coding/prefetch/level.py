"""The level: the load up to which prefetch fills the link, so that it never makes a new peak."""

from heapq import nlargest
from math import ceil
from statistics import fmean

_BINS_A_DAY = 144  # The load is measured in bins of ten minutes.
_DAYS = 3  # Several days are remembered, so that one quiet day does not lower the level.
# A new server has not seen a day yet, so its bins start this many times shorter and then double.
_FIRST_SHORTER = 512
_PEAK_SHARE = 0.01  # The peak is the mean of the busiest bins, which are this fraction of all.
# The peak is capped at this multiple of the mean, since short bins show only bursts.
_MOST_PEAK = 3
# These limits are in bins. The credit is how much prefetch may catch up at once, and the debt is
# how much of the readers' excess it must wait out.
_MOST_CREDIT, _MOST_DEBT = 0.03, 0.5
# Riding is cheaper than a separate step, so it goes on until the debt is this many bins.
_RIDING_DEBT = 0.08


class Level:
    """A level measures the readers' peak load, and gives prefetch what they leave unused of it."""

    def __init__(self, day: float, share: float) -> None:
        self._full_width, self._share = day / _BINS_A_DAY, share
        self.width = self._full_width / _FIRST_SHORTER
        self.bins: list[float] = []  # Each bin counts readers' bytes. The last bin is still open.
        self.rate = 0.0  # This is the level, in bytes a second.
        self._closes_at = self._credited_at = self._credit = 0.0

    def resume(self, bins: list[float], width: float, now: float) -> None:
        self.bins, self.width = bins, min(max(width, self.width), self._full_width)
        self._closes_at = self._credited_at = now

    def on_read(self, size: float, now: float) -> None:
        """Record that the link has carried `size` bytes for readers."""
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
        """Return whether readers have exceeded the level for a while, as they do at the peak."""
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
