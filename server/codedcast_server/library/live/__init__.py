"""Live channels. Their files stay out of the index, and so out of the ranking and the caches.

A playlist is live while it says that more is to come, and keeps changing. Each channel
(`channel.py`) reads its playlist through a feed (`feeds.py`). `reloads.py` decides when to reload
the playlist, and `following.py` decides which version is current. `numbering.py` tracks which of
the listed files are still the same, and `names.py` recognises segments that are not listed yet.
`clock.py` keeps the time for an MPD that gives only a template for its segments.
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

# A playlist that is older than this when it is first seen is assumed not to be live.
RECENT_SECONDS = 60.0
_MOST_CHANNELS = 256
_MOST_DEAD = 4096
# Only this many playlists are examined at once, because a whole library may just have been copied
# in.
_READERS = 4


class LiveChannels:
    """The backend for live channels. It detects them, and says which paths belong to them."""

    def __init__(self, source: Source, origins: OriginBackend, indexed: Container[str]) -> None:
        self._indexed = indexed
        self._origins, self._folder, self._web = origins, FolderFeed(source), OriginFeed(origins)
        self.open: dict[str, LiveChannel] = {}
        # The numbers start at random, so that they differ from those of an earlier server run.
        self._numbers = count(secrets.randbits(40) + 1)
        self._suspects: dict[str, trio.Event] = {}
        self._reading = trio.Semaphore(_READERS)
        # This maps each channel whose encoder has died to the digest of its last playlist.
        self._dead: LRUCache[str, bytes] = LRUCache(_MOST_DEAD)
        # When a channel ends, `ended` yields the paths that the indexer should look at again.
        self._tell, self.ended = trio.open_memory_channel[list[str]](inf)
        self._nursery: trio.Nursery

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            await trio.sleep_forever()

    def covering(self, path: str) -> LiveChannel | None:
        """Return the live channel that keeps this file out of the index, if there is one."""
        return next(
            (each for each in self.open.values() if each.moving and each.covers(path)), None
        )

    def on_news(self, path: str) -> bool:
        """Handle a change event from the folder. Return whether the path belongs to a channel."""
        if channel := self.open.get(path) or self.covering(path):
            channel.on_news(path)
        return channel is not None and channel.moving

    def suspect(self, path: str) -> None:
        """Check whether a playlist that was just written to the folder is live."""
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
        """Return the channel that lists a file, or else one whose segments have such names."""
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
        channel.closed = True  # After an error, the channel's files are served as ordinary files.
        channel.changed.notify()
        name, last = channel.name, channel.last
        del self.open[name]
        self._dead.pop(name, None)
        # An origin's clock-based playlist is unchanged when its encoder comes back, so it must not
        # be remembered as dead.
        if channel.died and not (channel.by_clock and channel.feed.is_remote):
            text = last and channel.feed.for_parser(name, last.data)
            self._dead[name] = checksum(text) if text else digest
        if channel.feed is self._folder:
            prefixes = (pattern.prefix for pattern in channel.patterns)
            folders = {next(folders_of(prefix + "x")) for prefix in prefixes}
            self._tell.send_nowait([name, *folders])
            if channel.version:
                log.info("the live channel %s is over", printable(name))
