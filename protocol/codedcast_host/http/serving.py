"""Accepts connections, limits their number and idle time, and notices when readers leave."""

import resource
from collections import Counter
from collections.abc import Callable, Mapping
from math import inf
from socket import SO_ERROR, SOL_SOCKET

import trio

from ..tasks import Signal, contained
from .exchange import Exchange, Handler
from .parsing import HEAD_BYTES, BadRequestError, read_request
from .responding import Outlet, merged
from .tls import Certificate
from .wire import Wire

_MOST_CONNECTIONS = 8192
_IDLE_SECONDS = 75.0
_DEADLINE_SECONDS = 1.0  # The connections' deadlines are checked this often.
# Most responses end within this time, and so need no task that watches for their reader to leave.
_UNWATCHED_SECONDS = 0.04
_READER_GONE = trio.BrokenResourceError, trio.TooSlowError
# The pause between checks for a reset doubles from the first value up to the second.
_FIRST_LOOK_SECONDS, _LONGEST_LOOK_SECONDS = 0.005, 0.5

Record = Callable[[Exchange], None]


async def serve_http(
    listeners: list[trio.SocketListener],
    handler: Handler,
    record: Record = lambda exchange: None,
    headers: Mapping[str, str] = {},
    certificate: Certificate | None = None,
) -> None:
    """Serve HTTP on these listeners, and call `record` at the end of each exchange.

    Every response has `headers` by default.
    """
    server = _Server(handler, record, headers, certificate)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(server.enforce_deadlines)
        nursery.start_soon(server.watch_slow_exchanges, nursery)
        await trio.serve_listeners(server.serve, listeners)


class _Watch:
    """Ends a connection if its reader leaves in the middle of an exchange."""

    def __init__(self, wire: Wire, exchange: Exchange) -> None:
        self._wire, self._exchange = wire, exchange
        self.scope, self.ended = trio.CancelScope(), trio.Event()

    async def run(self) -> None:
        with self.scope, contained("watching a reader"):
            try:
                await self._until_gone()
            except _READER_GONE:
                self._wire.scope.cancel()
            finally:
                self.ended.set()  # The connection waits for this even when the daemon stops.

    async def _until_gone(self) -> None:
        """Raise an error once the reader has gone.

        The end of its input is no proof of that, since simple clients half-close.
        """
        wire = self._wire
        if self._exchange.body:
            await self._exchange.body.ended.wait()
        while data := await wire.receive():
            wire.unread += data
            if len(wire.unread) > HEAD_BYTES:
                return
        await self._exchange.outlet.probe()
        pause = _FIRST_LOOK_SECONDS
        while not wire.socket.getsockopt(SOL_SOCKET, SO_ERROR):
            await trio.sleep(pause)
            pause = min(2 * pause, _LONGEST_LOOK_SECONDS)
        raise trio.BrokenResourceError


class _Server:
    """Serves one port. A request needs nothing but its connection, so none waits for another."""

    def __init__(
        self,
        handler: Handler,
        record: Record,
        headers: Mapping[str, str],
        certificate: Certificate | None,
    ) -> None:
        self._certificate = certificate
        self._handler, self._record, self._headers = handler, record, headers
        self._open: dict[Wire, None] = {}  # The oldest connection comes first.
        self._by_host = Counter[str]()
        self._idle: dict[Wire, None] = {}  # The one that has been idle longest comes first.
        self._unwatched: dict[Wire, Exchange] = {}
        self._watches: dict[Wire, _Watch] = {}
        self._began = Signal()
        # The store and the other ports need descriptors too.
        self._room = min(_MOST_CONNECTIONS, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 3)

    async def enforce_deadlines(self) -> None:
        while True:
            await trio.sleep(_DEADLINE_SECONDS)
            now = trio.current_time()
            for wire in [each for each in self._open if each.deadline < now]:
                self._close(wire)

    async def watch_slow_exchanges(self, nursery: trio.Nursery) -> None:
        while True:
            while not self._unwatched:
                await self._began.wait()
            earlier = list(self._unwatched.items())
            await trio.sleep(_UNWATCHED_SECONDS)
            for wire, exchange in earlier:
                if self._unwatched.get(wire) is exchange:
                    self._watches[wire] = watch = _Watch(wire, self._unwatched.pop(wire))
                    nursery.start_soon(watch.run)

    async def serve(self, stream: trio.SocketStream) -> None:
        if not self._make_room(wire := Wire(stream)):
            return
        self._open[wire] = None
        self._by_host[wire.host] += 1
        try:
            with wire.scope:
                with contained("an HTTP connection", *_READER_GONE):
                    await self._converse(wire)
                # Closing with unread data would reset the connection, and could cut off the
                # response.
                await stream.send_eof()
                with trio.move_on_after(1):
                    while await stream.receive_some():
                        pass
        except* _READER_GONE:
            pass
        finally:
            self._close(wire)

    def _make_room(self, new: Wire) -> bool:
        """Close a connection if the port is full. Return False if `new` must be refused.

        An idle connection is closed first. If there is none, the host with the most loses one.
        """
        if len(self._open) < self._room:
            return True
        if (victim := next(iter(self._idle), None)) is None:
            ((host, most),) = self._by_host.most_common(1)
            if most <= self._by_host[new.host] + 1:
                return False
            victim = next(each for each in reversed(self._open) if each.host == host)
        self._close(victim)
        return True

    def _close(self, wire: Wire) -> None:
        wire.scope.cancel()
        self._idle.pop(wire, None)
        if wire in self._open:
            del self._open[wire]
            self._by_host[wire.host] -= 1
            if not self._by_host[wire.host]:
                del self._by_host[wire.host]

    async def _converse(self, wire: Wire) -> None:
        if self._certificate:
            wire.tls = await self._certificate.wrap(wire.socket)
        while exchange := await self._next(wire):
            self._unwatched[wire] = exchange
            self._began.notify()
            try:
                await self._answer(exchange)
                await exchange.outlet.finish()
            finally:
                self._unwatched.pop(wire, None)
                self._record(exchange)
                if watch := self._watches.pop(wire, None):
                    watch.scope.cancel()
                    with trio.CancelScope(shield=True):
                        await watch.ended.wait()
            if exchange.outlet.closes:
                return

    async def _next(self, wire: Wire) -> Exchange | None:
        self._idle[wire], wire.deadline = None, trio.current_time() + _IDLE_SECONDS
        try:
            request = await read_request(wire)
        except BadRequestError as error:
            refusal = Outlet(wire, None)
            refusal.start(error.status, merged([("content-length", "0")], self._headers))
            await refusal.finish()
            return None
        finally:
            self._idle.pop(wire, None)
        wire.deadline = inf
        return request and Exchange(wire, *request)

    async def _answer(self, exchange: Exchange) -> None:
        exchange.more_headers.update(self._headers)
        with contained(f"the request for {exchange.path}", *_READER_GONE) as outcome:
            await self._handler(exchange)
        if outcome.error and exchange.started:
            exchange.cut_short()
        elif outcome.error:
            exchange.more_headers |= self._headers
            await exchange.reply(500, f"this daemon met {outcome.error}\n")
