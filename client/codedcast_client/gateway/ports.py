"""Opening the gateway's ports."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import trio

from codedcast_host.http import AccessLog, Exchange, Handler, allowing, serve_http
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.connection import listen

from ..components import Client
from .routes import MONITORING, Gateway

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ports:
    http: Address | None = None
    site: Address | None = None
    metrics: Address | None = None
    origins: tuple[str, ...] = ()
    access_log: Path | None = None


async def open_ports(
    ports: Ports, client: Client, resources: ExitStack, nursery: trio.Nursery
) -> None:
    gateway = Gateway(client)
    access_log = AccessLog(ports.access_log) if ports.access_log else None

    def for_readers(handler: Handler) -> Handler:
        return allowing(ports.origins, access_log.around(handler) if access_log else handler)

    files, monitor = for_readers(gateway.files), allowing((), gateway.monitor)

    async def files_and_monitoring(exchange: Exchange) -> None:
        await (monitor if exchange.path in MONITORING else files)(exchange)

    if ports.http or ports.site:
        await nursery.start(gateway.run)
    for name, what, address, handler in (
        ("gateway", "HTTP", ports.http, files_and_monitoring),
        ("site", "the site", ports.site, for_readers(gateway.site)),
        ("metrics", "metrics", ports.metrics, monitor),
    ):
        if address is not None:
            listeners = await listen(address, what, resources)
            port = listeners[0].socket.getsockname()[1]
            log.info("%s at http://%s/", name, Address(address.host, port).reachable())
            nursery.start_soon(serve_http, listeners, handler)
