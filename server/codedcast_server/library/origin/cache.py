"""The server as a shared HTTP cache: whether to ask an origin, and who shares the answer."""

from math import inf
from typing import NamedTuple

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
_MOST_ASKING = 16  # A URL that stalls may take only so many of its origin's places.


class _Running(NamedTuple):
    """The fetches of one key that have yet to complete, the oldest first."""

    fetches: list[Fetch]
    turn: trio.Semaphore


class Cache:
    """Collapses requests into one fetch. They share it only if it is a hit for each of them."""

    def __init__(
        self, origins: Upstreams, resources: Resources, transfers: Transfers, nursery: trio.Nursery
    ) -> None:
        self._origins, self._resources, self._transfers = origins, resources, transfers
        self._nursery = nursery
        self._running: dict[CacheKey, _Running] = {}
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
        alike = [url.key, url.key.varied(request.headers, NEGOTIATED)]
        while True:
            stored = self.find(request, url)
            known = stored.freshness if stored else self._passes.get(url.key, Miss())
            decision = decide(request, known, arrived)
            if stored and isinstance(decision, Hit):
                return Shared(stored, reason)
            others = self._running.get(url.key) if _may_share(request, stored, decision) else None
            fitting = (f for f in others.fetches if alike[0] in f.keys) if others and alike else ()
            other = next((each for each in fitting if not each.purged), None)
            fetch = other or self._start(request, url, stored, isinstance(decision, Pass))
            if stale := await self._wait(fetch, stored, waiting):
                return stale
            is_equal = fetch.is_for(url, request.headers)
            result = fetch.result if other is None else fetch.failure if is_equal else None
            if isinstance(result, OriginError):
                raise result
            if result is not None:
                return result
            reason, alike = Reason.COLLAPSED, [] if is_equal else alike[1:]

    def purge(self, path: str) -> None:
        for key, running in self._running.items():
            for fetch in running.fetches:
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
        self, request: CacheRequest, url: OriginUrl, stored: Resource | None, passing: bool
    ) -> Fetch:
        def on_complete() -> None:
            if isinstance(fetch.result, Shared):
                self._passes.pop(url.key, None)
                for earlier in running.fetches[: running.fetches.index(fetch)]:
                    earlier.overtaken.add(fetch.result.resource.key)
            elif isinstance(fetch.result, Passed) and fetch.result.reason != Reason.STATUS:
                self._passes[url.key] = Pass(fetch.result.reason)
            running.fetches.remove(fetch)
            if not running.fetches:
                del self._running[url.key]

        parts = self._origins, self._resources, self._transfers
        fetch = Fetch(*parts, url, request.headers, stored, on_complete)
        running = self._running.setdefault(url.key, _Running([], trio.Semaphore(_MOST_ASKING)))
        running.fetches.append(fetch)
        self._nursery.start_soon(fetch.run, passing, running.turn)
        return fetch


def _may_share(request: CacheRequest, stored: Resource | None, decision: Decision) -> bool:
    """Whether another request's response is likely to be a hit for this one."""
    has_lifetime = stored is None or stored.freshness.lifetime > 0
    return has_lifetime and request.max_age != 0 and not isinstance(decision, Pass)
