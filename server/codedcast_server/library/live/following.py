"""Reloading one live playlist, and deciding which of the versions that come are current.

A version can be cut off, if it was read while it was being rewritten. It can be an earlier one,
from a node of the origin that lags. Or it can begin a new broadcast, which may use the old names.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import inf

import trio

from codedcast_coding.formats.playlists.live import is_live
from codedcast_coding.formats.playlists.model import Window
from codedcast_coding.stripes import checksum
from codedcast_protocol.control.live import Listed

from ..source import UnavailableError
from .feeds import BusyError, Feed, FeedFile, MissingError, Role
from .numbering import Item, Numbering, Order
from .reloads import POLL_SECONDS, Reloads

# A version that looks cut off is accepted once it is read a second time, or after this many
# doubtful reads.
_MOST_DOUBTS = 2
# An origin that serves only earlier versions for this many target durations has really gone back.
_LAG_TARGETS = 3
_MOST_LAGGING = 8
# A blocking reload times out after this many target durations, because a restarted origin may hold
# it for a segment that will never come.
_BLOCKING_TARGETS = 2
# A new version waits for the check of its old files for at most one second plus the time of two
# reloads.
_WITNESS_SECONDS, _WITNESS_RELOADS = 1.0, 2

Parse = Callable[[bytes], Window]


class Follower:
    """Keeps `last` and `window` current. It tells the numbering which files have changed."""

    def __init__(self, source: str, feed: Feed, numbering: Numbering) -> None:
        self._source, self._feed, self._numbering = source, feed, numbering
        self.reloads = Reloads()
        self.last: FeedFile | None = None
        self.window = Window((), 1)
        # While the origin holds a blocking reload, no newer version exists.
        self.is_blocked = False
        self._doubted: list[bytes] = []
        # These are the digests of versions that lagged.
        self._lagging = deque[bytes](maxlen=_MOST_LAGGING)
        self._lagging_since, self._read_seconds = inf, 0.0

    @property
    def is_in_doubt(self) -> bool:
        return bool(self._doubted)

    @property
    def is_sure(self) -> bool:
        """Whether the latest reload returned the current version."""
        return not self._doubted and self._lagging_since == inf

    def due(self) -> float:
        if self._doubted:
            return self.reloads.after(POLL_SECONDS)
        if self.window.ended or not self.window.lists_segments:
            return self.reloads.after(self.window.target)
        return self.reloads.due(blocking=self._blocks())

    async def reload(self, parse: Parse, first: FeedFile | None, *, may_block: bool) -> bool:
        """Reload the playlist, and return whether it has a new version.

        Raise UnavailableError if the reload fails.
        """
        began, old, blocks = trio.current_time(), self.window, may_block and self._blocks()
        try:
            fetched = first or await (self._read_next() if blocks else self._read())
            at = trio.current_time() if blocks else began
            is_new = await self._take(fetched, parse) if fetched else self._confirm()
        except UnavailableError as error:
            wait = error.retry_after if isinstance(error, BusyError) else 0
            self.reloads.on_error(trio.current_time(), wait)
            self._doubted = []
            raise
        before, after = old.leading, self.window.leading
        has_advanced = is_new and not (
            before and after and before.segments[-1].start == after.segments[-1].start
        )
        if has_advanced:
            lengths = [each.seconds for each in after.segments] if after else [self.window.target]
            self.reloads.on_advance(at, [min(each, 2 * self.window.target) for each in lengths])
        else:
            self.reloads.on_unchanged(at)
        if blocks:
            self.reloads.on_blocked(advanced=has_advanced)
        return is_new

    def _blocks(self) -> bool:
        offered = self._feed.is_remote and self.window.can_block and not self.window.ended
        return offered and bool(self.window.tracks) and self.reloads.may_block and self.is_sure

    async def _read(self) -> FeedFile | None:
        last = self.last
        # Last-Modified has whole seconds, so it cannot tell two versions of one second apart.
        known = last.validator if last and (last.age is None or last.age >= 1) else None
        began = trio.current_time()
        fetched = await self._feed.read(Listed(0, self._source), known, Role.PLAYLIST)
        self._read_seconds = trio.current_time() - began
        return fetched

    async def _read_next(self) -> FeedFile | None:
        """Make a blocking reload, which the origin answers when it has the next segment.

        A refusal says nothing about the playlist, so it is ignored unless it has a Retry-After.
        """
        number = int(self.window.tracks[0].segments[-1].start) + 1
        source = f"{self._source}{'&' if '?' in self._source else '?'}_HLS_msn={number}"
        self.is_blocked = True
        try:
            with trio.move_on_after(_BLOCKING_TARGETS * self.window.target):
                return await self._feed.read(Listed(0, source), None, Role.PLAYLIST)
        except UnavailableError as error:
            if isinstance(error, BusyError) and error.retry_after:
                raise
        finally:
            self.is_blocked = False
        return None

    def _confirm(self) -> bool:
        self._doubted, self._lagging_since = [], inf
        return False

    async def _take(self, fetched: FeedFile, parse: Parse) -> bool:
        last = self.last
        if last and fetched[:2] == last[:2]:
            self.last = fetched
            return self._confirm()
        window = await trio.to_thread.run_sync(parse, fetched.data)
        order, digest = self._numbering.order(window), checksum(fetched.data)
        if order is Order.RESTARTED and digest in self._lagging:
            order = Order.LAGGING  # A node that is stuck falls ever further behind.
        if last and self._doubts(last, fetched, window, order):
            self._doubted.append(digest)
            return False
        if not (window.ended or is_live(self._source, fetched.data)):
            raise MissingError  # An empty file or an error page is not a version of the playlist.
        changed = [] if order is Order.RESTARTED else await self._changed(window)
        is_overwritten = any(item.track for item in changed)
        if order is Order.LAGGING and not is_overwritten and self._waits_out(digest):
            return False
        if order is not Order.LATER or is_overwritten:
            self._numbering.clear()
            self._lagging.clear()
        for item in changed:
            self._numbering.renew(item)
        self.last, self.window = fetched, window
        self._confirm()
        return True

    def _doubts(self, last: FeedFile, new: FeedFile, window: Window, order: Order) -> bool:
        """Return whether a version may be cut off, and so must be read again."""
        is_cut = _ends_well(last.data) > _ends_well(new.data)
        is_bare = bool(self.window.tracks) and not window.tracks
        is_settled = checksum(new.data) in self._doubted or len(self._doubted) >= _MOST_DOUBTS
        return (is_cut or is_bare or order is Order.RESTARTED) and not is_settled

    def _waits_out(self, digest: bytes) -> bool:
        now, self._doubted = trio.current_time(), []
        if digest not in self._lagging:
            self._lagging.append(digest)
        self._lagging_since = min(self._lagging_since, now)
        return now < self._lagging_since + _LAG_TARGETS * self.window.target

    async def _changed(self, window: Window) -> list[Item]:
        """Return the listed files whose content has changed.

        A key or an initialisation section counts as changed unless a read confirms it.
        """

        async def check(item: Item) -> None:
            assert item.seen is not None
            validator, digest = item.seen
            file, role = replace(item.listed, path=item.source), item.role
            with suppress(UnavailableError):
                fetched = await self._feed.read(file, validator, role)
                verdicts[item] = bool(fetched and checksum(fetched.data) != digest)
                if fetched and not verdicts[item]:
                    item.seen = fetched.validator, digest

        verdicts = {item: item.track is None for item in self._numbering.witnesses(window)}
        with trio.move_on_after(_WITNESS_SECONDS + _WITNESS_RELOADS * self._read_seconds):
            async with trio.open_nursery() as nursery:
                for item in verdicts:
                    nursery.start_soon(check, item)
        return [item for item, differs in verdicts.items() if differs or item.has_changed]


def _ends_well(content: bytes) -> bool:
    return content.rstrip(b" ").endswith((b"\n", b">"))
