"""Measuring how many clients are busy at once. The caller passes the time in."""

from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..codes.arrays import Array
from ..planning.plan import MAX_BATCH

_WATCHING_SECONDS = 30.0  # A viewer asks for more at least this often.
_MEETING_SECONDS = 1.0  # Clients that were busy together this recently still count as together.
_LEAST_DELIVERIES = 4  # Concurrency counts as measured after this many deliveries.
# Cache hits hide readers, but the estimate scales the visible ones by five at most.
_LEAST_MISSES = 0.2


class Busy(NamedTuple):
    """The fields of a scenario that describe concurrency."""

    active: float
    batch: int
    viewers: float


@dataclass
class Concurrency:
    """A measure of how many clients are busy at once, weighted by bytes so the peak counts most.

    All the totals except `deliveries` are in bytes, and they decay as more bytes are delivered.
    """

    # This counts the delivered bytes by how many clients were busy at the time.
    by_clients: Counter[int] = field(default_factory=Counter)
    streams: float = 0.0  # This sums each byte times the number of streams then under way.
    asked: float = 0.0  # This counts the bytes of all requests, including cache hits.
    deliveries: int = 0
    # These sum each byte times the number of viewers, and times the square of that number. Their
    # ratio is an average that leans towards the peak.
    viewers: float = 0.0
    squares: float = 0.0
    coded: float = 0.0  # Coded steps delivered this many bytes.
    payload: float = 0.0  # Those steps put this many bytes on the link.
    _watching: dict[tuple[str, Hashable], float] = field(default_factory=dict)
    _met: tuple[set[str], float] = field(default_factory=lambda: (set(), 0.0))
    _unfaded: float = 0.0

    @property
    def measured(self) -> bool:
        return self.deliveries >= _LEAST_DELIVERIES

    @property
    def delivered(self) -> float:
        return sum(self.by_clients.values())

    @property
    def busy(self) -> float:
        """Return the average number of clients that wait for the link at once."""
        return sum(n * size for n, size in self.by_clients.items()) / (self.delivered or 1)

    @property
    def pressure(self) -> float:
        """Return the number of readers now over the usual number. A byte's cost scales with it."""
        usual = self.streams / self.delivered if self.delivered else 1
        return max(len(self._watching), len(self._met[0]), 1) / (usual or 1)

    def on_watching(self, site: str, stream: Hashable, now: float) -> None:
        self._watching.pop((site, stream), None)
        self._watching[site, stream] = now + _WATCHING_SECONDS

    def on_coded(self, size: int, payload: float) -> None:
        self.coded, self.payload = self.coded + size, self.payload + payload

    def on_delivery(
        self, size: int, waiting: Collection[str], half_life: float, now: float
    ) -> None:
        """Record a delivery. `waiting` lists the clients with wants in flight or in the queue."""
        watching = self._watching
        while watching and watching[oldest := next(iter(watching))] < now:
            del watching[oldest]
        busy = {site for site, _ in watching}.union(waiting)
        # The last of a group of clients is served alone, but it could have been coded with them.
        earlier, until = self._met
        if not (now < until and busy < earlier):
            self._met = busy, now + _MEETING_SECONDS
        clients = len(self._met[0])
        self.by_clients[clients] += size
        self.streams += size * max(len(watching), clients)
        self.viewers += size * len(watching)
        self.squares += size * len(watching) ** 2
        self.deliveries += 1
        self._unfaded += size
        if self._unfaded > half_life / 16:
            kept, self._unfaded = 0.5 ** min(self._unfaded / (half_life or 1), 1), 0
            self.by_clients = Counter({n: int(s * kept) for n, s in self.by_clients.items()})
            self.streams, self.asked = self.streams * kept, self.asked * kept
            self.viewers, self.squares = self.viewers * kept, self.squares * kept
            self.coded, self.payload = self.coded * kept, self.payload * kept

    def setting(self, clients: int) -> Busy:
        """Return the concurrency to plan for, including the readers that the caches serve."""
        delivered = self.delivered or 1
        misses = min(max(delivered / (self.asked or 1), _LEAST_MISSES), 1)
        peak = self.squares / self.viewers if 2 * self.viewers > self.streams else 0
        counts = self.busy, self.streams / delivered, peak
        busy, streams, viewers = (n and 1 + max(n - 1, 0) / misses for n in counts)
        return setting(busy, streams, viewers, clients)

    def price(self, array: Array, expected: int, trust: float) -> float:
        """Return the payload for each coded byte: measured for coded traffic, predicted for the
        rest.

        When little is coded, coded stripes seldom meet, so by the measurement alone coding would
        never catch on. The prediction assumes that `trust` more bytes were delivered with
        `expected` clients busy.
        """
        sizes = self.by_clients + Counter({expected: int(trust) + 1})
        predicted = sum(coded_price(array, n) * size for n, size in sizes.items()) / sizes.total()
        others = max(sizes.total() - self.coded, 0)
        return (self.payload + predicted * others) / (self.coded + others)


def setting(busy: float, streams: float, viewers: float, clients: int) -> Busy:
    busy = min(max(busy, 1), clients)
    return Busy(busy / clients, min(max(round(streams / busy), 1), MAX_BATCH), viewers)


@lru_cache(maxsize=4096)
def coded_price(array: Array, clients: int) -> float:
    """Return the payload for each delivered byte, when each step serves this many clients."""
    lanes = np.bincount(np.arange(clients) % array.slots, minlength=array.slots)
    return float(array.load(lanes)) / array.rows / clients
