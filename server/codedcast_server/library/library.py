"""The library, which passes each request and each read to the backend that has the path."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

import trio

from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_host.tasks import contained
from codedcast_protocol.caching.decision import CacheRequest
from codedcast_protocol.caching.forwarding import forwarded
from codedcast_protocol.caching.keys import UrlError
from codedcast_protocol.caching.urls import route_for, slice_url, url_named
from codedcast_protocol.control.resources import Request

from .backend import Backend, Failed, Live, NotFound, Part, Resolution, Stored, Waiting
from .containment import ContainedSource, contained_each, unexpected
from .entry import Entry, Location
from .index import Index, RequestCounts
from .indexer import Indexer, Progress
from .live import LiveChannels
from .origin import OriginBackend, OriginSettings
from .reading import StripeReader
from .source import Content, NoSource, Result, Source

_METHOD = re.compile(r"(?!(CONNECT|TRACE|HEAD)$)[A-Z][A-Z_-]{0,31}")


class Library:
    """Resolves requests and reads bytes. An error in a backend fails only the call that hit it."""

    def __init__(
        self,
        source: Source,
        state: Path,
        half_life: float,
        origins: Sequence[OriginSettings] = (),
        spool_size: int = 0,
    ) -> None:
        self.source, self.requests = source, RequestCounts(state, half_life)
        self.index = Index(state, self.requests)
        self.entries = self.index.entries
        self.origins = OriginBackend(origins, state, self.index, spool_size)
        source = ContainedSource(source)
        self.live = LiveChannels(source, self.origins, self.entries)
        self.indexer = Indexer(source, self.index, self.requests, self.live, self._hidden())

    async def run(self, progress: Progress, task_status: trio.TaskStatus[None]) -> None:
        """Run the backends, and report the start once the first scan is done."""
        async with trio.open_nursery() as nursery:
            await nursery.start(self.origins.run)
            await nursery.start(self.live.run)
            await nursery.start(self.indexer.run, progress)
            task_status.started()

    async def configure(self, origins: Sequence[OriginSettings], spool_size: int) -> None:
        """Change the origins, or raise InputError."""
        before = self.origins.routes
        await self.origins.configure(origins, spool_size)
        if self.origins.routes != before:
            self.indexer.hide(self._hidden())

    def close(self) -> None:
        self.index.table.close()
        self.requests.table.close()
        self.origins.resources.close()

    @property
    def has_folder(self) -> bool:
        return not isinstance(self.source, NoSource)

    def parse(self, request: Request) -> CacheRequest:
        """Return the file or the URL that a request is for, or raise UrlError.

        An origin hides the folder's files under its prefix. An origin without a prefix serves only
        the paths that the folder lacks.
        """
        whole, file, routes = request.target is None, None, self.origins.routes
        try:
            url = url_named(routes, request.key, request.target) or slice_url(routes, request.key)
        except UrlError:
            if not whole:
                raise
            url = None  # A file's name need not be a valid cache key for a URL.
        is_open = url is not None and url.route.pass_through
        if not (request.is_repeatable or (is_open and _METHOD.fullmatch(request.method))):
            raise UrlError("that path takes only GET and HEAD", 405)
        if url is None or (self.has_folder and not url.route.prefix and request.is_repeatable):
            file = url.key.file if url and not whole else request.key
        headers = forwarded(request.headers, pass_through=is_open)
        about = headers, request.max_age, request.counted, request.live, request.with_body, whole
        later = request.method, None, request.bypass, False, request.early
        return CacheRequest(file, url, *about, *later, request.objects and not whole)

    async def resolve(self, request: CacheRequest, waiting: Waiting) -> Resolution:
        with contained(f"the request for {request.names[-1]}") as outcome:
            if request.live and isinstance(found := await self._live(request, waiting), Live):
                return found
            found = await (await self._backend(request)).resolve(request, waiting)
            # A playlist may have turned out to be live just now.
            if request.live and may_be_playlist(request.names[0]):
                if isinstance(found, Stored) and request.url:
                    found = await self.live.consider(found, request.url)
                if isinstance(found, Stored | NotFound | Failed):
                    live = await self._live(request, waiting)
                    return live if isinstance(live, Live) else found
            return found
        return Failed(unexpected(outcome.error))

    async def get(self, path: str, timeout: float = 0) -> Result[Entry]:
        """Return a file's current entry. Wait up to `timeout` for a file that is being written."""
        found = await self.resolve(self.parse(Request(0, path)), Waiting(timeout))
        if isinstance(found, Failed):
            return found.error
        return found.entry if isinstance(found, Stored) else None

    async def get_each(
        self, paths: Collection[str], timeout: float, tell: Callable[[str, Result[Entry]], None]
    ) -> None:
        """Look up many files, and call `tell` with each result as soon as it is known."""

        async def fetch(path: str) -> None:
            tell(path, await self.get(path, timeout))

        routes = self.origins.routes
        remote = {path for path in paths if route_for(routes, path) and not self.indexer.has(path)}
        async with trio.open_nursery() as nursery:
            for path in remote:
                nursery.start_soon(fetch, path)
            await self.indexer.get_each([p for p in paths if p not in remote], timeout, tell)

    async def check(self, entry: Entry) -> Result[Entry]:
        """Look a file up again after its bytes did not match the index."""
        if entry.from_origin:
            return await self.get(entry.path)
        return await self.indexer.get(entry.path, Waiting(), invalid=entry)

    def entry(self, path: str, version: bytes) -> Entry | None:
        """Return the entry for one version of a file, or None.

        An origin's version stays available to its readers after it is replaced.
        """
        entry = self.entries.get(path)
        return entry if entry and entry.version == version else self.origins.entry(path, version)

    def volume(self, entry: Entry) -> str:
        return self._holder(entry).volume(entry)

    async def read(self, parts: Sequence[Part]) -> Sequence[Result[Content]]:
        return await contained_each(
            self._holder(parts[0].entry).read, parts, lambda p: p.entry.path
        )

    def reader(
        self, locations: Iterable[Location], *, patient: bool = True, own: str | None = None
    ) -> StripeReader:
        """Return a reader for these stripes. It is fastest if they are given in reading order."""
        return StripeReader(self, locations, patient=patient, own=own)

    async def content(self, entry: Entry) -> bytes | None:
        """Read all of a small file, such as a playlist. Return None if it cannot be read."""
        if entry.from_origin:
            return await self.origins.content(entry)
        (answer,) = await self.read([Part(entry, 0, entry.size)])
        return answer[0] if isinstance(answer, tuple) else None

    def _hidden(self) -> list[str]:
        return [route.prefix for route in self.origins.routes if route.prefix]

    def _holder(self, entry: Entry) -> Backend:
        return self.origins if entry.from_origin else self.indexer

    async def _backend(self, request: CacheRequest) -> Backend:
        if request.file and request.url and not self.indexer.has(request.file):
            # The file may have been added to the folder just now.
            await self.indexer.notice(request.file)
        in_folder = request.file is not None and self.indexer.has(request.file)
        return self.indexer if in_folder or request.url is None else self.origins

    async def _live(self, request: CacheRequest, waiting: Waiting) -> Resolution:
        path = request.file
        if path and may_be_playlist(path) and not (path in self.entries or path in self.live.open):
            await self.indexer.notice(path)
        return await self.live.resolve(request, waiting)
