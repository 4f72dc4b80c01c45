"""Answering a request for one file: its conditions, its ranges and its bytes."""

import mimetypes
import secrets
import time
from email.utils import formatdate

from codedcast_coding.stripes import Data
from codedcast_host.http import Exchange
from codedcast_protocol.control.messages import Manifest

from ..components import Counters
from ..downloads import FileChangedError
from ..reading import Lookups, Streams
from . import conditions

_TRIES = 3
_RANGE_PROBES = ("bytes=0-0", "bytes=0-1")  # Safari and download managers first see if ranges work.
# Python's own table lacks these, and a small host may have no /etc/mime.types.
_TYPES = {
    ".epub": "application/epub+zip",
    ".flac": "audio/flac",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".md": "text/markdown",
    ".mjs": "text/javascript",
    ".mkv": "video/x-matroska",
    ".mpd": "application/dash+xml",
    ".ogg": "audio/ogg",
    ".ogv": "video/ogg",
    ".ts": "video/mp2t",
    ".vtt": "text/vtt",
    ".wasm": "application/wasm",
    ".webp": "image/webp",
    ".woff2": "font/woff2",
}

_OWN_CHARSET = ("text/html", "text/css", "text/xml")  # A header would override what these declare.


class FileHandler:
    """Serves one file, and starts again if it changes before the first byte is sent."""

    def __init__(self, lookups: Lookups, streams: Streams, counters: Counters) -> None:
        self._lookups, self._streams, self._counters = lookups, streams, counters

    async def answer(self, exchange: Exchange, path: str) -> None:
        # A player asks for many ranges of one file; only the first is a request for it.
        asked = exchange.headers.get("range", "bytes=0-")
        from_start = asked.startswith("bytes=0-") and asked not in _RANGE_PROBES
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
        asked = exchange.headers if exchange.method == "GET" else {}
        spans = conditions.ranges(asked, etag, modified, file.size)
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
            self._counters.served_bytes += len(data)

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
    kind = _TYPES.get(suffix) or kind or "application/octet-stream"
    return kind + "; charset=utf-8" * (kind.startswith("text/") and kind not in _OWN_CHARSET)
