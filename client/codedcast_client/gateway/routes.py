"""What the gateway answers at each URL."""

import logging
import mimetypes
import secrets
import time
from email.utils import formatdate

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.stripes import Data
from codedcast_host.http import Exchange
from codedcast_host.text import printable
from codedcast_protocol.control.messages import Manifest
from codedcast_protocol.limits import check_path

from ..components import Components
from ..downloads import FileChangedError
from ..reading import Lookups, NotFoundError, Streams
from . import conditions, index

log = logging.getLogger(__name__)

_TRIES = 3
_INDEX_HEADERS = {
    "Content-Type": "text/html; charset=utf-8",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'",
    "Cache-Control": "no-cache",
}
# Python's own table lacks these, and a small host may have no /etc/mime.types.
_TYPES = {
    ".epub": "application/epub+zip",
    ".flac": "audio/flac",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".mkv": "video/x-matroska",
    ".mpd": "application/dash+xml",
    ".ogg": "audio/ogg",
    ".ogv": "video/ogg",
    ".ts": "video/mp2t",
    ".webp": "image/webp",
    ".woff2": "font/woff2",
}


class Gateway:
    def __init__(self, client: Components) -> None:
        self._client, self._lookups = client, Lookups(client)
        self._streams = Streams(client, self._lookups)
        self.run = self._streams.run
        self._metrics = CollectorRegistry()
        self._metrics.register(_Metrics(client))

    async def handle(self, exchange: Exchange) -> None:
        path = exchange.path.removeprefix("/files/")
        try:
            if exchange.path == "/metrics":
                await exchange.reply_metrics(self._metrics)
            elif exchange.path == "/healthz":
                online = self._client.uplink.online
                await exchange.reply(*((200, "ok\n") if online else (503, "no server\n")))
            elif exchange.path in ("/", "/files", "/files/"):
                await self._index(exchange, "")
            elif path == exchange.path:
                raise NotFoundError("files are under /files/")
            elif path.endswith("/"):
                await self._index(exchange, check_path(path[:-1]) + "/")
            else:
                await self._file(exchange, check_path(path))
        except CodedcastError as error:
            if exchange.started:  # The connection now ends short, which tells the reader.
                log.warning("%s was cut short: %s", printable(path), error)
            elif isinstance(error, NotFoundError | InputError):
                await exchange.reply(404, f"{error}\n")
            else:
                await exchange.reply(503, f"{error}\n", {"Retry-After": "10"})

    async def _index(self, exchange: Exchange, prefix: str) -> None:
        after = exchange.query.get("after", "")
        current = await self._lookups.browse(prefix, after)
        listing = current or self._lookups.browse_cache(prefix, after)
        if prefix and current and not (current.files or after):
            raise NotFoundError("no such folder in the library")
        await exchange.reply(
            200, index.render(prefix, listing, offline=not current), _INDEX_HEADERS
        )

    async def _file(self, exchange: Exchange, path: str) -> None:
        # A player asks for many ranges of one file; only the first is a request for it.
        from_start = exchange.headers.get("range", "bytes=0-").startswith("bytes=0-")
        for tries in range(1, _TRIES + 1):
            counted = exchange.method == "GET" and from_start and tries == 1
            try:
                return await self._send(exchange, await self._lookups.find(path, counted=counted))
            except FileChangedError:
                if exchange.started or tries == _TRIES:
                    raise
        return None

    async def _send(self, exchange: Exchange, file: Manifest) -> None:
        etag, modified = f'"{file.version[:16].hex()}"', min(file.modified, int(time.time()))
        headers = {
            "ETag": etag,
            "Last-Modified": formatdate(modified, usegmt=True),
            "Cache-Control": "no-cache",
            "Accept-Ranges": "bytes",
        }
        # Also for a 304: the player has the playlist, and we may not.
        content = await self._streams.learn(file) if exchange.method == "GET" else None
        if status := conditions.precondition(exchange.headers, etag, modified):
            await exchange.start(
                status, headers | ({"Content-Length": "0"} if status == 412 else {})
            )
            return
        spans = conditions.ranges(exchange.headers, etag, modified, file.size)
        if spans == []:
            headers["Content-Range"] = f"bytes */{file.size}"
            await exchange.reply(416, "the range is past the end of the file\n", headers)
            return
        parts, ending = _lay_out(file, spans, headers)
        status = 206 if spans else 200

        async def write(data: Data) -> None:
            # The headers wait for the first bytes, so that an early failure gets its own status.
            if not exchange.started:
                await exchange.start(status, headers)
            await exchange.write(data)
            self._client.counters.served_bytes += len(data)

        for heading, span in parts if exchange.method == "GET" else ():
            if heading:
                await write(heading)
            if content is None:
                await self._streams.copy(file, span, exchange.host, write)
            else:
                await write(content[span.start : span.stop])
        await write(ending if exchange.method == "GET" else b"")


def _lay_out(
    file: Manifest, spans: list[range] | None, headers: dict[str, str]
) -> tuple[list[tuple[bytes, range]], bytes]:
    """The body as spans of the file, each with a heading, and its ending. Adds the headers."""
    kind, ending = _content_type(file.path), b""
    labels = [f"bytes {span.start}-{span.stop - 1}/{file.size}" for span in spans or ()]
    parts = [(b"", spans[0] if spans else range(file.size))]
    if spans and len(spans) > 1:
        mark = secrets.token_hex(16)
        parts = [
            (
                f"\r\n--{mark}\r\nContent-Type: {kind}\r\nContent-Range: {label}\r\n\r\n".encode(),
                span,
            )
            for label, span in zip(labels, spans, strict=True)
        ]
        kind, ending = f"multipart/byteranges; boundary={mark}", f"\r\n--{mark}--\r\n".encode()
    elif spans:
        headers["Content-Range"] = labels[0]
    headers["Content-Type"] = kind
    headers["Content-Length"] = str(sum(len(h) + len(span) for h, span in parts) + len(ending))
    return parts, ending


def _content_type(path: str) -> str:
    suffix = "." + path.rpartition(".")[2].lower()
    kind, compression = mimetypes.guess_type("/" + path)
    if compression:
        return "application/gzip" if compression == "gzip" else "application/octet-stream"
    return _TYPES.get(suffix) or kind or "application/octet-stream"


class _Metrics(Collector):
    def __init__(self, client: Components) -> None:
        self._client = client

    def collect(self) -> list[Metric]:
        store, counters = self._client.store, self._client.counters
        gauge, counter = GaugeMetricFamily, CounterMetricFamily
        return [
            gauge("codedcast_connected", "Connected to the server", self._client.uplink.online),
            gauge("codedcast_cache_bytes", "Bytes in the cache", store.used),
            gauge("codedcast_cache_size_bytes", "The cache's limit", store.capacity),
            counter("codedcast_damaged_shares", "Cached shares found damaged", store.damaged),
            counter("codedcast_datagrams", "Genuine datagrams received", counters.datagrams),
            counter("codedcast_dropped_datagrams", "Other datagrams", counters.dropped_datagrams),
            counter("codedcast_served_bytes", "Bytes sent by the gateway", counters.served_bytes),
        ]
