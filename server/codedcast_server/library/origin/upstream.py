"""Speaking HTTP to one origin, within its limits: its credentials, its redirects and its health."""

import logging
import re
import resource
import ssl
import time
from base64 import b64decode
from collections.abc import AsyncIterable, Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from math import inf
from urllib.parse import quote, urljoin, urlsplit

import trio
from cachetools import LRUCache

from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_host.tasks import first_error, log_unexpected
from codedcast_host.text import describe, printable
from codedcast_protocol.caching.decision import Pass, is_failure
from codedcast_protocol.caching.forwarding import NEGOTIATED, PERSONAL, credentials
from codedcast_protocol.caching.headers import Headers, combined, replaced, selected, without
from codedcast_protocol.caching.keys import SLICE_BYTES, CacheKey
from codedcast_protocol.caching.urls import OriginRoute, authority_of
from codedcast_protocol.control.admin import OriginStatus

from ..source import UnavailableError
from . import rules
from .connection import Outgoing
from .dialing import ConnectError
from .pool import Answer, Pool
from .settings import OriginSettings

log = logging.getLogger(__name__)

_MOST_REDIRECTS = 10
# This many fetches may wait for one origin's response headers at once. Each takes a file
# descriptor, so they are also limited to a share of those.
_MOST_ASKING, _DESCRIPTOR_SHARE = 1024, 1 / 4
_MOST_HOSTS = 1024
_LEAST_PROGRESS_BYTES = 1 << 14  # A response that brings less within the timeout has stalled.
_REDIRECTS = 301, 302, 303, 307, 308
_LEAST_SECRET = 8  # A secret has at least this many characters. Shorter ones match everywhere.
_OPEN_HEADERS = (
    *("host", "user-agent", "accept", "referer", "origin", "content-", "cache-control", "via"),
    *("x-forwarded-host", "x-forwarded-proto", "x-forwarded-for"),
)
_FOR_ANY_HOST = *NEGOTIATED, *PERSONAL, "accept-encoding", "user-agent"
_USUAL = ("user-agent", "codedcast"), ("accept", "*/*"), ("accept-encoding", "identity")
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})", re.ASCII)


class OriginError(UnavailableError):
    """An origin gave no usable response. The reader gets `status`. The message has no secrets."""

    def __init__(self, reason: str, status: int = 502, *, passing: bool = False) -> None:
        super().__init__(reason)
        self.status, self.passing = status, passing  # `passing` means that a retry may succeed.


class OriginResponse:
    """A response whose body has yet to be read."""

    def __init__(self, upstream: "Upstream", url: str, answer: Answer) -> None:
        self._upstream, self.url, self._answer = upstream, url, answer
        self.status, self.headers = answer.status, answer.headers
        self.redirects: list[tuple[int, Headers]] = []  # These redirects led to this response.
        self.delay, self.is_readers_range, self.is_head = 0.0, False, False
        self.buffer, self.ended = bytearray(), False
        values = combined(self.headers)
        length, chunked = values.get("content-length", ""), "transfer-encoding" in values
        self._range = _CONTENT_RANGE.fullmatch(values.get("content-range", ""))
        self.length = int(length) if length.isdecimal() and not chunked else None

    @property
    def range(self) -> tuple[int, int, int] | None:
        """The start and stop of a 206 response's bytes, and the size of the whole content."""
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
        """The path that redirects led to. A validator says nothing about another path's content."""
        return urlsplit(self.url).path if self.redirects else ""

    def has_arrived(self, size: int) -> bool:
        """Return whether a body of this size came with the headers. It is then in the buffer."""
        with suppress(trio.BrokenResourceError):  # The next read raises the error again.
            self._add(self._answer.connection.take())
        return self.ended and len(self.buffer) == size

    async def fill(self, size: int, on_progress: Callable[[], None] = lambda: None) -> None:
        """Wait until the buffer has this many bytes, or the body has ended."""
        connection = self._answer.connection
        while len(self.buffer) < size and not self.ended:
            with self._upstream.limited("sends too slowly, or has stalled"):
                goal = min(len(self.buffer) + _LEAST_PROGRESS_BYTES, size)
                while len(self.buffer) < goal and not self.ended:
                    self._add(await connection.receive())
                    on_progress()

    async def read(self, size: int = CHUNK_BYTES, *, eager: bool = False) -> bytes:
        """Read `size` bytes. Return fewer only at the body's end, or if `eager` is true."""
        await self.fill(1 if eager else size)
        data = bytes(self.buffer[:size])
        del self.buffer[:size]
        return data

    def close(self) -> None:
        with suppress(trio.BrokenResourceError):
            self._answer.connection.take()  # A response without a body ends only with this call.
        self._upstream.pool.release(self._answer)

    def _add(self, piece: bytes) -> None:
        self.buffer += piece
        self.ended = self._answer.connection.ended
        self._upstream.received_bytes += len(piece)


class Upstream:
    """One origin's connections and health. Its credentials go to its own host only."""

    def __init__(self, settings: OriginSettings) -> None:
        self.settings, self.route = settings, settings.route
        self.pool = Pool(settings)
        self._secrets, self.unreachable = _secrets(settings), False
        self.redirected_to: LRUCache[str, None] = LRUCache(_MOST_HOSTS)
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self.asking = trio.Semaphore(min(_MOST_ASKING, int(descriptors * _DESCRIPTOR_SHARE)))
        self.trouble, self.requests, self.failures, self.received_bytes = "", 0, 0, 0

    def adopt(self, successor: "Upstream") -> None:
        """Take over new settings.

        The old secrets stay masked, since responses that are still arriving may repeat them.
        """
        self._secrets = _secrets(self.settings, successor.settings)
        self.settings, self.route, self.pool = successor.settings, successor.route, successor.pool

    def status(self) -> OriginStatus:
        counts = self.requests, self.failures, self.received_bytes
        return OriginStatus(self.route.prefix, self.route.url, self.trouble, *counts)

    def redacted(self, text: str) -> str:
        """Mask the secrets in a text, without changing its length.

        Error pages and headers sometimes repeat the request.
        """
        for secret in self._secrets:
            text = text.replace(secret, "*" * len(secret))
        return text

    @property
    def has_secrets(self) -> bool:
        return bool(self._secrets)

    def for_sites(self, headers: Headers) -> Headers:
        return tuple((name, self.redacted(value)) for name, value in rules.stored_headers(headers))

    def for_reader(self, headers: Headers) -> Headers:
        kept = rules.passed_headers(headers, cookies=self.route.pass_through)
        return tuple((name, self.redacted(value)) for name, value in kept)

    async def open(
        self,
        url: str,
        headers: Headers,
        method: str = "GET",
        body: AsyncIterable[bytes] | None = None,
    ) -> OriginResponse:
        """Send a request and follow the allowed redirects. The caller must close the response."""
        redirects: list[tuple[int, Headers]] = []
        began, host = trio.current_time(), authority_of(url)
        is_known = host in self.settings.redirect_hosts or host in self.redirected_to
        if not url.startswith(self.route.url) and not (
            self.settings.may_follow(url) and (is_known or host == self.route.authority)
        ):
            raise OriginError("the origin has not redirected to that host", 403)
        for _ in range(_MOST_REDIRECTS + 1):
            response = await self._send(Outgoing(method, url, headers, body))
            with ExitStack() as undo:
                undo.callback(response.close)
                if not 200 <= response.status <= 599:
                    raise self.fail(f"answers {response.status}, which is not an HTTP status")
                if response.status in _REDIRECTS and "location" in (
                    values := dict(response.headers)
                ):
                    target = self._resolve(url, values["location"])
                    if body is None and method == "GET" and self._follows(url, target, response):
                        redirects.append((response.status, response.headers))
                        self.admit(url := target)
                        continue
                    if redirects or not self.route.pass_through:
                        response.headers = replaced(response.headers, ("location", target))
                if is_failure(response.status):
                    self.fail(f"answers {response.status}")
                elif self.trouble:
                    log.info("the origin %s answers again", self.route.url)
                    self.trouble = ""
                response.redirects, response.delay = redirects, trio.current_time() - began
                self.unreachable, response.is_head = False, method == "HEAD"
                # The content varies by whatever a redirect on the way to it varies by.
                response.headers += tuple(f for _, h in redirects for f in selected(h, "vary"))
                if self.route.pass_through and authority_of(url) != self.route.authority:
                    response.headers = without(response.headers, "set-cookie")
                undo.pop_all()
                return response
        raise self.fail(f"redirects more than {_MOST_REDIRECTS} times, or in a loop")

    def admit(self, url: str) -> None:
        """Let readers reach a host that the origin has redirected to.

        Matching a pattern is not enough, because a pattern may also cover other people's hosts.
        """
        self.redirected_to[authority_of(url)] = None

    def judge(
        self, key: CacheKey, response: OriginResponse, headers: Headers, asked: Headers = ()
    ) -> rules.Verdict | Pass:
        """Say for how long a response may be shared, given the redirects that led to it."""
        fixed, now = self.settings.lifetime(key), time.time()
        status = 200 if response.status in (203, 206, 304, 412, 416) else response.status
        readers = asked if self.route.pass_through else None
        verdict = rules.judge(status, combined(headers), response.delay, now, fixed, readers)
        for status, headers in response.redirects:
            if isinstance(verdict, Pass):
                break
            # A redirect's target may depend on who asks, so the redirect must be shareable too.
            own = rules.judge(status, combined(headers), 0, now, None, readers)
            if isinstance(own, Pass) and credentials(asked):
                return own
            verdict = rules.through_redirect(verdict, status, combined(headers), now)
        return verdict

    def _follows(self, url: str, target: str, response: OriginResponse) -> bool:
        """Return whether the server follows a redirect itself.

        Under pass-through, a reader must see the redirects within its own origin, and any redirect
        that sets a cookie.
        """
        is_own = authority_of(url) == authority_of(target) == self.route.authority
        is_readers = is_own or bool(selected(response.headers, "set-cookie"))
        return self.settings.may_follow(target) and not (self.route.pass_through and is_readers)

    def fail(self, what: str, status: int = 502, *, passing: bool = False) -> OriginError:
        what = printable(self.redacted(what))
        if not self.trouble:
            log.warning("the origin %s %s", self.route.url, what)
        self.trouble, self.failures = what, self.failures + 1
        return OriginError(f"the origin {what}", status, passing=passing)

    @contextmanager
    def limited(self, slow: str, seconds: float | None = None) -> Iterator[None]:
        """Limit a step's time, and raise its errors as OriginError.

        The messages repeat nothing that was sent to the origin.
        """
        try:
            with trio.move_on_after(seconds or self.settings.timeout) as scope:
                yield
            if scope.cancelled_caught:
                raise trio.TooSlowError
        except trio.TooSlowError:
            self.unreachable = True
            raise self.fail(f"{slow} (the limit is {self.settings.timeout:g} s)", 504) from None
        except ConnectError as error:
            self.unreachable = True
            raise self.fail(f"cannot be reached: {_cause(error)}") from None
        except trio.BrokenResourceError:
            raise self.fail(
                "broke off its response, or sent a malformed one", passing=True
            ) from None
        except (ValueError, OSError):
            raise self.fail("cannot be sent this request") from None

    @contextmanager
    def contained(self) -> Iterator[None]:
        """Turn any error into an OriginError, so that no response can crash the server."""
        try:
            yield
        except UnavailableError:
            raise
        except Exception as caught:  # noqa: BLE001
            error = first_error(caught) if isinstance(caught, ExceptionGroup) else caught
            error.args = (self.redacted(str(error)),)
            cause = log_unexpected(f"a response from {self.route.url}", error)
            raise OriginError(f"the origin's response led to {cause}") from None

    async def _send(self, request: Outgoing) -> OriginResponse:
        _, url, headers, body = request
        host, is_read = authority_of(url), request.is_read
        own = tuple(dict(self.settings.headers).items())
        if host != self.route.authority:
            headers, own = selected(headers, *_FOR_ANY_HOST), ()
        elif not is_read:  # A reader must not be able to write with the operator's credentials.
            own = tuple(field for field in own if field[0].startswith(_OPEN_HEADERS))
        own = without(own, *dict(selected(headers, "authorization", "cookie")))
        fields = replaced(replaced((("host", host), *_USUAL), *headers), *own)
        if body is None:
            fields = without(fields, "content-length") + (("content-length", "0"),) * (not is_read)
        elif not selected(fields, "content-length"):
            fields += (("transfer-encoding", "chunked"),)
        fields += (("via", "1.1 codedcast"),)
        self.requests += 1
        with self.limited("does not answer", inf if body else None):
            return OriginResponse(self, url, await self.pool.send(request._replace(headers=fields)))

    def _resolve(self, url: str, location: str) -> str:
        try:
            target = urljoin(url, quote(location, "!#$%&'()*+,/:;=?@[]~", "latin-1"))
            parts = urlsplit(target)
            bare = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
            return urlsplit(bare).geturl()
        except ValueError:
            raise self.fail("redirects to a malformed address") from None


class Upstreams:
    """Holds the current origins. One that a reload has removed remains for its last readers."""

    def __init__(self) -> None:
        self.current: list[Upstream] = []
        self._by_place: dict[tuple[str, str], Upstream] = {}

    @property
    def routes(self) -> tuple[OriginRoute, ...]:
        return tuple(origin.route for origin in self.current)

    def __getitem__(self, route: OriginRoute) -> Upstream:
        return self._by_place[route.prefix, route.url]

    def replace(self, origins: Sequence[Upstream]) -> None:
        for old in self.current:
            old.pool.close()
        self.current = []
        for new in origins:
            self.current.append(self._by_place.setdefault((new.route.prefix, new.route.url), new))
            self.current[-1].adopt(new)


def _secrets(*settings: OriginSettings) -> list[str]:
    headers = (header for each in settings for header in each.headers)
    values = [value for name, value in headers if not name.startswith(_OPEN_HEADERS)]
    found = {*values, *(word for value in values for word in re.split(r"[\s;,=:]+", value))}
    for value in (each for each in values if each.startswith("Basic ")):
        with suppress(ValueError):
            found.add(b64decode(value[6:]).decode("latin-1").partition(":")[2])
    found |= {quote(each, "") for each in found}
    return sorted((each for each in found if len(each) >= _LEAST_SECRET), key=len, reverse=True)


def _cause(error: BaseException) -> str:
    """Describe the innermost cause, which names the certificate's fault or the refusal."""
    for _ in range(10):
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({error.verify_message})"
        inner = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__
        inner = inner or next((a for a in error.args if isinstance(a, BaseException)), None)
        if inner is None:
            break
        error = inner
    return describe(error) if isinstance(error, OSError) else str(error) or "no connection"
