"""Web servers as a backend of the library. Their files enter the index as they are asked for.

`cache.py` decides whether to ask an origin, and collapses requests. `fetch.py` asks through
`upstream.py` and its `pool.py`, and judges by `rules.py`. A private response goes to `passing.py`.
So does the answer to a write, from `writes.py`. `storing.py` keeps others in `resources.py`, and
`transfers.py` brings their content into the `spool.py`. A small one enters the index whole. A large
one enters slice by slice, each as a file of its own, so that no reader waits for the rest. It
enters whole only for placement, a round or an older client.
"""

import logging
import secrets
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.formats.playlists.model import MAX_PLAYLIST_BYTES
from codedcast_coding.stripes import CHUNK_BYTES, checksum
from codedcast_host.files import read_record, write_record
from codedcast_host.tasks import contained, keep_running
from codedcast_host.text import describe
from codedcast_protocol.caching import links
from codedcast_protocol.caching.decision import CacheRequest, Reason
from codedcast_protocol.caching.keys import SLICE_BYTES, CacheKey
from codedcast_protocol.caching.urls import OriginUrl, route_for, url_named
from codedcast_protocol.caching.variants import accepts_gzip, is_gzip
from codedcast_protocol.compression import gunzip
from codedcast_protocol.control.resources import Metadata

from ..backend import Failed, NotFound, Part, Passed, Resolution, Stored, Waiting, Write
from ..entry import Entry
from ..index import Index
from ..source import Content, Result
from .cache import Cache
from .gathering import Gathering
from .resources import Resource, Resources
from .settings import OriginSettings
from .spool import Spool
from .storing import Parts, Shared
from .transfers import RefusedError, Transfers, VersionError
from .upstream import OriginError, Upstream
from .writes import forward

log = logging.getLogger(__name__)

__all__ = ["OriginBackend", "OriginSettings"]

_TICK_SECONDS = 1.0
_PIN_SECONDS = 60.0  # Pinned files must be current when the link fails, so they are revalidated.
_FORMAT = 1


class OriginBackend:
    """Answers for the paths under the origins' prefixes. Making it blocks."""

    def __init__(
        self, settings: Sequence[OriginSettings], state: Path, index: Index, spool_size: int
    ) -> None:
        self._index, self._purges = index, state / "purges.json"
        self.upstreams = {each.route: Upstream(each) for each in settings}
        self.routes = tuple(self.upstreams)
        self.spool = Spool(state / "spool", spool_size if settings else 0)
        self.resources = Resources(state, index, self.routes)
        for resource in self.resources:
            self.upstreams[resource.access.url.route].admit(resource.access.url.absolute)
        self._pins: Collection[str] = ()
        self._purge_mark = 0
        with suppress(CodedcastError, KeyError, TypeError, ValueError):
            self._purge_mark = int((read_record(self._purges, _FORMAT) or {})["mark"])
        self._saved_mark = self._purge_mark
        self.on_written: Callable[[list[CacheKey]], None] = lambda keys: None
        self._parts: Parts
        self._cache: Cache
        self._transfers: Transfers

    @property
    def epoch(self) -> int:
        # The routes were spelled so when they were released, and sites have stored the result.
        text = repr((self._purge_mark, self.routes)).replace("OriginRoute(", "Route(")
        text = text.replace(", pass_through=False", "")
        return int.from_bytes(checksum(text.encode())[:7])

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as nursery:
            self._transfers = Transfers(self.upstreams, self.resources, self.spool, nursery)
            self._parts = Parts(self.upstreams, self.resources, self._transfers, nursery)
            self._cache = Cache(self._parts)
            task_status.started()
            if self.routes:
                nursery.start_soon(keep_running, "revalidating pins", self._refresh_pins)
                await keep_running("saving origins' responses", lambda: self._tend(nursery))

    async def resolve(self, request: CacheRequest, waiting: Waiting) -> Resolution:
        assert request.url is not None
        try:
            if request.url.key.slice:
                return await self._slice(request, request.url.key, waiting)
            if not request.is_repeatable:
                return await forward(self._parts, request, request.url, self._invalidate)
            if request.whole:
                return await self._whole(request, request.url, waiting)
            found = await self._cache.resolve(request, request.url, waiting)
        except OriginError as error:
            return Failed(error)
        return found if isinstance(found, Passed) else _stored(found)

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
        return route.url if (route := route_for(self.routes, entry.path)) else ""

    def entry(self, path: str, version: bytes) -> Entry | None:
        resource = self.resources.of(path, version)
        return resource.entry if resource and resource.key.name == path else None

    def on_hit(self, request: CacheRequest, url: OriginUrl) -> Entry | None:
        """A site has answered a request by itself. Return the file that this counts for."""
        if url.key.slice and (resource := self.resources.of(url.name)):
            self.resources.touch(resource)
            return self._index.entries.get(url.name)
        resource = self._cache.find(request, url)
        return resource.entry if resource else None

    def overlaps(self, folder: str) -> bool:
        """Whether an origin may have files in a folder, which the index does not know."""
        return any(r.prefix.startswith(folder) or folder.startswith(r.prefix) for r in self.routes)

    def metadata(self, path: str) -> Metadata | None:
        """Return what a site needs to serve a file of the index by itself, if it is an origin's."""
        resource = self.resources.of(path)
        if resource is None or (resource.key.name == path and resource.entry is None):
            return None
        return resource.metadata()

    async def content(self, entry: Entry) -> bytes | None:
        """Read a playlist, with its links spelled as names of keys."""
        (answer,) = await self.read([Part(entry, 0, entry.size)])
        if not isinstance(answer, tuple):
            return None
        resource, content = self.resources.of(entry.path, entry.version), answer[0]
        if resource and is_gzip(resource.headers):
            content = gunzip(content, MAX_PLAYLIST_BYTES) or b""
        return links.for_parser(self.routes, entry.path, content)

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

        gathering = Gathering(self.routes, fetch, self.content)
        renamed = await gathering.run(pins, counts, most)
        if len(errors) > len(gathering.found):  # A plan without them would empty the caches.
            raise CodedcastError(f"{errors[0]}; nothing was changed")
        return renamed, {entry.path for entry in gathering.found.values() if entry}

    def protect(self, keeps: Callable[[str], bool], pins: Collection[str]) -> None:
        """Never forget the paths that a plan `keeps`, and keep the pinned ones current."""
        self._pins = pins
        self.resources.protect(keeps)

    async def purge(self, path: str) -> int:
        """Have what is under a path fetched anew. Return the number of responses there."""
        self._cache.purge(lambda key: key.is_under(path))
        found = [each for each in self.resources if each.key.is_under(path)]
        for resource in found:
            resource.purge()
            self.resources.on_change(resource)
        self._purge_mark = secrets.randbits(62)
        await self._save()
        return len(found)

    def _invalidate(self, urls: list[CacheKey]) -> None:
        """A write has changed these URLs. Sites hear of it only if they may have a response."""
        self._cache.purge(urls.__contains__)
        found = [each for key in urls for each in self.resources.at(key)]
        if found := [each for each in found if not each.purged]:
            for resource in found:
                resource.purge()
                self.resources.on_change(resource)
            self._purge_mark = secrets.randbits(62)
            self.on_written([each.key for each in found])

    async def _save(self) -> None:
        await self.resources.table.save()
        if self._saved_mark != (mark := self._purge_mark):
            self._saved_mark = mark
            try:
                await trio.to_thread.run_sync(write_record, self._purges, _FORMAT, {"mark": mark})
            except OSError as error:
                log.warning("cannot save %s: %s", self._purges, describe(error))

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
        """Make all of a response one file. That can take long."""
        if known := self.resources.get(url.key):  # A variant needs the headers that selected it.
            decodes = accepts_gzip(known.access.headers)
            request = CacheRequest(None, *known.access, whole=True, decodes=decodes)
            url = known.access.url._replace(key=known.key)
        if known and known.status in range(300, 400):  # `Storing` may follow it for this request.
            request = replace(request, max_age=0)
        found = await self._cache.resolve(request, url, waiting)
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
            self.resources.trim()
            while self.resources.outdated:
                nursery.start_soon(self._replace, self.resources.outdated.pop())
            await self._save()
            await self.spool.flush()

    async def _replace(self, key: CacheKey) -> None:
        """Fetch all of a new version, since the index has all of the old one."""
        if (resource := self.resources.get(key)) and resource.status == 200:
            with contained(f"fetching {key.name}"), suppress(OriginError):
                await self._complete(resource)
            if resource.entry is None and self.resources.is_current(resource):
                self.resources.withdraw(key.name)

    async def _refresh_pins(self) -> None:
        """A pinned file that the origin has lost, or has made private, may come back."""
        while True:
            await trio.sleep(_PIN_SECONDS)
            pins, index = self._pins, self._index
            held = (r.key for r in self.resources if r.entry) if pins else ()
            names = [key.name for key in held if any(map(key.is_under, pins))]
            lost = (pin for pin in pins if pin not in index.entries and not index.count(pin + "/"))
            for name in [*names, *filter(None, lost)]:
                with contained(f"revalidating {name}"):
                    await self._by_name(name)


def _stored(found: Shared) -> Stored:
    return Stored(found.resource.entry, found.resource.metadata(), found.reason)
