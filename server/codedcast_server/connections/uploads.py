"""The body of a reader's request, on its way from a site to an origin."""

from collections import deque
from collections.abc import AsyncIterator, Callable

from codedcast_host.tasks import Signal
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.messages import Body, Credit
from codedcast_protocol.control.resources import Request
from codedcast_protocol.limits import UPLOAD_WINDOW_BYTES

from ..library import UnavailableError


class Upload(AsyncIterator[bytes]):
    """Yields a request's body as it arrives from the site.

    The site gets more credit only as the origin takes the bytes, so the server buffers one window
    at most.
    """

    def __init__(self, request: Request, send: Callable[[Credit], object]) -> None:
        self._number, self._send = request.number, send
        self._pieces = deque(filter(None, [request.body]))
        self._held = len(request.body or b"")
        # The site may still send this many bytes.
        self._credit = 0 if request.more else UPLOAD_WINDOW_BYTES
        self._ended, self._broken, self._changed = not request.more, False, Signal()

    def on_body(self, body: Body) -> None:
        self._credit -= len(body.data)
        if self._credit < 0:
            raise ProtocolError("a client has sent more of a body than it had credit for")
        self._pieces.extend(filter(None, [body.data]))
        self._held += len(body.data)
        self._ended |= not (body.data or body.error)
        self._broken |= bool(body.error)
        self._changed.notify()

    def abandon(self) -> None:
        self._broken |= not self._ended
        self._changed.notify()

    async def __anext__(self) -> bytes:
        while not self._broken:
            room = UPLOAD_WINDOW_BYTES - self._held - self._credit
            if not self._ended and room >= UPLOAD_WINDOW_BYTES // 4:
                self._credit += room
                self._send(Credit(self._number, room))
            if self._pieces:
                self._held -= len(self._pieces[0])
                return self._pieces.popleft()
            if self._ended:
                raise StopAsyncIteration
            await self._changed.wait()
        raise UnavailableError("the request's body was cut off before its end")
