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
from codedcast_host.tasks import first_error, log_unexpected
from codedcast_host.text import describe, printable
from codedcast_protocol.caching.decision import Pass, is_failure
from codedcast_protocol.caching.headers import Headers, combined, replaced
from codedcast_protocol.caching.keys import SLICE_BYTES, CacheKey
from codedcast_protocol.caching.urls import OriginRoute, authority_of, target_of
from codedcast_protocol.control.admin import OriginStatus

from ..source import UnavailableError
from . import rules
from .settings import OriginSettings

log = logging.getLogger(__name__)
logging.getLogger("httpcore2").setLevel(logging.WARNING)  # Its debugging shows signed addresses.

_MOST_REDIRECTS = 10
_MOST_ASKING = 64  # So many fetches may wait for one origin's response headers at once.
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
_USUAL: Headers = (("user-agent", "codedcast"), ("accept", "*/*"), ("via", "1.1 codedcast"))
_USUAL += (("accept-encoding", "identity"),)
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})", re.ASCII)
_BROKEN = httpcore2.RemoteProtocolError, httpcore2.ReadError, httpcore2.WriteError


class OriginError(UnavailableError):
    """An origin gave no usable response. `status` is for the reader. Its text has no secret."""

    def __init__(self, reason: str, status: int = 502, *, passing: bool = False) -> None:
        super().__init__(reason)
        self.status, self.passing = status, passing  # Whether trying again at once may help.


class OriginResponse:
    """A response whose body has yet to be read."""

    def __init__(self, upstream: "Upstream", url: str, response: httpcore2.Response) -> None:
        self._upstream, self.url, self.status = upstream, url, response.status
        self.headers = tuple((n.decode().lower(), v.decode("latin-1")) for n, v in response.headers)
        self.redirects: list[tuple[int, Headers]] = []  # These led here.
        self.delay = 0.0
        self._pieces, self._buffer = response.aiter_stream(), bytearray()
        values = combined(self.headers)
        length, chunked = values.get("content-length", ""), "transfer-encoding" in values
        self._range = _CONTENT_RANGE.fullmatch(values.get("content-range", ""))
        self.length = int(length) if length.isdecimal() and not chunked else None

    @property
    def range(self) -> tuple[int, int, int] | None:
        """For a 206: where its bytes start and stop, and the size of the whole."""
        found = self._range
        if self.status != 206 or not found or not int(found[1]) <= int(found[2]) < int(found[3]):
            return None
        return int(found[1]), int(found[2]) + 1, int(found[3])

    @property
    def size(self) -> int | None:
        """The size of all of the content, if that is stated."""
        return self.range[2] if self.range else self.length

    @property
    def is_whole(self) -> bool:
        return self.range is not None and self.range[:2] == (0, self.size)

    @property
    def is_first_slice(self) -> bool:
        return self.range is not None and self.range[:2] == (0, min(self.range[2], SLICE_BYTES))

    @property
    def source(self) -> str:
        """The path that redirects have led to. A validator says nothing of another's content."""
        return urlsplit(self.url).path if self.redirects else ""

    async def read(self, size: int = CHUNK_BYTES, *, eager: bool = False) -> bytes:
        """Return less than `size` only at the body's end, or if `eager`."""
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
        self.asking = trio.Semaphore(_MOST_ASKING)
        self.trouble, self.requests, self.failures, self.received_bytes = "", 0, 0, 0

    def status(self) -> OriginStatus:
        counts = self.requests, self.failures, self.received_bytes
        return OriginStatus(self.route.prefix, self.route.url, self.trouble, *counts)

    def redacted(self, text: str) -> str:
        """Error pages and headers are known to repeat the request. The length stays."""
        for secret in self._secrets:
            text = text.replace(secret, "*" * len(secret))
        return text

    def for_sites(self, headers: Headers) -> Headers:
        return tuple((name, self.redacted(value)) for name, value in rules.stored_headers(headers))

    @asynccontextmanager
    async def get(self, url: str, headers: Headers) -> AsyncIterator[OriginResponse]:
        """Follow the redirects that are allowed. Any other redirect is the response."""
        redirects, began = [], trio.current_time()
        for _ in range(_MOST_REDIRECTS + 1):
            async with AsyncExitStack() as stack:
                response = await self._send(url, headers, stack)
                location = dict(response.headers).get("location")
                if response.status in _REDIRECTS and location is not None:
                    url = self._resolve(url, location)
                    response.headers = replaced(response.headers, ("location", url))
                    if self.settings.may_follow(url):
                        redirects.append((response.status, response.headers))
                        continue
                if is_failure(response.status):
                    self.fail(f"answers {response.status}")
                elif self.trouble:
                    log.info("the origin %s answers again", self.route.url)
                    self.trouble = ""
                response.redirects, response.delay = redirects, trio.current_time() - began
                self.unreachable = False
                # The content varies by whatever a redirect on the way to it varies by.
                response.headers += tuple(f for _, h in redirects for f in h if f[0] == "vary")
                yield response
                return
        raise self.fail(f"redirects more than {_MOST_REDIRECTS} times, or in a loop")

    def judge(
        self, key: CacheKey, response: OriginResponse, headers: Headers
    ) -> rules.Verdict | Pass:
        """Say for how long a response may be shared, given the redirects that led to it."""
        fixed, now = self.settings.lifetime(key), time.time()
        status = 200 if response.status in (203, 206, 304, 412, 416) else response.status
        verdict = rules.judge(status, combined(headers), response.delay, now, fixed)
        for status, headers in response.redirects:
            if not isinstance(verdict, Pass):
                verdict = rules.through_redirect(verdict, status, combined(headers), now)
        return verdict

    def fail(self, what: str, status: int = 502, *, passing: bool = False) -> OriginError:
        what = printable(self.redacted(what))
        if not self.trouble:
            log.warning("the origin %s %s", self.route.url, what)
        self.trouble, self.failures = what, self.failures + 1
        return OriginError(f"the origin {what}", status, passing=passing)

    @contextmanager
    def limited(self, slow: str) -> Iterator[None]:
        """Limits a step's time, and puts its errors in words that repeat nothing that was sent."""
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
            raise self.fail(
                "broke off its response, or sent a malformed one", passing=True
            ) from None
        except (httpcore2.ProtocolError, httpcore2.NetworkError, ValueError, OSError):
            raise self.fail("cannot be sent this request") from None

    @contextmanager
    def contained(self) -> Iterator[None]:
        """Turn any error into an OriginError, since no response may end the server."""
        try:
            yield
        except UnavailableError:
            raise
        except Exception as caught:  # noqa: BLE001
            error = first_error(caught) if isinstance(caught, ExceptionGroup) else caught
            error.args = (self.redacted(str(error)),)
            cause = log_unexpected(f"a response from {self.route.url}", error)
            raise OriginError(f"the origin's response led to {cause}") from None

    async def _send(self, url: str, headers: Headers, stack: AsyncExitStack) -> OriginResponse:
        own = authority_of(url) == self.route.authority
        fields = replaced((("host", authority_of(url)), *_USUAL), *headers)
        fields = replaced(fields, *dict(self.settings.headers if own else ()).items())
        self.requests += 1
        with self.limited("does not answer"):
            sent = [(name.encode(), value.encode("latin-1")) for name, value in fields]
            try:
                raw = await self._request(url, sent, stack, reuse=True)
            except (*_BROKEN, httpcore2.ConnectionNotAvailable):  # It has closed an idle one.
                raw = await self._request(url, sent, stack, reuse=False)
        stack.push_async_callback(raw.aclose)
        stack.push_async_callback((response := OriginResponse(self, url, raw)).close)
        if not 200 <= response.status <= 599:
            raise self.fail(f"answers {response.status}, which is no status")
        return response

    async def _request(
        self, url: str, headers: list[tuple[bytes, bytes]], stack: AsyncExitStack, *, reuse: bool
    ) -> httpcore2.Response:
        # httpcore's parser would drop what follows a semicolon, so it is given the target too.
        target = {"target": target_of(url).encode()}
        request = httpcore2.Request("GET", url, headers=headers, extensions=target)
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


Upstreams = Mapping[OriginRoute, Upstream]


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
