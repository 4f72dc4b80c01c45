"""Decides whether a stored response can answer a request. The server and the sites both use it.

The server applies RFC 9111 to an origin's response once, and sums the result up as a `Freshness`. A
site only lets the age increase. A folder's file has a `Freshness` too, which comes from its lease.
Times are seconds on the caller's steady clock.
"""

from collections.abc import AsyncIterable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from .headers import Headers, is_credential
from .urls import OriginUrl

FOR_EVER = 1e10  # This many seconds stand for no limit, since the wire has no infinity.
_SAFE_METHODS = "GET", "OPTIONS", "PROPFIND", "REPORT", "SEARCH", "QUERY"


# A request is never changed, but freezing the class would take a tenth of a hit's time.
@dataclass(slots=True)
class CacheRequest:
    """A request for a folder's file or an origin's URL. If it names both, the file comes first."""

    file: str | None
    url: OriginUrl | None = None
    headers: Headers = ()
    max_age: float | None = None  # The reader accepts no response older than this.
    counted: bool = False  # The request counts towards the file's popularity.
    live: bool = False  # A live channel may answer it.
    with_body: bool = True
    whole: bool = False  # A large response is wanted as one file, and not in slices.
    # A HEAD is stored as a GET without `with_body`, since the cache answers both alike.
    method: str = "GET"
    upload: AsyncIterable[bytes] | None = None  # This is the request's own body.
    bypass: bool = False  # The request skips the cache, and the origin answers this reader alone.
    decodes: bool = False  # The site can decode gzip for its reader.
    # If the origin is slow, the slice may be passed on as it arrives, from this byte on.
    early: int | None = None
    objects: bool = False  # A small response may come as an object, and so need not be ranked.

    @property
    def is_repeatable(self) -> bool:
        return self.method == "GET" and self.upload is None

    @property
    def is_write(self) -> bool:
        return self.method not in _SAFE_METHODS

    @property
    def names(self) -> list[str]:
        """Return the library's paths that may answer the request, with the folder's first."""
        names = [self.file] if self.file else []
        return [*names, self.url.key.name] if self.url else names


class Freshness(NamedTuple):
    """Says how long a stored response may be used. The stale periods start after its lifetime."""

    born: float  # The response's age was 0 at this time.
    lifetime: float = 0
    stale_if_error: float = 0
    stale_while_revalidate: float = 0
    is_guessed: bool = False  # The origin has stated no lifetime.

    def age(self, now: float) -> float:
        return min(max(now - self.born, 0), FOR_EVER)

    def lasts(self, now: float, extension: float = 0) -> bool:
        return extension >= FOR_EVER or self.age(now) < self.lifetime + extension

    def is_as_good_as(self, other: "Freshness") -> bool:
        """Return whether both allow the same at any age, as when every use must revalidate."""
        is_ageless = self.stale_if_error in (0, FOR_EVER) and not self.stale_while_revalidate
        return is_ageless and not self.lifetime and self[1:] == other[1:]

    def serves_on_error(self, now: float) -> bool:
        return self.lasts(now, self.stale_if_error)


class Reason(StrEnum):
    """Says how the server obtained a response. Values appear in `Cache-Status` and on the wire."""

    FRESH = "fresh-at-server"
    FETCHED = "fetched"
    REVALIDATED = "revalidated"
    COLLAPSED = "collapsed"
    STALE_IF_ERROR = "stale-if-error"
    STALE_WHILE_REVALIDATE = "stale-while-revalidate"
    # The rest say why a response is passed through to one reader, and not stored.
    NO_STORE = "no-store"
    PRIVATE = "private"
    SET_COOKIE = "set-cookie"
    VARY_STAR = "vary-star"
    STATUS = "uncacheable-status"
    COOKIE = "cookie"
    AUTHORIZATION = "authorization"
    METHOD = "method"
    BYPASS = "bypass"
    STREAM = "stream"


@dataclass(frozen=True)
class Hit:
    """The stored response answers the request."""


@dataclass(frozen=True)
class StaleWhileRevalidate:
    """The stored response answers the request, and is revalidated in the background."""


@dataclass(frozen=True)
class Revalidate:
    """The stored response must be checked first. The reason is RFC 9211's: stale or request."""

    reason: str


@dataclass(frozen=True)
class Miss:
    """Nothing stored fits the request. The reason is RFC 9211's: uri-miss or vary-miss."""

    reason: str = "uri-miss"


@dataclass(frozen=True)
class Pass:
    """The response will not be shared, so this request is not collapsed with any other."""

    reason: Reason


Decision = Hit | StaleWhileRevalidate | Revalidate | Miss | Pass
_HIT, _STALE = Hit(), StaleWhileRevalidate()


def decide(request: CacheRequest, stored: Freshness | Miss | Pass, now: float) -> Decision:
    """Decide how to answer a request.

    `stored` is what a lookup has found: a response's freshness, or why there is no response.
    """
    if request.bypass or not request.is_repeatable:
        return Pass(Reason.BYPASS if request.method == "GET" else Reason.METHOD)
    if not isinstance(stored, Freshness):
        return stored
    if not stored.lasts(now, stored.stale_while_revalidate):
        return Revalidate("stale")
    if request.max_age is not None and stored.age(now) >= request.max_age:
        return Revalidate("request")
    # A page with a guessed lifetime may be the version for readers who are not logged in.
    if stored.is_guessed and any(is_credential(name) for name, _ in request.headers):
        return Revalidate("request")
    return _HIT if stored.lasts(now) else _STALE


def is_failure(status: int) -> bool:
    """Return whether a status means that the origin has failed, so stale content may be served."""
    return status >= 500 or status in (408, 429)


def replaces_stored(status: int) -> bool:
    """Return whether a response with this status replaces the stored one.

    An error says nothing about the content, unless it says that the content is gone.
    """
    return status < 400 or status in (404, 410, 451)
