"""The server as a shared HTTP cache: whether to ask an origin, and who shares the answer."""

from collections.abc import Callable
from dataclasses import replace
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
    StaleWhileRevalidate,
    decide,
)
from codedcast_protocol.caching.forwarding import credentials
from codedcast_protocol.caching.keys import CacheKey
from codedcast_protocol.caching.urls import OriginUrl
from codedcast_protocol.caching.variants import candidates, fits

from ..backend import Passed, Waiting
from .fetch import Fetch
from .resource import Resource
from .storing import Parts, Shared
from .upstream import OriginError

# If a stale response may be served, a request waits this long for a slow origin.
_STALE_AFTER_SECONDS = 5.0
_RECOVERY_SECONDS = 0.5  # It waits only this long for an origin that did not answer last time.
_MOST_PASSES = 4096
# These reasons to pass a response through say nothing about the URL's next response.
_OF_ONE_RESPONSE = Reason.STATUS, Reason.BYPASS
# This limits the fetches of one URL that wait for response headers at once, so that a stalled URL
# cannot use up its origin's limit.
_MOST_ASKING = 16


class _Running(NamedTuple):
    """Holds the fetches of one key that are not complete yet, the oldest first."""

    fetches: list[Fetch]
    turn: trio.Semaphore


class Cache:
    """Collapses requests into one fetch. A request shares the response only if it is a hit."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._resources = parts, parts.resources
        self._running: dict[CacheKey, _Running] = {}
        # A URL may be private for readers who are identified, and shared among the others.
        self._passes: LRUCache[tuple[CacheKey, bool], Pass] = LRUCache(_MOST_PASSES)

    def find(self, request: CacheRequest, url: OriginUrl) -> Resource | None:
        """Return the most recent response that fits the request."""
        key, resources = url.key, self._resources
        if key.variant:  # The request names the variant itself.
            found = resources.get(key)
        elif not resources.has(key):
            return None
        else:
            names = candidates(request, key, resources.vary(key))
            stored = filter(None, (resources.get(CacheKey.parse(name)) for name in names))
            fitting = (each for each in stored if fits(request, key, each.key.name, each.headers))
            found = max(fitting, key=lambda each: each.freshness.born, default=None)
        if found:
            resources.touch(found)
        if found and not request.whole:
            found.offer(url, request.headers)
        return found

    async def resolve(
        self, request: CacheRequest, url: OriginUrl, waiting: Waiting
    ) -> Shared | Passed:
        """Return a stored response, or fetch one.

        Raise OriginError if the origin fails and no stale response may be served.
        """
        arrived, reason = trio.current_time(), Reason.FRESH
        # A request waits for any fetch of its key, then for one of its variant, then for its own.
        waits_left = 2
        marker = url.key, credentials(request.headers) is not None
        while True:
            # This reference keeps the URL's objects in memory.
            _objects = await self._resources.objects.open(url.key.group)
            stored = self.find(request, url)
            known = stored.freshness if stored else self._passes.get(marker) or Miss()
            decision = decide(request, known, arrived)
            if stored and isinstance(decision, Hit):
                return Shared(stored, reason)
            if stored and isinstance(decision, StaleWhileRevalidate):
                if url.key not in self._running:
                    self._start(replace(request, with_body=True), url, stored, False)
                return Shared(stored, Reason.STALE_WHILE_REVALIDATE)
            stored = None if request.bypass else stored
            others = self._running.get(url.key) if _may_share(request, stored, decision) else None
            running = others.fetches if others and waits_left else ()
            fitting = (f for f in running if waits_left > 1 or f.is_alike(request.headers))
            other = next((each for each in fitting if not each.storing.purged), None)
            fetch = other or self._start(request, url, stored, isinstance(decision, Pass))
            if stale := await self._wait(fetch, stored, waiting):
                return stale
            is_equal = other is None or fetch.is_for(url, request.headers)
            result = fetch.result if other is None else fetch.failure if is_equal else None
            if isinstance(result, OriginError):
                raise result
            if result is not None:
                return result
            reason, waits_left = Reason.COLLAPSED, 0 if is_equal else max(waits_left - 1, 0)

    def purge(self, covers: Callable[[CacheKey], bool]) -> None:
        """Mark the running fetches of these keys as purged, since they may predate the change."""
        for key, running in self._running.items():
            for fetch in running.fetches if covers(key) else ():
                fetch.storing.purged = True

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
                self._passes.pop(marker, None)
                for earlier in running.fetches[: running.fetches.index(fetch)]:
                    earlier.storing.overtaken.add(fetch.result.resource.key)
            elif isinstance(fetch.result, Passed) and fetch.result.reason not in _OF_ONE_RESPONSE:
                self._passes[marker] = Pass(fetch.result.reason)
            running.fetches.remove(fetch)
            if not running.fetches:
                del self._running[url.key]

        marker = url.key, credentials(request.headers) is not None
        fetch = Fetch(self._parts, request, url, stored, on_complete)
        running = self._running.setdefault(url.key, _Running([], trio.Semaphore(_MOST_ASKING)))
        running.fetches.append(fetch)
        self._parts.nursery.start_soon(fetch.run, passing, running.turn)
        return fetch


def _may_share(request: CacheRequest, stored: Resource | None, decision: Decision) -> bool:
    """Return whether another request's response is likely to be a hit for this request."""
    is_guess = stored and stored.freshness.is_guessed and credentials(request.headers)
    has_lifetime = stored is None or (stored.freshness.lifetime > 0 and not is_guess)
    return has_lifetime and request.max_age != 0 and not isinstance(decision, Pass)
