"""What the sender has sent, and when."""

from bisect import bisect_left
from typing import NamedTuple

_BURSTS = 20_000  # Many round trips' worth at any rate.


class Sent(NamedTuple):
    sequence: int  # Of a burst's last datagram.
    at: float
    total_bytes: int
    short: int  # How many datagrams so far were not of the full size.


class History:
    """A log of recent bursts, to tell when a reported datagram was sent."""

    def __init__(self) -> None:
        self.sequence = self.total_bytes = self._short = 0
        self._bursts: list[Sent] = []

    def add(self, datagrams: int, short: int, size: int, at: float) -> None:
        self._short += short
        self.sequence += datagrams
        self.total_bytes += size
        self._bursts.append(Sent(self.sequence, at, self.total_bytes, self._short))
        if len(self._bursts) > _BURSTS:
            del self._bursts[: _BURSTS // 2]

    def redate_last(self, at: float) -> None:
        self._bursts[-1] = Sent(self.sequence, at, self.total_bytes, self._short)

    def burst_of(self, sequence: int) -> Sent:
        return self._bursts[bisect_left(self._bursts, (sequence,))]

    def bytes_before(self, time: float) -> int:
        place = bisect_left(self._bursts, time, key=lambda sent: sent.at)
        return self._bursts[place - 1].total_bytes if place else 0
