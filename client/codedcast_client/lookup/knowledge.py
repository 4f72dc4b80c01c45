"""What a site knows about a path from its memory and its store, before it asks the server.

A file and an origin's response are both described by a `Freshness`, so one decision serves both. A
leased file may be served while it is checked. Without a lease, it must be checked first.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import trio

from codedcast_host.objects import Group, Tier
from codedcast_protocol.caching.decision import FOR_EVER, CacheRequest, Freshness, Miss
from codedcast_protocol.caching.keys import CacheKey, group_of, usual
from codedcast_protocol.caching.urls import OriginUrl
from codedcast_protocol.caching.variants import candidates, fits, varies_by
from codedcast_protocol.control.messages import Manifest
from codedcast_protocol.control.resources import Metadata

from ..store import Store
from .leases import Leases
from .objects import SiteObjects
from .origins import KnownOrigins, Record
from .recording import Recorder


class Version(NamedTuple):
    """One version of a file or a response."""

    manifest: Manifest | None  # A response has none if it comes in slices, or is an object.
    metadata: Metadata | None = None  # This is None for a folder's file and for a slice.

    @property
    def tag(self) -> bytes:
        return (
            self.metadata.tag if self.metadata else self.manifest.version if self.manifest else b""
        )


class Known(NamedTuple):
    latest: Version | None = None  # The server need not send this version's manifest again.
    freshness: Freshness | Miss = Miss()
    fallback: Version | None = None  # This version can be served without the server.
    # The file does not exist: the catalog has its whole folder, and the file is not in it.
    absent: bool = False
    group: Group[Record] | None = None  # These are the URL's objects.
    received_at: float = 0  # The latest version of the response arrived at this time.


class _Stored(NamedTuple):
    """Holds what the store has for one request, by name."""

    names: list[str]  # A response that fits the request may have any of these names.
    records: Mapping[str, Record] = {}
    manifests: Mapping[str, Manifest | None] = {}
    absent: bool = False
    varies: bool = False


_NOTHING = _Stored([])


class Knowledge:
    """Looks in memory first. It reads the store in a thread, and only if memory is not enough."""

    def __init__(
        self,
        store: Store,
        leases: Leases,
        origins: KnownOrigins,
        objects: SiteObjects,
        recorder: Recorder,
    ) -> None:
        self._store, self._leases, self._origins = store, leases, origins
        self._objects, self._recorder, self._manifests = objects, recorder, origins.manifests
        # Queries get one thread, so that a busy database cannot take the threads that read and
        # decode stripes.
        self._querying = trio.CapacityLimiter(1)

    async def of(self, request: CacheRequest) -> Known:
        url, file, now = request.url, request.file, trio.current_time()
        if file and (current := self._leases.current(file)) and self._store.is_whole(current):
            return _known_file(current, current, now, leased=True)
        is_ranked = any(map(self._store.catalog.may_have, request.names))
        group = self._objects.cache.peek(url.key.group) if url and not url.key.slice else None
        if url and not (group or url.key.slice or is_ranked):
            group = await self._objects.cache.open(url.key.group)
        # These objects are the latest known, since any later answer would have removed them.
        if url and group and group.slots and not is_ranked:
            known = self._of_url(request, url, _NOTHING, group)
            if isinstance(known.freshness, Freshness) and known.freshness.lasts(now):
                return known
        vary = self._origins.varying.get(url.key) if url else None
        stored = _Stored(_names(request, vary))
        known = self._of_url(request, url, stored, group) if url else Known()
        if isinstance(known.freshness, Freshness) and known.freshness.lasts(now):
            return known
        if url and not (group or url.key.slice):
            group = await self._objects.cache.open(url.key.group)
        # The store may lag behind a lease that is granted while the store is being read.
        was_leased, epoch = file is not None and self._leases.leased(file), self._leases.epoch
        if is_ranked or not url:
            read = partial(self._read, request, vary, now)
            stored = await trio.to_thread.run_sync(read, limiter=self._querying)
        # If an origin lies behind the folder, a file without metadata belongs to the folder.
        is_origins = self._origins.recall(stored.names) or stored.records
        if file and (file in self._leases.answers or not is_origins):
            listed = stored.manifests.get(file)
            cached = listed if listed and self._store.is_whole(listed) else None
            latest, leased = self._leases.latest(file, cached)
            if latest and latest is cached and leased and was_leased:
                self._leases.remember(latest, epoch)  # The next hit then needs no query.
            if latest:
                known = _known_file(latest, cached, now, leased=leased and was_leased)
                return known._replace(group=group)
        if url and is_ranked:
            self._adopt(url.key, stored)
            known = self._of_url(request, url, stored, group)
        known = known if url else Known(absent=stored.absent)
        if url and not (known.latest or url.key.slice) and usual(url.key.path) != url.key.path:
            # A pin names a URL in its usual spelling, and nearly all origins treat both spellings
            # alike. So the copy under the usual spelling can be the fallback.
            twin = url._replace(key=replace(url.key, path=usual(url.key.path)))
            other = await self.of(replace(request, file=None, url=twin))
            return known._replace(fallback=other.fallback)
        return known

    async def slices(self, key: CacheKey, tag: bytes, numbers: range) -> list[Manifest | bool]:
        """Return each slice's manifest if that is in memory, or else whether it is cached."""
        stem = key.sliced(tag, 0).name.removesuffix("0")
        found = [self._manifests.get(f"{stem}{number}") for number in numbers]
        listed = set[str]()
        if not all(found):
            query = self._store.catalog.paths
            listed = await trio.to_thread.run_sync(query, stem, limiter=self._querying)
        return [each or f"{stem}{n}" in listed for n, each in zip(numbers, found, strict=True)]

    async def learn(
        self, request: CacheRequest, version: Version, asked_at: float, epoch: int
    ) -> None:
        """Keep the server's answer to a request that was sent at `asked_at`, in `epoch`."""
        (manifest, metadata), url, objects = version, request.url, self._objects
        if manifest and request.counted:
            objects.on_ranked_request()
        if manifest and request.file and not metadata:
            self._leases.remember(manifest, epoch)
            return
        if request.file:
            self._leases.forget(request.file)
        if manifest:
            self._manifests[manifest.path] = manifest
        if metadata and url and metadata.is_object:
            group = await objects.cache.open(url.key.group)
            objects.learn(group, url.key, Record(metadata, asked_at), Tier.ASKED)
        elif metadata and url:
            self._origins.remember(url.key, metadata, asked_at)
            self._recorder.on_change(url.key, metadata.name)
            if earlier := objects.cache.peek(url.key.group):
                objects.cache.remove(earlier, metadata.name)

    def supersede(self, request: CacheRequest, known: Known) -> None:
        """Invalidate the version that an answer replaces, and older objects in other codings."""
        if known.latest:
            self.invalidate(known.latest)
        if known.latest and known.group and request.url:
            for name, slot in list(known.group.slots.items()):
                is_older = slot.value.received_at < known.received_at
                if is_older and fits(request, request.url.key, name, slot.value.metadata.headers):
                    self._objects.cache.remove(known.group, name)

    def invalidate(self, version: Version) -> None:
        if (metadata := version.metadata) and metadata.is_object:
            group = self._objects.cache.peek(group_of(metadata.name))
            if group and (old := group.get(metadata.name)) and old.metadata is metadata:
                self._objects.cache.remove(group, metadata.name)
        elif metadata:
            self._origins.invalidate(metadata)
            self._recorder.on_change(CacheKey.parse(metadata.name).base, metadata.name)
        elif version.manifest:
            self._leases.forget(version.manifest.path)

    def _adopt(self, key: CacheKey, stored: _Stored) -> None:
        """Keep in memory what was read of a URL, so that the next hit needs no query."""
        for record in stored.records.values():
            self._origins.adopt(key, record)
        for name, manifest in stored.manifests.items():
            if manifest and (key.slice or name in stored.records):
                self._manifests.setdefault(name, manifest)

    def _read(self, request: CacheRequest, vary: frozenset[str] | None, now: float) -> _Stored:
        store, file, url = self._store, request.file, request.url
        if url and vary is None and not url.key.slice:
            vary = (
                varies_by(m.headers) if (m := store.metadata.latest_variant(url.key.name)) else None
            )
        names = {*request.names, *(own := _names(request, vary))}
        rows = ((name, store.metadata.get(name, now)) for name in names if url)
        records = {name: Record(*row) for name, row in rows if row}
        manifests = {name: store.catalog.get(name) for name in names}
        if file is None or manifests[file] or not store.folders.in_complete(file):
            return _Stored(own, records, manifests, varies=bool(vary))
        # The file may have been cached while its folder was being counted.
        is_absent = not store.catalog.get(file)
        return _Stored(own, records, manifests, absent=is_absent, varies=bool(vary))

    def _of_url(
        self, request: CacheRequest, url: OriginUrl, stored: _Stored, group: Group[Record] | None
    ) -> Known:
        now = trio.current_time()
        if url.key.slice:  # A slice's content never changes.
            manifest = stored.manifests.get(url.name) or self._manifests.get(url.name)
            return Known(Version(manifest), Freshness(now, FOR_EVER)) if manifest else Known()
        record, varies = None, stored.varies
        records = group.values() if group else []
        if stored.names:
            records += {**stored.records, **self._origins.recall(stored.names)}.values()
        for each in records:
            metadata = each.metadata
            if not fits(request, url.key, metadata.name, metadata.headers):
                varies |= metadata.is_object
            elif record is None or each.received_at > record.received_at:
                record = each
        if record is None or (record.metadata.lacks_body and request.with_body):
            return Known(freshness=Miss("vary-miss") if varies else Miss(), group=group)
        metadata, freshness = record.metadata, self._origins.freshness(url.key, record)
        manifests = stored.manifests.get(metadata.name), self._manifests.get(metadata.name)
        manifest = next((m for m in manifests if m and m.version == metadata.version), None)
        if metadata.version and manifest is None:
            return Known(group=group)
        version, is_here = (
            Version(manifest, metadata),
            not manifest or self._store.is_whole(manifest),
        )
        fallback = version if is_here and freshness.serves_on_error(now) else None
        return Known(version, freshness, fallback, False, group, record.received_at)


def _names(request: CacheRequest, vary: frozenset[str] | None) -> list[str]:
    url = request.url
    return candidates(request, url.key, vary or frozenset()) if url else []


def _known_file(latest: Manifest, cached: Manifest | None, now: float, *, leased: bool) -> Known:
    freshness = Freshness(now, 0, FOR_EVER, stale_while_revalidate=FOR_EVER * leased)
    return Known(Version(latest), freshness, Version(cached) if cached else None)
