"""One request and its response."""

import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from email.utils import formatdate
from http.client import responses
from urllib.parse import parse_qs, unquote_to_bytes

import h11
import trio
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from codedcast_coding.stripes import Data

_STALL_SECONDS = 600.0
_BODY_SECONDS = 75.0  # A reader that sends no more of its body for this long has gone.
_SLICE_BYTES = 1 << 18
_TEXT = "text/plain; charset=utf-8"
_ORIGIN = re.compile(r"^https?://[^/?#]*", re.IGNORECASE)
_VERSION = b"HTTP/1.1 "  # Every response begins so.
_SPELLINGS = {"etag": "ETag", "www-authenticate": "WWW-Authenticate"}
_LISTS = "vary", "via", "cache-status", "access-control-expose-headers"  # Ours add to these.
NO_SNIFFING = "x-content-type-options", "nosniff"

Fields = Iterable[tuple[str, str]]


class Outlet:
    """Sends one reply, and always has something left with which to tell if its reader is there.

    A reader that closes looks like one that only half-closes (RFC 9112, 9.6), until it is sent
    something and answers with a reset. So the last byte at hand waits for the next ones. Before
    the reply begins, its first word serves.
    """

    def __init__(self, stream: trio.abc.Stream, http: h11.Connection) -> None:
        self.stream, self._http, self._lock = stream, http, trio.Lock()
        self._spare, self._begun, self._probed = _VERSION, False, False
        self.cut = False  # Whether the body must not be marked as complete.

    async def send(self, event: h11.Event, *, more: bool = False) -> None:
        """With `more`, the reply goes on, and its next bytes may be long in coming."""
        parts = self._http.send_with_data_passthrough(event) or [b""]
        async with self._lock:
            if not self._begun:
                self._begun, parts[0] = True, parts[0].removeprefix(_VERSION)
            data = memoryview(b"".join([self._spare, *parts]))
            sent = max(len(data) - (more and not self._probed), 0)
            self._spare = bytes(data[sent:])
            await self._write(data[:sent])

    async def invite(self) -> None:
        """Tell a reader who has sent `Expect: 100-continue` to send its body."""
        if self._http.they_are_waiting_for_100_continue and not self._probed:
            event = h11.InformationalResponse(status_code=100, headers=[], reason="Continue")
            async with self._lock:
                await self._write(self._http.send(event))

    async def finish(self) -> None:
        """Also of a body that ends short. The reader then sees the connection close."""
        with suppress(h11.LocalProtocolError):
            if not self.cut:
                await self.send(h11.EndOfMessage())
        if self._begun and self._spare:
            await self.probe()

    async def probe(self) -> None:
        async with self._lock:
            spare, self._spare, self._probed = self._spare, b"", True
            await self._write(spare)

    async def _write(self, data: Data) -> None:
        if len(data):
            with trio.fail_after(_STALL_SECONDS):
                await self.stream.send_all(data)


class Inlet(AsyncIterator[bytes]):
    """The body of one request. It is read only as fast as it is taken."""

    def __init__(self, outlet: Outlet, http: h11.Connection) -> None:
        self._outlet, self._http, self._unread = outlet, http, bytearray()
        self.ended = trio.Event()  # All of it has arrived.
        self._parse()

    async def __anext__(self) -> bytes:
        """Raises BrokenResourceError if the body is malformed or incomplete."""
        while not (self._unread or self.ended.is_set()):
            if self._http.their_state is h11.ERROR:
                raise trio.BrokenResourceError
            await self._outlet.invite()
            with trio.fail_after(_BODY_SECONDS):
                self._http.receive_data(bytes(await self._outlet.stream.receive_some()))
            self._parse()
        if not self._unread:
            raise StopAsyncIteration
        data, self._unread = bytes(self._unread), bytearray()
        return data

    def _parse(self) -> None:
        with suppress(h11.RemoteProtocolError):
            while self._http.their_state is h11.SEND_BODY:
                if (event := self._http.next_event()) is h11.NEED_DATA:
                    return
                self._unread += event.data if isinstance(event, h11.Data) else b""
            self.ended.set()


class Exchange:
    """One request, and the means to answer it."""

    def __init__(
        self, outlet: Outlet, inlet: Inlet, request: h11.Request, socket: trio.SocketStream
    ):
        self._outlet, self.body, self.began = outlet, inlet, time.time()
        self.scheme = "http" if outlet.stream is socket else "https"
        self.fields = tuple((n.decode(), v.decode("latin-1")) for n, v in request.headers)
        self.line = b"%s %s HTTP/%s" % (request.method, request.target, request.http_version)
        self.method = request.method.decode()
        self.headers: dict[str, str] = {}
        for name, value in self.fields:
            self.headers[name] = f"{self.headers[name]}, {value}" if name in self.headers else value
        target = request.target.decode("latin-1")
        # As it was sent. Whoever takes us for a proxy sends a scheme and a host before it.
        self.target = _ORIGIN.sub("", target)
        self.proxied = target.removesuffix(self.target) if self.target != target else ""
        raw_path, _, self.query_text = self.target.partition("?")
        path = unquote_to_bytes(raw_path.encode("latin-1") or b"/")
        self.path = normal_path(path.decode(errors="surrogateescape"))
        fields = parse_qs(self.query_text, errors="surrogateescape")
        self.query = {name: values[0] for name, values in fields.items()}
        self.host = self.own_host = ""  # The reader's address and ours, unless it has gone.
        self.port = 0
        with suppress(OSError):
            self.host = str(socket.socket.getpeername()[0])
            self.own_host, self.port = socket.socket.getsockname()[:2]
        self.more_headers: dict[str, str] = {}  # These go with whatever the response is.
        self.status = self.sent = self._length = 0

    @property
    def started(self) -> bool:
        return bool(self.status)

    @property
    def has_body(self) -> bool:
        return "transfer-encoding" in self.headers or bool(
            self.headers.get("content-length", "").strip("0")
        )

    async def start(self, status: int, headers: Fields) -> None:
        if not self.body.ended.is_set():
            self.more_headers["Connection"] = "close"
        event = response(status, headers, self.more_headers)
        self.status, self._length = status, int(dict(event.headers).get(b"content-length", 0))
        await self._outlet.send(event)

    def cut_short(self) -> None:
        """Make the reader notice that the body is incomplete, even if it has no stated length."""
        self._outlet.cut = True

    async def write(self, data: Data) -> None:
        view = memoryview(data)
        for start in range(0, len(view), _SLICE_BYTES):
            part = view[start : start + _SLICE_BYTES]
            more = self.sent + len(part) < self._length
            await self._outlet.send(h11.Data(part), more=more)  # type: ignore[arg-type]
            self.sent += len(part)

    async def reply(
        self, status: int, body: str | bytes, headers: Mapping[str, str] | None = None
    ) -> None:
        """Send a whole response that the daemon has made itself."""
        data = body.encode(errors="replace") if isinstance(body, str) else body
        usual = {"Content-Type": _TEXT, "Content-Length": str(len(data))}
        await self.start(status, [NO_SNIFFING, *{**usual, **(headers or {})}.items()])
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


def normal_path(path: str) -> str:
    """Without empty and dot segments. It never climbs above the root (RFC 3986, 5.2.4)."""
    first, *segments = path.split("/")
    kept = [first]
    for segment in segments:
        if segment == ".." and len(kept) > 1:
            kept.pop()
        elif segment not in ("", ".", ".."):
            kept.append(segment)
    return "/".join(kept + [""] * (segments[-1:] in ([""], ["."], [".."])))


def response(status: int, headers: Fields, own: Mapping[str, str]) -> h11.Response:
    """The daemon's `own` headers replace others of their names, or extend those that are lists."""
    fields = [(name.lower(), value) for name, value in headers]
    for name, value in ((name.lower(), value) for name, value in own.items()):
        earlier = [each for other, each in fields if other == name and name in _LISTS and each]
        fields = [field for field in fields if field[0] != name]
        fields.append((name, ", ".join([*earlier, value])))
    if "date" not in dict(fields):
        fields.insert(0, ("date", formatdate(usegmt=True)))
    encoded = [(_SPELLINGS.get(n, n.title()).encode(), v.encode("latin-1")) for n, v in fields]
    return h11.Response(status_code=status, headers=encoded, reason=responses.get(status, ""))
