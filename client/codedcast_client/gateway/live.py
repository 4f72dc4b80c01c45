"""Answering a request for a live channel's playlist or segment, from memory."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from codedcast_host.http import Exchange
from codedcast_protocol.control.live import Listed, Watch

from ..components import Client
from ..freshness import LiveError
from ..live import Held, Window
from .replies import Representation, content_type, from_memory, send

_Value = TypeVar("_Value")
Rewrite = Callable[[bytes], bytes]

_ASK_SECONDS = 1.0  # A question may be lost in a reset, and the server ignores a repeated one.
_STALE_SECONDS = 1.0  # Beyond two round trips: how long a playlist that we have waits for a newer.
_PATIENCE = 30.0
_TRIES = 3
_OWN = "etag", "last-modified", "date", "expires"  # An origin's headers that do not hold here.


class LiveHandler:
    """Tells the server what readers watch, and waits for what has yet to come."""

    def __init__(self, client: Client) -> None:
        self._windows, self._uplink, self._counters = client.live, client.uplink, client.counters

    async def answer(
        self,
        exchange: Exchange,
        path: str,
        ordinary: Callable[[bool], Awaitable[_Value]],
        rewrite: Rewrite | None = None,
    ) -> _Value | None:
        """`ordinary` answers for any other file. It may raise LiveError if it is given True."""
        window = self._windows.find(path, trio.current_time())
        for _ in range(_TRIES):
            if window and await self._answer(exchange, window, path, rewrite):
                return None
            if window and self._is_open(window):
                break
            try:
                return await ordinary(True)
            except LiveError as error:
                window = self._windows.open(error.channel, trio.current_time())
                await self._until_listed(window, path)
        return await ordinary(False)

    async def _answer(
        self, exchange: Exchange, window: Window, path: str, rewrite: Rewrite | None
    ) -> bool:
        if path == window.name:
            if playlist := await self._playlist(window):
                data = rewrite(playlist.data) if rewrite else playlist.data
                await self._send(exchange, Listed(0, path), playlist._replace(data=data))
            return playlist is not None
        # The channel may restart meanwhile, and list the name under another number.
        while self._is_open(window) and (file := _listed(window, path, exchange)):
            if held := await self._file(window, file):
                await self._send(exchange, file, held)
                return True
            if file.number in window.listed:
                break
        return False

    async def _until_listed(self, window: Window, path: str) -> None:
        """The server has just said that it is. The playlist that says so may be on its way."""

        def is_listed() -> bool:
            return window.is_fresh(trio.current_time()) and (
                path == window.name or path in window.by_path
            )

        asked = path == window.name or window.is_fresh(trio.current_time())
        await self._wait(window, 0, is_listed, _STALE_SECONDS + _ASK_SECONDS, asked=asked)

    async def _playlist(self, window: Window) -> Held | None:
        def is_fresh() -> bool:
            return window.is_fresh(trio.current_time())

        seconds = _STALE_SECONDS if window.playlist else _PATIENCE
        await self._wait(window, 0, is_fresh, seconds)
        return window.playlist if self._is_open(window) else None

    async def _file(self, window: Window, file: Listed) -> Held | None:
        def is_settled() -> bool:
            return (
                number in window.files
                or number in window.unavailable
                or number not in window.listed
            )

        window.unavailable.discard(number := file.number)
        began = trio.current_time()
        await self._wait(window, number, is_settled, _PATIENCE)
        self._counters.waited_seconds += trio.current_time() - began
        return window.files.get(number) if number in window.listed else None

    async def _wait(
        self,
        window: Window,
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
            while not done() and self._is_open(window) and uplink.online:
                if (now := trio.current_time()) >= ask_at:
                    window.watched_at, ask_at = now, now + interval
                    uplink.send(Watch(window.name, number))
                await self._windows.changed.wait(ask_at - now)

    def _is_open(self, window: Window) -> bool:
        return self._windows.by_name.get(window.name) is window

    async def _send(self, exchange: Exchange, file: Listed, held: Held) -> None:
        headers = {"Content-Type": content_type(file.path.partition("?")[0])}
        headers |= {name.title(): value for name, value in held.headers if name not in _OWN}
        headers["Cache-Control"] = "no-cache"  # The name may be used again.
        if not file.size:
            it = Representation(len(held.data), held.digest, -1, headers, from_memory(held.data))
            await send(exchange, it, self._counters)
            return
        headers["Content-Range"] = f"bytes {file.offset}-{file.offset + file.size - 1}/*"
        await exchange.reply(206, held.data, headers)
        self._counters.served_bytes += exchange.sent


def _listed(window: Window, path: str, exchange: Exchange) -> Listed | None:
    """A segment that is part of a file must be asked for by its very range."""
    ranges = window.by_path.get(path, {})
    if (whole := ranges.get(0)) and not whole.size:
        return whole
    first, _, last = exchange.headers.get("range", "").removeprefix("bytes=").partition("-")
    file = ranges.get(int(first)) if first.isdecimal() and len(first) < 20 else None
    return file if file and last == str(file.offset + file.size - 1) else None
