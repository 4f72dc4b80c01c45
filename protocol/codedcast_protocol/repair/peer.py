"""What the sender knows about one receiver."""

from dataclasses import dataclass, field
from math import inf

from .path import Path

HEAVY_LOSS = 0.6  # Repairing more loss than this for one receiver would slow down all the others.
_BASE_SECONDS = 150.0  # The minimum delay is measured afresh this often, since routes change.
_LOSS_DATAGRAMS = 400  # The loss estimate covers about this many recent datagrams.


class _Floor:
    """The minimum of the samples of the last few minutes."""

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
    buffer: int  # The receiver's socket can hold this many bytes.
    path: Path
    # The receiver supports parity, and reports the size of the datagrams that it hears.
    modern: bool = True
    raptorq: bool = True
    sequence: int = 0  # This is the highest sequence number that the receiver has heard.
    heard: int = 0
    short: int = 0  # This many datagrams up to `sequence` were shorter than the full size.
    acknowledged: int = 0  # This many wire bytes were sent up to `sequence`.
    round_trip: float = 0.0
    steps: set[int] = field(default_factory=set)
    asked_at: float = inf  # This is when the oldest unanswered probe was sent.
    deaf_since: float = inf
    blame: float = 0.0  # This receiver has recently delayed the others by about this many seconds.
    verdict: str | None = None  # This says why the receiver must leave the multicast, if it must.
    lossy_reports: int = 0  # This counts the reports with loss since the loss became heavy.
    _lost: float = 0.0
    _counted: float = 0.0
    _round_trips: _Floor = field(default_factory=_Floor)
    _one_ways: _Floor = field(default_factory=_Floor)

    @property
    def limit(self) -> int:
        """Return how many wire bytes in all can reach the receiver before its buffer overflows."""
        return self.acknowledged + self.buffer

    @property
    def base_round_trip(self) -> float:
        return self._round_trips.value if self.round_trip else 0.0

    @property
    def loss(self) -> float:
        return min(max(self._lost / max(self._counted, 100), 0.0), 1.0)

    def record_delay(self, round_trip: float, one_way: float, now: float) -> float:
        """Record a datagram's delays, and return how long it spent in queues.

        The round trip also grows when a host is busy, and the one-way delay also grows when clocks
        drift apart. Only a queue on the link shows in both.
        """
        self.round_trip += (round_trip - self.round_trip) * (0.2 if self.round_trip else 1)
        return min(self._round_trips.excess(round_trip, now), self._one_ways.excess(one_way, now))

    def forget_loss(self) -> None:
        """Reset the loss estimate, because the loss came from datagrams too large for the path."""
        self._lost, self.lossy_reports = 0.0, 0

    def record_loss(self, sequence: int, heard: int, *, representative: bool) -> None:
        """Record a report's totals. Only a `representative` report changes the loss estimate."""
        if self.sequence and representative:
            sent = sequence - self.sequence
            lost = sent - (heard - self.heard)
            # Limit the weight, so that one long outage counts as only one bad sample.
            weight = min(sent, _LOSS_DATAGRAMS / 2)
            keep = 1 - weight / _LOSS_DATAGRAMS / 2
            self._lost = self._lost * keep + weight * max(lost / sent, -1)
            self._counted = self._counted * keep + weight
            self.lossy_reports = self.lossy_reports + (lost > 0) if self.loss >= HEAVY_LOSS else 0
        self.sequence, self.heard = sequence, heard
