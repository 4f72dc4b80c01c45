"""Receive coalescing: how long the receive loop sleeps between reads.

Waking up costs more than reading, so the loop lets datagrams gather. But a transfer's first moments
decide its latency and the rate that the server finds for it, so the delay starts short and grows.
This module does no I/O, and its times are in seconds.
"""

from codedcast_protocol.sockets.multicast import RECEIVE_BUFFER_BYTES

_FIRST_DELAY, _LONGEST_DELAY = 0.002, 0.04
_DELAY_GROWTH = 1 / 3  # A delay adds at most this share to the transfer's time so far.
_GAP_SECONDS = 0.2  # A longer silence ends a transfer.
# Aim to fill this share of the socket's buffer. The rest absorbs a late wake-up.
_AIMED_FILL = 1 / 4
_URGENT_FILL = 1 / 3  # A read of this share of the buffer means that more data is waiting.
# A host that wakes us late is overloaded, and is helped by fewer wake-ups.
_LATENESS_FACTOR, _MOST_EXTENSION, _LATENESS_GAIN = 3, 0.2, 1 / 4


class Coalescing:
    """Chooses the delay before each read, so that the socket's buffer never overflows."""

    def __init__(self, buffer: int) -> None:
        self._buffer = buffer
        self._longest = _LONGEST_DELAY * min(buffer / RECEIVE_BUFFER_BYTES, 1)
        self._flowing_since = self._drained_at = self._lateness = 0.0

    def after_read(
        self, size: int, silence: float, arrived_at: float, now: float, expected: int
    ) -> float | None:
        """Return the delay after a read of `size` bytes, or None to read again at once.

        `silence` is the gap before these bytes, and `arrived_at` is when the last of them arrived.
        `expected` is how many more bytes would complete a step.
        """
        if silence > _GAP_SECONDS or not expected:
            self._flowing_since = now
        filled = (size + 1) / self._buffer
        # Measure up to the last arrival, and not up to now. Otherwise a sender that waits for our
        # report would look slow, and would be kept waiting even longer.
        gathered_for, self._drained_at = max(arrived_at - self._drained_at, 0), now
        if filled >= _URGENT_FILL:
            return None
        return min(
            _FIRST_DELAY + (now - self._flowing_since) * _DELAY_GROWTH,
            gathered_for * _AIMED_FILL / filled,
            max(gathered_for * expected / (size + 1), _FIRST_DELAY),
            self._longest + min(_LATENESS_FACTOR * self._lateness, _MOST_EXTENSION),
        )

    def on_wake(self, lateness: float) -> None:
        self._lateness += (lateness - self._lateness) * _LATENESS_GAIN
