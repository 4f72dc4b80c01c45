"""One live channel: following its playlist, and reading what that lists."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf

import trio

from codedcast_coding.formats.playlists import PlaylistError
from codedcast_coding.formats.playlists.live import parse_window, without_parts
from codedcast_coding.formats.playlists.model import Window
from codedcast_coding.stripes import checksum
from codedcast_host.tasks import Signal
from codedcast_protocol.caching.headers import Headers
from codedcast_protocol.control.live import Listed

from ..source import UnavailableError, UnsettledError
from .feeds import Feed, FeedFile, MissingError, UnfitError
from .numbering import Item, Numbering

POLL_SECONDS = 0.1
_CALM_SECONDS, _IDLE_SECONDS = 1.0, 5.0  # Between looks, when none can find anything urgent.
_LEAST_QUIET_SECONDS, _QUIET_TARGETS = 30.0, 6  # Without a new version, the encoder has died.
_ENDED_TARGETS = 5  # Players are three segments behind, and take the last ones as live too.
_MISSING_SECONDS = 2.0  # A playlist may be deleted before it is replaced.
_LATE_TARGETS = 3  # How long after its listing a segment may still turn up.


@dataclass(frozen=True, eq=False)
class Version:
    """One version of a channel's playlist."""

    number: int
    content: bytes
    headers: Headers
    target: float
    items: dict[int, Item]


class LiveChannel:
    """Keeps `version` current while it is watched, and roughly so while it is not."""

    def __init__(self, name: str, source: str, feed: Feed, numbers: Iterator[int]) -> None:
        """`source` is the playlist's path with all of its query."""
        self.name, self.source, self.feed, self._numbers = name, source, feed, numbers
        self.numbering = Numbering(name, numbers, feed.name_of)
        self.version: Version | None = None
        self.changed = Signal()  # It has been looked at, or has closed.
        self.closed = self.died = False
        self.moving = False  # Until it is seen to change, it may be a title that lacks its end.
        self.last: FeedFile | None = None
        self._window: Window | None = None
        self._doubted: bytes | None = None  # It may have been read while it was being rewritten.
        self._active_at = self._changed_at = self._watched_until = trio.current_time()
        self._looked_at = self._doubted_at = -inf
        self._missing_since = inf
        self._poked, self._wake = False, Signal()

    @property
    def target(self) -> float:
        return self.version.target if self.version else 1

    @property
    def by_clock(self) -> bool:
        return bool(self._window and self._window.by_clock)

    def covers(self, path: str) -> bool:
        """Whether this is its playlist, or is named as its segments are."""
        patterns = self.numbering.patterns
        return path.removesuffix(".tmp") == self.name or any(p.matches(path) for p in patterns)

    def on_news(self, path: str) -> None:
        self._active_at = trio.current_time()
        if path == self.name and (self._watched_until > self._active_at or not self.moving):
            self._poke()

    def watch(self, seconds: float) -> None:
        if (now := trio.current_time()) >= self._watched_until:
            self._poke()
        self._watched_until = max(self._watched_until, now + seconds)

    async def catch_up(self) -> None:
        """For a first viewer."""
        if (now := trio.current_time()) >= self._watched_until or self.version is None:
            self.watch(self.target)
            self._poke()
            with trio.move_on_after(_CALM_SECONDS if self.version else inf):
                while (self._looked_at < now or self._doubted is not None) and not self.closed:
                    await self.changed.wait()

    async def follow(self, first: FeedFile | None) -> None:
        """Until it is over. An origin's is also given up when nobody watches it."""
        while not self.closed:
            self._poked, began = False, trio.current_time()
            try:
                await self._look(first)
                self._missing_since = inf
            except MissingError:
                self._missing_since = min(self._missing_since, began)
            except UnfitError:
                self.closed = True
            except UnavailableError:
                pass
            first, self._looked_at = None, began
            self._judge(trio.current_time())
            self.changed.notify()
            if not (self._poked or self.closed):
                await self._wake.wait(self._rest(trio.current_time()))

    async def read(self, item: Item) -> FeedFile:
        """Raises UnavailableError."""
        fetched = await self.feed.read(replace(item.listed, path=item.source))
        assert fetched is not None
        if (window := self._window) and window.by_clock and self.may_come(item) and item.track:
            # Nothing lists it as complete, so this may be left from before a restart.
            if window.began and fetched.age and time.time() - fetched.age < window.began:
                raise UnsettledError
            self._active_at = trio.current_time()
        item.seen = fetched.validator, checksum(fetched.data)
        return fetched

    def may_come(self, item: Item) -> bool:
        """Whether a file that cannot be read is worth another try."""
        young = trio.current_time() < item.listed_at + _LATE_TARGETS * self.target
        return young and item.number in self.numbering.items and not self.closed

    def _poke(self) -> None:
        self._poked = True
        self._wake.notify()

    def _rest(self, now: float) -> float:
        if self._doubted is not None and now < self._doubted_at + _CALM_SECONDS:
            return POLL_SECONDS
        is_told = self.feed.tells and not self.by_clock and self._missing_since == inf
        if is_told or now > self._watched_until:
            return _IDLE_SECONDS
        since, target = now - self._changed_at, self.target
        if self.by_clock:  # It lists each segment ahead, so there is no hurry.
            return target / 2
        if since > _LATE_TARGETS * target:
            return _CALM_SECONDS
        return max(target / 2 - since, POLL_SECONDS)

    def _judge(self, now: float) -> None:
        quiet = max(_LEAST_QUIET_SECONDS, _QUIET_TARGETS * self.target)
        ended = self._window and self._window.ended
        self.died = self.version is None or now > self._active_at + quiet
        self.closed |= (
            self.died
            or now > self._missing_since + _MISSING_SECONDS
            or bool(ended and now > self._changed_at + _ENDED_TARGETS * self.target)
            or (self.feed.on_demand and now > self._watched_until + _IDLE_SECONDS)
        )

    async def _look(self, fetched: FeedFile | None) -> None:
        last = self.last
        # A date counts in whole seconds, so it cannot tell two versions of the same second apart.
        known = last.validator if last and (last.age is None or last.age >= 1) else None
        fetched = fetched or await self.feed.read(Listed(0, self.source), known) or last
        assert fetched is not None
        rewritten = not last or fetched[:2] != last[:2]
        if not (rewritten or self.by_clock):
            self.last, self._doubted = fetched, None
            return
        try:
            window = await trio.to_thread.run_sync(self._parse, fetched.data)
        except PlaylistError:
            self._doubt(fetched.data)
            return
        continues = self.numbering.continues(window)
        whole = fetched.data.rstrip(b" ").endswith((b"\n", b">")) or fetched.data == self._doubted
        if last and rewritten and not (whole and (continues or self._doubted is not None)):
            self._doubt(fetched.data)
            return
        if not continues or (rewritten and await self._is_overwritten()):
            self.numbering.clear()
        self._publish(fetched, window, rewritten=rewritten)

    def _doubt(self, content: bytes) -> None:
        self._doubted_at = self._doubted_at if self._doubted == content else trio.current_time()
        self._doubted = content

    def _publish(self, fetched: FeedFile, window: Window, *, rewritten: bool) -> None:
        now, old, content = trio.current_time(), self.version, without_parts(fetched.data)
        self.numbering.update(window, now)
        self.last, self._window, self._doubted = fetched, window, None
        items = self.numbering.items
        if not old or old.content != content or items.keys() - old.items.keys():
            self.version = Version(
                next(self._numbers), content, fetched.headers, window.target, items
            )
            self._active_at = now if rewritten else self._active_at
            self._changed_at, self.moving = now, old is not None

    def _parse(self, content: bytes) -> Window:
        return parse_window(self.name, self.feed.for_parser(self.name, content), time.time())

    async def _is_overwritten(self) -> bool:
        for item in self.numbering.witnesses():
            assert item.seen is not None
            validator, digest = item.seen
            with suppress(UnavailableError):
                fetched = await self.feed.read(replace(item.listed, path=item.source), validator)
                if fetched and checksum(fetched.data) != digest:
                    return True
        return False
