"""Starting a client, and keeping it connected until it is cancelled or refused."""

import ipaddress
import logging
import random
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import trio

from codedcast_coding.codes import erasure
from codedcast_coding.errors import CodedcastError
from codedcast_host.tasks import contained, first_error
from codedcast_host.text import describe, printable
from codedcast_protocol.compression import CODINGS
from codedcast_protocol.control.admin import Refused
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.messages import FROM_CLIENT, FROM_SERVER, Join, Welcome
from codedcast_protocol.limits import GREETING_SECONDS, LEVEL, check_name
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.connection import Connection
from codedcast_protocol.sockets.dscp import mark
from codedcast_protocol.sockets.interfaces import find_interface
from codedcast_protocol.sockets.tokens import RefusedError, pinning_context, read_token

from .components import Client
from .conversation import Conversation
from .gateway import Ports, Reconfigure, open_ports
from .store import Store

log = logging.getLogger(__name__)

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.2, 8.0
# Time out before the server does, because its closing the connection would hide the cause.
_HANDSHAKE_SECONDS = GREETING_SECONDS - 1
_SILENT = (
    "the server accepts the connection and then says nothing; it may be hashing its library or "
    "be frozen, or it may need --mtu because the path's MTU is very small"
)
_TRANSIENT = (CodedcastError, OSError, trio.TooSlowError, trio.BrokenResourceError)


@dataclass(frozen=True)
class ClientSettings:
    name: str
    cache_size: int
    store: Path
    output: Path
    server: Address
    token_file: Path
    interface: str | None  # None means the interface that leads to the server.
    ports: Ports
    dscp: int = 0


async def run_client(
    settings: ClientSettings,
    *,
    task_status: trio.TaskStatus[Reconfigure] = trio.TASK_STATUS_IGNORED,
) -> None:
    check_name(settings.name)
    # A server that has only just started may be about to write the token file.
    with trio.move_on_after(3):
        while not settings.token_file.exists():
            await trio.sleep(0.1)
    read_token(settings.token_file)
    if settings.interface is not None:
        find_interface(settings.interface)
    with ExitStack() as resources:
        store = resources.enter_context(closing(Store(settings.store, settings.cache_size)))
        client = resources.enter_context(closing(Client(store, settings.output)))
        used = store.used + client.objects.cache.used
        log.info("store %s holds %s bytes; output to %s", store.folder, used, settings.output)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(client.run)
            task_status.started(await open_ports(settings.ports, client, resources, nursery))
            await _Connector(settings, client).stay_connected()


class _Connector:
    """Reconnects with backoff, and logs each new reason for failure once."""

    def __init__(self, settings: ClientSettings, client: Client) -> None:
        self._settings, self._client = settings, client
        self._ever_welcomed = False
        self._backoff, self._complaint = _FIRST_BACKOFF, ""

    async def stay_connected(self) -> None:
        while True:
            with contained("the connection to the server", RefusedError):
                try:
                    await self._connect()
                except* _TRANSIENT as group:
                    self._complain(first_error(group))
            await trio.sleep(self._backoff * random.uniform(0.5, 1))
            self._backoff = min(self._backoff * 1.6, _LONGEST_BACKOFF)

    def _complain(self, error: BaseException) -> None:
        if isinstance(error, RefusedError):
            # After a rotation, the new token file may still be on its way to this host.
            rotated = error.kind == "token" and self._ever_welcomed
            if error.kind != "busy" and not rotated:
                raise error from None
        cause = error.__cause__ if isinstance(error.__cause__, Exception) else error
        cause = first_error(cause) if isinstance(cause, ExceptionGroup) else cause
        reason = describe(cause) if isinstance(cause, OSError) else str(error) or "no answer"
        if reason != self._complaint:
            self._complaint = reason
            log.warning(
                "no connection to %s: %s; retrying", self._settings.server, printable(reason)
            )

    async def _connect(self) -> None:
        settings = self._settings
        token = await trio.to_thread.run_sync(read_token, settings.token_file)
        with trio.fail_after(GREETING_SECONDS):
            stream = await trio.open_tcp_stream(*settings.server.reachable())
        async with stream, trio.open_nursery() as nursery:
            mark(stream.socket.fileno(), settings.dscp)
            connection = Connection(stream, pinning_context())
            with trio.move_on_after(_HANDSHAKE_SECONDS) as handshake:
                connection.send(token.greeting("client", await connection.shake_hands()))
            if handshake.cancelled_caught:
                raise CodedcastError(_SILENT)
            with trio.fail_after(2 * GREETING_SECONDS):
                own_part = settings.name, self._client.store.identity, settings.cache_size
                join = Join(*own_part, LEVEL, erasure.AVAILABLE, CODINGS)
                connection.send(FROM_CLIENT.frame(join))
                nursery.start_soon(connection.write_forever)
                welcome = await connection.receive(FROM_SERVER)
            if isinstance(welcome, Refused):
                raise RefusedError(f"refused by the server: {welcome.reason}", welcome.kind)
            if not isinstance(welcome, Welcome):
                raise ProtocolError("the server did not begin with a welcome")
            log.info("connected to %s as %s", settings.server, settings.name)
            self._ever_welcomed, self._backoff, self._complaint = True, _FIRST_BACKOFF, ""
            own = stream.socket.getsockname()[0]
            # On the server's own host, listen on the interface that the server sends from.
            nearest = welcome.source if ipaddress.ip_address(own).is_loopback else own
            await Conversation(
                self._client, connection, welcome, settings.interface or nearest
            ).run()
