"""Filters that learn playlists, rewrite links and cookies, and decode gzip in responses."""

from functools import partial

import trio

from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_coding.formats.playlists.model import MAX_PLAYLIST_BYTES
from codedcast_coding.stripes import checksum
from codedcast_protocol.caching import links
from codedcast_protocol.caching.decision import CacheRequest
from codedcast_protocol.caching.headers import combined, members, replaced, selected, without
from codedcast_protocol.caching.links import Links
from codedcast_protocol.caching.variants import accepts_gzip, is_decodable, is_gzip
from codedcast_protocol.compression import gunzip

from ..reading import Streams
from . import cookies
from .bodies import Decoded, InMemory
from .requests import Way
from .resolver import HttpResponse

_MOST_REWRITTEN_BYTES = 16 << 20
# A gzipped body up to this size is decoded before it is sent, so the response has a length.
_SMALL_GZIP_BYTES = 1 << 18
_OF_THE_BYTES = "etag", "content-encoding", "content-length", "content-md5", "content-digest"


class Filters:
    def __init__(self, streams: Streams) -> None:
        self._streams, self._working = streams, trio.CapacityLimiter(1)

    async def apply(
        self, response: HttpResponse, request: CacheRequest, way: Way | None
    ) -> HttpResponse:
        is_content = response.status == 200 and (request.with_body or response.body.seekable)
        is_read = is_content and request.is_repeatable
        may_list = is_read and request.with_body and not response.is_live
        if may_list and may_be_playlist(response.name, response.body.size or 1):
            response = await self._with_playlist_learned(response, way)
        if way is None or not response.from_origin:
            return response
        here, values = Links(way.routes, response.name, way.root, way.site), dict(response.headers)
        if "location" in values or "set-cookie" in values:
            response = _with_headers_mapped(response, way, here)
        response = response._replace(headers=(*response.headers, ("via", "1.1 codedcast")))
        if is_read and links.may_have_links(here.key, values.get("content-type", "")):
            response = await self._with_links_led_back(response, request, here)
        if (
            "content-encoding" in values
            and response.status != 206
            and is_decodable(response.headers)
        ):
            response = await self._in_a_known_coding(response, request)
        return response

    async def _with_playlist_learned(self, response: HttpResponse, way: Way | None) -> HttpResponse:
        """Parse the playlist for read-ahead, even if the reader has it already and gets a 304."""

        async def read() -> bytes:
            nonlocal response
            response, content = await self._plain(response, MAX_PLAYLIST_BYTES)
            if not (content and way and response.from_origin):
                return content or b""
            spell = partial(links.for_parser, way.routes, response.name, content)
            return await trio.to_thread.run_sync(spell, limiter=self._working)

        # A passed-through response has no tag until its content has been read and hashed.
        if not response.tag:
            response, _ = await self._plain(response, MAX_PLAYLIST_BYTES)
        await self._streams.learn_playlist(response.name, response.tag, read)
        return response

    async def _with_links_led_back(
        self, response: HttpResponse, request: CacheRequest, here: Links
    ) -> HttpResponse:
        kind = combined(response.headers).get("content-type", "")
        playlist, index = links.is_playlist(here.key, kind), links.may_be_index(here.key, kind)
        # Other JSON may be a stream of events, which must not be held back.
        is_finite = response.body.seekable or selected(response.headers, "content-length")
        is_for_npm = is_finite or "npm" in kind + str(request.headers)
        npm = here.root and links.may_be_npm(here.key, kind) and is_for_npm
        is_fixed = "no-transform" in members(response.headers, "cache-control")  # RFC 9111, 5.2.2.6
        if is_fixed or not (playlist or index or npm):
            return response
        response, content = await self._plain(response, _MOST_REWRITTEN_BYTES)
        if content is None:
            return response
        if playlist or (index and links.is_index(here.key, kind, content)):
            rewrite = partial(here.rewrite, content, playlist=playlist)
        elif npm and b'"dist"' in content and b'"tarball"' in content:
            rewrite = partial(here.rewrite_npm, content)
        else:
            return response
        new = await trio.to_thread.run_sync(rewrite, limiter=self._working)
        return response if new == content else _with_content(response, new)

    async def _in_a_known_coding(
        self, response: HttpResponse, request: CacheRequest
    ) -> HttpResponse:
        if "accept-encoding" not in members(response.headers, "vary"):
            response = response._replace(headers=(*response.headers, ("vary", "Accept-Encoding")))
        if accepts_gzip(request.headers):
            return response
        body, tag = response.body, response.tag and checksum(response.tag)
        if body.seekable and (body.size <= _SMALL_GZIP_BYTES or selected(request.headers, "range")):
            response, content = await self._plain(response, _MOST_REWRITTEN_BYTES)
            if content is not None:
                return _with_content(response, content)._replace(tag=tag)
        status = response.cache_status.given(await response.body.presence(range(body.size)))
        headers = without(response.headers, *_OF_THE_BYTES)
        return response._replace(
            headers=headers, body=Decoded(response.body), tag=tag, cache_status=status
        )

    async def _plain(self, response: HttpResponse, limit: int) -> tuple[HttpResponse, bytes | None]:
        """Read a body into memory, and return the new response and the decoded content.

        The content is None if it is too large or cannot be decoded.
        """
        is_encoded = selected(response.headers, "content-encoding")
        if response.body.size > limit or (is_encoded and not is_gzip(response.headers)):
            return response, None
        presence = await response.body.presence(range(response.body.size))
        if (content := await response.body.read(limit)) is None:
            return response, None
        status, tag = response.cache_status.given(presence), response.tag or checksum(content)
        response = response._replace(body=InMemory(content), cache_status=status, tag=tag)
        if is_encoded:
            return response, await trio.to_thread.run_sync(
                gunzip, content, limit, limiter=self._working
            )
        return response, content


def _with_content(response: HttpResponse, content: bytes) -> HttpResponse:
    """Replace the body, and drop the origin's ETag and checksums, which describe the old one."""
    headers = without(response.headers, *_OF_THE_BYTES)
    return response._replace(headers=headers, body=InMemory(content), tag=checksum(content))


def _with_headers_mapped(response: HttpResponse, way: Way, here: Links) -> HttpResponse:
    headers = response.headers
    for _, link in selected(headers, "location"):
        # Some programs resolve a relative link against the wrong URL when it comes in the response
        # to a write.
        relative = not way.url.route.pass_through
        headers = replaced(headers, ("location", here.lead_back(link, relative=relative)))
    if way.root is not None and (given := selected(headers, "set-cookie")):
        mapped = (
            cookies.under_prefix(value, way.url.route, way.routes, way.root) for _, value in given
        )
        headers = replaced(headers, *(("set-cookie", each) for some in mapped for each in some))
    return response._replace(headers=headers)
