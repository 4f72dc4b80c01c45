"""Accepting control connections: TLS, the greeting, and limits on unauthenticated connections."""

import ipaddress
import logging
from collections import Counter

import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.tasks import contained, first_error, log_unexpected
from codedcast_host.text import describe, printable
from codedcast_protocol.control.admin import HELLO, REPLY, Hello, Refused
from codedcast_protocol.limits import (
    GREETING_SECONDS,
    MAX_CONNECTIONS,
    MAX_GREETING_BYTES,
    MAX_UNAUTHENTICATED,
)
from codedcast_protocol.sockets.connection import Connection, ConnectionLostError
from codedcast_protocol.sockets.tokens import RefusedError

from ..components import Server
from ..credentials import REMOVED
from .client import serve_client
from .command import serve_command
from .routing import Routing

log = logging.getLogger(__name__)

_GONE = (ConnectionLostError, trio.TooSlowError)


class Acceptor:
    """Does each new connection's TLS handshake, checks its token, and then serves it."""

    def __init__(self, server: Server, routing: Routing) -> None:
        self._server, self._routing = server, routing
        # This maps each unauthenticated connection to its host, oldest first.
        self._unauthenticated: dict[trio.CancelScope, str] = {}
        self._admitted = 0
        self._quiet_until = 0.0

    async def handle(self, stream: trio.SocketStream) -> None:
        """Serve one connection. An error in it ends only that connection."""
        try:
            host, own = stream.socket.getpeername()[0], stream.socket.getsockname()[0]
        except OSError:
            return
        connection = Connection(stream, self._server.credentials.context)
        with (
            contained(f"a connection from {host}"),
            trio.move_on_after(GREETING_SECONDS) as greeting,
        ):
            self._make_room(greeting, host)
            try:
                await connection.shake_hands()
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(connection.write_forever)
                    local = host == own or ipaddress.ip_address(host).is_loopback
                    await self._converse(connection, greeting, host, local=local)
                    await connection.linger()
                    nursery.cancel_scope.cancel()
            except* _GONE:
                pass
            finally:
                if self._unauthenticated.pop(greeting, None) or greeting.cancel_called:
                    self._server.refused_connections += 1

    async def _converse(
        self, connection: Connection, greeting: trio.CancelScope, host: str, *, local: bool
    ) -> None:
        is_client = False
        try:
            hello = await connection.receive(HELLO, MAX_GREETING_BYTES)
            self._server.credentials.check(hello)
            if self._admitted >= MAX_CONNECTIONS:
                raise RefusedError(f"the server has {MAX_CONNECTIONS} connections already", "busy")
            self._unauthenticated.pop(greeting, None)
            greeting.deadline = float("inf")
            is_client = hello.role != "admin"
            await self._serve(connection, hello, local=local)
        except Exception as caught:  # noqa: BLE001
            error = first_error(caught) if isinstance(caught, ExceptionGroup) else caught
            if isinstance(error, _GONE):
                raise error from None
            refusal = _refusal(error, host)
            # A client exits on any refusal except "busy". An accidental error is therefore sent as
            # "busy", so that the client tries again.
            if is_client and not isinstance(error, RefusedError):
                refusal = Refused(refusal.reason, "busy")
            connection.send(REPLY.frame(refusal))
            # Unauthenticated connections must not flood the log.
            is_due = (
                greeting not in self._unauthenticated or trio.current_time() > self._quiet_until
            )
            was_ended = isinstance(error, RefusedError) and refusal.reason == REMOVED
            if is_due and not was_ended and isinstance(error, CodedcastError | OSError):
                self._quiet_until = trio.current_time() + 1
                log.warning("a request from %s failed: %s", host, printable(refusal.reason))

    async def _serve(self, connection: Connection, hello: Hello, *, local: bool) -> None:
        self._admitted += 1
        try:
            if hello.role == "admin":
                await serve_command(self._server, connection)
            else:
                await serve_client(self._server, self._routing, connection, hello, local=local)
        finally:
            self._admitted -= 1

    def _make_room(self, greeting: trio.CancelScope, host: str) -> None:
        """Record a new unauthenticated connection, and close another if there are too many.

        The host with the most connections loses its oldest, so that a host that opens silent
        connections cannot lock others out.
        """
        self._unauthenticated[greeting] = host
        if len(self._unauthenticated) > MAX_UNAUTHENTICATED:
            ((busiest, _),) = Counter(self._unauthenticated.values()).most_common(1)
            oldest = next(scope for scope, at in self._unauthenticated.items() if at == busiest)
            del self._unauthenticated[oldest]
            oldest.cancel()


def _refusal(error: BaseException, host: str) -> Refused:
    if isinstance(error, RefusedError):
        return Refused(str(error), error.kind)
    if isinstance(error, CodedcastError):
        return Refused(str(error), "input" if isinstance(error, InputError) else "failed")
    if isinstance(error, OSError):
        return Refused(f"the server cannot save its state: {describe(error)}", "busy")
    cause = log_unexpected(f"a connection from {host}", error)
    return Refused(f"the server met {cause}", "busy")
