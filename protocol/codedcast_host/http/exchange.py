"""One request and its response."""

import re
import time
from collections.abc import Awaitable, Callable, Mapping
from urllib.parse import parse_qs, unquote

import trio
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from codedcast_coding.stripes import Data

from .parsing import Head, Inlet
from .responding import Fields, Outlet, merged
from .wire import Wire

_SLICE_BYTES = 1 << 20
_TURN_SECONDS = 0.004  # Each turn of the event loop costs as much as sending 100 kB.
_TEXT = "text/plain; charset=utf-8"
_ORIGIN = re.compile(r"https?://[^/?#]*", re.IGNORECASE)
NO_SNIFFING = "x-content-type-options", "nosniff"


class Exchange:
    """Holds one request, and sends its response."""

    def __init__(self, wire: Wire, head: Head, body: Inlet | None) -> None:
        self.head, self.body, self.began = head, body, time.time()
        self.method, target, _, (self.fields, self.headers) = head
        self.outlet = Outlet(wire, head)
        if body:
            body.invite = self.outlet.invite
        self.scheme = "https" if wire.tls else "http"
        self.host, self.own_host, self.port = wire.host, wire.own_host, wire.port
        # A reader that uses us as a proxy sends a scheme and a host before the target.
        self.proxied = found[0] if (found := target[:1] != "/" and _ORIGIN.match(target)) else ""
        self.target = target[len(self.proxied) :]
        path, _, self.query_text = self.target.partition("?")
        self.path = normal_path(unquote(path or "/", errors="surrogateescape"))
        self.more_headers: dict[str, str] = {}  # These headers are added to any response.
        self.status = self.sent = 0
        self._yielded_at = 0.0

    @property
    def query(self) -> dict[str, str]:
        fields = parse_qs(self.query_text, errors="surrogateescape")
        return {name: values[0] for name, values in fields.items()}

    @property
    def started(self) -> bool:
        return bool(self.status)

    @property
    def has_body(self) -> bool:
        return "transfer-encoding" in self.headers or bool(
            self.headers.get("content-length", "").strip("0")
        )

    def start(self, status: int, headers: Fields) -> None:
        """Begin the response. Its headers go out with the next `write`, even an empty one."""
        if self.body and not self.body.ended.is_set():
            self.outlet.closes = True
        self.outlet.start(status, merged(headers, self.more_headers))
        self.status = status

    def cut_short(self) -> None:
        """Make the reader notice that the body is incomplete, even if it has no stated length."""
        self.outlet.cut = True

    async def write(self, data: Data) -> None:
        for start in range(0, len(data) or 1, _SLICE_BYTES):
            if self.sent and data:  # A fast reader of a long body must not hog the event loop.
                await self._share_the_loop()
            part = memoryview(data)[start : start + _SLICE_BYTES]
            self.sent += await self.outlet.write(part)

    async def _share_the_loop(self) -> None:
        if time.monotonic() > self._yielded_at + _TURN_SECONDS:
            await trio.lowlevel.checkpoint()
            self._yielded_at = time.monotonic()

    async def reply(
        self, status: int, body: str | bytes, headers: Mapping[str, str] | None = None
    ) -> None:
        """Send a whole response that the daemon has made itself."""
        data = body.encode(errors="replace") if isinstance(body, str) else body
        usual = {"Content-Type": _TEXT, "Content-Length": str(len(data))}
        self.start(status, [NO_SNIFFING, *{**usual, **(headers or {})}.items()])
        await self.write(data)

    async def reply_page(self, status: int, page: str) -> None:
        """Send a page that the daemon has made. It may run no script and load nothing."""
        headers = {
            "Content-Type": "text/html; charset=utf-8",
            "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'",
            "Cache-Control": "no-cache",
        }
        await self.reply(status, page, headers)

    async def reply_metrics(self, registry: CollectorRegistry) -> None:
        await self.reply(200, generate_latest(registry), {"Content-Type": CONTENT_TYPE_LATEST})


Handler = Callable[[Exchange], Awaitable[None]]


def normal_path(path: str) -> str:
    """Remove empty and dot segments, without climbing above the root (RFC 3986, 5.2.4)."""
    if "//" not in path and "/." not in path:
        return path
    first, *segments = path.split("/")
    kept = [first]
    for segment in segments:
        if segment == ".." and len(kept) > 1:
            kept.pop()
        elif segment not in ("", ".", ".."):
            kept.append(segment)
    return "/".join(kept + [""] * (segments[-1:] in ([""], ["."], [".."])))
