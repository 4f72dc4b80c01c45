"""Decides when to reload a live playlist. It does no I/O, and takes the time as an argument.

The next segment is due one segment's length after the last one appeared. That moment is known only
to lie between two reloads, so this module tracks the interval in which the next segment will
appear, and reloads at its end. While the interval is wide, a reload in the middle halves it. The
interval widens a little with each segment, so that an encoder that runs early is noticed.
"""

from collections.abc import Sequence
from math import inf
from statistics import median

POLL_SECONDS = 0.1  # No two reloads are closer than this.
# These are shares of a segment's length. _STEP is the time between reloads while a segment is late,
# so it limits the delay that is added to that segment.
_STEP, _NARROW, _FIRST_WIDENING = 1 / 3, 1 / 6, 1 / 50
# RFC 8216, 6.3.4, asks for this longer step between reloads of an unchanged playlist.
_STALLED_STEP, _STALLED_SEGMENTS = 1 / 2, 3
_RECENT_SEGMENTS = 16  # The lengths of this many recent segments predict the next one's length.
# After this many failures in a row, the origin is assumed not to support blocking reloads.
_MOST_BLOCKING_FAILURES = 3
_LONGEST_RETRY_AFTER = 600.0


class Reloads:
    """Times the reloads of one playlist."""

    def __init__(self) -> None:
        self.not_before = -inf  # The origin has asked the server to wait until this time.
        self._length = 1.0
        self._earliest = self._latest = self._reloaded_at = -inf
        self._widening, self._errors = _FIRST_WIDENING, 0
        self._may_block, self._blocking_failures = True, 0

    @property
    def may_block(self) -> bool:
        return self._may_block and self._blocking_failures < _MOST_BLOCKING_FAILURES

    def due(self, *, blocking: bool = False) -> float:
        last, length = self._reloaded_at, self._length
        if self._errors:
            time = last + length * min(_STEP * self._errors, 1)
        elif blocking:
            time = last + length * _STEP  # This pause avoids flooding an origin that never blocks.
        elif last >= self._latest:
            is_stalled = last > self._latest + _STALLED_SEGMENTS * length
            time = last + length * (_STALLED_STEP if is_stalled else _STEP)
        elif self._latest - self._earliest > _NARROW * length:
            time = min((self._earliest + self._latest) / 2, self._earliest + length * _STEP)
        else:
            time = self._latest
        return max(time, last + POLL_SECONDS, self.not_before)

    def after(self, seconds: float) -> float:
        """Return the time of a reload at a fixed interval, for when no segment waits for it."""
        return max(self._reloaded_at + seconds, self.not_before)

    def on_unchanged(self, at: float) -> None:
        """Record that a reload that began at this time found no new segment."""
        self._reloaded_at, self._errors, self._widening = at, 0, _FIRST_WIDENING
        if at < self._latest:  # After a late segment, the encoder may be back on its old schedule.
            self._earliest = max(self._earliest, at)

    def on_advance(self, at: float, lengths: Sequence[float]) -> None:
        """Record a reload that found a new segment. `lengths` covers all the listed segments."""
        recent = lengths[-_RECENT_SEGMENTS:]
        self._length = length = max(median(recent), POLL_SECONDS)
        appeared = max(min(self._earliest, at) - self._widening * length, at - length)
        self._earliest, self._latest = max(appeared + min(recent), at), at + max(recent)
        self._reloaded_at, self._errors, self._may_block = at, 0, True
        self._widening = min(2 * self._widening, 1)

    def on_error(self, now: float, retry_after: float = 0) -> None:
        self._reloaded_at, self._errors = now, self._errors + 1
        self.not_before = now + min(retry_after, _LONGEST_RETRY_AFTER)

    def on_blocked(self, *, advanced: bool) -> None:
        """Record the end of a blocking reload.

        If it failed, ordinary reloads are used until they find the next segment.
        """
        self._may_block = advanced
        self._blocking_failures = 0 if advanced else self._blocking_failures + 1
