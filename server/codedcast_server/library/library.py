"""The library: which of the source, an origin and a live channel answers for a path."""

from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

import trio

from codedcast_coding.formats.playlists import may_be_playlist

from .entry import Entry, Location
from .index import Index, RequestCounts
from .indexer import Indexer, Progress
from .live import Channel, Channels
from .origin import Origins, OriginSettings
from .reading import StripeReader
from .source import Content, NoSource, Result, Source, Span


class Library:
    """Gives each path's current entry, and its bytes."""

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
        self.origins = Origins(origins, state, self.index, spool_size)
        self.live = Channels(source, self.origins)
        hidden = (route.prefix for route in self.origins.routes if route.prefix)
        self.indexer = Indexer(source, self.index, self.requests, self.live, hidden)

    async def run(self, progress: Progress, task_status: trio.TaskStatus[None]) -> None:
        """It has started once the first scan is done."""
        async with trio.open_nursery() as nursery:
            await nursery.start(self.origins.run)
            await nursery.start(self.live.run)
            await nursery.start(self.indexer.run, progress)
            task_status.started()

    def close(self) -> None:
        self.index.table.close()
        self.requests.table.close()
        self.origins.resources.table.close()

    @property
    def has_folder(self) -> bool:
        return not isinstance(self.source, NoSource)

    def origin_has(self, path: str) -> bool:
        """An origin hides what the folder has under its prefix. One at the top lies behind it."""
        origin = self.origins.origin_of(path)
        return bool(origin and (origin.route.prefix or not self.indexer.has(path)))

    def volume(self, path: str) -> str:
        """As `Source.volume`."""
        entry = self.entries.get(path)
        origin = self.origins.origin_of(path) if entry and entry.fetched else None
        return origin.route.url if origin else self.source.volume(path)

    async def read(self, spans: Sequence[Span]) -> Sequence[Result[Content]]:
        """As `Source.read`."""
        entry = self.entries.get(spans[0].path)
        return await (self.origins if entry and entry.fetched else self.source).read(spans)

    async def belongs_to_origin(self, path: str) -> bool:
        """As `origin_has`, after a look for a file that the folder has got just now."""
        origin = self.origins.origin_of(path)
        if self.has_folder and origin and not origin.route.prefix and self.origin_has(path):
            await self.indexer.notice(path)
        return self.origin_has(path)

    async def channel_of(self, path: str) -> Channel | None:
        """The live channel that has this file, or is about to."""
        unknown = path not in self.entries and path not in self.live.open
        if unknown and self.has_folder and may_be_playlist(path):
            await self.indexer.notice(path)
        return await self.live.find(path, indexed=path in self.entries)

    async def get(
        self,
        path: str,
        patience: float = 0,
        on_wait: Callable[[], object] | None = None,
        distrust: Entry | None = None,
    ) -> Result[Entry]:
        """As `Indexer.get`, and for origins' files too."""
        if not await self.belongs_to_origin(path):
            return await self.indexer.get(path, patience, on_wait, distrust)
        if on_wait and path not in self.entries:
            on_wait()
        return await self.origins.get(path)

    async def get_each(
        self, paths: Collection[str], patience: float, tell: Callable[[str, Result[Entry]], None]
    ) -> None:
        """As `get`, for many. Each answer is told as soon as it is known."""

        async def fetch(path: str) -> None:
            tell(path, await self.get(path, patience))

        async with trio.open_nursery() as nursery:
            for path in (fetched := set(filter(self.origin_has, paths))):
                nursery.start_soon(fetch, path)
            await self.indexer.get_each([p for p in paths if p not in fetched], patience, tell)

    def reader(self, locations: Iterable[Location], *, patient: bool = True) -> StripeReader:
        """For these stripes, which are best given in the order that they will be read."""
        return StripeReader(self, locations, patient=patient)

    async def content(self, entry: Entry) -> bytes | None:
        """All of a small file, such as a playlist. None if it cannot be read."""
        if entry.fetched:
            return await self.origins.content(entry)
        (answer,) = await self.source.read([Span(entry.path, 0, entry.size)])
        return answer[0] if isinstance(answer, tuple) else None
