"""Gets a live channel's playlist or segment into memory when a reader asks for it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import trio

from codedcast_coding.formats.playlists.live import segments_short
from codedcast_protocol.control.live import Listed, Watch

from ..link.uplink import Uplink
from .live import LiveFile, LiveWindow, LiveWindows

# A question is repeated this often, since a reset may lose it. The server ignores duplicates.
_ASK_SECONDS = 1.0
# Before it serves a stale playlist, the site waits this long plus two round trips for a newer one.
_STALE_SECONDS = 1.0
_TIMEOUT_SECONDS = 30.0
# HLS lets a blocking reload wait for this many target durations, and ask this many segments ahead.
_BLOCKING_TARGETS, _MOST_SHORT = 3, 2


class Watched(NamedTuple):
    listed: Listed
    file: LiveFile
    waited: float  # The file took this many seconds to arrive, or 0 if it was here.


class Watching:
    """Tells the server what readers watch, and waits for what has yet to come."""

    def __init__(self, windows: LiveWindows, uplink: Uplink) -> None:
        self._windows, self._uplink = windows, uplink

    async def join(self, channel: str, names: Sequence[str]) -> tuple[LiveWindow, str]:
        """Wait until the channel lists one of `names`, as the server has said it will.

        Return the channel's window and that name.
        """

        def listed() -> str | None:
            return next((name for name in names if name == channel or name in window.by_path), None)

        def is_listed() -> bool:
            return window.is_fresh(trio.current_time()) and listed() is not None

        window = self._windows.open(channel, trio.current_time())
        asked = channel in names or window.is_fresh(trio.current_time())
        await self._wait(window, 0, is_listed, _STALE_SECONDS + _ASK_SECONDS, asked=asked)
        return window, listed() or names[-1]

    async def get(self, window: LiveWindow, path: str, wanted_range: str) -> Watched | None:
        """Return a channel's playlist or segment, or None if the channel cannot give it."""
        began = trio.current_time()
        if path == window.name:
            was_here, playlist = window.is_fresh(began), await self._playlist(window)
            waited = 0 if was_here else trio.current_time() - began
            return playlist and Watched(Listed(0, path), playlist, waited)
        # The channel may restart meanwhile, and list the name under another number.
        while self.is_open(window) and (listed := _listed(window, path, wanted_range)):
            was_here = listed.number in window.files
            if file := await self._file(window, listed):
                return Watched(listed, file, 0 if was_here else trio.current_time() - began)
            if listed.number in window.listed:
                break
        return None

    async def until_listed(self, window: LiveWindow, url: str, watched: Watched) -> Watched:
        """Hold a reload until the playlist has the segment that `_HLS_msn` in its URL names."""
        with trio.move_on_after(_BLOCKING_TARGETS * window.target):
            while self.is_open(window) and window.playlist:
                watched = watched._replace(file=window.playlist)
                if not 0 < segments_short(url, window.playlist.data) <= _MOST_SHORT:
                    break
                await self._windows.changed.wait()
        return watched

    async def _playlist(self, window: LiveWindow) -> LiveFile | None:
        def is_fresh() -> bool:
            return window.is_fresh(trio.current_time())

        seconds = _STALE_SECONDS if window.playlist else _TIMEOUT_SECONDS
        await self._wait(window, 0, is_fresh, seconds)
        return window.playlist if self.is_open(window) else None

    async def _file(self, window: LiveWindow, file: Listed) -> LiveFile | None:
        def is_settled() -> bool:
            return (
                number in window.files
                or number in window.unavailable
                or number not in window.listed
            )

        window.unavailable.discard(number := file.number)
        await self._wait(window, number, is_settled, _TIMEOUT_SECONDS)
        return window.files.get(number) if number in window.listed else None

    async def _wait(
        self,
        window: LiveWindow,
        number: int,
        done: Callable[[], bool],
        seconds: float,
        *,
        asked: bool = False,
    ) -> None:
        uplink, now = self._uplink, trio.current_time()
        if done() and (number or now > window.watched_at + window.target / 2):
            window.watched_at = now
            uplink.send(Watch(window.name, number, held=True))
        interval = _ASK_SECONDS + uplink.round_trip
        ask_at = now + interval * asked
        with trio.move_on_after(seconds + 2 * uplink.round_trip):
            while not done() and self.is_open(window) and uplink.online:
                if (now := trio.current_time()) >= ask_at:
                    window.watched_at, ask_at = now, now + interval
                    uplink.send(Watch(window.name, number))
                await self._windows.changed.wait(ask_at - now)

    def is_open(self, window: LiveWindow) -> bool:
        return self._windows.by_name.get(window.name) is window


def _listed(window: LiveWindow, path: str, wanted_range: str) -> Listed | None:
    """Find the listed segment. One that is part of a file matches only its exact range."""
    ranges = window.by_path.get(path, {})
    if (whole := ranges.get(0)) and not whole.size:
        return whole
    first, _, last = wanted_range.removeprefix("bytes=").partition("-")
    file = ranges.get(int(first)) if first.isdecimal() and len(first) < 20 else None
    return file if file and last == str(file.offset + file.size - 1) else None
