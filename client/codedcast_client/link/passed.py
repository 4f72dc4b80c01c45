"""Bodies that pass through the site and are kept nowhere: private responses, and uploads."""

from collections import deque
from collections.abc import AsyncIterator

import trio

from codedcast_host.tasks import Signal
from codedcast_protocol.control.messages import Body, Credit, Response

from ..errors import FileChangedError, RequestError
from .uplink import Uplink

# An upload goes in pieces this small, so that it delays other messages only briefly.
_PIECE_BYTES = 1 << 15


class Passage(AsyncIterator[bytes]):
    """The upload and the response body of one request. Iterate it to read a private response."""

    def __init__(self, uplink: Uplink, number: int, registry: dict[int, "Passage"]) -> None:
        self._uplink, self.number, self.is_answered = uplink, number, False
        self.is_private = False
        self._bodies, self._arrived, self._registry = deque[Body | None](), Signal(), registry
        self.credit, self.credited, self.uploading = 0, Signal(), trio.CancelScope()

    def close(self, *, tell: bool) -> None:
        """End the passage. With `tell`, tell the server that no more of the response is wanted."""
        del self._registry[self.number]
        self.uploading.cancel()
        if tell:
            self._uplink.send(Credit(self.number, 0))

    def arrive(self, body: Body | None) -> None:
        """Queue the next Body frame. None means that the connection is lost."""
        self._bodies.append(body)
        self._arrived.notify()

    async def __anext__(self) -> bytes:
        while not self._bodies:
            await self._arrived.wait()
        if (body := self._bodies.popleft()) is None:
            raise FileChangedError("the connection to the server was lost")
        if body.error:
            raise RequestError(body.error, 502)
        if not body.data:
            raise StopAsyncIteration
        self._uplink.send(Credit(self.number, len(body.data)))
        return body.data

    async def upload(self, pieces: AsyncIterator[bytes]) -> None:
        """Send the rest of the request's body, as the server gives credit for it."""
        with self.uploading:
            try:
                async for data in pieces:
                    while data:
                        while not self.credit:
                            await self.credited.wait()
                        await self._uplink.flush()
                        size = min(self.credit, _PIECE_BYTES, len(data))
                        self._uplink.send(Body(self.number, data[:size]))
                        self.credit, data = self.credit - size, data[size:]
            except (trio.BrokenResourceError, trio.ClosedResourceError, trio.TooSlowError):
                self._uplink.send(Body(self.number, error="the reader has left"))
            else:
                self._uplink.send(Body(self.number))


class PassedBodies:
    """Routes Body and Credit frames to their requests.

    Each end sends a body only one window ahead of its consumer, so the queues stay short.
    """

    def __init__(self, uplink: Uplink) -> None:
        self._uplink, self._open = uplink, dict[int, Passage]()

    def open(self, number: int) -> Passage:
        """Return a new passage for a request. The caller must close it."""
        self._open[number] = passage = Passage(self._uplink, number, self._open)
        return passage

    def on_response(self, response: Response) -> None:
        if passage := self._open.get(response.number):
            passage.is_answered, passage.is_private = True, response.private

    def on_body(self, body: Body) -> None:
        if passage := self._open.get(body.number):
            passage.arrive(body)
        elif body.data:
            self._uplink.send(Credit(body.number, 0))

    def on_credit(self, credit: Credit) -> None:
        if passage := self._open.get(credit.number):
            passage.credit += credit.size
            passage.credited.notify()

    def on_disconnect(self) -> None:
        """Stop all uploads, and fail the responses that have begun.

        A request that has no response yet is sent again, so its response may still come.
        """
        for passage in self._open.values():
            passage.uploading.cancel()
            if passage.is_answered:
                passage.arrive(None)
