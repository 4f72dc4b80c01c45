"""The gateway's ports, and what each answers: a web site, /files/, or metrics."""

import logging
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import quote

import trio
from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.http import AccessLog, Exchange, Handler, allowing, serve_http
from codedcast_host.text import printable
from codedcast_protocol.limits import check_path
from codedcast_protocol.origins.keys import TooLongError
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.connection import listen

from ..components import Client
from ..freshness import NotFoundError
from ..reading import Listings, Lookups, Resources, Streams, UpstreamError
from . import index
from .files import FileHandler
from .live import LiveHandler
from .origins import OriginHandler

log = logging.getLogger(__name__)

_MONITORING = "/metrics", "/healthz"
_NO_FOLDER = "no such folder in the library"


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

    def record(exchange: Exchange) -> None:
        if exchange.started:
            gateway.metrics.replies[exchange.status] += 1
        if access_log:
            access_log.record(exchange)

    def record_unless_monitoring(exchange: Exchange) -> None:
        if exchange.path not in _MONITORING:
            record(exchange)

    files, monitor = allowing(ports.origins, gateway.files), allowing((), gateway.monitor)

    async def files_and_monitoring(exchange: Exchange) -> None:
        await (monitor if exchange.path in _MONITORING and not exchange.proxied else files)(
            exchange
        )

    if ports.http or ports.site:
        await nursery.start(gateway.run)
    for name, what, address, handler, recorder in (
        ("gateway", "HTTP", ports.http, files_and_monitoring, record_unless_monitoring),
        ("site", "the site", ports.site, allowing(ports.origins, gateway.site), record),
        ("metrics", "metrics", ports.metrics, monitor, lambda exchange: None),
    ):
        if address is not None:
            listeners = await listen(address, what, resources)
            port = listeners[0].socket.getsockname()[1]
            log.info("%s at http://%s/", name, Address(address.host, port).reachable())
            nursery.start_soon(serve_http, listeners, handler, recorder)


class Gateway:
    """Routes HTTP requests to files, listings and metrics, and turns errors into statuses."""

    def __init__(self, client: Client) -> None:
        self._client, self._lookups = client, Lookups(client)
        resources, self._listings = (
            Resources(client, self._lookups),
            Listings(client, self._lookups),
        )
        streams = Streams(client, self._lookups, resources)
        self.run, live = streams.run, LiveHandler(client)
        self._files = FileHandler(self._lookups, streams, client.counters, live)
        self._origins = OriginHandler(client, resources, streams, live)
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
            target = self._origins.target(exchange, root)
            if not (target and await self._origins.answer(exchange, target)):
                await handler(exchange)
        except CodedcastError as error:
            if exchange.started:  # The connection now ends short, which tells the reader.
                log.warning("%s was cut short: %s", printable(exchange.path), error)
                exchange.cut_short()
            elif isinstance(error, UpstreamError):
                await exchange.reply(error.status, f"{error}\n")
            elif isinstance(error, TooLongError):
                await exchange.reply(414, f"{error}\n")
            elif isinstance(error, NotFoundError | InputError):
                await exchange.reply(404, f"{error}\n")
            else:
                await exchange.reply(503, f"{error}\n", {"Retry-After": "10"})

    async def _site(self, exchange: Exchange) -> None:
        path = exchange.path.removeprefix("/")
        if path and not path.endswith("/"):
            await self._file_or_folder(exchange, check_path(path))
            return
        with suppress(NotFoundError):
            await self._files.answer(exchange, check_path(path + "index.html"))
            return
        children = await self._listings.children(path)
        if path and not children:
            raise NotFoundError(_NO_FOLDER)
        await exchange.reply_page(200, await trio.to_thread.run_sync(index.level, path, children))

    async def _file_or_folder(self, exchange: Exchange, path: str) -> None:
        try:
            await self._files.answer(exchange, path)
        except CodedcastError as error:
            if exchange.started or not await self._is_folder(path + "/", error):
                raise
            # Relative, so that it holds behind a proxy's prefix.
            name = quote(path.rpartition("/")[2], errors="surrogateescape")
            query = exchange.query_text and f"?{exchange.query_text}"
            await exchange.reply(301, "this is a folder\n", {"Location": f"{name}/{query}"})

    async def _is_folder(self, folder: str, error: CodedcastError) -> bool:
        if self._listings.has_cached(folder):
            return True
        return isinstance(error, NotFoundError) and await self._listings.is_folder(folder)

    async def _under_files(self, exchange: Exchange) -> None:
        path = exchange.path.removeprefix("/files/")
        if exchange.path in ("/", "/files", "/files/"):
            await self._index(exchange, "")
        elif path == exchange.path:
            raise NotFoundError("files are under /files/")
        elif path.endswith("/"):
            await self._index(exchange, check_path(path[:-1]) + "/")
        else:
            await self._files.answer(exchange, check_path(path))

    async def _index(self, exchange: Exchange, prefix: str) -> None:
        after, listings = exchange.query.get("after", ""), self._listings
        try:
            children = [] if after else await listings.children(prefix, hurry=True)
            page, offline, status = await listings.page(prefix, after), False, 200
        except CodedcastError:
            # A mirror deletes what a listing lacks, so one that may be incomplete is no success.
            whole = await self._lookups.in_whole_folder(prefix)
            children = await listings.children(prefix) if whole and not after else []
            page, offline, status = listings.cached_page(prefix, after), True, 200 if whole else 503
        if prefix and status == 200 and not (page.files or after):
            raise NotFoundError(_NO_FOLDER)
        await exchange.reply_page(status, index.tree(prefix, page, children, offline=offline))


class ClientMetrics(Collector):
    def __init__(self, client: Client) -> None:
        self._client = client
        self.replies: Counter[int] = Counter()
        self.registry = CollectorRegistry()
        self.registry.register(self)

    def collect(self) -> list[Metric]:
        store, counters = self._client.store, self._client.counters
        replies = CounterMetricFamily("codedcast_http_replies", "By status", labels=["code"])
        for status, count in sorted(self.replies.items()):
            replies.add_metric([str(status)], count)
        levels = (
            ("connected", "Connected to the server", self._client.uplink.online),
            ("cache_bytes", "Bytes in the cache", store.used),
            ("cache_size_bytes", "The cache's limit", store.capacity),
        )
        counts = (
            ("damaged_shares", "Cached shares found damaged", store.damaged),
            ("datagrams", "Genuine datagrams received", counters.datagrams),
            ("dropped_datagrams", "Other datagrams", counters.dropped_datagrams),
            ("served_bytes", "Bytes sent by the gateway", counters.served_bytes),
            ("hit_bytes", "Those that came whole from the cache", counters.hit_bytes),
            ("coded_bytes", "Wanted bytes that came in coded steps", counters.coded_bytes),
            ("plain_bytes", "Wanted bytes that came plain", counters.plain_bytes),
            ("wait_seconds", "Time that readers waited for stripes", counters.waited_seconds),
        )
        return [
            *(GaugeMetricFamily(f"codedcast_{name}", text, n) for name, text, n in levels),
            *(CounterMetricFamily(f"codedcast_{name}", text, n) for name, text, n in counts),
            replies,
        ]
