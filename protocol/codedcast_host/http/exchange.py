"""One request, and the means to answer it."""

import re
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from email.utils import formatdate
from http import HTTPStatus
from urllib.parse import parse_qs, unquote_to_bytes

import h11
import trio
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from codedcast_coding.stripes import Data

_STALL_SECONDS = 600.0
_SLICE_BYTES = 1 << 18
_TEXT = "text/plain; charset=utf-8"
_ORIGIN = re.compile(rb"^https?://[^/]*", re.IGNORECASE)


class Exchange:
    """One request, and the means to answer it."""

    def __init__(self, stream: trio.SocketStream, http: h11.Connection, request: h11.Request):
        self._stream, self._http = stream, http
        self.line = b"%s %s HTTP/%s" % (request.method, request.target, request.http_version)
        self.method = request.method.decode()
        self.headers: dict[str, str] = {}
        for name, value in ((n.decode(), v.decode("latin-1")) for n, v in request.headers):
            self.headers[name] = f"{self.headers[name]}, {value}" if name in self.headers else value
        target, _, query = request.target.partition(b"?")
        path = unquote_to_bytes(_ORIGIN.sub(b"/", target)).decode(errors="surrogateescape")
        self.path, self.query_text = re.sub("//+", "/", path), query.decode("latin-1")
        fields = parse_qs(self.query_text, errors="surrogateescape")
        self.query = {name: values[0] for name, values in fields.items()}
        self.host = ""  # The reader's address, unless it has gone.
        with suppress(OSError):
            self.host = str(stream.socket.getpeername()[0])
        self.more_headers: dict[str, str] = {}  # For whatever the reply turns out to be.
        self.status = self.sent = 0

    @property
    def started(self) -> bool:
        return bool(self.status)

    async def start(self, status: int, headers: Mapping[str, str]) -> None:
        self.status = status
        await send(self._stream, self._http, response(status, {**self.more_headers, **headers}))

    async def write(self, data: Data) -> None:
        view = memoryview(data)
        for start in range(0, len(view), _SLICE_BYTES):
            part = bytes(view[start : start + _SLICE_BYTES])
            await send(self._stream, self._http, h11.Data(part))
            self.sent += len(part)

    async def reply(
        self, status: int, body: str | bytes, headers: Mapping[str, str] | None = None
    ) -> None:
        data = body.encode(errors="replace") if isinstance(body, str) else body
        usual = {"Content-Type": _TEXT, "Content-Length": str(len(data))}
        await self.start(status, {**usual, **(headers or {})})
        if self.method != "HEAD":
            await self.write(data)

    async def reply_page(self, status: int, page: str) -> None:
        """A page of our own, which runs no script and loads nothing."""
        headers = {
            "Content-Type": "text/html; charset=utf-8",
            "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'",
            "Cache-Control": "no-cache",
        }
        await self.reply(status, page, headers)

    async def reply_metrics(self, registry: CollectorRegistry) -> None:
        await self.reply(200, generate_latest(registry), {"Content-Type": CONTENT_TYPE_LATEST})


Handler = Callable[[Exchange], Awaitable[None]]


def response(status: int, headers: Mapping[str, str]) -> h11.Response:
    usual = {"Date": formatdate(usegmt=True), "X-Content-Type-Options": "nosniff"}
    fields = [(n.encode(), value.encode("latin-1")) for n, value in {**usual, **headers}.items()]
    return h11.Response(status_code=status, headers=fields, reason=HTTPStatus(status).phrase)


async def send(stream: trio.SocketStream, http: h11.Connection, event: h11.Event) -> None:
    if data := http.send(event):
        with trio.fail_after(_STALL_SECONDS):
            await stream.send_all(data)
