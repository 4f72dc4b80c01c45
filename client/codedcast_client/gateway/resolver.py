"""Resolves a request to a folder's file, an origin's response, or a live channel's file."""

import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple

import trio

from codedcast_coding.formats.playlists.live import without_directives
from codedcast_host.http.dates import format_date
from codedcast_host.http.exchange import NO_SNIFFING
from codedcast_protocol.caching.decision import CacheRequest
from codedcast_protocol.caching.headers import Headers, replaced, without
from codedcast_protocol.caching.keys import SLICE_BYTES
from codedcast_protocol.caching.status import CacheStatus, Presence

from ..components import Client
from ..errors import FileChangedError, NotFoundError
from ..lookup.finding import Finding, Lookups
from ..lookup.live import LiveWindow
from ..lookup.watching import Watching
from ..reading import Streams
from .bodies import Body, InMemory, InObject, InSlices, InStripes, PassedThrough
from .conditions import ranges
from .media_types import content_type

_NEAR_BYTES = 2 * SLICE_BYTES
# A browser must revalidate each time, since a name can be reused for other content.
_CHECK_FIRST = "cache-control", "no-cache"
# These headers describe one fetch from the origin, so they do not hold for a live file.
_OF_ONE_FETCH = "etag", "last-modified", "date", "expires"


class HttpResponse(NamedTuple):
    status: int
    headers: Headers
    body: Body
    cache_status: CacheStatus
    name: str  # This is the response's path in the library.
    tag: bytes = b""  # The tag identifies the content. It is empty if the content is not stored.
    from_origin: bool = False
    is_live: bool = False


Send = Callable[[HttpResponse], Awaitable[None]]


class Resolver:
    def __init__(self, client: Client, lookups: Lookups, streams: Streams) -> None:
        self._client, self._lookups, self._streams = client, lookups, streams
        self._watching = Watching(client.live, client.uplink)

    async def respond(self, request: CacheRequest, send: Send) -> None:
        """Find the response and pass it to `send`, or raise RequestError.

        After a FileChangedError, another call finds the new version.
        """
        name, live = request.names[-1], self._client.live
        bare = without_directives(name)
        if request.live and live.by_name and (window := live.find(bare, trio.current_time())):
            if response := await self._from_channel(request, window, bare, CacheStatus()):
                await send(response)
                return
            request = replace(request, live=False)
        if request.objects and self._streams.is_segment(name):
            # Read-ahead and coding work only on files, so a segment must not come as an object.
            request = replace(request, objects=False)
        found = await self._lookups.find(request)
        try:
            if found.channel:
                names = list(map(without_directives, request.names))
                window, name = await self._watching.join(found.channel, names)
                response = await self._from_channel(request, window, name, found.status)
            else:
                response, metadata = self._describe(request, found), found.version.metadata
                if metadata and metadata.sequential and await _is_far(request, response):
                    request, response = replace(request, bypass=True), None
            if response:
                await send(response)
                return
        except FileChangedError:
            self._lookups.knowledge.invalidate(found.version)
            raise
        finally:
            found.close()
        await self.respond(replace(request, live=False), send)

    def _describe(self, request: CacheRequest, found: Finding) -> HttpResponse:
        (manifest, metadata), tag = found.version, found.version.tag
        if metadata is None:
            if manifest is None:
                raise NotFoundError
            modified = format_date(min(manifest.modified, int(time.time())))
            headers = *_own_headers(manifest.path), ("last-modified", modified), _CHECK_FIRST
            body: Body = InStripes(self._streams, manifest)
            return HttpResponse(200, headers, body, found.status, manifest.path, tag)
        if found.passed:
            body = PassedThrough(found.passed)
        elif metadata.is_object:
            body = InObject(metadata)
        elif manifest:
            body = InStripes(self._streams, manifest)
        else:
            body = InSlices(self._streams, self._lookups.knowledge, metadata)
        headers = metadata.headers + (() if found.age is None else (("age", str(int(found.age))),))
        return HttpResponse(
            metadata.status, headers, body, found.status, request.names[-1], tag, True
        )

    async def _from_channel(
        self, request: CacheRequest, window: LiveWindow, name: str, status: CacheStatus
    ) -> HttpResponse | None:
        """Return a live channel's file, or None if it must be requested as an ordinary file."""
        watched = await self._watching.get(window, name, dict(request.headers).get("range", ""))
        if watched and name == window.name and request.url:
            watched = await self._watching.until_listed(window, request.url.name, watched)
        if watched is None:
            if not self._watching.is_open(window):
                raise FileChangedError("the live channel has ended")
            return None
        listed, file, waited = watched
        self._client.counters.waited_seconds += waited * bool(listed.number)
        given = without(file.headers, *_OF_ONE_FETCH) if file.headers else _own_headers(name)
        headers = replaced(given, _CHECK_FIRST)
        if listed.size:  # The segment is a range of a file that is still growing.
            headers += (
                ("content-range", f"bytes {listed.offset}-{listed.offset + listed.size - 1}/*"),
            )
        status = CacheStatus(status.forward or "uri-miss" * bool(waited), "live")
        about = headers, InMemory(file.data), status, name, file.digest, bool(file.headers)
        return HttpResponse(206 if listed.size else 200, *about, is_live=True)


async def _is_far(request: CacheRequest, response: HttpResponse) -> bool:
    """Return whether a range starts far into the file and none of it is at this site.

    If the file can only be fetched from its start, such a range would have a long wait.
    """
    size = response.body.size
    spans = ranges({"range": dict(request.headers).get("range", "")}, "", None, size) or []
    is_far = request.with_body and len(spans) == 1 and spans[0].start >= _NEAR_BYTES
    return is_far and await response.body.presence(spans[0]) == Presence.NONE


def _own_headers(path: str) -> Headers:
    return ("content-type", content_type(path)), NO_SNIFFING
