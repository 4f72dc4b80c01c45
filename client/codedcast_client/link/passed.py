"""Responses that are passed through: each comes for one reader, and is kept nowhere."""

from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from math import inf

import trio

from codedcast_protocol.control.messages import Body, Credit

from ..errors import OfflineError, RequestError
from .uplink import Uplink


class PassedBodies:
    """The server sends each body only a window ahead of its reader, so the queues stay short."""

    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink
        self._queues: dict[int, trio.MemorySendChannel[Body | None]] = {}

    @contextmanager
    def expect(self, number: int) -> Iterator[AsyncIterator[bytes]]:
        """Give the body of the response to a request, should that turn out to be private."""
        self._queues[number], bodies = trio.open_memory_channel[Body | None](inf)
        try:
            yield _Pieces(self._uplink, number, bodies)
        finally:
            del self._queues[number]

    def on_body(self, body: Body) -> None:
        if queue := self._queues.get(body.number):
            queue.send_nowait(body)
        elif body.data:
            self._uplink.send(Credit(body.number, 0))

    def on_disconnect(self) -> None:
        for queue in self._queues.values():
            queue.send_nowait(None)


class _Pieces(AsyncIterator[bytes]):
    def __init__(
        self, uplink: Uplink, number: int, bodies: trio.MemoryReceiveChannel[Body | None]
    ) -> None:
        self._uplink, self._number, self._bodies = uplink, number, bodies

    async def __anext__(self) -> bytes:
        if (body := await self._bodies.receive()) is None:
            raise OfflineError
        if body.error:
            raise RequestError(body.error, 502)
        if not body.data:
            raise StopAsyncIteration
        self._uplink.send(Credit(self._number, len(body.data)))
        return body.data
