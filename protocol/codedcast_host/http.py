"""A small HTTP/1 server on h11, for the gateway and the metrics page.

It can end a connection in the middle of a body, which is the only honest way to report that a
file could not be completed, and it cancels a handler whose reader has gone.
"""

import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from email.utils import formatdate
from functools import partial
from http import HTTPStatus
from urllib.parse import parse_qs, unquote_to_bytes

import h11
import trio
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from codedcast_coding.stripes import Data

log = logging.getLogger(__name__)

MAX_HTTP_CONNECTIONS = 256
_REQUEST_SECONDS = 30.0
_STALL_SECONDS = 600.0
_SLICE_BYTES = 1 << 18
_TEXT = "text/plain; charset=utf-8"
_BUSY = b"HTTP/1.1 503 Too Many Connections\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"


class Exchange:
    """One request, and the means to answer it."""

    def __init__(self, stream: trio.SocketStream, http: h11.Connection, request: h11.Request):
        self._stream, self._http = stream, http
        self.method = request.method.decode()
        self.headers = {name.decode(): value.decode("latin-1") for name, value in request.headers}
        target, _, query = request.target.partition(b"?")
        if target.startswith((b"http://", b"https://")):
            target = b"/" + b"".join(target.split(b"/", 3)[3:])
        self.path = unquote_to_bytes(target).decode(errors="surrogateescape")
        fields = parse_qs(query.decode("latin-1"), errors="surrogateescape")
        self.query = {name: values[0] for name, values in fields.items()}
        self.started = False

    @property
    def host(self) -> str:
        """The reader's address, or nothing if it has gone."""
        try:
            return str(self._stream.socket.getpeername()[0])
        except OSError:
            return ""

    async def start(self, status: int, headers: Mapping[str, str]) -> None:
        self.started = True
        await _send(self._stream, self._http, _response(status, headers))

    async def write(self, data: Data) -> None:
        view = memoryview(data)
        for start in range(0, len(view), _SLICE_BYTES):
            event = h11.Data(bytes(view[start : start + _SLICE_BYTES]))
            await _send(self._stream, self._http, event)

    async def reply(
        self, status: int, body: str | bytes, headers: Mapping[str, str] | None = None
    ) -> None:
        data = body.encode(errors="replace") if isinstance(body, str) else body
        usual = {"Content-Type": _TEXT, "Content-Length": str(len(data))}
        await self.start(status, {**usual, **(headers or {})})
        if self.method != "HEAD":
            await self.write(data)

    async def reply_metrics(self, registry: CollectorRegistry) -> None:
        await self.reply(200, generate_latest(registry), {"Content-Type": CONTENT_TYPE_LATEST})


Handler = Callable[[Exchange], Awaitable[None]]


async def serve_http(listeners: list[trio.SocketListener], handler: Handler) -> None:
    places = trio.CapacityLimiter(MAX_HTTP_CONNECTIONS)
    await trio.serve_listeners(partial(_connection, handler, places), listeners)


async def _connection(
    handler: Handler, places: trio.CapacityLimiter, stream: trio.SocketStream
) -> None:
    try:
        if not places.available_tokens:
            await stream.send_all(_BUSY)
        else:
            async with places:
                await _converse(handler, stream)
        # Closing on unread data would reset the connection, and could cut off the reply.
        await stream.send_eof()
        with trio.move_on_after(1):
            while await stream.receive_some():
                pass
    except* (trio.BrokenResourceError, trio.TooSlowError):
        pass
    except* Exception:
        log.exception("an HTTP request failed")


async def _converse(handler: Handler, stream: trio.SocketStream) -> None:
    http = h11.Connection(h11.SERVER, max_incomplete_event_size=32 << 10)
    while request := await _read_request(stream, http):
        exchange = Exchange(stream, http, request)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_watch_reader, stream, http)
            if exchange.method in ("GET", "HEAD"):
                await handler(exchange)
            else:
                await exchange.reply(405, "only GET and HEAD\n", {"Allow": "GET, HEAD"})
            nursery.cancel_scope.cancel()
        with suppress(h11.LocalProtocolError):  # Raised when the body was left unfinished.
            await _send(stream, http, h11.EndOfMessage())
        if http.states != {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
            return
        http.start_next_cycle()


async def _read_request(stream: trio.SocketStream, http: h11.Connection) -> h11.Request | None:
    request = None
    try:
        with trio.fail_after(_REQUEST_SECONDS):
            while not isinstance(event := http.next_event(), h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    http.receive_data(bytes(await stream.receive_some()))
                elif isinstance(event, h11.Request):
                    request = event
                elif not isinstance(event, h11.Data):
                    return None
    except h11.RemoteProtocolError as error:
        headers = {"Content-Length": "0", "Connection": "close"}
        await _send(stream, http, _response(error.error_status_hint, headers))
        return None
    return request


async def _watch_reader(stream: trio.SocketStream, http: h11.Connection) -> None:
    """Raises on a reset. A plain end of input is no farewell: simple clients half-close."""
    if not http.trailing_data[1]:
        http.receive_data(bytes(await stream.receive_some()))


def _response(status: int, headers: Mapping[str, str]) -> h11.Response:
    usual = {"Date": formatdate(usegmt=True), "X-Content-Type-Options": "nosniff"}
    fields = list({**usual, **headers}.items())
    return h11.Response(status_code=status, headers=fields, reason=HTTPStatus(status).phrase)


async def _send(stream: trio.SocketStream, http: h11.Connection, event: h11.Event) -> None:
    if data := http.send(event):
        with trio.fail_after(_STALL_SECONDS):
            await stream.send_all(data)
