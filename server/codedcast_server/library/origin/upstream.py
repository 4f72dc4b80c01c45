"""Speaking HTTP to one origin, within its limits. No other module opens a connection."""

import logging
import re
import ssl
import time
from base64 import b64decode
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from urllib.parse import quote, urljoin, urlsplit

import httpcore2
import trio

from codedcast_coding.errors import InputError
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_host.text import describe, printable
from codedcast_protocol.control.admin import OriginStatus
from codedcast_protocol.origins.keys import authority_of

from ..source import UnavailableError
from . import rules
from .settings import OriginSettings

log = logging.getLogger(__name__)
logging.getLogger("httpcore2").setLevel(logging.WARNING)  # Its debugging shows signed addresses.

_MOST_REDIRECTS = 10
_IDLE_CONNECTIONS, _IDLE_SECONDS = 64, 4.0  # Apache closes an idle one after 5 s.
_REDIRECTS = 301, 302, 303, 307, 308
_LEAST_SECRET = 8  # Characters. A shorter value would be found everywhere.
_OPEN_HEADERS: tuple[str, ...] = ("host", "user-agent", "accept", "referer", "origin", "content-")
_OPEN_HEADERS += (
    "x-forwarded-host",
    "x-forwarded-proto",
    "x-forwarded-for",
    "cache-control",
    "via",
)
_USUAL = {"user-agent": "codedcast", "accept": "*/*", "via": "1.1 codedcast"}
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})", re.ASCII)
_BROKEN = httpcore2.RemoteProtocolError, httpcore2.ReadError, httpcore2.WriteError


class OriginError(UnavailableError):
    """An origin gave no usable reply. `status` is for the reader. Its text has no secret."""

    def __init__(self, reason: str, status: int = 502, *, passing: bool = False) -> None:
        super().__init__(reason)
        self.status, self.passing = status, passing  # Whether trying again at once may help.


class Reply:
    """A reply whose body has yet to be read."""

    def __init__(self, upstream: "Upstream", url: str, response: httpcore2.Response) -> None:
        self._upstream, self.url, self.status = upstream, url, response.status
        self.headers: dict[str, str] = {}
        for raw_name, raw in response.headers:
            name, value = raw_name.decode().lower(), raw.decode("latin-1")
            self.headers[name] = f"{self.headers[name]}, {value}" if name in self.headers else value
        self.redirects: list[tuple[int, dict[str, str]]] = []  # That led here.
        self.delay = 0.0
        self._pieces, self._buffer = response.aiter_stream(), bytearray()
        length = self.headers.get("content-length", "")
        chunked = "transfer-encoding" in self.headers
        self.length = int(length) if length.isdecimal() and not chunked else None

    @property
    def range(self) -> tuple[int, int, int] | None:
        """Of a 206: where its bytes start and stop, and the size of the whole."""
        found = _CONTENT_RANGE.fullmatch(self.headers.get("content-range", ""))
        if self.status != 206 or not found or not int(found[1]) <= int(found[2]) < int(found[3]):
            return None
        return int(found[1]), int(found[2]) + 1, int(found[3])

    @property
    def source(self) -> str:
        """The path that redirects have led to. A validator says nothing of another's content."""
        return urlsplit(self.url).path if self.redirects else ""

    async def read(self, size: int = CHUNK_BYTES, *, eager: bool = False) -> bytes:
        """Less only at the body's end; or if `eager`, whatever has come."""
        with self._upstream.limited("sends too slowly, or has stalled"):
            while len(self._buffer) < (1 if eager else size):
                if (piece := await anext(self._pieces, None)) is None:
                    break
                self._buffer += piece
                self._upstream.received_bytes += len(piece)
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        return data

    async def close(self) -> None:
        await self._pieces.aclose()


class Upstream:
    """One origin's connections and health. Its credentials go to its own host only."""

    def __init__(self, settings: OriginSettings) -> None:
        self.settings, self.route = settings, settings.route
        try:
            self._tls = ssl.create_default_context(cafile=settings.ca)
        except OSError as error:
            raise InputError(f"cannot use the CA file {settings.ca}: {describe(error)}") from None
        # httpcore's pool takes time by the square of its size, for each request.
        self._idle: list[httpcore2.AsyncHTTPConnection] = []
        self._secrets, self.unreachable = _secrets(settings), False
        self.trouble, self.requests, self.failures, self.received_bytes = "", 0, 0, 0

    def status(self) -> OriginStatus:
        counts = self.requests, self.failures, self.received_bytes
        return OriginStatus(self.route.prefix, self.route.url, self.trouble, *counts)

    def redacted(self, text: str) -> str:
        """Error pages and headers are known to repeat the request. The length stays."""
        for secret in self._secrets:
            text = text.replace(secret, "*" * len(secret))
        return text

    @asynccontextmanager
    async def get(self, url: str, headers: Mapping[str, str]) -> AsyncIterator[Reply]:
        """Follows the redirects that it may. Any other is the reply."""
        redirects, began = [], trio.current_time()
        for _ in range(_MOST_REDIRECTS + 1):
            async with AsyncExitStack() as stack:
                reply = await self._send(url, headers, stack)
                if reply.status in _REDIRECTS and "location" in reply.headers:
                    url = reply.headers["location"] = self._resolve(url, reply.headers["location"])
                    if self.settings.may_follow(url):
                        redirects.append((reply.status, reply.headers))
                        continue
                if reply.status >= 500:
                    self.fail(f"answers {reply.status}")
                elif self.trouble:
                    log.info("the origin %s answers again", self.route.url)
                    self.trouble = ""
                reply.redirects, reply.delay = redirects, trio.current_time() - began
                self.unreachable = False
                passed = *(each for _, each in redirects), reply.headers
                if varies := [each["vary"] for each in passed if each.get("vary")]:
                    reply.headers["vary"] = ", ".join(varies)
                yield reply
                return
        raise self.fail(f"redirects more than {_MOST_REDIRECTS} times, or in a loop")

    def judge(self, key: str, reply: Reply, headers: Mapping[str, str]) -> rules.Verdict:
        """Whether a reply may be shared, and for how long, given the redirects that led to it."""
        fixed, now = self.settings.lifetime(key), time.time()
        status = 200 if reply.status in (203, 206, 304) else reply.status
        verdict = rules.judge(status, headers, reply.delay, now, fixed)
        for redirect in reply.redirects:
            through = rules.through_redirect(verdict, *redirect, now)
            verdict = through if fixed is None or not through.shared else verdict
        return verdict

    def fail(self, what: str, status: int = 502, *, passing: bool = False) -> OriginError:
        what = printable(self.redacted(what))
        if not self.trouble:
            log.warning("the origin %s %s", self.route.url, what)
        self.trouble, self.failures = what, self.failures + 1
        return OriginError(f"the origin {what}", status, passing=passing)

    @contextmanager
    def limited(self, slow: str) -> Iterator[None]:
        """Limits a step's time, and puts its errors in words that repeat nothing of the reply."""
        try:
            with trio.fail_after(self.settings.timeout):
                yield
        except trio.TooSlowError:
            self.unreachable = True
            raise self.fail(f"{slow} (the limit is {self.settings.timeout:g} s)", 504) from None
        except httpcore2.ConnectError as error:
            self.unreachable = True
            raise self.fail(f"cannot be reached: {_cause(error)}") from None
        except _BROKEN:
            raise self.fail("broke off its reply, or sent a malformed one", passing=True) from None
        except (httpcore2.ProtocolError, httpcore2.NetworkError, ValueError, OSError):
            raise self.fail("cannot be sent this request") from None

    @contextmanager
    def contained(self, foreseen: type[Exception] = OriginError) -> Iterator[None]:
        """No reply, however odd, may end the server."""
        try:
            yield
        except foreseen:
            raise
        except Exception as error:
            log.debug("cannot use a reply", exc_info=True)
            raise self.fail(f"sent a reply that cannot be used ({type(error).__name__})") from None

    async def _send(self, url: str, headers: Mapping[str, str], stack: AsyncExitStack) -> Reply:
        own = authority_of(url) == self.route.authority
        fields = {"host": authority_of(url), **_USUAL, **headers, "accept-encoding": "identity"}
        fields.update(self.settings.headers if own else ())
        sent = [(name.encode(), value.encode("latin-1")) for name, value in fields.items()]
        self.requests += 1
        with self.limited("does not answer"):
            try:
                response = await self._request(url, sent, stack, reuse=True)
            except (*_BROKEN, httpcore2.ConnectionNotAvailable):  # It has closed an idle one.
                response = await self._request(url, sent, stack, reuse=False)
        stack.push_async_callback(response.aclose)
        stack.push_async_callback((reply := Reply(self, url, response)).close)
        if not 200 <= reply.status <= 599:
            raise self.fail(f"answers {reply.status}, which is no status")
        return reply

    async def _request(
        self, url: str, headers: list[tuple[bytes, bytes]], stack: AsyncExitStack, *, reuse: bool
    ) -> httpcore2.Response:
        request = httpcore2.Request("GET", url, headers=headers)
        host = request.url.origin
        usable = (c for c in self._idle[::-1] if c.can_handle_request(host) and not c.has_expired())
        if connection := next(usable, None) if reuse else None:
            self._idle.remove(connection)
        else:
            connection = httpcore2.AsyncHTTPConnection(host, self._tls, _IDLE_SECONDS)
        stack.push_async_callback(self._release, connection)
        return await connection.handle_async_request(request)

    async def _release(self, connection: httpcore2.AsyncHTTPConnection) -> None:
        with trio.CancelScope(shield=True):
            if connection.is_idle() and not connection.is_closed():
                self._idle.append(connection)
            else:
                await connection.aclose()
            while self._idle and (
                len(self._idle) > _IDLE_CONNECTIONS or self._idle[0].has_expired()
            ):
                await self._idle.pop(0).aclose()

    def _resolve(self, url: str, location: str) -> str:
        try:
            target = urljoin(url, quote(location, "!#$%&'()*+,/:;=?@[]~", "latin-1"))
            parts = urlsplit(target)
            bare = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
            return urlsplit(bare).geturl()
        except ValueError:
            raise self.fail("redirects to a malformed address") from None


def _secrets(settings: OriginSettings) -> list[str]:
    values = [value for name, value in settings.headers if not name.startswith(_OPEN_HEADERS)]
    found = {*values, *(word for value in values for word in re.split(r"[\s;,=:]+", value))}
    for value in (each for each in values if each.startswith("Basic ")):
        with suppress(ValueError):
            found.add(b64decode(value[6:]).decode("latin-1").partition(":")[2])
    found |= {quote(each, "") for each in found}
    return sorted((each for each in found if len(each) >= _LEAST_SECRET), key=len, reverse=True)


def _cause(error: BaseException) -> str:
    """The innermost, which names the certificate's fault or the refusal."""
    for _ in range(10):
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({error.verify_message})"
        inner = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__
        inner = inner or next((a for a in error.args if isinstance(a, BaseException)), None)
        if inner is None:
            break
        error = inner
    return describe(error) if isinstance(error, OSError) else str(error) or "no connection"
