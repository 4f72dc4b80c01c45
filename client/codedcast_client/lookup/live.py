"""The sliding windows of live channels, which are kept in memory. This module does no I/O.

A file is found only through the playlist's newest version, by the number that it has there.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from cachetools import LRUCache

from codedcast_coding.stripes import checksum
from codedcast_host.tasks import Signal
from codedcast_protocol.caching.headers import Headers
from codedcast_protocol.control.live import Edition, Listed, Unavailable, Update, recent_contents

_MOST_BYTES = 64 << 20  # The files of all channels share this much memory.
# A playlist older than this many target durations may no longer be getting updates.
_FRESH_TARGETS = 1.5
# A channel is forgotten after it has been silent for both this many seconds and this many target
# durations.
_LEAST_LIFE_SECONDS, _LIFE_TARGETS = 10.0, 4
_MOST_EARLY = 16


class LiveFile(NamedTuple):
    data: bytes
    headers: Headers
    digest: bytes


@dataclass(eq=False)
class LiveWindow:
    """What this site has of one channel."""

    name: str
    heard_at: float
    version: int = 0
    playlist: LiveFile | None = None
    playlist_at: float = -inf
    target: float = 1
    watched_at: float = -inf
    listed: dict[int, Listed] = field(default_factory=dict)
    # The files are keyed by path, and then by offset.
    by_path: dict[str, dict[int, Listed]] = field(default_factory=dict)
    files: dict[int, LiveFile] = field(default_factory=dict)  # The files are in order of arrival.
    unavailable: set[int] = field(default_factory=set)
    # These editions arrived before their base versions, and are keyed by those.
    early: dict[int, Edition] = field(default_factory=dict)

    def is_fresh(self, now: float) -> bool:
        return now < self.playlist_at + _FRESH_TARGETS * self.target

    def is_over(self, now: float) -> bool:
        return now > self.heard_at + max(_LEAST_LIFE_SECONDS, _LIFE_TARGETS * self.target)

    def on_edition(self, edition: Edition, now: float) -> None:
        if edition.version < self.version:
            return
        if edition.base not in (0, self.version) and edition.version != self.version:
            self.early = dict(list(self.early.items())[-_MOST_EARLY:]) | {edition.base: edition}
            return
        self.playlist_at = now
        if edition.version != self.version:
            self._apply(edition)
        if following := self.early.pop(self.version, None):
            self.on_edition(following, now)

    def _apply(self, edition: Edition) -> None:
        start = self.playlist.data if self.playlist and edition.appended else b""
        self.playlist = LiveFile(
            content := start + edition.content, edition.headers, checksum(content)
        )
        self.version, self.target = edition.version, edition.target
        self._unlist(edition.unlisted if edition.base else list(self.listed))
        for file in edition.listed:
            self.listed[file.number] = self.by_path.setdefault(file.path, {})[file.offset] = file
        # A file may have overtaken the version that lists it.
        kept = (n for n in self.files if n in self.listed or n > self.version)
        self.files = {number: self.files[number] for number in kept}
        self.unavailable &= self.listed.keys()

    def _unlist(self, numbers: Iterable[int]) -> None:
        for file in filter(None, (self.listed.pop(number, None) for number in numbers)):
            ranges = self.by_path.get(file.path, {})
            ranges.pop(file.offset, None)
            if not ranges:
                self.by_path.pop(file.path, None)


class LiveWindows:
    """The windows of the channels that are watched here, or overheard."""

    def __init__(self) -> None:
        self.by_name: dict[str, LiveWindow] = {}
        self.changed = Signal()
        self._recent: LRUCache[bytes, bytes] = recent_contents(len)
        # A file that is sent as a digest may overtake the step that has its content.
        self._unfilled = deque[tuple[bytes, LiveWindow, int, Headers]](maxlen=_MOST_EARLY)

    def find(self, path: str, now: float) -> LiveWindow | None:
        """Find the window whose playlist has this path, or lists it."""
        self.expire(now)
        listing = (window for window in self.by_name.values() if path in window.by_path)
        return self.by_name.get(path) or max(listing, key=lambda w: w.playlist_at, default=None)

    def open(self, name: str, now: float) -> LiveWindow:
        return self.by_name.setdefault(name, LiveWindow(name, now))

    def on_update(self, update: Update, now: float) -> None:
        (window := self.open(update.channel, now)).heard_at = now
        if update.number:
            self._keep(window, update)
        if edition := update.edition():
            window.on_edition(edition, now)
        self._make_room(now)
        self.changed.notify()

    def _keep(self, window: LiveWindow, update: Update) -> None:
        digest = update.same_as or checksum(update.data)
        self._unfilled.append((digest, window, update.number, update.headers))
        if (data := self._recent.get(digest) if update.same_as else update.data) is not None:
            self._recent[digest] = data
            for each in [each for each in self._unfilled if each[0] == digest]:
                self._unfilled.remove(each)
                _, window, number, headers = each
                window.files[number] = LiveFile(data, headers, digest)
                window.unavailable.discard(number)

    def on_unavailable(self, message: Unavailable) -> None:
        if not message.number:
            self.by_name.pop(message.channel, None)
        elif window := self.by_name.get(message.channel):
            window.unavailable.add(message.number)
        self.changed.notify()

    def on_connect(self) -> None:
        """Forget the playlists' versions, since a new server's numbers may be lower."""
        for window in self.by_name.values():
            window.version, window.playlist_at, window.early = 0, -inf, {}

    def expire(self, now: float) -> None:
        for name in [name for name, window in self.by_name.items() if window.is_over(now)]:
            del self.by_name[name]
        if not self.by_name:
            self._unfilled.clear()  # The recent contents stay, since the server counts on them.

    def _make_room(self, now: float) -> None:
        """Drop files to fit the memory limit: first from unwatched channels, then the largest."""
        sizes = {w: sum(len(f.data) for f in w.files.values()) for w in self.by_name.values()}
        while sum(sizes.values()) > _MOST_BYTES:
            window = max(
                (window for window in sizes if window.files),
                key=lambda w: (w.watched_at < now - _LEAST_LIFE_SECONDS, sizes[w]),
            )
            sizes[window] -= len(window.files.pop(next(iter(window.files))).data)
