"""One HTTP/1.1 connection to an origin.

As for readers' requests, a pattern parses the simplest responses and h11 parses all others. The
methods raise BrokenResourceError if the origin breaks off, or sends anything but HTTP.
"""

import re
from collections.abc import AsyncIterable
from contextlib import suppress
from typing import Any, NamedTuple

import h11
import trio

from codedcast_host.http.parsing import plain_fields
from codedcast_host.http.wire import Wire
from codedcast_protocol.caching.headers import Headers, members, selected

_MOST_HEAD_BYTES, _PLAIN_BYTES = 100 << 10, 8192
_FRAMING = "content-length", "transfer-encoding"
_FRAMED = re.compile(r"content-length:[0-9]{1,18}\n|transfer-encoding:chunked\n")
_BODILESS = re.compile(r"(content-length:0\n)?")
_STATUS = re.compile(rb"HTTP/1\.1 (200|206|404) [ -~]*\r\n")
_REQUEST = re.compile(r"[A-Z_-]+ [!-~]+ HTTP/1\.1\r\n(?:[-!#-'*+.0-9^-z|~]+: [^\0\r\n]*\r\n)*")


class Outgoing(NamedTuple):
    method: str
    url: str
    headers: Headers  # They must frame the body, if there is one.
    body: AsyncIterable[bytes] | None

    @property
    def is_read(self) -> bool:
        return self.method in ("GET", "HEAD") and self.body is None


class Connection:
    """Carries one request at a time."""

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._http: h11.Connection
        # This counts the body's remaining bytes. It is None if h11 parses the response.
        self._left: int | None = None
        self._keeps_alive = self.ended = False

    @property
    def is_reusable(self) -> bool:
        """Whether the connection can carry another request.

        It cannot if bytes follow the response's end, since they would pass for the next response.
        """
        tls: Any = self._wire.tls  # trio has no public way to ask for the records that it has read.
        has_surplus = self._wire.unread or (tls and (tls.pending() or tls._incoming.pending))
        return self.ended and self._keeps_alive and not has_surplus

    @property
    def is_closing(self) -> bool:
        """Whether the origin has closed this idle connection, which makes the socket readable."""
        return self._wire.socket.socket.is_readable()

    def close(self) -> None:
        self._wire.socket.socket.close()

    async def ask(self, request: Outgoing, target: str, timeout: float) -> tuple[int, Headers]:
        """Send a request, and return the status and headers of the response.

        Raise ValueError if the request cannot be sent. A body may take any time to send, so for a
        request with a body `timeout` applies to each step separately.
        """
        lines = "".join([f"{name}: {value}\r\n" for name, value in request.headers])
        head = f"{request.method} {target} HTTP/1.1\r\n{lines}"
        if not _REQUEST.fullmatch(head) or lines.count("\n") != len(request.headers):
            raise ValueError("the request has a character that HTTP does not allow")
        # The origin must agree with us on where the body ends, because other readers' requests use
        # the connection next.
        framing = "".join(f"{n}:{value}\n" for n, value in selected(request.headers, *_FRAMING))
        if not (_FRAMED if request.body else _BODILESS).fullmatch(framing):
            raise ValueError("the request's body has no clear end")
        self.ended = self._keeps_alive = False
        if request.body is None:
            await self._wire.send(head.encode("latin-1"), b"\r\n")
            return await self._receive_head(request.method)
        is_sent = await self._upload(head, request.body, dict(request.headers), timeout)
        with trio.fail_after(timeout):
            answer = await self._receive_head(request.method)
        self._keeps_alive &= is_sent
        return answer

    def take(self) -> bytes:
        """Return what has arrived of the body, without waiting."""
        if self._left is not None:
            unread = self._wire.unread
            data, self._wire.unread = unread[: self._left], unread[self._left :]
            self._left -= len(data)
            self.ended = not self._left
            return data
        pieces = []
        while not self.ended and (event := self._next_event()) is not h11.NEED_DATA:
            if isinstance(event, h11.Data):
                pieces.append(event.data)
            elif isinstance(event, h11.EndOfMessage):
                self.ended, self._wire.unread = True, self._http.trailing_data[0]
                self._keeps_alive &= self._http.their_state is h11.DONE
            else:
                raise trio.BrokenResourceError
        return b"".join(pieces)

    async def receive(self) -> bytes:
        """Return more of the body, or no bytes once the body has ended."""
        while not ((data := self.take()) or self.ended):
            arrived = await self._wire.receive()
            if self._left is None:
                self._http.receive_data(arrived)
            elif arrived:
                self._wire.unread = arrived
            else:
                raise trio.BrokenResourceError
        return data

    async def _upload(
        self, head: str, body: AsyncIterable[bytes], fields: dict[str, str], timeout: float
    ) -> bool:
        """Send the request with its body.

        Return False if the origin has stopped reading, in which case it may have sent a refusal.
        """

        async def send(*parts: bytes) -> None:
            with trio.fail_after(timeout):
                await self._wire.send(*parts)

        left = int(fields["content-length"]) if "content-length" in fields else None
        with suppress(trio.BrokenResourceError, trio.TooSlowError):
            await send(head.encode("latin-1"), b"\r\n")
            async for data in body:
                if left is not None and (left := left - len(data)) < 0:
                    break
                if data:
                    await send(
                        *[data] if left is not None else [b"%x\r\n" % len(data), data, b"\r\n"]
                    )
            if left:
                raise ValueError("the request's body differs from its length")
            if left is None:
                await send(b"0\r\n\r\n")
            return True
        return False

    async def _receive_head(self, method: str) -> tuple[int, Headers]:
        data = await self._wire.receive()
        if method == "GET" and (found := parse_plain(data)):
            status, headers, self._left, self._wire.unread = found
            self._keeps_alive = "close" not in members(headers, "connection")
            return status, headers
        self._left, self._http = None, h11.Connection(h11.CLIENT, _MOST_HEAD_BYTES)
        # The parser needs to know only the method, which decides whether a response has a body.
        self._http.send(h11.Request(method=method, target="/", headers=[("host", "origin")]))
        self._http.send(h11.EndOfMessage())
        self._http.receive_data(data)
        while not isinstance(event := self._next_event(), h11.Response):
            if event is h11.NEED_DATA:
                self._http.receive_data(await self._wire.receive())
            elif not isinstance(event, h11.InformationalResponse):
                raise trio.BrokenResourceError
        self._keeps_alive = True
        return event.status_code, tuple((n.decode(), v.decode("latin-1")) for n, v in event.headers)

    def _next_event(self) -> object:
        try:
            return self._http.next_event()
        except h11.RemoteProtocolError:
            raise trio.BrokenResourceError from None


def parse_plain(data: bytes) -> tuple[int, Headers, int, bytes] | None:
    """Parse response headers that are complete, in the usual form and have a Content-Length.

    Return the status, the headers, the length and the bytes that follow, or else None.
    """
    end, line = data.find(b"\r\n\r\n", 0, _PLAIN_BYTES), _STATUS.match(data)
    if end < 0 or line is None or (headers := plain_fields(data[line.end() : end])) is None:
        return None
    framing = selected(headers, *_FRAMING)
    if len(framing) != 1 or framing[0][0] != "content-length":
        return None
    length = framing[0][1]
    is_number = length.isdecimal() and len(length) <= 18
    return (int(line[1]), headers, int(length), data[end + 4 :]) if is_number else None
