"""Connections, and the limits on how many there are and how many requests are answered at once."""

import resource
from collections.abc import Callable, Mapping
from socket import SO_ERROR, SOL_SOCKET

import h11
import trio

from ..tasks import contained
from .exchange import Exchange, Handler, Inlet, Outlet, response
from .tls import Certificate

_MOST_CONNECTIONS, _MOST_REQUESTS = 8192, 512  # Open, and being answered.
_IDLE_SECONDS, _QUEUE_SECONDS = 75.0, 20.0
_HEAD_BYTES = 32 << 10
_READER_GONE = trio.BrokenResourceError, trio.TooSlowError
_CLOSE = {"Connection": "close"}
_FIRST_LOOK_SECONDS, _LONGEST_LOOK_SECONDS = 0.005, 0.5  # Between looks for a reset.

Record = Callable[[Exchange], None]


async def serve_http(
    listeners: list[trio.SocketListener],
    handler: Handler,
    record: Record = lambda exchange: None,
    headers: Mapping[str, str] = {},
    certificate: Certificate | None = None,
) -> None:
    """`record` is told of each exchange at its end. Every response has `headers` by default."""
    await trio.serve_listeners(_Server(handler, record, headers, certificate).serve, listeners)


class _Server:
    """Serves one port, within limits on open connections and on requests being answered."""

    def __init__(
        self,
        handler: Handler,
        record: Record,
        headers: Mapping[str, str],
        certificate: Certificate | None,
    ) -> None:
        self._certificate = certificate
        self._handler, self._record, self._headers = handler, record, headers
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
            with contained("an HTTP connection", *_READER_GONE):
                await self._converse(stream)
            # Closing on unread data would reset the connection, and could cut off the reply.
            await stream.send_eof()
            with trio.move_on_after(1):
                while await stream.receive_some():
                    pass
        except* _READER_GONE:
            pass
        finally:
            self._room += 1

    async def _converse(self, socket: trio.SocketStream) -> None:
        stream = await self._certificate.wrap(socket) if self._certificate else socket
        unread = b""
        while True:
            http = h11.Connection(h11.SERVER, max_incomplete_event_size=_HEAD_BYTES)
            with trio.fail_after(_IDLE_SECONDS) as waiting:
                self._idle[waiting] = None
                try:
                    request = await _read_request(stream, http, unread, self._headers)
                finally:
                    self._idle.pop(waiting, None)
            if request is None:
                return
            outlet = Outlet(stream, http)
            exchange = Exchange(outlet, inlet := Inlet(outlet, http), request, socket)
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(_watch_reader, socket, http, inlet, outlet)
                    await self._answer(exchange)
                    await outlet.finish()
                    nursery.cancel_scope.cancel()
            finally:
                self._record(exchange)
            if http.states != {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
                return
            unread = http.trailing_data[0]

    async def _answer(self, exchange: Exchange) -> None:
        exchange.more_headers |= self._headers
        with trio.move_on_after(_QUEUE_SECONDS) as queueing:
            await self._answering.acquire()
        if queueing.cancelled_caught:
            await exchange.reply(503, "too many requests at once\n", {"Retry-After": "10"})
            return
        try:
            with contained(f"the request for {exchange.path}", *_READER_GONE) as outcome:
                await self._handler(exchange)
        finally:
            self._answering.release()
        if outcome.error and exchange.started:
            exchange.cut_short()
        elif outcome.error:
            exchange.more_headers |= self._headers
            await exchange.reply(500, f"this daemon met {outcome.error}\n")


async def _read_request(
    stream: trio.abc.Stream, http: h11.Connection, data: bytes, headers: Mapping[str, str]
) -> h11.Request | None:
    while not (data := data.lstrip(b"\r\n")):
        if not (data := bytes(await stream.receive_some())):
            return None
    try:
        http.receive_data(data)
        while (request := http.next_event()) is h11.NEED_DATA:
            http.receive_data(bytes(await stream.receive_some()))
        # An origin might take such a body to end elsewhere than we do (RFC 9112, 6.1 and 6.3).
        names = dict(request.headers) if isinstance(request, h11.Request) else {}
        is_old = http.their_http_version == b"1.0"
        if b"transfer-encoding" in names and (b"content-length" in names or is_old):
            raise h11.RemoteProtocolError("ambiguous framing")
    except h11.RemoteProtocolError as error:
        refusal = response(
            400 if error.error_status_hint == 501 else error.error_status_hint,
            [("Content-Length", "0")],
            {**headers, **_CLOSE},
        )
        await Outlet(stream, http).send(refusal)
        return None
    return request if isinstance(request, h11.Request) else None


async def _watch_reader(
    stream: trio.SocketStream, http: h11.Connection, inlet: Inlet, outlet: Outlet
) -> None:
    """Raises once the reader has gone. An end of input is no proof: simple clients half-close."""
    await inlet.ended.wait()
    while not http.trailing_data[1]:
        if len(http.trailing_data[0]) > _HEAD_BYTES:
            return
        http.receive_data(bytes(await outlet.stream.receive_some()))
    await outlet.probe()
    pause = _FIRST_LOOK_SECONDS
    while not stream.getsockopt(SOL_SOCKET, SO_ERROR):
        await trio.sleep(pause)
        pause = min(2 * pause, _LONGEST_LOOK_SECONDS)
    raise trio.BrokenResourceError
