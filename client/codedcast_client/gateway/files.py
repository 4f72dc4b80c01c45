"""Answering a request for one of the folder's files."""

import time
from email.utils import formatdate
from functools import partial

from codedcast_host.http import Exchange
from codedcast_protocol.control.messages import Manifest

from ..components import Counters
from ..downloads import FileChangedError
from ..reading import Lookups, Streams
from .live import LiveHandler
from .replies import Representation, content_type, from_memory, is_counted, send

TRIES = 3


class FileHandler:
    """Serves one file, and starts again if it changes before the first byte is sent."""

    def __init__(
        self, lookups: Lookups, streams: Streams, counters: Counters, live: LiveHandler
    ) -> None:
        self._live = live
        self._lookups, self._streams, self._counters = lookups, streams, counters

    async def answer(self, exchange: Exchange, path: str) -> None:
        await self._live.answer(exchange, path, partial(self._answer, exchange, path))

    async def _answer(self, exchange: Exchange, path: str, live: bool) -> None:
        for tries in range(1, TRIES + 1):
            counted = is_counted(exchange) and tries == 1
            try:
                return await self._send(
                    exchange, await self._lookups.find(path, counted=counted, live=live)
                )
            except FileChangedError:
                self._lookups.distrust(path)
                if exchange.started or tries == TRIES:
                    raise
        return None

    async def _send(self, exchange: Exchange, file: Manifest) -> None:
        modified = min(file.modified, int(time.time()))
        headers = {
            "Content-Type": content_type(file.path),
            "Last-Modified": formatdate(modified, usegmt=True),
            "Cache-Control": "no-cache",
        }
        # Also for a 304: the player has the playlist, and we may not.
        content = await self._streams.learn(file) if exchange.method == "GET" else None
        copy = partial(self._streams.copy, file) if content is None else from_memory(content)
        await send(
            exchange,
            Representation(file.size, file.version, modified, headers, copy),
            self._counters,
        )
