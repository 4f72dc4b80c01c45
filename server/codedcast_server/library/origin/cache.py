"""The server as a shared HTTP cache: from a request to a stored resource, or a private reply."""

import time
from collections import OrderedDict
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from math import inf
from urllib.parse import urljoin, urlsplit

import trio

from codedcast_coding.errors import InputError
from codedcast_coding.stripes import checksum
from codedcast_protocol.control.resources import Head, Request
from codedcast_protocol.limits import MAX_FILE_BYTES
from codedcast_protocol.origins import keys, links
from codedcast_protocol.origins.keys import NEGOTIATED, PART_BYTES, Headers

from . import rules
from .relay import Relay
from .resources import Resource, Resources
from .transfers import Transfers
from .upstream import OriginError, Reply, Upstream

_STALE_AFTER_SECONDS = 5.0  # A slow origin is waited for this long, if stale content may serve.
_RECOVERY_SECONDS = 0.5  # And one that did not answer last time, this long.
_MOST_ASKING = 64  # Requests that wait for one origin's head at once.
_MOST_PRIVATE = 4096  # Keys whose last reply was private. Their readers do not wait for each other.
_ERROR_PAGE_BYTES = 1 << 14
_PERSONAL = ("range", "if-range", "if-none-match", "if-modified-since")  # For a private reply.
_FIRST_PART = {"range": f"bytes=0-{PART_BYTES - 1}"}
_OUTAGES = 500, 502, 503, 504  # RFC 5861, 4

Outcome = Resource | Relay


@dataclass(eq=False)
class _Flight:
    """One request to an origin. All who want that key meanwhile wait for it."""

    origin: Upstream
    request: Request
    key: str
    asked: Headers
    old: Resource | None
    landed: trio.Event = field(default_factory=trio.Event)
    outcome: Outcome | OriginError | None = None
    waiters: int = 0
    purged: bool = False  # Meanwhile, so its reply may be from before the change.

    async def wait(self, seconds: float) -> None:
        self.waiters += 1
        try:
            with trio.move_on_after(seconds):
                await self.landed.wait()
        finally:
            self.waiters -= 1

    def land(self, outcome: Outcome | OriginError) -> None:
        self.outcome = self.outcome or outcome
        self.landed.set()


class Cache:
    """Decides when to ask an origin, and what becomes of its reply."""

    def __init__(
        self,
        origins: list[Upstream],
        resources: Resources,
        transfers: Transfers,
        nursery: trio.Nursery,
    ) -> None:
        self._resources, self._transfers, self._nursery = resources, transfers, nursery
        self._routes = [origin.route for origin in origins]
        self._asking = {origin: trio.Semaphore(_MOST_ASKING) for origin in origins}
        self._flights: dict[str, _Flight] = {}
        self._private: OrderedDict[str, None] = OrderedDict()
        self.replaced: dict[str, Upstream] = {}  # Whole entries whose new version is to be fetched.

    def find(self, origin: Upstream, request: Request) -> Resource | None:
        """The most recent that fits (RFC 9111, 4.1)."""
        names = keys.names(origin.route.cache_key(request.key), request.headers)
        found = max(filter(None, map(self._resources.get, names)), key=_born, default=None)
        if found:
            self._resources.touch(found)
            with suppress(InputError):  # Its other parts are fetched with the newest token.
                found.url = origin.route.url_of(request.key)
        return found

    async def fetch(self, origin: Upstream, request: Request) -> Outcome:
        """Raises OriginError. A relay must be passed on."""
        key = origin.route.cache_key(request.key)
        asked = tuple((name, value) for name, value in request.headers if name in NEGOTIATED)
        origin.route.url_of(request.key)  # It is refused now, if it is to be.
        while not ((old := self.find(origin, request)) and old.is_fresh(request.max_age)):
            flight = self._flights.get(key)
            if own := flight is None or flight.purged or key in self._private:
                flight = self._flights[key] = _Flight(origin, request, key, asked, old)
                self._nursery.start_soon(self._fly, flight)
            assert flight is not None
            patience = _RECOVERY_SECONDS if origin.unreachable else _STALE_AFTER_SECONDS
            await flight.wait(patience if old and old.serves_stale else inf)
            outcome = flight.outcome
            if old and old.serves_stale and _is_outage(outcome) and self._resources.is_current(old):
                return old
            await flight.wait(inf)
            if isinstance(outcome := flight.outcome, OriginError):
                raise outcome
            fits = isinstance(outcome, Resource) and outcome.name in keys.names(key, asked)
            if outcome and (own or fits):
                return outcome
        return old

    def purge(self, path: str) -> None:
        for key, flight in self._flights.items():
            flight.purged |= keys.is_under(key, path)

    async def _fly(self, flight: _Flight) -> None:
        personal = {name: value for name, value in flight.request.headers if name in _PERSONAL}
        old = flight.old
        current = old and old.status == 200 and not old.purged
        conditions = rules.conditions(dict(old.headers)) if old and current else {}
        first = personal if flight.key in self._private else _FIRST_PART | conditions
        try:
            more: dict[str, str] | None = first
            for _ in range(3):
                if more is not None:
                    with flight.origin.contained():
                        more = await self._ask(flight, more, personal)
            raise OriginError("the origin's replies contradict each other")
        except OriginError as error:
            flight.land(error)  # Unless it has landed.
        finally:
            self._release(flight)

    def _release(self, flight: _Flight) -> None:
        if self._flights.get(flight.key) is flight:
            del self._flights[flight.key]

    def _land(self, flight: _Flight, outcome: Outcome) -> None:
        self._release(flight)
        flight.land(outcome)

    async def _ask(
        self, flight: _Flight, sent: dict[str, str], personal: dict[str, str]
    ) -> dict[str, str] | None:
        """Returns the headers with which to ask again, if this reply will not do."""
        origin, old, asking = flight.origin, flight.old, self._asking[flight.origin]
        url = origin.route.url_of(flight.request.key)
        async with AsyncExitStack() as stack:
            queued = not asking.value
            async with asking:
                if queued and not flight.waiters:
                    raise OriginError("nobody waits for it any more")
                reply = await stack.enter_async_context(origin.get(url, dict(flight.asked) | sent))
            validated = old if reply.status == 304 and sent is not personal else None
            headers = (
                rules.freshened(validated.headers, reply.headers) if validated else reply.headers
            )
            verdict = flight.origin.judge(flight.key, reply, headers)
            if reply.status not in _OUTAGES:
                self._note_privacy(flight, private=not verdict.shared)
            whole = reply.status != 206 or reply.range == (0, reply.length, reply.length)
            if not verdict.shared and reply.status not in _OUTAGES:
                if sent is not personal and (reply.status in (304, 416) or not whole):
                    return personal
                await self._relay(flight, reply, whole=whole)
            elif sent is personal and personal and reply.status in (206, 304, 412, 416):
                return dict(_FIRST_PART)
            elif validated and self._still_fits(flight, validated, reply, headers):
                self._store(flight, validated, headers, verdict)
            elif reply.status in (304, 416) or not _is_first_part(reply):
                return {}
            elif moved := self._moved(flight, reply):
                self._store(flight, *moved)
            else:
                await self._take(flight, reply, verdict)
        return None

    def _still_fits(
        self, flight: _Flight, old: Resource, reply: Reply, headers: dict[str, str]
    ) -> bool:
        """Whether a reply is for the same variant, from the same place."""
        name = keys.variant(flight.key, flight.asked, rules.varies_by(headers))
        return (old.name, old.source) == (name, reply.source) and self._resources.is_current(old)

    def _note_privacy(self, flight: _Flight, *, private: bool) -> None:
        self._private.pop(flight.key, None)
        if private:
            self._private[flight.key] = None
            if flight.old:
                self._resources.drop(flight.old)
        if len(self._private) > _MOST_PRIVATE:
            self._private.popitem(last=False)

    async def _relay(self, flight: _Flight, reply: Reply, *, whole: bool) -> None:
        """`whole` if it has all of the content, though a range was asked for."""
        status = 200 if whole and reply.status == 206 else reply.status
        lengths = ("content-length", "accept-ranges") + ("content-range",) * (status != 200)
        headers = self._for_sites(flight, reply.headers) + tuple(
            (name, reply.headers[name])
            for name in lengths
            if name in reply.headers and (name != "content-length" or reply.length is not None)
        )
        if status >= 400:
            body = await self._error_page(flight, reply)
            headers = tuple((name, value) for name, value in headers if name != "content-length")
            self._land(
                flight, Relay(flight.origin, Head(flight.key, status, headers, body=body), reply)
            )
            return
        self._land(flight, relay := Relay(flight.origin, Head(flight.key, status, headers), reply))
        await relay.lend()

    def _moved(
        self, flight: _Flight, reply: Reply
    ) -> tuple[Resource, dict[str, str], rules.Verdict] | None:
        """A redirect for the reader, if relative links would else count from a wrong folder."""
        kind, url = (
            reply.headers.get("content-type", ""),
            flight.origin.route.url_of(flight.request.key),
        )
        has_links = "html" in kind or links.is_playlist(reply.url, kind)
        if not (reply.redirects and has_links) or urljoin(url, ".") == urljoin(reply.url, "."):
            return None
        if not keys.key_at(self._routes, keys.authority_of(reply.url), urlsplit(reply.url).path):
            return None
        status, headers = reply.redirects[0]
        headers = {n: v for n, v in headers.items() if not n.startswith("content-")}
        verdict = rules.judge(status, headers, reply.delay, time.time())
        return self._new(flight, status, headers), headers | {"location": reply.url}, verdict

    async def _take(self, flight: _Flight, reply: Reply, verdict: rules.Verdict) -> None:
        origin, old, headers = flight.origin, flight.old, reply.headers
        if reply.status not in (200, 203, 206):
            headers = headers if verdict.shared else {}  # An outage, which a crowd waits for.
            resource = self._new(flight, reply.status, headers)
            resource.body = await self._error_page(flight, reply) if verdict.shared else b""
            self._store(flight, resource, headers, verdict)
            return
        resource, size = (
            self._new(flight, 200, headers),
            reply.range[2] if reply.range else reply.length,
        )
        resource.source = reply.source
        if size is None:
            await self._transfers.receive_unsized(origin, resource, reply)
        elif size > MAX_FILE_BYTES:
            raise OriginError(f"the file is over the limit of {MAX_FILE_BYTES >> 30} GiB")
        else:
            resource.size = size
            resource.validator = rules.strong_validator(headers) if reply.range else None
        if size is not None and resource.parts > 1:
            if (
                old
                and _is_same(old, resource, headers)
                and self._still_fits(flight, old, reply, headers)
            ):
                self._store(flight, old, headers, verdict)
                return
            transfer = self._transfers.adopt(resource, 1 if reply.range else resource.parts)
            self._store(flight, resource, headers, verdict)
            await self._transfers.receive(resource, transfer, reply)
            return
        if size:
            transfer = self._transfers.adopt(resource, 1)
            await self._transfers.receive(resource, transfer, reply)
            if transfer.error:
                raise transfer.error
        elif size == 0:
            await reply.read()  # So that the connection can be used again.
        resource.tag = checksum(b"".join(resource.digests.values()))[:16]
        if (
            old
            and (old.name, old.tag) == (resource.name, resource.tag)
            and self._resources.is_current(old)
        ):
            resource, old.source = old, reply.source
        self._store(flight, resource, headers, verdict)

    def _new(self, flight: _Flight, status: int, headers: dict[str, str]) -> Resource:
        name = keys.variant(flight.key, flight.asked, rules.varies_by(headers))
        return Resource(name, "", flight.asked, status, ())

    def _store(
        self, flight: _Flight, resource: Resource, headers: dict[str, str], verdict: rules.Verdict
    ) -> None:
        old, resources = flight.old, self._resources
        resource.url = flight.origin.route.url_of(flight.request.key)
        resource.renew(self._for_sites(flight, headers), verdict)
        resource.purged = flight.purged
        replaced = resources.get(resource.name)
        # An error says nothing of the content, unless it is that there is none.
        settles = resource.status < 400 or resource.status in (404, 410, 451)
        if old and settles and (old.name != resource.name or resource.status != 200):
            resources.drop(old)
        if resource.status == 200 or (settles and resource.lifetime and verdict.shared):
            resources.put(resource)
        if resource.status == 200 and resource.entry is None:
            if resource.parts <= 1:
                resources.enter(resource)
            elif replaced and replaced.entry:
                self.replaced[resource.name] = flight.origin
        self._land(flight, resource)

    def _for_sites(self, flight: _Flight, headers: dict[str, str]) -> Headers:
        return tuple((n, flight.origin.redacted(v)) for n, v in rules.stored_headers(headers))

    async def _error_page(self, flight: _Flight, reply: Reply) -> bytes:
        """Empty if it is long, or is encoded so that it cannot be searched for credentials."""
        body = await reply.read(_ERROR_PAGE_BYTES + 1)
        if reply.headers.pop("content-encoding", None) or len(body) > _ERROR_PAGE_BYTES:
            return b""
        return flight.origin.redacted(body.decode("latin-1")).encode("latin-1")


def _born(resource: Resource) -> float:
    return resource.born


def _is_outage(outcome: Outcome | OriginError | None) -> bool:
    if isinstance(outcome, Resource):
        return outcome.status in _OUTAGES
    return not isinstance(outcome, Relay)


def _is_first_part(reply: Reply) -> bool:
    """Or it is no range at all."""
    found = reply.range
    return reply.status != 206 or bool(found and found[:2] == (0, min(found[2], PART_BYTES)))


def _is_same(old: Resource, new: Resource, headers: dict[str, str]) -> bool:
    """For an origin that ignores conditions."""
    known = rules.strong_validator(dict(old.headers))
    alike = (old.size, known) == (new.size, rules.strong_validator(headers))
    return alike and known is not None and not old.purged
