"""How many clients are busy at once. Time is an argument."""

from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..codes.arrays import Array
from ..planning.plan import MAX_BATCH

_WATCHING_SECONDS = 30.0  # A viewer asks for more at least this often.
_MEETING_SECONDS = 1.0  # Clients that were busy together this lately still count as such.
_LEAST_DELIVERIES = 4  # Before it counts as measured.
_LEAST_MISSES = 0.2  # The readers that a cache hides are guessed at five times at most.


class Busy(NamedTuple):
    """What a scenario says of concurrency."""

    active: float
    batch: int
    viewers: float


@dataclass
class Concurrency:
    """Measures how many clients are busy at once, weighted by bytes so that the peak counts most.

    All but `deliveries` are bytes, and fade as more are delivered.
    """

    by_clients: Counter[int] = field(default_factory=Counter)  # By how many were busy.
    streams: float = 0.0  # Each byte, multiplied by the streams that were under way.
    asked: float = 0.0  # By all requests, cache hits included.
    deliveries: int = 0
    # Each byte, multiplied by the viewers and by their square. The ratio leans towards the peak.
    viewers: float = 0.0
    squares: float = 0.0
    coded: float = 0.0  # What coded steps delivered,
    payload: float = 0.0  # and what they took.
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
        """How many clients wait for the link at once."""
        return sum(n * size for n, size in self.by_clients.items()) / (self.delivered or 1)

    @property
    def pressure(self) -> float:
        """What a byte weighs now beside the average byte: the readers now, over the usual."""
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
        """`waiting` have wants in this step, on the link or in the queue."""
        watching = self._watching
        while watching and watching[oldest := next(iter(watching))] < now:
            del watching[oldest]
        busy = {site for site, _ in watching}.union(waiting)
        # The last of those who came together is served alone, but it could have been coded.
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
        """It counts the readers that a cache serves, too."""
        delivered = self.delivered or 1
        misses = min(max(delivered / (self.asked or 1), _LEAST_MISSES), 1)
        peak = self.squares / self.viewers if 2 * self.viewers > self.streams else 0
        counts = self.busy, self.streams / delivered, peak
        busy, streams, viewers = (n and 1 + max(n - 1, 0) / misses for n in counts)
        return setting(busy, streams, viewers, clients)

    def price(self, array: Array, expected: int, trust: float) -> float:
        """What a coded byte costs: as measured for those that were coded, and else as predicted.

        Few coded bytes meet few others, so by the measure alone coding would never catch on. The
        prediction takes `trust` more bytes to meet `expected` clients.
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
    """The payload for each byte that is delivered, with this many clients in each step."""
    lanes = np.bincount(np.arange(clients) % array.slots, minlength=array.slots)
    return float(array.load(lanes)) / array.rows / clients
