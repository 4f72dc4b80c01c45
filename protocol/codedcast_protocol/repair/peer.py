"""What the sender knows about one receiver."""

from dataclasses import dataclass, field
from math import inf

from .path import Path

HEAVY_LOSS = 0.6  # Repairing more than this would set everyone's pace.
_BASE_SECONDS = 150.0  # The least delay is relearned this often, since routes change.
_LOSS_DATAGRAMS = 400  # The loss estimate looks back about this far.


class _Floor:
    """The least value of the last few minutes."""

    def __init__(self) -> None:
        self._earlier = self._latest = inf
        self._since = -inf

    @property
    def value(self) -> float:
        return min(self._earlier, self._latest)

    def excess(self, sample: float, now: float) -> float:
        if now - self._since > _BASE_SECONDS:
            self._earlier, self._latest, self._since = self._latest, inf, now
        self._latest = min(self._latest, sample)
        return sample - self.value


@dataclass(eq=False)
class Peer:
    """One receiver's progress, delay and loss, as the sender sees them."""

    name: str
    buffer: int  # Bytes that its socket can hold.
    path: Path
    modern: bool = True  # It takes parity, and reports the size of what it hears.
    raptorq: bool = True
    sequence: int = 0  # The highest that it has heard.
    heard: int = 0
    short: int = 0  # Of the datagrams up to there, those that were not of the full size.
    acknowledged: int = 0  # Wire bytes sent up to there.
    round_trip: float = 0.0
    steps: set[int] = field(default_factory=set)
    asked_at: float = inf  # When the first probe that it has not answered went out.
    deaf_since: float = inf
    blame: float = 0.0  # Seconds, lately, for which it alone has held up the others.
    verdict: str | None = None  # Why it must leave the multicast, if it must.
    lossy_reports: int = 0  # Since its loss became heavy.
    _lost: float = 0.0
    _counted: float = 0.0
    _round_trips: _Floor = field(default_factory=_Floor)
    _one_ways: _Floor = field(default_factory=_Floor)

    @property
    def limit(self) -> int:
        """How many wire bytes, counted from the start, can reach it without an overflow."""
        return self.acknowledged + self.buffer

    @property
    def base_round_trip(self) -> float:
        return self._round_trips.value if self.round_trip else 0.0

    @property
    def loss(self) -> float:
        return min(max(self._lost / max(self._counted, 100), 0.0), 1.0)

    def record_delay(self, round_trip: float, one_way: float, now: float) -> float:
        """Take in a datagram's delays, and return how long it spent in queues.

        The round trip also grows when a host is busy, and the one-way delay when clocks drift
        apart. A queue on the link shows in both.
        """
        self.round_trip += (round_trip - self.round_trip) * (0.2 if self.round_trip else 1)
        return min(self._round_trips.excess(round_trip, now), self._one_ways.excess(one_way, now))

    def forget_loss(self) -> None:
        """Its loss came from datagrams too large for its path, and not from the link."""
        self._lost, self.lossy_reports = 0.0, 0

    def record_loss(self, sequence: int, heard: int, *, representative: bool) -> None:
        """Take in a report's totals. Only a `representative` one changes the loss estimate."""
        if self.sequence and representative:
            sent = sequence - self.sequence
            lost = sent - (heard - self.heard)
            # One outage, however long, is one bad sample and not a verdict on the client.
            weight = min(sent, _LOSS_DATAGRAMS / 2)
            keep = 1 - weight / _LOSS_DATAGRAMS / 2
            self._lost = self._lost * keep + weight * max(lost / sent, -1)
            self._counted = self._counted * keep + weight
            self.lossy_reports = self.lossy_reports + (lost > 0) if self.loss >= HEAVY_LOSS else 0
        self.sequence, self.heard = sequence, heard
