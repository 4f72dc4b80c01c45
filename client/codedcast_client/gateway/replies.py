"""Sending a representation, with conditions and ranges as in RFC 9110, 13 and 14."""

import mimetypes
import re
import secrets
from collections.abc import Awaitable, Mapping
from typing import NamedTuple, Protocol

from codedcast_coding.stripes import Data
from codedcast_host.http import Exchange
from codedcast_host.http.dates import parse_date

from ..components import Counters
from ..reading import Write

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
_RANGE = re.compile(r"([0-9]{0,30})-([0-9]{0,30})")
_MAX_RANGES = 1000  # zsync asks for 20 at once, and zchunk for 255.
_OF_THE_CONTENT = "Content-Type", "Content-Encoding"  # Left out of a reply that has none of it.


class Copy(Protocol):
    def __call__(
        self, span: range, host: str, write: Write, *, open_ended: bool
    ) -> Awaitable[None]: ...


class Representation(NamedTuple):
    size: int
    version: bytes
    modified: int  # Seconds since 1970. -1 if it has no date.
    headers: Mapping[str, str]
    copy: Copy


def is_counted(exchange: Exchange) -> bool:
    """A player asks for many ranges of one file; only the first is a request for it."""
    asked = exchange.headers.get("range", "bytes=0-")
    return exchange.method == "GET" and asked.startswith("bytes=0-") and asked not in _RANGE_PROBES


def from_memory(content: bytes) -> Copy:
    async def copy(span: range, host: str, write: Write, *, open_ended: bool) -> None:
        await write(content[span.start : span.stop])

    return copy


async def send(exchange: Exchange, it: Representation, counters: Counters) -> None:
    etag, headers = f'"{it.version[:16].hex()}"', dict(it.headers)
    headers |= {"ETag": etag, "Accept-Ranges": "bytes"}
    bare = {name: value for name, value in headers.items() if name not in _OF_THE_CONTENT}
    if status := precondition(exchange.headers, etag, it.modified):
        await exchange.start(status, bare | ({"Content-Length": "0"} if status == 412 else {}))
        return
    asked = exchange.headers if exchange.method == "GET" else {}
    spans = ranges(asked, etag, it.modified, it.size)
    if spans == []:
        bare["Content-Range"] = f"bytes */{it.size}"
        await exchange.reply(416, "the range is past the end of the file\n", bare)
        return
    parts, ending = _lay_out(it.size, spans, headers)
    status, open_ended = 206 if spans else 200, bool(spans) and asked["range"].endswith("-")

    async def write(data: Data) -> None:
        # The headers wait for the first bytes, so that an early failure gets its own status.
        if not exchange.started:
            await exchange.start(status, headers)
        await exchange.write(data)
        counters.served_bytes += len(data)

    for heading, span in parts if exchange.method == "GET" else ():
        if heading:
            await write(heading)
        await it.copy(span, exchange.host, write, open_ended=open_ended)
    await write(ending if exchange.method == "GET" else b"")


def _lay_out(
    size: int, spans: list[range] | None, headers: dict[str, str]
) -> tuple[list[tuple[bytes, range]], bytes]:
    """The body as spans of the file, each with a heading, and its ending. Adds the headers."""
    kind, ending = headers.get("Content-Type", "application/octet-stream"), b""
    labels = [f"bytes {span.start}-{span.stop - 1}/{size}" for span in spans or ()]
    parts = [(b"", spans[0] if spans else range(size))]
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
    headers["Content-Length"] = str(sum(len(h) + _size(span) for h, span in parts) + len(ending))
    return parts, ending


def content_type(path: str) -> str:
    suffix = "." + path.rpartition(".")[2].lower()
    kind, compression = mimetypes.guess_type("/" + path)
    if compression:
        return "application/gzip" if compression == "gzip" else "application/octet-stream"
    kind = _TYPES.get(suffix) or kind or "application/octet-stream"
    return kind + "; charset=utf-8" * (kind.startswith("text/") and kind not in _OWN_CHARSET)


def precondition(headers: Mapping[str, str], etag: str, modified: int) -> int | None:
    """412 or 304 if a condition settles the request."""
    if "if-match" in headers:
        if _tags(headers["if-match"]).isdisjoint({"*", etag}):
            return 412
    elif (limit := parse_date(headers.get("if-unmodified-since"))) is not None and modified > limit:
        return 412
    if "if-none-match" in headers:
        return None if _tags(headers["if-none-match"]).isdisjoint({"*", etag, f"W/{etag}"}) else 304
    # Only the very date will do, as in nginx: a file that is rolled back has an older one.
    return 304 if parse_date(headers.get("if-modified-since")) == modified else None


def ranges(headers: Mapping[str, str], etag: str, modified: int, size: int) -> list[range] | None:
    """The byte ranges to send: None for the whole file, and none if all are past its end."""
    unit, _, wanted = headers.get("range", "").partition("=")
    condition = headers.get("if-range", etag)
    if unit.strip().lower() != "bytes" or not (
        condition == etag or parse_date(condition) == modified
    ):
        return None
    specs = [spec.strip() for spec in wanted.split(",") if spec.strip()]
    spans = []
    for spec in specs:
        found = _RANGE.fullmatch(spec)
        if found is None or spec == "-":
            return None
        first, last = found.groups()
        if not first:
            spans.append(range(max(size - int(last), 0), size))
        elif last and int(last) < int(first):
            return None
        else:
            spans.append(range(min(int(first), size), min(int(last) + 1, size) if last else size))
    # Overlapping ranges could cost the link more than the file itself.
    if not 0 < len(specs) <= _MAX_RANGES or sum(map(_size, spans)) > size:
        return None
    return [span for span in spans if span]


def _size(span: range) -> int:
    """On a 32-bit host, `len` fails from 2 GiB on."""
    return span.stop - span.start


def _tags(value: str) -> set[str]:
    return {tag.strip() for tag in value.split(",")}
