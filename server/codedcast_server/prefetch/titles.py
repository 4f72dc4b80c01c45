"""The library's files as titles: large files by themselves, and playlists with their segments."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urljoin

import trio
from cachetools import LRUCache
from pyroaring import BitMap

from codedcast_coding.errors import InputError
from codedcast_coding.formats.playlists import Playlist, may_be_playlist, parse_playlist
from codedcast_coding.prefetch.order import guesses
from codedcast_coding.prefetch.prefetcher import Contents
from codedcast_protocol.caching.keys import CacheKey
from codedcast_protocol.caching.urls import authority_of, route_for, target_of, url_at, url_named

from ..caches.group import Caches
from ..library import Entry, Library

Rendition = tuple[str, int]  # This is a kind, such as video, and a place among those of that kind.

_MOST_FILES = 500_000  # Each table remembers titles that have about this many files in total.
_MOST_GUESSES = 3
_USUAL: tuple[Rendition, ...] = ("video", 0), ("audio", 0)
_NEXT = re.compile(r"""<([^<>]*)>[^<]*?;\s*rel\s*=\s*"?(?:[^";,<]*\s)?next(?:[\s";,]|$)""", re.I)
_LINK_CHARACTERS = 4096


@dataclass(frozen=True, eq=False)
class _Title:
    """One version of a playlist that no other playlist names."""

    version: bytes
    common: tuple[str, ...]  # Every viewer needs these files.
    renditions: dict[Rendition, tuple[str, ...]]

    def __len__(self) -> int:
        return min(len(self.common) + sum(map(len, self.renditions.values())), _MOST_FILES)


class Titles:
    """Describes titles at once from what is already known. `look_up` finds out the rest."""

    def __init__(self, library: Library, caches: Caches, least_bytes: int) -> None:
        self._library, self._caches, self._least = library, caches, least_bytes
        self._playlists: LRUCache[str, _Title] = LRUCache(_MOST_FILES, len)
        self._members: LRUCache[str, tuple[str, Rendition | None]] = LRUCache(_MOST_FILES)
        self._contents: LRUCache[tuple[object, ...], tuple[Entry, Contents]] = LRUCache(
            _MOST_FILES, lambda found: min(len(found[1].names) + 10, _MOST_FILES)
        )
        # This counts the segments that each site has played, by rendition.
        self.played: dict[str, Counter[Rendition]] = {}

    def listing(self, prefix: str, most: int) -> Iterator[str]:
        for path in self._library.index.listing(prefix, "", most):
            if self._is_title(entry := self._library.entries[path]) and _name(entry) == path:
                yield path

    def title_of(self, entry: Entry, site: str | None = None) -> str | None:
        """Return the title that a file is part of. With a `site`, count its rendition."""
        name = _name(entry)
        if member := self._members.get(name):
            if site and member[1]:
                self.played.setdefault(site, Counter())[member[1]] += 1
            return member[0]
        return name if self._is_title(entry) else None

    def is_unread(self, title: str) -> bool:
        """Return whether a title is a playlist whose files are not known yet."""
        entry, known = self._library.entries.get(title), self._playlists.get(title)
        return may_be_playlist(title) and not (entry and known and known.version == entry.version)

    def contents(self, site: str, title: str) -> Contents | None:
        targets, entries = self._caches.targets, self._library.entries
        if targets is None or (entry := entries.get(title)) is None or self.is_unread(title):
            return None
        key = title, *self._renditions(site, title)
        known, contents = self._contents.get(key, (None, None))
        if contents and known is entry and contents.stripes <= targets.ranked.stripes:
            return contents
        found = [entries.get(path) for path in self._paths(site, title)]
        files = [file for each in found if each and (file := targets.file(each))]
        # A folder's playlist may name a file that is gone. An origin's has yet to be fetched.
        if len(files) < (len(found) if entry.from_origin else len(list(filter(None, found)))):
            return None
        names, stripes = BitMap(f.name for f in files), BitMap().union(*(f.stripes for f in files))
        contents = Contents(names, stripes, sum(each.size for each in found if each))
        self._contents[key] = entry, contents
        return contents

    async def look_up(self, title: str, site: str | None) -> bool:
        """Read a title's playlists. For a `site`, also fetch the title's files from its origin.

        Return whether all of those are available.
        """
        if (entry := await self._get(title)) is None or not self._is_title(entry):
            return False
        if self.is_unread(title) and not await self._read(entry):
            return False
        for path in self._paths(site, title) if site and entry.from_origin else ():
            if await self._get(path) is None:
                return False
        return True

    def linked(self, title: str, entry: Entry) -> str | None:
        """Return the title at the same origin that the response's `Link: rel="next"` names."""
        origins = self._library.origins
        metadata = origins.metadata(entry.path) if entry.from_origin else None
        links = ", ".join(v for name, v in metadata.headers if name == "link") if metadata else ""
        with suppress(InputError, ValueError):
            found = _NEXT.search(links[:_LINK_CHARACTERS])
            if found and (own := url_named(origins.routes, title)):
                address = urljoin(own.absolute, found[1]).partition("#")[0]
                url = url_at(origins.routes, authority_of(address), target_of(address))
                return url.name if url and url.route == own.route else None
        return None

    def guesses(self, title: str) -> list[str]:
        """Guess the names of the title that follows at an origin. A query is never changed."""
        entry, routes = self._library.entries.get(title), self._library.origins.routes
        route = (
            None if "?" in title or (entry and not entry.from_origin) else route_for(routes, title)
        )
        inside = (name for name in guesses(title) if route_for(routes, name) == route)
        return list(inside)[:_MOST_GUESSES] if route else []

    def _is_title(self, entry: Entry) -> bool:
        return entry.size >= self._least or may_be_playlist(entry.path, entry.size)

    def _renditions(self, site: str, title: str) -> list[Rendition]:
        """Return, for each kind, the rendition that the site has played most."""
        if (known := self._playlists.get(title)) is None:
            return []
        played = [each for each, _ in self.played.get(site, Counter()).most_common()]
        candidates = [each for each in (*played, *_USUAL) if each in known.renditions]
        by_kind = {kind: (kind, place) for kind, place in reversed(candidates)}
        return sorted(by_kind.values()) or list(known.renditions)[:1]

    def _paths(self, site: str, title: str) -> list[str]:
        if (known := self._playlists.get(title)) is None:
            return [title]
        chosen = (path for each in self._renditions(site, title) for path in known.renditions[each])
        return list(dict.fromkeys([title, *known.common, *chosen]))

    async def _get(self, path: str) -> Entry | None:
        with suppress(InputError):
            if not self._library.live.covering(path):
                found = self._library.entries.get(path) or await self._library.get(path)
                return found if isinstance(found, Entry) else None
        return None

    async def _parse(self, entry: Entry | None) -> Playlist | None:
        with suppress(InputError):
            if entry and may_be_playlist(entry.path, entry.size):
                content = await self._library.content(entry) or b""
                return await trio.to_thread.run_sync(parse_playlist, entry.path, content)
        return None

    async def _read(self, entry: Entry) -> bool:
        if (top := await self._parse(entry)) is None:
            return False
        tracks, common = [(track.kind, track) for track in top.tracks], list[str]()
        # Players also read the playlists of renditions that they skip.
        for name, kind in top.variants:
            if variant := await self._parse(await self._get(name)):
                tracks += ((kind, track) for track in variant.tracks)
                common.append(name)
        renditions, places = dict[Rendition, tuple[str, ...]](), Counter[str]()
        self._members.update(dict.fromkeys(common, (entry.path, None)))
        for kind, track in tracks:
            paths = tuple(dict.fromkeys((*track.headers, *(each.path for each in track.segments))))
            renditions[rendition := (kind, places[kind])] = paths
            places[kind] += 1
            self._members.update(dict.fromkeys(paths, (entry.path, rendition)))
        self._playlists[entry.path] = _Title(entry.version, tuple(common), renditions)
        return True


def _name(entry: Entry) -> str:
    """Return a file's name. An origin's slices and variants have the name of their URL."""
    is_marked = entry.from_origin and "#" in entry.path
    return CacheKey.parse(entry.path).base.name if is_marked else entry.path
