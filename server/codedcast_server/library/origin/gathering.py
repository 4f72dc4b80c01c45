"""Fetching what a log, a table, a pin or a job names, since an origin has no listing."""

from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from urllib.parse import quote, urlsplit

import trio

from codedcast_coding.errors import InputError
from codedcast_coding.formats.playlists import may_be_playlist, parse_playlist
from codedcast_protocol.caching.keys import USUALLY_BARE
from codedcast_protocol.caching.urls import Routes, authority_of, route_for, url_at, url_under

from ..entry import Entry

_AT_ONCE = 8
_MOST_FILES = 500_000


async def named_by(entry: Entry, read: Callable[[Entry], Awaitable[bytes | None]]) -> list[str]:
    """Return the playlists and the other files that a playlist names. Raises InputError."""
    playlist = await trio.to_thread.run_sync(parse_playlist, entry.path, await read(entry) or b"")
    files = (p for t in playlist.tracks for p in (*t.headers, *(s.path for s in t.segments)))
    return list(dict.fromkeys([*(name for name, _ in playlist.variants), *playlist.keys, *files]))


class Gathering:
    """Fetches the most popular files first, with playlists' segments, up to a total size."""

    def __init__(
        self,
        routes: Routes,
        fetch: Callable[[str], Awaitable[Entry | None]],
        read: Callable[[Entry], Awaitable[bytes | None]],
    ) -> None:
        self._routes, self._fetch, self._read = routes, fetch, read
        self.found: dict[str, Entry | None] = {}  # The keys are the names of cache keys.
        self.size = 0

    async def run(
        self, pins: Iterable[str], counts: Mapping[str, float], most: int
    ) -> dict[str, float]:
        """Fetch the pins, and then the counted files until `most` bytes are gathered.

        Return the counts under the library's names, without the origins' files that were not
        reached.
        """
        renamed, pinned = dict[str, float](), iter(pins)
        names = iter(sorted(counts, key=counts.__getitem__, reverse=True))

        async def work() -> None:
            for pin in pinned:
                await self._gather(pin.removeprefix("./").strip("/"))
            for name in names:
                if self.size >= most or len(self.found) >= _MOST_FILES:
                    renamed.update({} if any(self._keys(name)) else {name: counts[name]})
                    continue
                path = name
                for key in self._keys(name):
                    if entry := await self._gather(key):
                        path = entry.path
                        break
                renamed[path] = renamed.get(path, 0) + counts[name]

        async with trio.open_nursery() as nursery:
            for _ in range(_AT_ONCE):
                nursery.start_soon(work)
        return renamed

    async def _gather(self, key: str, depth: int = 0) -> Entry | None:
        if self.found.get(key) or not (key and route_for(self._routes, key)):
            return self.found.get(key)
        entry = await self._fetch(key)
        if entry and not self.found.get(key):
            self.found[key], self.size = entry, self.size + entry.size
            if depth < 2 and may_be_playlist(entry.path, entry.size):
                named = []
                with suppress(InputError):
                    named = await named_by(entry, self._read)
                for path in named:
                    await self._gather(path, depth + 1)
        return entry

    def _keys(self, name: str) -> Iterator[str]:
        """Yield the cache keys that a name may stand for.

        The name may come from an origin's own log or from a gateway's log, or be a path of the
        library.
        """
        routes = self._routes
        with suppress(InputError, ValueError):
            path = urlsplit(name).path if "://" in name else name
            target = "/" + quote(path.lstrip("/"), "/%" + USUALLY_BARE, errors="surrogateescape")
            if "://" in name:
                found = [url_at(routes, authority_of(name), target)]
            else:
                found = [url_under(routes, target, "/files/"), url_under(routes, target)]
                found += (url_at(routes, route.authority, target) for route in routes)
            yield from dict.fromkeys(url.name for url in found if url)
