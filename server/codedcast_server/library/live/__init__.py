"""Live channels. Their files stay out of the index, and so out of the ranking and the caches.

A playlist is live while it says that more is to come, and keeps changing. A `channel.py` reads it
through one of the `feeds.py`. `reloads.py` says when, and `following.py` says which version is
current. `numbering.py` says which of its files are still the same, and `names.py` recognises those
that are not listed yet. `clock.py` keeps the time for an MPD that gives only a rule.
"""

import logging
import secrets
from collections.abc import Container
from contextlib import suppress
from itertools import chain, count
from math import inf

import trio
from cachetools import LRUCache

from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_coding.formats.playlists.live import is_live, without_directives
from codedcast_coding.stripes import checksum
from codedcast_host.tasks import contained
from codedcast_host.text import printable
from codedcast_protocol.caching.decision import CacheRequest
from codedcast_protocol.caching.urls import OriginUrl
from codedcast_protocol.control.live import Listed
from codedcast_protocol.limits import folders_of

from ..backend import Live, NotFound, Resolution, Stored, Waiting
from ..origin import OriginBackend, rules
from ..source import Source, UnavailableError
from .channel import LiveChannel, Version
from .feeds import Feed, FeedFile, FolderFeed, OriginFeed
from .numbering import Item
from .reloads import POLL_SECONDS

log = logging.getLogger(__name__)

__all__ = [
    "POLL_SECONDS",
    "FeedFile",
    "Item",
    "LiveChannel",
    "LiveChannels",
    "Version",
]

RECENT_SECONDS = 60.0  # A playlist that is first seen when it is older is not being written.
_MOST_CHANNELS = 256
_MOST_DEAD = 4096
_READERS = 4  # A whole library may have been copied in just now.


class LiveChannels:
    """The backend for live channels. It finds them, and says which paths are theirs."""

    def __init__(self, source: Source, origins: OriginBackend, indexed: Container[str]) -> None:
        self._indexed = indexed
        self._origins, self._folder, self._web = origins, FolderFeed(source), OriginFeed(origins)
        self.open: dict[str, LiveChannel] = {}
        self._numbers = count(secrets.randbits(40) + 1)  # Unlike those of an earlier server.
        self._suspects: dict[str, trio.Event] = {}
        self._reading = trio.Semaphore(_READERS)
        self._dead: LRUCache[str, bytes] = LRUCache(_MOST_DEAD)  # Their last versions' digests.
        self._tell, self.ended = trio.open_memory_channel[list[str]](inf)  # Paths to look at.
        self._nursery: trio.Nursery

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            await trio.sleep_forever()

    def covering(self, path: str) -> LiveChannel | None:
        """The one for whose sake this file stays out of the index."""
        return next(
            (each for each in self.open.values() if each.moving and each.covers(path)), None
        )

    def on_news(self, path: str) -> bool:
        """A path of the folder has changed. Returns whether it is a channel's."""
        if channel := self.open.get(path) or self.covering(path):
            channel.on_news(path)
        return channel is not None and channel.moving

    def suspect(self, path: str) -> None:
        """A playlist in the folder has been written just now."""
        if path not in self._suspects and path not in self.open:
            self._suspects[path] = trio.Event()
            self._nursery.start_soon(self._examine, path)

    async def consider(self, found: Stored, url: OriginUrl) -> Stored:
        """Open a channel if an origin's response turns out to be a live playlist."""
        entry, metadata = found.entry, found.metadata
        if not (entry and metadata and may_be_playlist(entry.path, entry.size)):
            return found
        content, age = await self._origins.content(entry), rules.modified_ago(metadata.headers)
        if not (content and is_live(entry.path, content)):
            return found
        if age is None or age < RECENT_SECONDS or b"<MPD" in content:
            name, source = map(without_directives, (url.key.name, url.name))
            self._open(name, source, self._web, content, None)
        return self._origins.without_guess(found)

    async def resolve(self, request: CacheRequest, waiting: Waiting) -> Resolution:
        if request.file in self._suspects:
            await self._suspects[request.file].wait()
        remote = request.url and without_directives(request.url.key.name)
        for feed, name in ((self._folder, request.file), (self._web, remote)) if self.open else ():
            if name and (channel := self._likely(feed, name)) and await channel.seek(name):
                return Live(channel.name, name == channel.name)
        return NotFound()

    def _likely(self, feed: Feed, name: str) -> LiveChannel | None:
        """Find the channel that has a file, or else one that names its segments so."""
        channels = [each for each in self.open.values() if each.feed is feed]
        playlist = (each for each in channels if each.name == name)
        listing = (each for each in channels if each.has(name))
        ruled = (each for each in channels if each.has_rule_for(name))
        awaiting = (each for each in channels if name not in self._indexed and each.awaits(name))
        return next(chain(playlist, listing, ruled, awaiting), None)

    async def _examine(self, path: str) -> None:
        try:
            with contained(f"examining {path}"), suppress(UnavailableError):
                async with self._reading:
                    fetched = await self._folder.read(Listed(0, path))
                if fetched:
                    self._open(path, path, self._folder, fetched.data, fetched)
        finally:
            self._suspects.pop(path).set()

    def _open(self, name: str, path: str, feed: Feed, text: bytes, first: FeedFile | None) -> None:
        known = name in self.open or self._dead.get(name) == checksum(text)
        if is_live(name, text) and not known and len(self.open) < _MOST_CHANNELS:
            self.open[name] = channel = LiveChannel(name, path, feed, self._numbers)
            self._nursery.start_soon(self._follow, channel, first, checksum(text))

    async def _follow(self, channel: LiveChannel, first: FeedFile | None, digest: bytes) -> None:
        with contained(f"following {channel.name}"):
            await channel.follow(first)
        channel.closed = True  # After an error, its files are served as ordinary ones.
        channel.changed.notify()
        name, last = channel.name, channel.last
        del self.open[name]
        self._dead.pop(name, None)
        # An origin's playlist that goes by the clock is the same when its encoder is back.
        if channel.died and not (channel.by_clock and channel.feed.is_remote):
            text = last and channel.feed.for_parser(name, last.data)
            self._dead[name] = checksum(text) if text else digest
        if channel.feed is self._folder:
            prefixes = (pattern.prefix for pattern in channel.patterns)
            folders = {next(folders_of(prefix + "x")) for prefix in prefixes}
            self._tell.send_nowait([name, *folders])
            if channel.version:
                log.info("the live channel %s is over", printable(name))
