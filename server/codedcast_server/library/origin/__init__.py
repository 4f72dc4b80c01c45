"""Web servers as a backend of the library. Their files enter the index as they are asked for.

`cache.py` decides whether to ask an origin, and collapses requests. `fetch.py` sends the request
through `upstream.py` and its `pool.py`, and judges the response by `rules.py`. `passing.py` passes
a private response through to its reader, and also the response to a write from `writes.py`.
`storing.py` stores all other responses in `resources.py`, and `transfers.py` fetches their content
into the spool (`spool.py`).

A small response is an object, and stays out of the index. A response of up to one slice enters the
index whole. A larger one enters slice by slice, each slice as a file of its own, so that no reader
waits for the rest. It enters whole only for placement, a round or an older client.

`marks.py` and `saved.py` define what is saved to disk, and `saving.py` decides when. `pins.py`
keeps pinned files current.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_coding.formats.playlists.model import MAX_PLAYLIST_BYTES
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_host.objects import ObjectTable
from codedcast_host.objects.table import mark_of
from codedcast_host.tasks import contained, keep_running
from codedcast_protocol.caching import links
from codedcast_protocol.caching.decision import FOR_EVER, CacheRequest, Reason
from codedcast_protocol.caching.keys import SLICE_BYTES, CacheKey, usual
from codedcast_protocol.caching.urls import OriginUrl, route_for, url_named
from codedcast_protocol.caching.variants import accepts_gzip, is_gzip, varies_by
from codedcast_protocol.compression import gunzip
from codedcast_protocol.control.resources import Metadata
from codedcast_protocol.limits import MAX_FILES

from ..backend import Failed, NotFound, Part, Passed, Resolution, Stored, Waiting, Write
from ..entry import Entry
from ..index import Index
from ..source import Content, Result
from .cache import Cache
from .gathering import Gathering
from .marks import Marks
from .pins import Pins
from .resource import Resource
from .resources import Resources
from .saving import Saving
from .settings import OriginSettings
from .spool import Spool
from .storing import Parts, Shared
from .transfers import RefusedError, Transfers, VersionError
from .upstream import OriginError, Upstream, Upstreams
from .writes import forward

__all__ = ["OriginBackend", "OriginSettings"]

_TICK_SECONDS = 1.0
_TRIES = 3


class OriginBackend:
    """Resolves the paths under the origins' prefixes. The constructor blocks on the disk."""

    def __init__(
        self, settings: Sequence[OriginSettings], state: Path, index: Index, spool_size: int
    ) -> None:
        self._index = index
        self.upstreams = Upstreams()
        self.upstreams.replace(list(map(Upstream, settings)))
        self.routes = self.upstreams.routes
        self.spool = Spool(state / "spool", spool_size if settings else 0)
        self.resources = Resources(state, index, self.routes, self.spool)
        for resource in self.resources:
            self.upstreams[resource.access.url.route].admit(resource.access.url.absolute)
        self._pins = Pins(self.resources, index, self._by_name)
        self.marks = Marks(state / "purges.json", self.upstreams, self.resources.clock)
        self.on_written: Callable[[list[CacheKey]], None] = lambda keys: None
        # This is called when a purged pinned file is valid again. The sites must be told, because
        # they have invalidated its metadata.
        self.on_restored: Callable[[Entry], None] = lambda entry: None
        self._has_origins = trio.Event()
        self._parts: Parts
        self._cache: Cache
        self._saving: Saving
        self._transfers: Transfers

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as nursery:
            self._transfers = Transfers(self.upstreams, self.resources, self.spool, nursery)
            parts = self.upstreams, self.resources, self._transfers, self.spool
            self._parts = Parts(*parts, nursery)
            self._cache = Cache(self._parts)
            self._saving = Saving(self.resources, self._index, self.marks, nursery)
            task_status.started()
            if not self.routes:
                await self._has_origins.wait()
            refresh = partial(self._pins.run, lambda entry: self.on_restored(entry))
            nursery.start_soon(keep_running, "revalidating pins", refresh)
            nursery.start_soon(keep_running, "keeping the time", self.resources.clock.run)
            nursery.start_soon(keep_running, "saving objects", self.resources.objects.run)
            await keep_running("saving origins' responses", lambda: self._tend(nursery))

    async def configure(self, settings: Sequence[OriginSettings], spool_size: int) -> None:
        """Change the origins, or raise InputError. Sites then revalidate, as after a restart."""
        fresh = await trio.to_thread.run_sync(list, map(Upstream, settings))
        old = self.routes
        self.upstreams.replace(fresh)
        self.routes = self.upstreams.routes
        places = {(r.prefix, r.url) for r in old} ^ {(r.prefix, r.url) for r in self.routes}
        moved = sorted({prefix for prefix, _ in places if route_for(old, prefix)})
        self._cache.purge(lambda key: key.name.startswith(tuple(moved)))
        self.resources.reroute(self.routes, moved)
        self.marks.on_settings()
        if self.routes:
            self.spool.resize(spool_size)
            self._has_origins.set()
        self._pins.refresh_soon()

    async def resolve(self, request: CacheRequest, waiting: Waiting) -> Resolution:
        assert request.url is not None
        try:
            if not request.is_repeatable:
                return await forward(self._parts, request, request.url, self._invalidate)
            if request.url.key.slice:
                found = await self._slice(request, request.url.key, waiting)
            elif request.whole:
                found = await self._whole(request, request.url, waiting)
            else:
                response = await self._response(request, request.url, waiting)
                found = response if isinstance(response, Passed) else _stored(response)
        except OriginError as error:
            return Failed(error)
        if isinstance(found, Stored) and not (found.metadata and found.metadata.is_object):
            await self._saving.until_saved()
        return found

    async def read(self, parts: Sequence[Part]) -> list[Result[Content]]:
        results: list[Result[Content]] = [None] * len(parts)

        async def read_one(place: int) -> None:
            try:
                results[place] = await self._read(parts[place])
            except OriginError as error:
                results[place] = None if isinstance(error, VersionError | RefusedError) else error

        async with trio.open_nursery() as nursery:
            for place in range(len(parts)):
                nursery.start_soon(read_one, place)
        return results

    def volume(self, entry: Entry) -> str:
        """Return the entry's volume, which is normally its origin.

        A file that has stalled gets a volume of its own, so that it does not delay the others.
        """
        resource = self.resources.of(entry.path, entry.version) if self._transfers.busy else None
        if resource and self._transfers.is_stalled(resource):
            return resource.key.name
        return route.url if (route := route_for(self.routes, entry.path)) else ""

    def entry(self, path: str, version: bytes) -> Entry | None:
        resource = self.resources.of(path, version)
        return resource.entry if resource and resource.key.name == path else None

    def on_hit(self, request: CacheRequest, url: OriginUrl) -> Entry | None:
        """Record a request that a site has answered itself. Return the file that it counts for."""
        if url.key.slice and (resource := self.resources.of(url.name)):
            self.resources.touch(resource)
            return self._index.entries.get(url.name)
        resource = self._cache.find(request, url)
        return resource.entry if resource else None

    def on_hits(self, name: str) -> Entry | None:
        """Record a site's hits on a named file of the index, and return the file's entry."""
        if (entry := self._index.entries.get(name)) and (resource := self.resources.of(name)):
            self.resources.touch(resource)
        return entry

    def overlaps(self, folder: str) -> bool:
        """Return whether an origin may have files in this folder that are not in the index."""
        return any(r.prefix.startswith(folder) or folder.startswith(r.prefix) for r in self.routes)

    def metadata(self, path: str) -> Metadata | None:
        """Return the metadata that a site needs to serve an origin's file by itself.

        Return None for any other file.
        """
        entry = self._index.entries.get(path)
        resource = self.resources.of(path) if entry is None or entry.from_origin else None
        if resource is None or (resource.key.name == path and resource.entry is None):
            return None
        return resource.metadata()

    def outage_risk(self, path: str) -> str:
        """Say why a site that holds this file might not serve it while the link is down."""
        if (resource := self.resources.of(path)) is None:
            return ""
        if resource.purged:
            return "a purge has voided the stored response, and the origin has not answered since"
        if resource.freshness.stale_if_error < FOR_EVER:
            return "the origin limits how long it may be served stale; set `lifetimes` to override"
        if vary := varies_by(resource.headers):
            return (
                f"the origin's answer varies by {', '.join(sorted(vary))}, and one form is pushed"
            )
        return ""

    async def content(self, entry: Entry) -> bytes | None:
        """Read a playlist, and rewrite its links as the names of cache keys."""
        (answer,) = await self.read([Part(entry, 0, entry.size)])
        if not isinstance(answer, tuple):
            return None
        resource, content = self.resources.of(entry.path, entry.version), answer[0]
        if resource and is_gzip(resource.headers):
            content = gunzip(content, MAX_PLAYLIST_BYTES) or b""
        return links.for_parser(self.routes, entry.path, content)

    def without_guess(self, found: Stored) -> Stored:
        """Remove a guessed lifetime from a response whose content says that it will change."""
        resource = found.entry and self.resources.of(found.entry.path, found.entry.version)
        if not (resource and resource.freshness.is_guessed):
            return found
        resource.freshness = resource.freshness._replace(lifetime=0)
        return found._replace(metadata=resource.metadata())

    async def gather(
        self,
        pins: Iterable[str],
        counts: Mapping[str, float],
        most: int,
        report: Callable[[int], None],
    ) -> tuple[dict[str, float], set[str]]:
        """Run a `Gathering`. Return its counts, and the paths that it has fetched."""
        errors: list[Exception] = []

        async def fetch(name: str) -> Entry | None:
            if (known := self._index.entries.get(name)) and not known.from_origin:
                return known
            found = await self._by_name(name)
            if isinstance(found, Failed) and found.error.status >= 500:
                errors.append(found.error)
            if not (isinstance(found, Stored) and found.entry):
                return None
            if resource := self.resources.of(found.entry.path):
                self.resources.keep(resource)
            report(gathering.size)
            return found.entry

        gathering, names = Gathering(self.routes, fetch, self.content), list(pins)
        for pin in [usual(each.removeprefix("./").removesuffix("?").strip("/")) for each in names]:
            listing = partial(ObjectTable.urls, path=pin, most=MAX_FILES)
            names += await self.resources.objects.query(listing, [])
        renamed = await gathering.run(names, counts, most)
        if len(errors) > len(gathering.found):  # A plan without them would empty the caches.
            raise CodedcastError(f"{errors[0]}; nothing was changed")
        return renamed, {entry.path for entry in gathering.found.values() if entry}

    def protect(self, keeps: Callable[[str], bool], pins: Collection[str]) -> None:
        """Keep every path that `keeps` accepts, and keep the pinned paths current.

        `keeps` accepts the paths that a plan or a site still needs.
        """
        self._pins.replace(pins)
        self.resources.protect(keeps)

    async def purge(self, path: str) -> tuple[int, bool]:
        """Purge the responses under a path, so that they are fetched again.

        Return their number, and whether the purge has been saved to disk.
        """
        objects, _ = await self.resources.objects.query(lambda t: t.measure(path), (0, 0))
        self._cache.purge(lambda key: key.is_under(path))
        self.resources.objects.purge(path)
        found = [each for each in self.resources if each.key.is_under(path)]
        self._void(found)
        self.marks.on_purge()
        return len(found) + objects, await self._saving.save_removals()

    async def _invalidate(self, urls: list[CacheKey]) -> None:
        """Invalidate the URLs that a write has changed.

        Sites are told only if they may have a response for one of them.
        """
        self._cache.purge(urls.__contains__)
        objects, keys = self.resources.objects, []
        for url in urls:
            await objects.open(url.group)
            found = [each for each in self.resources.at(url) if not each.purged]
            self._void(found)
            # A site may still have an object that has been evicted here.
            may_be_held = mark_of(url.group) in objects.table.evicted
            keys += [each.key for each in found] or [url] * may_be_held
        if keys:
            self.marks.on_purge()
            self.on_written(keys)
            await self._saving.briefly(self._saving.save_removals)

    def _void(self, resources: Iterable[Resource]) -> None:
        for resource in resources:
            self.resources.purge(resource)
            self._pins.on_voided(resource)

    async def _response(
        self, request: CacheRequest, url: OriginUrl, waiting: Waiting
    ) -> Shared | Passed:
        """Resolve a URL, and rank a small response if the request cannot take an object."""
        is_pinned = self._pins.covers(url.key)
        may_be_object = request.objects and not (is_pinned or may_be_playlist(url.key.name))
        for _ in range(_TRIES):
            found = await self._cache.resolve(request, url, waiting)
            if isinstance(found, Passed) or may_be_object or found.resource.status != 200:
                return found
            if found.resource.is_object and self.resources.is_current(found.resource):
                await self.resources.rank(found.resource)
            if not found.resource.is_object:
                return found
        raise VersionError

    async def _by_name(self, name: str) -> Resolution:
        with suppress(InputError):
            if url := url_named(self.routes, name):
                return await self.resolve(CacheRequest(None, url, whole=True), Waiting())
        return NotFound()

    async def _slice(self, request: CacheRequest, key: CacheKey, waiting: Waiting) -> Resolution:
        number, resource = key.slice.number if key.slice else 0, self.resources.of(key.name)
        if not (resource and number < resource.slices):
            return NotFound(str(VersionError()))

        async def copy(write: Write | None) -> None:
            if write and resource and transfer:
                await self._transfers.stream(resource, number, request.early or 0, transfer, write)

        self.resources.touch(resource)
        if number not in resource.digests:
            waiting.notify()
        with suppress(VersionError):
            is_early = request.early is not None
            if is_early and (transfer := await self._transfers.arriving(resource, number)):
                return Passed(Metadata(key.name, 200, ()), Reason.STREAM, copy)
            await self._transfers.learn(resource, number)
            if self.resources.is_readable(resource):
                return Stored(self.resources.enter(resource, number))
        return NotFound(str(VersionError()))

    async def _whole(self, request: CacheRequest, url: OriginUrl, waiting: Waiting) -> Resolution:
        """Fetch all of a response and enter it in the index as one file. This can take long."""
        await self.resources.objects.open(url.key.group)
        if known := self.resources.get(url.key):  # A variant needs the headers that selected it.
            decodes = accepts_gzip(known.access.headers)
            request = CacheRequest(None, *known.access, whole=True, decodes=decodes)
            url = known.access.url._replace(key=known.key)
        if known and known.status in range(300, 400):  # `Storing` may follow it for this request.
            request = replace(request, max_age=0)
        found = await self._response(request, url, waiting)
        if isinstance(found, Passed):
            await found.copy(None)
        status = found.metadata.status if isinstance(found, Passed) else found.resource.status
        if status in (404, 410):
            return NotFound()
        if isinstance(found, Passed) and status < 300:
            raise OriginError("the origin's response is private, so it cannot be cached", 403)
        if isinstance(found, Passed) or status != 200:
            raise OriginError(f"the origin answers {status}", max(status, 400))
        if found.resource.entry is None:
            waiting.notify()
            await self._complete(found.resource)
        return _stored(found)

    async def _complete(self, resource: Resource) -> None:
        for number in range(resource.slices):
            await self._transfers.learn(resource, number)
        if not self.resources.is_current(resource):
            raise VersionError
        self.resources.enter(resource)

    async def _read(self, part: Part) -> Content | None:
        if (resource := self.resources.of(path := part.entry.path, part.entry.version)) is None:
            return None
        self.resources.touch(resource)
        piece = CacheKey.parse(path).slice
        start = part.offset + (piece.number * SLICE_BYTES if piece else 0)
        if start + part.size > resource.size:
            return None
        chunks = range(start // CHUNK_BYTES, -(-(start + part.size) // CHUNK_BYTES))
        data = b"".join([await self._transfers.chunk(resource, index) for index in chunks])
        return data[start % CHUNK_BYTES :][: part.size], part.entry.stamp

    async def _tend(self, nursery: trio.Nursery) -> None:
        while True:
            await trio.sleep(_TICK_SECONDS)
            self.resources.review()
            while self.resources.outdated:
                nursery.start_soon(self._replace, self.resources.outdated.pop())
            await self.resources.table.save()
            await self._saving.save_marks()
            await self.spool.flush()

    async def _replace(self, key: CacheKey) -> None:
        """Fetch all of a new version, because the index has all of the old one."""
        if resource := self.resources.ranked(key):
            with contained(f"fetching {key.name}"), suppress(OriginError):
                await self._complete(resource)
            if resource.entry is None and self.resources.is_current(resource):
                self.resources.withdraw(key.name)


def _stored(found: Shared) -> Stored:
    return Stored(found.resource.entry, found.resource.metadata(), found.reason)
