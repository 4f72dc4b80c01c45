"""Connections, and the limits on how many there are and how many requests are answered at once."""

import resource
import socket
from collections.abc import Callable, Mapping

import h11
import trio

from ..tasks import contained
from .exchange import Exchange, Handler, Outlet, response

_MOST_CONNECTIONS, _MOST_REQUESTS = 8192, 512  # Open, and being answered.
_IDLE_SECONDS, _QUEUE_SECONDS = 75.0, 20.0
_HEAD_BYTES = 32 << 10
_METHODS = "GET", "HEAD", "OPTIONS"
_READER_GONE = trio.BrokenResourceError, trio.TooSlowError
_CLOSE = {"Connection": "close"}
_FIRST_LOOK_SECONDS, _LONGEST_LOOK_SECONDS = 0.005, 0.5  # Between looks for a reset.

Record = Callable[[Exchange], None]


async def serve_http(
    listeners: list[trio.SocketListener],
    handler: Handler,
    record: Record = lambda exchange: None,
    headers: Mapping[str, str] = {},
) -> None:
    """`record` is told of each exchange at its end. Every response has `headers` by default."""
    await trio.serve_listeners(_Server(handler, record, headers).serve, listeners)


class _Server:
    """Serves one port, within limits on open connections and on requests being answered."""

    def __init__(self, handler: Handler, record: Record, headers: Mapping[str, str]) -> None:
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

    async def _converse(self, stream: trio.SocketStream) -> None:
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
            exchange = Exchange(outlet := Outlet(stream, http), request)
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(_watch_reader, stream, http, outlet)
                    await self._answer(exchange, http)
                    await outlet.finish()
                    nursery.cancel_scope.cancel()
            finally:
                self._record(exchange)
            if http.states != {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
                return
            unread = http.trailing_data[0]

    async def _answer(self, exchange: Exchange, http: h11.Connection) -> None:
        exchange.more_headers |= self._headers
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
    stream: trio.SocketStream, http: h11.Connection, data: bytes, headers: Mapping[str, str]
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
        refusal = response(
            error.error_status_hint, [("Content-Length", "0")], {**headers, **_CLOSE}
        )
        await Outlet(stream, http).send(refusal)
        return None
    return request if isinstance(request, h11.Request) else None


async def _watch_reader(stream: trio.SocketStream, http: h11.Connection, outlet: Outlet) -> None:
    """Raises once the reader has gone. An end of input is no proof: simple clients half-close."""
    while not http.trailing_data[1]:
        if len(http.trailing_data[0]) > _HEAD_BYTES:
            return
        http.receive_data(bytes(await stream.receive_some()))
    await outlet.probe()
    pause = _FIRST_LOOK_SECONDS
    while not stream.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        await trio.sleep(pause)
        pause = min(2 * pause, _LONGEST_LOOK_SECONDS)
    raise trio.BrokenResourceError
