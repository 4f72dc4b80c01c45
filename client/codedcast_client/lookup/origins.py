"""What a site remembers of origins' responses, and which of them purges have voided. No I/O."""

from collections import deque
from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from cachetools import LRUCache

from codedcast_host.clock import LastingClock
from codedcast_protocol.caching.decision import Freshness
from codedcast_protocol.caching.keys import CacheKey, group_of
from codedcast_protocol.caching.variants import varies_by
from codedcast_protocol.control.resources import Metadata, Origins

from .leases import recent_manifests

_MOST_BYTES = 16 << 20
_RECORD_BYTES = 1500  # A record takes this much memory beside its text.
_MOST_WRITTEN = 4096  # These need last only while older answers are on their way.
_MOST_PURGES = 100  # After more, everything is revalidated once.


class Record(NamedTuple):
    metadata: Metadata
    received_at: float


class KnownOrigins:
    """The server's origins, and the metadata that the server has lately sent."""

    def __init__(self, settings: Origins, clock: LastingClock) -> None:
        self.settings, self._clock = settings, clock
        self._records: LRUCache[str, Record] = LRUCache(_MOST_BYTES, _size)
        self.manifests = recent_manifests()  # These are of origins' files and slices.
        # This has each URL's `Vary`.
        self.varying: LRUCache[CacheKey, frozenset[str]] = LRUCache(_MOST_BYTES // _RECORD_BYTES)
        self._purges: deque[tuple[str, float]] = deque()
        self._written: LRUCache[str, float] = LRUCache(_MOST_WRITTEN)  # By URL, with the time.

    def on_origins(self, origins: Origins, now: float) -> None:
        if origins.purged is not None:
            self._purges.append((origins.purged, now))
        elif origins.written:
            for name in origins.written:  # No manifest has such a version, so each is a miss.
                self._records[name] = Record(Metadata(name, 200, (), version=b"written"), now)
                self._written[group_of(name)] = now
        elif origins.epoch != self.settings.epoch:
            self._clock.doubt(now)  # What came before may have been purged without our hearing.
        if len(self._purges) > _MOST_PURGES:
            self._clock.doubt(self._purges.popleft()[1])
        self.settings = origins

    def is_outdated(self, key: CacheKey, asked_at: float) -> bool:
        """Whether a purge or a write has been announced since a response was asked for."""
        return self._written.get(key.group, -inf) >= asked_at or self._is_purged(key, asked_at)

    def _is_purged(self, key: CacheKey, since: float) -> bool:
        is_earlier = self._purges and self._purges[-1][1] >= since
        return bool(is_earlier) and any(at >= since and key.is_under(p) for p, at in self._purges)

    def recall(self, names: Iterable[str]) -> dict[str, Record]:
        return {name: self._records[name] for name in names if name in self._records}

    def freshness(self, key: CacheKey, record: Record) -> Freshness:
        metadata, received_at = record
        freshness = metadata.freshness(received_at)
        if self._is_purged(key, received_at):
            return Freshness(freshness.born)
        if not self._clock.trusts(received_at):
            born = min(freshness.born, received_at - metadata.lifetime)
            return freshness._replace(born=born, stale_while_revalidate=0)
        return freshness

    def remember(self, key: CacheKey, metadata: Metadata, asked_at: float) -> None:
        """A write may have been announced since the request was sent, and that stands."""
        if (old := self._records.get(metadata.name)) is None or old.received_at <= asked_at:
            self._records[metadata.name] = Record(metadata, asked_at)
        if metadata.name != key.name:
            self.varying[key] = varies_by(metadata.headers)

    def adopt(self, key: CacheKey, record: Record) -> None:
        """Keep what was read from the store, unless the server has said something since."""
        if record.metadata.name not in self._records:
            self.remember(key, *record)

    def invalidate(self, metadata: Metadata) -> None:
        """A response is of no more use, not even in an outage. This hides any copy on disk."""
        if (old := self._records.get(metadata.name)) and old.metadata != metadata:
            return  # It has been replaced meanwhile.
        self._records[metadata.name] = Record(metadata.voided(), -inf)


def _size(record: Record) -> int:
    metadata = record.metadata
    texts = metadata.name, metadata.body, *(text for field in metadata.headers for text in field)
    return min(_RECORD_BYTES + sum(map(len, texts)), _MOST_BYTES)
