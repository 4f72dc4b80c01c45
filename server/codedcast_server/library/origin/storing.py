"""Storing a response that may be shared. Its readers do not wait for a large or a slow body."""

import time
from collections.abc import Callable
from math import inf
from typing import NamedTuple
from urllib.parse import urljoin

import trio

from codedcast_coding.errors import InputError
from codedcast_coding.stripes import CHUNK_BYTES, checksum
from codedcast_protocol.caching import links
from codedcast_protocol.caching.decision import Pass, Reason
from codedcast_protocol.caching.headers import Headers, combined, members, replaced
from codedcast_protocol.caching.keys import CacheKey
from codedcast_protocol.caching.urls import authority_of, target_of, url_at
from codedcast_protocol.caching.variants import accepts_gzip, is_gzip, variant, varies_by
from codedcast_protocol.limits import MAX_FILE_BYTES, OBJECT_BYTES

from . import rules
from .passing import PAGE_BYTES, read_page
from .resource import Access, Resource
from .resources import Resources
from .spool import Spool
from .transfers import Transfers
from .upstream import OriginError, OriginResponse, Upstreams

# After this time, readers get the metadata even though the body is still arriving.
_SMALL_BODY_SECONDS = 0.4
_STREAM_SECONDS = 1.0  # A body with no length and no lifetime that takes longer may never end.


class Shared(NamedTuple):
    resource: Resource
    reason: Reason


class Parts(NamedTuple):
    """The parts of the backend that a fetch works with."""

    origins: Upstreams
    resources: Resources
    transfers: Transfers
    spool: Spool
    nursery: trio.Nursery


class Storing:
    """Stores the response of one fetch, in place of the one that was `stored` before."""

    def __init__(
        self,
        parts: Parts,
        access: Access,
        stored: Resource | None,
        hand_over: Callable[[Shared], None],
    ) -> None:
        self._parts, self._origin = parts, parts.origins[access.url.route]
        self.access, self._stored, self._hand_over = access, stored, hand_over
        self.purged = False  # A purge came during the fetch, so the response may predate it.
        self.overtaken: set[CacheKey] = set()  # Later fetches have stored these variants already.

    def key(self, headers: Headers) -> CacheKey:
        url, asked = self.access
        gzip = is_gzip(headers) and accepts_gzip(asked)
        return variant(url.key.base, asked, varies_by(headers), gzip=gzip)

    def renew(
        self,
        resource: Resource,
        headers: Headers,
        verdict: rules.Verdict,
        reason: Reason = Reason.FETCHED,
    ) -> None:
        resources, stored, before = self._parts.resources, self._stored, resource.freshness
        resource.renew(self.access, self._origin.for_sites(headers), verdict)
        if self.purged:
            resource.purge()
        elif resource.key in self.overtaken and not resources.is_current(resource):
            resource.expire()
        # Another variant may still suit other readers, unless the URL's `Vary` has changed.
        if stored and (resource.status != 200 or varies_by(stored.headers) != varies_by(headers)):
            about = stored.key.base, self.access.headers, varies_by(stored.headers)
            codings = (resources.get(variant(*about, gzip=gzip)) for gzip in (False, True))
            for each in {stored, *filter(None, codings)} - {resource}:
                resources.drop(each)
        if resource.status == 200 or verdict.lifetime:
            resources.put(resource, is_unchanged=resource.freshness.is_as_good_as(before))
        self._hand_over(Shared(resource, reason))

    async def take(
        self, response: OriginResponse, verdict: rules.Verdict, *, whole: bool
    ) -> Pass | None:
        """Store a new response, or say why it is to be passed through after all."""
        if self._take_redirect(response, whole=whole):
            return None
        is_page = response.status == 203 and (response.length or PAGE_BYTES + 1) <= PAGE_BYTES
        if is_page or response.status not in (200, 203, 206):
            if (page := await read_page(self._origin, response)) is None:
                return Pass(Reason.STATUS)
            resource = Resource(self.key(response.headers), self.access, response.status, body=page)
            self.renew(resource, response.headers, verdict)
            return None
        resource = Resource(self.key(response.headers), self.access, 200, source=response.source)
        if response.size is not None:
            await self._take_sized(resource, response, verdict)
            return None
        if not (whole or verdict.lifetime > response.delay or await _comes_quickly(response)):
            return Pass(Reason.STREAM)
        await response.fill(OBJECT_BYTES + 1)
        if len(response.buffer) <= OBJECT_BYTES:
            await self._take_small(resource, response, verdict)
        else:
            await self._parts.transfers.receive_unsized(resource, response)
            await self._take_complete(resource, response, verdict)
        return None

    async def _take_sized(
        self, resource: Resource, response: OriginResponse, verdict: rules.Verdict
    ) -> None:
        (_, resources, transfers, spool, _), headers = self._parts, response.headers
        if (size := response.size or 0) > MAX_FILE_BYTES:
            raise OriginError(f"the file is over the limit of {MAX_FILE_BYTES >> 30} GiB")
        resource.size, resource.validator = size, rules.strong_validator(headers)
        resource.accepts_ranges = bool(response.range) or "bytes" in members(
            headers, "accept-ranges"
        )
        old = resources.get(resource.key)
        if resource.slices > 1 and old and _is_same(old, resource):
            self.renew(old, headers, verdict, Reason.REVALIDATED)
            return
        if not size or (size <= OBJECT_BYTES and response.has_arrived(size)):
            await self._take_small(resource, response, verdict)
            return
        transfer = transfers.adopt(resource, 1 if response.range else resource.slices)
        transfer.may_be_object = size <= OBJECT_BYTES
        async with trio.open_nursery() as nursery:
            nursery.start_soon(transfers.receive, resource, transfer, response)
            if resource.slices == 1:
                # An old copy that can be served meanwhile must stay until the new one is complete.
                has_old = old and old.freshness.serves_on_error(trio.current_time())
                await transfers.until_ended(
                    resource, transfer, inf if has_old else _SMALL_BODY_SECONDS
                )
            if is_early := not transfer.ended:
                transfer.may_be_object = False
                if transfer.content:
                    await spool.put(checksum(transfer.content), transfer.content)
                self.renew(resource, headers, verdict)
        if transfer.error and not is_early:
            raise transfer.error
        if not is_early:
            await self._take_complete(resource, response, verdict, transfer.content)
        elif resource.slices == 1 and not transfer.error and resources.is_current(resource):
            resources.enter(resource)

    async def _take_small(
        self, resource: Resource, response: OriginResponse, verdict: rules.Verdict
    ) -> None:
        """Store a response whose whole content is in its buffer."""
        resource.size = len(content := bytes(response.buffer))
        resource.digests = {0: checksum(content)} if content else {}
        await self._take_complete(resource, response, verdict, content)

    async def _take_complete(
        self,
        resource: Resource,
        response: OriginResponse,
        verdict: rules.Verdict,
        content: bytes | None = None,
    ) -> None:
        """Store a response that has arrived completely.

        If its small `content` is given, it becomes an object, unless its URL is ranked already.
        """
        if not self._parts.resources.ranked(resource.key):
            resource.body = content
        elif content:
            await self._parts.spool.put(resource.digests[0], content)
        resource.tag = checksum(b"".join(resource.digests.values()))[:16]
        old = self._parts.resources.get(resource.key)
        if old and (old.status, old.size, old.digests) == (200, resource.size, resource.digests):
            resource, old.source = old, response.source
        self.renew(resource, response.headers, verdict)

    def _take_redirect(self, response: OriginResponse, *, whole: bool) -> bool:
        """Store the redirect for readers to follow, and return True, if the content needs that.

        It does if its relative links would otherwise be resolved against the wrong folder.
        """
        final, url = response.url, self.access.url
        if not response.redirects or urljoin(url.absolute, ".") == urljoin(final, "."):
            return False
        kind = combined(response.headers).get("content-type", "")
        needs_links = "html" in kind or links.is_playlist(final, kind)
        # A pin or an old client (`whole`) cannot follow a redirect, so it gets the content itself
        # wherever that may work.
        places = [final] + [url.route.address_of(final)] * (not whole)
        if not (needs_links or (not whole and ("css" in kind or "javascript" in kind))):
            return False
        try:
            routes = self._parts.origins.routes
            known = (each for each in places if url_at(routes, authority_of(each), target_of(each)))
            if (location := next(known, None)) is None:
                return False
        except InputError as error:
            raise OriginError(f"the origin redirects to a URL that is refused: {error}") from None
        # One redirect stands for the whole chain, so choose the least permanent one.
        hops = [(self._hop(*each, response.delay), *each) for each in response.redirects]
        verdict, status, headers = min(hops, key=lambda h: (h[1] in (301, 308), h[0].lifetime))
        verdict = verdict._replace(lifetime=min(hop[0].lifetime for hop in hops))
        headers = tuple(field for field in headers if not field[0].startswith("content-"))
        headers = replaced(headers, ("location", location))
        self.renew(Resource(self.key(headers), self.access, status, body=b""), headers, verdict)
        return True

    def _hop(self, status: int, headers: Headers, delay: float) -> rules.Verdict:
        verdict = rules.judge(status, combined(headers), delay, time.time())
        has_token = self.access.url.has_ignored_query
        return rules.Verdict() if isinstance(verdict, Pass) or has_token else verdict


async def _comes_quickly(response: OriginResponse) -> bool:
    """Return whether a body ends, or fills a chunk, before the deadline.

    A read is not cancelled at the deadline, since that would close the connection.
    """
    deadline = trio.current_time() + _STREAM_SECONDS
    if "text/event-stream" in combined(response.headers).get("content-type", ""):
        return False
    while not response.ended and len(response.buffer) < CHUNK_BYTES:
        await response.fill(len(response.buffer) + 1)
        if trio.current_time() > deadline and not response.ended:
            return False
    return True


def _is_same(old: Resource, new: Resource) -> bool:
    """Return whether an origin that ignores conditions has sent the stored version again."""
    known = rules.strong_validator(old.headers)
    alike = (old.size, known, old.source) == (new.size, new.validator, new.source)
    return alike and known is not None and not old.purged
