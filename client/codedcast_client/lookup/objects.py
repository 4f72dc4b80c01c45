"""A site's small objects: which of those it receives it keeps, and how much room they get.

The site manages its objects alone, so the server need not know about any of them. They take the
room that stripes leave, and the site tells the server how much more room would be worthwhile.
"""

from collections import deque
from contextlib import suppress
from dataclasses import replace

import trio

from codedcast_coding.errors import InputError
from codedcast_host.clock import LastingClock
from codedcast_host.objects import Group, ObjectCache, ObjectTable, Tier
from codedcast_host.objects.table import OVERHEARD_SHARE
from codedcast_host.tasks import Signal
from codedcast_protocol.caching.keys import CacheKey, group_of
from codedcast_protocol.control.codec import Codec, ProtocolError
from codedcast_protocol.control.objects import Counted, Inquiry, Usage
from codedcast_protocol.control.resources import Metadata

from ..store import Store
from .origins import KnownOrigins, Record

# Objects get this much room beyond the cache's size, so that a full cache can begin to keep them.
_SPARE_SHARE, _SPARE_BYTES = 0.01, 384 << 10
# This many overheard objects may wait for the disk. Beyond that, the oldest are dropped.
_MOST_OVERHEARD = 256
_STORED: Codec[tuple[Metadata, float]] = Codec(tuple[Metadata, float])


class _Format:
    def __init__(self, clock: LastingClock) -> None:
        self._clock = clock

    def dumps(self, record: Record) -> bytes:
        return _STORED.dumps((record.metadata, self._clock.lasting(record.received_at)))

    def content(self, record: Record) -> int | None:
        metadata = record.metadata
        return metadata.size if metadata.is_small and not metadata.lacks_body else None

    def loads(self, data: bytes) -> tuple[str, Record] | None:
        with suppress(ProtocolError):
            metadata, lasting = _STORED.loads(data)
            return metadata.name, Record(metadata, self._clock.steady(lasting, trio.current_time()))
        return None


def _needs_no_write(old: Metadata, new: Metadata) -> bool:
    return not old.lacks_body and new.freshness(0).is_as_good_as(old.freshness(0))


class SiteObjects:
    """Keeps a site's small objects. The constructor blocks."""

    def __init__(self, store: Store, origins: KnownOrigins) -> None:
        self._store, self._origins = store, origins
        self._spare = store.capacity and int(store.capacity * _SPARE_SHARE) + _SPARE_BYTES
        self.cache = ObjectCache(
            ObjectTable(store.folder / "objects.sqlite"),
            _Format(store.clock),
            lambda: store.capacity - store.used + self._spare,
            lambda: store.clock.doubt(trio.current_time()),
        )
        self._overheard, self._heard = deque[Record](maxlen=_MOST_OVERHEARD), Signal()
        self._overheard_bytes = 0

    def learn(self, group: Group[Record], key: CacheKey, record: Record, tier: Tier) -> None:
        """Keep an object, unless the site has newer information about it."""
        metadata, old = record.metadata, group.get(name := record.metadata.name)
        is_same = old is not None and old.metadata.tag == metadata.tag
        if old and old.received_at > record.received_at:
            if not is_same:
                return
            record = old
        elif old and is_same and metadata.lacks_body:
            record = record._replace(metadata=replace(metadata, body=old.metadata.body))
        has_no_use = not (metadata.is_small or metadata.lifetime or metadata.stale_if_error)
        if has_no_use or self._origins.is_outdated(key, record.received_at):
            self.cache.remove(group, name)
        elif old and is_same and _needs_no_write(old.metadata, metadata):
            self.cache.refresh(group, name, record)
        else:
            size = len(record.metadata.body) + sum(len(value) for _, value in metadata.headers)
            self.cache.put(group, name, record, size, tier if metadata.status < 400 else Tier.ERROR)

    def on_hit(self, group: Group[Record], metadata: Metadata) -> None:
        if (slot := group.slots.get(metadata.name)) and slot.tier == Tier.OVERHEARD:
            self._overheard_bytes += metadata.size
        self.cache.on_hit(group, metadata.name)

    def on_ranked_request(self) -> None:
        """Count a request for a ranked file.

        The cache policy measures time in such requests, so the objects' stay uses the same unit.
        """
        self.cache.table.stay += 1

    def overhear(self, record: Record) -> None:
        self._overheard.append(record)
        self._heard.notify()

    async def keep_overheard(self) -> None:
        async def keep(record: Record) -> None:
            with suppress(InputError):
                key = CacheKey.parse(record.metadata.name)
                self.learn(await self.cache.open(key.group), key, record, Tier.OVERHEARD)

        while True:
            while not self._overheard:
                await self._heard.wait()
            async with trio.open_nursery() as nursery:
                while self._overheard:
                    nursery.start_soon(keep, self._overheard.popleft())

    def take_usage(self) -> Usage:
        table, overheard, self._overheard_bytes = self.cache.table, self._overheard_bytes, 0
        _, others, asked = table.totals.sizes
        # Objects fill the spare room first. Only half of it is deducted, so that they can grow.
        wanted = min(asked + others, asked / (1 - OVERHEARD_SHARE)) - self._spare / 2
        reuse = min(len(table.marks) / max(table.totals.rows[Tier.ASKED], 1), 1)
        about = max(self.cache.count, 0), max(self.cache.used, 0), max(int(wanted), 0)
        return Usage(*about, reuse, table.stay if wanted > 0 else 0, overheard)

    async def count(self, inquiry: Inquiry) -> Counted:
        if not inquiry.tag:
            found = await self.cache.query(lambda table: table.measure(inquiry.path), (0, 0))
            return Counted(inquiry.number, *found)
        held = (each.metadata for each in (await self.cache.open(group_of(inquiry.path))).values())
        sizes = [each.size for each in held if each.tag == inquiry.tag and not each.lacks_body]
        return Counted(inquiry.number, len(sizes), sum(sizes))
