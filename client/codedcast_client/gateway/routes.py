"""The gateway's ports. Each serves a web site, the library under /files/, or metrics."""

import logging
import mimetypes
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import quote

import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.http import AccessLog, Exchange, Handler, allowing, serve_http
from codedcast_host.http.tls import Certificate
from codedcast_host.text import printable
from codedcast_protocol.caching.keys import UrlError
from codedcast_protocol.caching.status import CacheStatus
from codedcast_protocol.limits import check_path
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.connection import listen

from ..components import Client
from ..errors import NotFoundError, RequestError
from ..lookup.finding import Lookups
from ..lookup.listings import Listings
from ..reading import Streams
from . import index
from .delivery import Delivery
from .filters import Filters
from .metrics import ClientMetrics
from .requests import cache_request, find_way, takes_any_method
from .resolver import Resolver

log = logging.getLogger(__name__)

_MONITORING = "/metrics", "/healthz"
_METHOD_HINT = "; other methods are for the URLs of an origin that has --pass-through"
_NO_FOLDER = "no such folder in the library"
_NOT_FOUND, _FAILED = CacheStatus("uri-miss", "not-found"), CacheStatus("miss", "error")
_GENERATED = {"Cache-Status": str(CacheStatus("bypass", "generated"))}


@dataclass(frozen=True)
class Ports:
    http: Address | None = None
    site: Address | None = None
    metrics: Address | None = None
    origins: tuple[str, ...] = ()
    access_log: Path | None = None
    site_tls: Address | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None


Reconfigure = Callable[[Ports], Awaitable[None]]


async def open_ports(
    ports: Ports, client: Client, resources: ExitStack, nursery: trio.Nursery
) -> Reconfigure:
    """Open the ports, and return a function that applies later changes of the settings.

    Only the access log and the allowed CORS origins can change while the ports are open.
    """
    gateway, access_log, allowed = Gateway(client), AccessLog(), list[str]()

    async def reconfigure(new: Ports) -> None:
        await trio.to_thread.run_sync(access_log.move_to, new.access_log)
        allowed[:] = new.origins

    await reconfigure(ports)

    def record(exchange: Exchange) -> None:
        if exchange.started:
            gateway.metrics.responses[exchange.status] += 1
        if access_log.path:
            access_log.record(exchange)

    def record_unless_monitoring(exchange: Exchange) -> None:
        if exchange.path not in _MONITORING:
            record(exchange)

    def guarded(handler: Handler, root: str) -> Handler:
        def takes_any(exchange: Exchange) -> bool:
            return takes_any_method(exchange, client.origins.settings.routes, root)

        return allowing(allowed, handler, takes_any, _METHOD_HINT)

    files, site = guarded(gateway.files, "/files/"), guarded(gateway.site, "/")
    monitor = allowing((), gateway.monitor)
    certificate = (
        Certificate(ports.tls_cert, ports.tls_key) if ports.tls_cert and ports.tls_key else None
    )

    async def files_and_monitoring(exchange: Exchange) -> None:
        await (monitor if exchange.path in _MONITORING and not exchange.proxied else files)(
            exchange
        )

    nursery.start_soon(access_log.run)
    resources.callback(access_log.flush)
    if ports.http or ports.site or ports.site_tls:
        await trio.to_thread.run_sync(mimetypes.init)
        for task in gateway.tasks:
            await nursery.start(task)
    for name, what, address, handler, recorder, tls in (
        ("gateway", "HTTP", ports.http, files_and_monitoring, record_unless_monitoring, None),
        ("site", "the site", ports.site, site, record, None),
        ("secure site", "HTTPS", ports.site_tls, site, record, certificate),
        ("metrics", "metrics", ports.metrics, monitor, lambda exchange: None, None),
    ):
        if address is not None:
            listeners = await listen(address, what, resources)
            port = listeners[0].socket.getsockname()[1]
            url = f"http{'s' * bool(tls)}://{Address(address.host, port).reachable()}/"
            log.info("%s at %s", name, url)
            nursery.start_soon(serve_http, listeners, handler, recorder, _GENERATED, tls)
    return reconfigure


class Gateway:
    """Routes HTTP requests to files, listings and metrics, and turns errors into statuses."""

    def __init__(self, client: Client) -> None:
        self._client, self._listings = client, Listings(client.store, client.uplink, client.leases)
        lookups = Lookups(client)
        streams = Streams(client, lookups)
        self._delivery = Delivery(
            Resolver(client, lookups, streams), Filters(streams), client.counters
        )
        self.tasks = lookups.run, streams.run
        self.metrics = ClientMetrics(client)
        self.site = partial(self._guarded, self._site, "/")
        self.files = partial(self._guarded, self._under_files, "/files/")

    async def monitor(self, exchange: Exchange) -> None:
        if exchange.path == "/metrics":
            await exchange.reply_metrics(self.metrics.registry)
        elif exchange.path == "/healthz":
            online = self._client.uplink.online
            await exchange.reply(*((200, "ok\n") if online else (503, "no server\n")))
        else:
            await exchange.reply(404, "try /metrics or /healthz\n")

    async def _guarded(self, handler: Handler, root: str, exchange: Exchange) -> None:
        try:
            settings = self._client.origins.settings
            if (way := find_way(exchange, settings.routes, root)) is None:
                await handler(exchange)
                return
            behind_folder = settings.has_folder and not way.url.route.prefix
            request = cache_request(exchange, way.url.key.file if behind_folder else None, way)
            # Under /files/, a folder gets its listing even where it hides an origin's page.
            is_listed = way.root not in ("/", None) and exchange.path.endswith("/")
            await self._delivery.answer(exchange, request, way, handler if is_listed else None)
        except CodedcastError as error:
            # The status has been sent, so only closing the connection early can tell the reader.
            if exchange.started:
                log.warning("%s was cut short: %s", printable(exchange.path), error)
                exchange.cut_short()
                return
            unknown = 404 if isinstance(error, InputError) else 503
            status = error.status if isinstance(error, RequestError | UrlError) else unknown
            if not isinstance(error, InputError):  # Bad input is refused before any lookup.
                exchange.more_headers["Cache-Status"] = str(
                    _NOT_FOUND if status == 404 else _FAILED
                )
            await exchange.reply(
                status, f"{error}\n", {"Retry-After": "10"} if status == 503 else {}
            )

    async def _file(self, exchange: Exchange, path: str) -> None:
        await self._delivery.answer(exchange, cache_request(exchange, path))

    async def _site(self, exchange: Exchange) -> None:
        path = exchange.path.removeprefix("/")
        if path and not path.endswith("/"):
            await self._file_or_folder(exchange, check_path(path))
            return
        with suppress(NotFoundError):
            await self._file(exchange, check_path(path + "index.html"))
            return
        children = await self._listings.children(path)
        if path and not children:
            raise NotFoundError(_NO_FOLDER)
        await exchange.reply_page(200, await trio.to_thread.run_sync(index.level, path, children))

    async def _file_or_folder(self, exchange: Exchange, path: str) -> None:
        try:
            await self._file(exchange, path)
        except CodedcastError as error:
            if exchange.started or not await self._is_folder(path + "/", error):
                raise
            # The link is relative, so that it also works behind a proxy that adds a prefix.
            name = quote(path.rpartition("/")[2], errors="surrogateescape")
            query = exchange.query_text and f"?{exchange.query_text}"
            await exchange.reply(301, "this is a folder\n", {"Location": f"{name}/{query}"})

    async def _is_folder(self, folder: str, error: CodedcastError) -> bool:
        if await self._listings.has_cached(folder):
            return True
        return isinstance(error, NotFoundError) and await self._listings.is_folder(folder)

    async def _under_files(self, exchange: Exchange) -> None:
        path = exchange.path.removeprefix("/files/")
        if exchange.path in ("/", "/files", "/files/"):
            await self._index(exchange, "")
        elif path == exchange.path:
            raise InputError("files are under /files/")
        elif path.endswith("/"):
            await self._index(exchange, check_path(path[:-1]) + "/")
        else:
            await self._file(exchange, check_path(path))

    async def _index(self, exchange: Exchange, prefix: str) -> None:
        after, listings = exchange.query.get("after", ""), self._listings
        try:
            children = [] if after else await listings.children(prefix, hurry=True)
            page, offline, status = await listings.page(prefix, after), False, 200
        except CodedcastError:
            # A mirroring tool deletes the files that a listing lacks, so a listing that may be
            # incomplete must not get status 200.
            whole = await listings.is_complete(prefix)
            children = await listings.children(prefix) if whole and not after else []
            page = await listings.cached_page(prefix, after)
            offline, status = True, 200 if whole else 503
        if prefix and status == 200 and not (page.files or after):
            raise NotFoundError(_NO_FOLDER)
        await exchange.reply_page(status, index.tree(prefix, page, children, offline=offline))
