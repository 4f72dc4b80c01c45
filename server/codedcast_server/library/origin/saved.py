"""How responses are saved: ranked ones in `origins.sqlite`, and objects in `objects.sqlite`."""

import logging
from dataclasses import dataclass, replace
from math import inf
from urllib.parse import unquote

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_host.clock import LastingClock
from codedcast_protocol.caching.decision import Freshness
from codedcast_protocol.caching.headers import Headers
from codedcast_protocol.caching.keys import CacheKey
from codedcast_protocol.caching.urls import Routes, url_named
from codedcast_protocol.control.codec import Codec

from .resource import Access, Resource

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Saved:
    """The fields with defaults are missing in the rows of earlier releases."""

    url: str
    asked: Headers
    headers: Headers
    size: int
    validator: str | None
    tag: bytes
    lifetime: float
    stale_if_error: float
    purged: bool
    digests: tuple[tuple[int, bytes], ...]
    source: str
    # This holds the time of the last renewal by the lasting clock, and the age at that time.
    renewed: tuple[float, float] | None = None
    stale_while_revalidate: float = 0
    is_guessed: bool = False
    accepts_ranges: bool = False
    name: str = ""  # Only an object uses this field and those below it.
    status: int = 200
    body: bytes | None = None


_SAVED: Codec[_Saved] = Codec(_Saved)


class SavedFormat:
    def __init__(self, routes: Routes, clock: LastingClock) -> None:
        self.routes, self._clock = routes, clock

    def dumps(self, it: Resource) -> bytes:
        url, (born, lifetime, stale_if_error, revalidating, is_guessed) = (
            it.access.url,
            it.freshness,
        )
        about = url.route.url + url.target, it.selecting, it.headers, it.size, it.validator, it.tag
        state = lifetime, stale_if_error, it.purged, tuple(it.digests.copy().items()), it.source
        renewed = (self._clock.lasting(it.renewed_at), it.renewed_at - born)
        later = renewed if born > -inf else None, revalidating, is_guessed
        content = it.key.name * it.is_object, it.status, it.body
        return _SAVED.dumps(_Saved(*about, *state, *later, it.accepts_ranges, *content))

    def content(self, it: Resource) -> int | None:
        return it.size if it.status == 200 else None

    def loads(self, data: bytes) -> tuple[str, Resource] | None:
        it = self.restored("", data, trio.current_time())
        is_whole = it and it.body is not None and (it.status != 200 or len(it.body) == it.size)
        return (it.key.name, it) if it and is_whole else None

    def restored(self, name: str, data: object, now: float) -> Resource | None:
        """Restore a response from a saved row.

        Return None if the row is bad, or if the settings now map its name to another URL.
        """
        try:
            it = _SAVED.loads(data if isinstance(data, bytes) else b"")
            key = CacheKey.parse(name or it.name)
            url = url_named(self.routes, replace(key, variant="").name)
        except CodedcastError as error:
            log.warning("skipping a row of %s.sqlite: %s", "origins" if name else "objects", error)
            return None
        paths = (
            unquote(each.partition("?")[0])
            for each in (it.url, url.route.url + url.target if url else "")
        )
        if url is None or len(set(paths)) > 1 or not it.url.startswith(url.route.url):
            return None
        access = Access(url._replace(target=it.url.removeprefix(url.route.url)), it.asked)
        resource = Resource(key, access, it.status, it.headers, it.size, it.validator, it.tag)
        resource.purged, resource.body, resource.source = it.purged, it.body, it.source
        resource.digests, resource.accepts_ranges = dict(it.digests), it.accepts_ranges
        resource.exposed = range(resource.slices) if len(it.digests) < resource.slices else ()
        resource.renewed_at = self._clock.steady(it.renewed[0], now) if it.renewed else -inf
        born = resource.renewed_at - (it.renewed[1] if it.renewed else 0)
        stale = it.stale_if_error * (not it.purged), it.stale_while_revalidate
        resource.freshness = Freshness(born, it.lifetime, *stale, it.is_guessed)
        return resource
