"""One live channel: the current version of its playlist, and reading what that lists."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import inf

import trio

from codedcast_coding.formats.playlists.dash import Clock
from codedcast_coding.formats.playlists.live import parse_window, without_parts
from codedcast_coding.formats.playlists.model import Window
from codedcast_coding.stripes import checksum
from codedcast_host.tasks import Signal
from codedcast_host.text import printable
from codedcast_protocol.caching.headers import Headers
from codedcast_protocol.control.live import Listed

from ..source import UnavailableError, UnsettledError
from .clock import PackagerClock
from .feeds import BusyError, Feed, FeedFile, MissingError, Role, UnfitError
from .following import Follower
from .names import Pattern, Templates, patterns_of
from .numbering import Item, Numbering
from .reloads import POLL_SECONDS

log = logging.getLogger(__name__)

_CATCH_UP_SECONDS = 1.0  # A first viewer waits this long for a reload.
_IDLE_SECONDS = 5.0  # This is the pause between reloads when nothing is urgent.
# An encoder counts as dead once its channel has been inactive for longer than both of these: a time
# in seconds, and a number of target durations.
_LEAST_QUIET_SECONDS, _QUIET_TARGETS = 30.0, 6
# An ended channel stays open for this many target durations, because players are three segments
# behind, and fetch the last segments as live too.
_ENDED_TARGETS = 5
# A playlist may be missing for this long, because an encoder may delete it before replacing it.
_MISSING_SECONDS = 2.0
_LATE_TARGETS = 3  # A segment may still appear this many target durations after it is listed.
# A late segment is retried at least once in this share of a target duration.
_RETRY_TARGETS = 1 / 3
# A DASH player may ask for a segment this many target durations before it is listed.
_AWAITED_TARGETS = 1.5
# A segment that is late by more than this share of a target duration shows that the server's clock
# is ahead.
_DRIFT_TARGETS = 1 / 4
_AGE_SLACK = 0.5  # A file's age and the server's clock may differ harmlessly by this many seconds.
_WARNING_SECONDS = 60.0


@dataclass(frozen=True, eq=False)
class Version:
    """One version of a channel's playlist."""

    number: int
    content: bytes
    headers: Headers
    target: float
    items: dict[int, Item]


class LiveChannel:
    """Keeps `version` current while the channel is watched, and reloads it less often otherwise."""

    def __init__(self, name: str, source: str, feed: Feed, numbers: Iterator[int]) -> None:
        """`source` is the playlist's path with all of its query."""
        self.name, self.feed, self._numbers = name, feed, numbers
        self._numbering = Numbering(numbers, feed.name_of)
        self._follower, self._clock = Follower(source, feed, self._numbering), PackagerClock()
        self.version: Version | None = None
        self.patterns: set[Pattern] = set()
        self.changed = Signal()  # This fires when the playlist is checked or the channel closes.
        self.closed = self.died = False
        # Whether the playlist has been seen to change. Until then, it may be a finished title that
        # only lacks its end marker.
        self.moving = False
        self._window = self._follower.window  # This is the window that was last published.
        self._templates, self._started_at = Templates(self._window, feed.name_of), 0.0
        self._active_at = self._changed_at = self._watched_until = trio.current_time()
        self._looked_at = self._warned_at = self._restarted_at = -inf
        self._probes: dict[str, trio.Event] = {}
        self._missing_since = inf
        self._poked, self._wake, self._relist = True, Signal(), Signal()

    @property
    def target(self) -> float:
        return self._window.target

    @property
    def by_clock(self) -> bool:
        return self._window.by_clock

    @property
    def last(self) -> FeedFile | None:
        return self._follower.last

    def has(self, name: str) -> bool:
        return name == self.name or name in self._numbering.paths

    def covers(self, path: str) -> bool:
        """Return whether a path is the channel's playlist, or is named like its segments."""
        return path.removesuffix(".tmp") == self.name or any(p.matches(path) for p in self.patterns)

    def has_rule_for(self, name: str) -> bool:
        return self._templates.find(name) is not None

    def awaits(self, name: str) -> bool:
        """Return whether a name looks like that of a segment that is not listed yet."""
        return any(pattern.awaits(name) for pattern in self.patterns)

    def on_news(self, path: str) -> None:
        now = trio.current_time()
        self._active_at = max(self._active_at, now)
        if path == self.name and (self._watched_until > now or not self.moving):
            self._poke()

    def watch(self, seconds: float) -> None:
        if (now := trio.current_time()) >= self._watched_until and self.version:
            self._poke()
        self._watched_until = max(self._watched_until, now + seconds)

    async def seek(self, name: str) -> bool:
        """Return whether the channel has a file that a reader asks for.

        Wait until that is known.
        """
        await self._catch_up()
        # An HLS player asks only for what it has seen listed, but a DASH player may count ahead.
        may_wait = self._window.began is not None and self.awaits(name)
        if not self.has(name) and (found := self._templates.find(name)):
            await self._probe(*found)
            may_wait = (
                0 < self._started_at + found[1] - trio.current_time() < _LATE_TARGETS * self.target
            )
        with trio.move_on_after(_AWAITED_TARGETS * self.target):
            while may_wait and not (self.has(name) or self.closed):
                self.watch(self.target)
                await self.changed.wait()
        return self.has(name) and not self.closed

    async def follow(self, first: FeedFile | None) -> None:
        """Follow the playlist until the channel ends.

        An origin's channel is also closed when nobody watches it.
        """
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_listing)
            while not self.closed:
                if trio.current_time() >= self._reload_at():
                    await self._reload(first)
                    first = None
                self._judge(trio.current_time())
                self.changed.notify()
                if not self.closed:
                    pause = self._reload_at() - trio.current_time()
                    await self._wake.wait(min(pause, _IDLE_SECONDS))
            nursery.cancel_scope.cancel()

    async def read(self, item: Item) -> FeedFile:
        """Read one of the channel's files, or raise UnavailableError."""
        began, file = trio.current_time(), replace(item.listed, path=item.source)
        try:
            fetched = await self.feed.read(file, None, item.role)
        except MissingError:
            if item.end and began > item.listed_at + _DRIFT_TARGETS * self.target:
                self._clock.distrust()
                self._relist.notify()
            raise
        assert fetched is not None
        if item.end and item.number in self._numbering.items:
            # No playlist confirms that this segment is complete, so its file may be left over from
            # before a restart.
            if self._is_leftover(fetched, item.end) and self._may_come(item, began + self.target):
                raise UnsettledError
            self._on_found(item.end, began)
        digest = checksum(fetched.data)
        item.has_changed |= item.seen is not None and item.seen[1] != digest
        item.seen = fetched.validator, digest
        return fetched

    def retry_in(self, item: Item, error: UnavailableError) -> float | None:
        """Return the seconds to wait before retrying a file, or None to give up."""
        is_passed = item.role is Role.KEY or (item.following and item.following.seen)
        if isinstance(error, UnfitError) or (isinstance(error, MissingError) and is_passed):
            return None
        late = (now := trio.current_time()) - item.listed_at
        pause = max(min(max(late / 2, -late), _RETRY_TARGETS * self.target), POLL_SECONDS)
        pause = max(pause, error.retry_after if isinstance(error, BusyError) else 0)
        return pause if self._may_come(item, now + pause) else None

    def _may_come(self, item: Item, time: float) -> bool:
        is_young = time < item.listed_at + _LATE_TARGETS * self.target
        return is_young and item.number in self._numbering.items and not self.closed

    async def _catch_up(self) -> None:
        """Bring the playlist up to date for the channel's first viewer."""
        follower, now = self._follower, trio.current_time()
        if now < self._watched_until and self.version:
            return
        self.watch(self.target)
        if self.version and (follower.is_blocked or now < follower.reloads.not_before):
            return
        with trio.move_on_after(_CATCH_UP_SECONDS if self.version else inf):
            since = now if self.version else -inf
            while (self._looked_at <= since or follower.is_in_doubt) and not self.closed:
                await self.changed.wait()

    def _poke(self) -> None:
        self._poked = True
        self._wake.notify()

    def _reload_at(self) -> float:
        follower, is_watched = self._follower, trio.current_time() < self._watched_until
        if self._poked:
            return follower.reloads.not_before
        is_told = self.feed.tells and follower.is_sure and self._missing_since == inf
        if follower.is_in_doubt or (is_watched and not is_told):
            return follower.due()
        return follower.reloads.after(_IDLE_SECONDS)

    async def _reload(self, first: FeedFile | None) -> None:
        began, follower, was_poked = trio.current_time(), self._follower, self._poked
        may_block, self._poked = began < self._watched_until and not was_poked, False
        try:
            parse = partial(self._parse, self._clock.at(began, time.time()))
            is_new = await follower.reload(parse, first, may_block=may_block)
            self._missing_since = inf
        except UnavailableError as error:
            is_new = False
            self.closed |= isinstance(error, UnfitError)
            if isinstance(error, MissingError):
                self._missing_since = min(self._missing_since, began)
            # The encoder is not dead merely because the origin has told the server to wait.
            self._active_at = max(self._active_at, follower.reloads.not_before - self.target)
        if is_new:
            self._active_at = trio.current_time()
            if abs((follower.window.began or 0) - (self._window.began or 0)) > self.target:
                self._clock = PackagerClock()
                self._restarted_at = trio.current_time() if self.version else -inf
        if follower.window.by_clock and (is_new or was_poked):
            await self._list_by_clock()
            self._relist.notify()
        elif is_new:
            self._publish(follower.window, trio.current_time())
        self._looked_at = began

    async def _keep_listing(self) -> None:
        """Keep listing the segments that follow from the clock.

        They need no reload, so a slow origin does not delay them.
        """
        while True:
            is_watched = self.by_clock and trio.current_time() < self._watched_until
            await self._relist.wait(self.target / 2 if is_watched else _IDLE_SECONDS)
            if self._follower.window.by_clock:
                await self._list_by_clock()

    async def _list_by_clock(self) -> None:
        last, now = self._follower.last, trio.current_time()
        assert last is not None
        clock = self._clock.at(now, time.time())
        window = await trio.to_thread.run_sync(self._parse, clock, last.data)
        if self._follower.last and self._follower.last.data == last.data:
            self._publish(window, now, clock(window.began or 0))

    def _parse(self, clock: Clock, content: bytes) -> Window:
        return parse_window(self.name, self.feed.for_parser(self.name, content), clock)

    def _publish(self, window: Window, now: float, elapsed: float = 0) -> None:
        fetched, old, name_of = self._follower.last, self.version, self.feed.name_of
        assert fetched is not None
        self._warn_of(window, now)
        self._numbering.update(window, now, elapsed)
        self._window, self._started_at = window, now - elapsed
        self._templates = Templates(window, name_of)
        self.patterns = set(patterns_of(self.name, window, name_of)) or self.patterns
        content, items = without_parts(fetched.data), self._numbering.items
        if not old or old.content != content or items.keys() != old.items.keys():
            about = content, fetched.headers, window.target, items
            self.version = Version(next(self._numbers), *about)
            self._changed_at, self.moving = now, old is not None
        self.changed.notify()

    def _warn_of(self, window: Window, now: float) -> None:
        if window.unused and not self._window.unused and now > self._warned_at + _WARNING_SECONDS:
            self._warned_at, name = now, self.name.partition("?")[0]
            text = "the live playlist %s is passed on, but not all that it lists is multicast: %s"
            log.warning(text, printable(name), printable(window.unused))

    def _judge(self, now: float) -> None:
        quiet = max(_LEAST_QUIET_SECONDS, _QUIET_TARGETS * self.target)
        self.died = self.version is None or now > self._active_at + quiet
        self.closed |= (
            self.died
            or now > self._missing_since + _MISSING_SECONDS
            or (self._window.ended and now > self._changed_at + _ENDED_TARGETS * self.target)
            or (self.feed.is_remote and now > self._watched_until + _IDLE_SECONDS)
        )

    async def _probe(self, source: str, end: float) -> None:
        """Ask for a segment that the server's clock puts outside the window.

        If the origin has the segment, the server's clock is wrong.
        """
        began, clock = trio.current_time(), self._clock
        if source in self._probes:
            return await self._probes[source].wait()
        if began < self._follower.reloads.not_before or clock.has_passed(end):
            return None
        self._probes[source] = trio.Event()
        try:
            with suppress(UnavailableError):
                fetched = await self.feed.read(Listed(0, source))
                if fetched and clock is self._clock and self._is_evidence(fetched, end):
                    clock.distrust()
                    self._on_found(end, began)
                    await self._list_by_clock()
        finally:
            self._probes.pop(source).set()

    def _is_evidence(self, fetched: FeedFile, end: float) -> bool:
        """Return whether a segment belongs to the current broadcast, and so may set the clock.

        After a restart, players still ask for segments that the old broadcast has left behind.
        """
        age = _LATE_TARGETS * self.target if fetched.age is None else fetched.age
        return age < trio.current_time() - self._restarted_at and not self._is_leftover(
            fetched, end
        )

    def _on_found(self, end: float, at: float) -> None:
        self._active_at = max(self._active_at, at)
        self._clock.on_found(end, at, self.target)
        if at < self._started_at + end - POLL_SECONDS:
            self._relist.notify()

    def _is_leftover(self, fetched: FeedFile, end: float) -> bool:
        """Return whether a segment's file is older than the broadcast."""
        return (fetched.age or 0) > max(trio.current_time() - self._started_at, end) + _AGE_SLACK
