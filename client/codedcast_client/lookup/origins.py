"""What a site remembers of origins' responses, and which of them have been purged.

This module does no I/O.
"""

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
_RECORD_BYTES = 1500  # A record takes this much memory in addition to its text.
# A write needs to be remembered only while older answers are still on their way.
_MOST_WRITTEN = 4096
# After more purges than this, all that is older than the earliest one is revalidated once.
_MOST_PURGES = 100


class Record(NamedTuple):
    metadata: Metadata
    received_at: float


class KnownOrigins:
    """Holds the server's origin settings, and the metadata that the server has lately sent."""

    def __init__(self, settings: Origins, clock: LastingClock) -> None:
        self.settings, self._clock = settings, clock
        self._records: LRUCache[str, Record] = LRUCache(_MOST_BYTES, _size)
        self.manifests = recent_manifests()  # These are the manifests of origins' files and slices.
        # This maps each URL to the headers that its `Vary` names.
        self.varying: LRUCache[CacheKey, frozenset[str]] = LRUCache(_MOST_BYTES // _RECORD_BYTES)
        self._purges: deque[tuple[str, float]] = deque()
        # This maps each URL to the time at which a write to it was announced.
        self._written: LRUCache[str, float] = LRUCache(_MOST_WRITTEN)

    def on_origins(self, origins: Origins, now: float) -> None:
        if origins.purged is not None:
            self._purges.append((origins.purged, now))
        elif origins.written:
            # No manifest has the version "written", so each of these names becomes a miss.
            for name in origins.written:
                self._records[name] = Record(Metadata(name, 200, (), version=b"written"), now)
                self._written[group_of(name)] = now
        elif origins.epoch != self.settings.epoch:
            # The site may have missed a purge, so all that it stored earlier must be revalidated.
            self._clock.doubt(now)
        if len(self._purges) > _MOST_PURGES:
            self._clock.doubt(self._purges.popleft()[1])
        self.settings = origins

    def is_outdated(self, key: CacheKey, asked_at: float) -> bool:
        """Return whether a purge or a write has been announced since `asked_at`."""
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
        """Keep a response's metadata, unless a write or a newer answer came after `asked_at`."""
        if (old := self._records.get(metadata.name)) is None or old.received_at <= asked_at:
            self._records[metadata.name] = Record(metadata, asked_at)
        if metadata.name != key.name:
            self.varying[key] = varies_by(metadata.headers)

    def adopt(self, key: CacheKey, record: Record) -> None:
        """Keep what was read from the store, unless the server has said something since."""
        if record.metadata.name not in self._records:
            self.remember(key, *record)

    def invalidate(self, metadata: Metadata) -> None:
        """Mark a response as unusable, even in an outage. This also hides any copy on disk."""
        if (old := self._records.get(metadata.name)) and old.metadata != metadata:
            return  # The response has been replaced meanwhile.
        self._records[metadata.name] = Record(metadata.voided(), -inf)


def _size(record: Record) -> int:
    metadata = record.metadata
    texts = metadata.name, metadata.body, *(text for field in metadata.headers for text in field)
    return min(_RECORD_BYTES + sum(map(len, texts)), _MOST_BYTES)
