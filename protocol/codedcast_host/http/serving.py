"""Connections, the requests on them and their replies, and the limits on how many there are."""

import logging
import re
import resource
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from email.utils import formatdate
from http import HTTPStatus
from urllib.parse import parse_qs, unquote_to_bytes

import h11
import trio
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from codedcast_coding.stripes import Data

log = logging.getLogger(__name__)

_STALL_SECONDS = 600.0
_SLICE_BYTES = 1 << 18
_TEXT = "text/plain; charset=utf-8"
_ORIGIN = re.compile(rb"^https?://[^/]*", re.IGNORECASE)
_MOST_CONNECTIONS, _MOST_REQUESTS = 8192, 512  # Open, and being answered.
_IDLE_SECONDS, _QUEUE_SECONDS = 75.0, 20.0
_HEAD_BYTES = 32 << 10
_METHODS = "GET", "HEAD", "OPTIONS"
_CLOSE = {"Connection": "close"}


class Exchange:
    """One request, and the means to answer it."""

    def __init__(self, stream: trio.SocketStream, http: h11.Connection, request: h11.Request):
        self._stream, self._http = stream, http
        self.line = b"%s %s HTTP/%s" % (request.method, request.target, request.http_version)
        self.method = request.method.decode()
        self.headers: dict[str, str] = {}
        for name, value in ((n.decode(), v.decode("latin-1")) for n, v in request.headers):
            self.headers[name] = f"{self.headers[name]}, {value}" if name in self.headers else value
        target, _, query = request.target.partition(b"?")
        path = unquote_to_bytes(_ORIGIN.sub(b"/", target)).decode(errors="surrogateescape")
        self.path, self.query_text = re.sub("//+", "/", path), query.decode("latin-1")
        fields = parse_qs(self.query_text, errors="surrogateescape")
        self.query = {name: values[0] for name, values in fields.items()}
        self.host = ""  # The reader's address, unless it has gone.
        with suppress(OSError):
            self.host = str(stream.socket.getpeername()[0])
        self.more_headers: dict[str, str] = {}  # For whatever the reply turns out to be.
        self.status = self.sent = 0

    @property
    def started(self) -> bool:
        return bool(self.status)

    async def start(self, status: int, headers: Mapping[str, str]) -> None:
        self.status = status
        await _send(self._stream, self._http, _response(status, {**self.more_headers, **headers}))

    async def write(self, data: Data) -> None:
        view = memoryview(data)
        for start in range(0, len(view), _SLICE_BYTES):
            part = bytes(view[start : start + _SLICE_BYTES])
            await _send(self._stream, self._http, h11.Data(part))
            self.sent += len(part)

    async def reply(
        self, status: int, body: str | bytes, headers: Mapping[str, str] | None = None
    ) -> None:
        data = body.encode(errors="replace") if isinstance(body, str) else body
        usual = {"Content-Type": _TEXT, "Content-Length": str(len(data))}
        await self.start(status, {**usual, **(headers or {})})
        if self.method != "HEAD":
            await self.write(data)

    async def reply_page(self, status: int, page: str) -> None:
        """A page of our own, which runs no script and loads nothing."""
        headers = {
            "Content-Type": "text/html; charset=utf-8",
            "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'",
            "Cache-Control": "no-cache",
        }
        await self.reply(status, page, headers)

    async def reply_metrics(self, registry: CollectorRegistry) -> None:
        await self.reply(200, generate_latest(registry), {"Content-Type": CONTENT_TYPE_LATEST})


Handler = Callable[[Exchange], Awaitable[None]]


def _response(status: int, headers: Mapping[str, str]) -> h11.Response:
    usual = {"Date": formatdate(usegmt=True), "X-Content-Type-Options": "nosniff"}
    fields = [(n.encode(), value.encode("latin-1")) for n, value in {**usual, **headers}.items()]
    return h11.Response(status_code=status, headers=fields, reason=HTTPStatus(status).phrase)


async def _send(stream: trio.SocketStream, http: h11.Connection, event: h11.Event) -> None:
    if data := http.send(event):
        with trio.fail_after(_STALL_SECONDS):
            await stream.send_all(data)


async def serve_http(listeners: list[trio.SocketListener], handler: Handler) -> None:
    await trio.serve_listeners(_Server(handler).serve, listeners)


class _Server:
    """Serves one port, within limits on open connections and on requests being answered."""

    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._answering = trio.CapacityLimiter(_MOST_REQUESTS)
        self._idle: dict[trio.CancelScope, None] = {}  # The longest idle first.
        # The store and the other ports need descriptors too.
        self._room = min(_MOST_CONNECTIONS, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 3)

    async def serve(self, stream: trio.SocketStream) -> None:
        if self._room <= 0:
            if not self._idle:
                return
            del self._idle[oldest := next(iter(self._idle))]
            oldest.cancel()
        self._room -= 1
        try:
            await self._converse(stream)
            # Closing on unread data would reset the connection, and could cut off the reply.
            await stream.send_eof()
            with trio.move_on_after(1):
                while await stream.receive_some():
                    pass
        except* (trio.BrokenResourceError, trio.TooSlowError):
            pass
        except* Exception:
            log.exception("an HTTP request failed")
        finally:
            self._room += 1

    async def _converse(self, stream: trio.SocketStream) -> None:
        unread = b""
        while True:
            http = h11.Connection(h11.SERVER, max_incomplete_event_size=_HEAD_BYTES)
            with trio.fail_after(_IDLE_SECONDS) as waiting:
                self._idle[waiting] = None
                try:
                    request = await _read_request(stream, http, unread)
                finally:
                    self._idle.pop(waiting, None)
            if request is None:
                return
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_watch_reader, stream, http)
                await self._answer(Exchange(stream, http, request), http)
                nursery.cancel_scope.cancel()
            with suppress(h11.LocalProtocolError):  # Raised when the body was left unfinished.
                await _send(stream, http, h11.EndOfMessage())
            if http.states != {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
                return
            unread = http.trailing_data[0]

    async def _answer(self, exchange: Exchange, http: h11.Connection) -> None:
        exchange.more_headers |= _CLOSE if http.their_state is h11.SEND_BODY else {}
        if exchange.method not in _METHODS:
            await exchange.reply(405, "only GET and HEAD\n", {"Allow": ", ".join(_METHODS)})
            return
        with trio.move_on_after(_QUEUE_SECONDS) as queueing:
            await self._answering.acquire()
        if queueing.cancelled_caught:
            await exchange.reply(503, "too many requests at once\n", {"Retry-After": "10"})
            return
        try:
            await self._handler(exchange)
        finally:
            self._answering.release()


async def _read_request(
    stream: trio.SocketStream, http: h11.Connection, data: bytes
) -> h11.Request | None:
    """A body is of no use here, so it is not waited for."""
    while not (data := data.lstrip(b"\r\n")):
        if not (data := bytes(await stream.receive_some())):
            return None
    try:
        http.receive_data(data)
        while (request := http.next_event()) is h11.NEED_DATA:
            http.receive_data(bytes(await stream.receive_some()))
        while http.their_state is h11.SEND_BODY and http.next_event() is not h11.NEED_DATA:
            pass
    except h11.RemoteProtocolError as error:
        await _send(
            stream, http, _response(error.error_status_hint, {"Content-Length": "0", **_CLOSE})
        )
        return None
    return request if isinstance(request, h11.Request) else None


async def _watch_reader(stream: trio.SocketStream, http: h11.Connection) -> None:
    """Raises if the reader resets. An end of input is ignored, since simple clients half-close."""
    if not http.trailing_data[1]:
        http.receive_data(bytes(await stream.receive_some()))
