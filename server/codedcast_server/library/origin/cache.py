"""The server as a shared HTTP cache: whether to ask an origin, and who shares the answer."""

from math import inf

import trio
from cachetools import LRUCache

from codedcast_protocol.caching.decision import (
    CacheRequest,
    Decision,
    Hit,
    Miss,
    Pass,
    Reason,
    decide,
)
from codedcast_protocol.caching.keys import NEGOTIATED, CacheKey
from codedcast_protocol.caching.urls import OriginUrl

from ..backend import Passed, Waiting
from .fetch import Fetch, Shared
from .resources import Resource, Resources
from .transfers import Transfers
from .upstream import OriginError, Upstreams

_STALE_AFTER_SECONDS = 5.0  # A slow origin is waited for this long, if stale content may serve.
_RECOVERY_SECONDS = 0.5  # An origin that did not answer last time is waited for this long.
_MOST_PASSES = 4096


class Cache:
    """Collapses requests into one fetch. They share it only if it is a hit for each of them."""

    def __init__(
        self, origins: Upstreams, resources: Resources, transfers: Transfers, nursery: trio.Nursery
    ) -> None:
        self._origins, self._resources, self._transfers = origins, resources, transfers
        self._nursery = nursery
        self._fetches: dict[CacheKey, list[Fetch]] = {}  # These have yet to complete.
        self._passes: LRUCache[CacheKey, Pass] = LRUCache(_MOST_PASSES)

    def find(self, request: CacheRequest, url: OriginUrl) -> Resource | None:
        """Return the most recent response that fits the request (RFC 9111, 4.1)."""
        fitting = filter(None, map(self._resources.get, url.key.variants(request.headers)))
        if found := max(fitting, key=lambda each: each.freshness.born, default=None):
            self._resources.touch(found)
            found.offer(url)
        return found

    async def resolve(
        self, request: CacheRequest, url: OriginUrl, waiting: Waiting
    ) -> Shared | Passed:
        """Raises OriginError if the origin fails and no stale response may serve."""
        arrived, reason = trio.current_time(), Reason.FRESH
        # A request waits for any fetch of its key, then for one of its variant, then for its own.
        for alike in (url.key, url.key.varied(request.headers, NEGOTIATED), None):
            stored = self.find(request, url)
            known = self._passes.get(url.key) or (stored.freshness if stored else Miss())
            decision = decide(request, known, arrived)
            if stored and isinstance(decision, Hit):
                return Shared(stored, reason)
            others = self._fetches.get(url.key, ()) if _may_share(request, stored, decision) else ()
            if other := next((f for f in others if alike in f.keys and not f.purged), None):
                if stale := await self._wait(other, stored, waiting):
                    return stale
                if isinstance(other.result, OriginError) and other.is_for(url, request.headers):
                    raise other.result
                reason = Reason.COLLAPSED
        fetch = self._start(request, url, stored, passing=isinstance(decision, Pass))
        if stale := await self._wait(fetch, stored, waiting):
            return stale
        if isinstance(fetch.result, OriginError):
            raise fetch.result
        assert fetch.result is not None
        return fetch.result

    def purge(self, path: str) -> None:
        for key, fetches in self._fetches.items():
            for fetch in fetches:
                fetch.purged |= key.is_under(path)

    async def _wait(self, fetch: Fetch, stored: Resource | None, waiting: Waiting) -> Shared | None:
        """Wait until a fetch completes. Return the stored response if it should serve instead."""
        if stored and stored.freshness.serves_on_error(trio.current_time()):
            timeout = _RECOVERY_SECONDS if fetch.origin.unreachable else _STALE_AFTER_SECONDS
            await fetch.wait(timeout, waiting)
            usable = stored.freshness.serves_on_error(trio.current_time())
            if usable and not fetch.answered and self._resources.is_current(stored):
                return Shared(stored, Reason.STALE_IF_ERROR)
        await fetch.wait(inf, waiting)
        return None

    def _start(
        self, request: CacheRequest, url: OriginUrl, stored: Resource | None, *, passing: bool
    ) -> Fetch:
        def on_complete() -> None:
            self._fetches[url.key].remove(fetch)
            if not self._fetches[url.key]:
                del self._fetches[url.key]
            if isinstance(fetch.result, Shared):
                self._passes.pop(url.key, None)
            elif isinstance(fetch.result, Passed) and fetch.result.metadata.status < 400:
                self._passes[url.key] = Pass(fetch.result.reason)

        parts = self._origins, self._resources, self._transfers
        fetch = Fetch(*parts, url, request.headers, stored, on_complete)
        self._fetches.setdefault(url.key, []).append(fetch)
        self._nursery.start_soon(fetch.run, passing)
        return fetch


def _may_share(request: CacheRequest, stored: Resource | None, decision: Decision) -> bool:
    """Whether another request's response is likely to be a hit for this one."""
    has_lifetime = stored is None or stored.freshness.lifetime > 0
    return has_lifetime and request.max_age != 0 and not isinstance(decision, Pass)
