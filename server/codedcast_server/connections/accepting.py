"""Accepting control connections: TLS, the greeting, and the limits on strangers."""

import ipaddress
import logging
from collections import Counter

import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.tasks import first_error
from codedcast_host.text import describe, printable
from codedcast_protocol.control.admin import HELLO, REPLY, Hello, Refused
from codedcast_protocol.limits import (
    GREETING_SECONDS,
    MAX_CONNECTIONS,
    MAX_GREETING_BYTES,
    MAX_STRANGERS,
)
from codedcast_protocol.sockets.connection import Connection, ConnectionLostError
from codedcast_protocol.sockets.tokens import RefusedError

from ..components import Server
from .client import serve_client
from .command import serve_command
from .routing import Routing

log = logging.getLogger(__name__)

_GONE = (ConnectionLostError, trio.TooSlowError)


class Acceptor:
    """Takes each new connection through TLS and its token, and on to a client or a command."""

    def __init__(self, server: Server, routing: Routing) -> None:
        self._server, self._routing = server, routing
        self._strangers: dict[trio.CancelScope, str] = {}  # With their hosts, oldest first.
        self._admitted = 0
        self._quiet_until = 0.0

    async def handle(self, stream: trio.SocketStream) -> None:
        """Whatever happens on one connection ends only that connection."""
        try:
            host, own = stream.socket.getpeername()[0], stream.socket.getsockname()[0]
        except OSError:
            return
        connection = Connection(stream, self._server.credentials.context)
        with trio.move_on_after(GREETING_SECONDS) as stranger:
            self._make_room(stranger, host)
            try:
                await connection.shake_hands()
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(connection.write_forever)
                    local = host == own or ipaddress.ip_address(host).is_loopback
                    await self._converse(connection, stranger, host, local=local)
                    await connection.linger()
                    nursery.cancel_scope.cancel()
            except* _GONE:
                pass
            finally:
                if self._strangers.pop(stranger, None) or stranger.cancel_called:
                    self._server.refused_connections += 1

    async def _converse(
        self, connection: Connection, stranger: trio.CancelScope, host: str, *, local: bool
    ) -> None:
        try:
            hello = await connection.receive(HELLO, MAX_GREETING_BYTES)
            self._server.credentials.check(hello)
            if self._admitted >= MAX_CONNECTIONS:
                raise RefusedError(f"the server has its limit of {MAX_CONNECTIONS} open", "busy")
            self._strangers.pop(stranger, None)
            stranger.deadline = float("inf")
            await self._serve(connection, hello, local=local)
        except Exception as caught:  # noqa: BLE001
            error = first_error(caught) if isinstance(caught, ExceptionGroup) else caught
            if isinstance(error, _GONE):
                raise error from None
            connection.send(REPLY.frame(refusal := _refusal(error)))
            # A flood of strangers must not flood the log.
            if stranger not in self._strangers or trio.current_time() > self._quiet_until:
                self._quiet_until = trio.current_time() + 1
                log.warning("a request from %s failed: %s", host, printable(refusal.reason))

    async def _serve(self, connection: Connection, hello: Hello, *, local: bool) -> None:
        self._admitted += 1
        try:
            if hello.role == "admin":
                await serve_command(self._server, connection)
            else:
                await serve_client(self._server, self._routing, connection, local=local)
        finally:
            self._admitted -= 1

    def _make_room(self, stranger: trio.CancelScope, host: str) -> None:
        """At the limit the busiest host loses its oldest, so silence cannot lock others out."""
        self._strangers[stranger] = host
        if len(self._strangers) > MAX_STRANGERS:
            ((busiest, _),) = Counter(self._strangers.values()).most_common(1)
            oldest = next(scope for scope, at in self._strangers.items() if at == busiest)
            del self._strangers[oldest]
            oldest.cancel()


def _refusal(error: BaseException) -> Refused:
    if isinstance(error, RefusedError):
        return Refused(str(error), error.kind)
    if isinstance(error, CodedcastError):
        return Refused(str(error), "input" if isinstance(error, InputError) else "failed")
    if isinstance(error, OSError):
        return Refused(f"the server cannot save its state: {describe(error)}", "busy")
    log.error("a connection failed", exc_info=error)
    return Refused(f"the server failed ({type(error).__name__}); see its log", "busy")
