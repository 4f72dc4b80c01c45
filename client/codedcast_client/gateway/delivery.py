"""The one handler: it opens a response, applies the filters, and writes it to the reader."""

from dataclasses import replace
from functools import partial

import trio

from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_coding.formats.playlists.model import MAX_PLAYLIST_BYTES
from codedcast_coding.stripes import Data, checksum
from codedcast_host.http import Exchange, Handler
from codedcast_host.http.dates import parse_date
from codedcast_protocol.caching import links
from codedcast_protocol.caching.decision import CacheRequest
from codedcast_protocol.caching.headers import combined, replaced, without
from codedcast_protocol.caching.links import Links
from codedcast_protocol.caching.status import Presence

from ..components import Client
from ..errors import FileChangedError
from ..reading import Streams
from .bodies import InMemory
from .conditions import Layout, lay_out, precondition, ranges
from .resolver import HttpResponse, Resolver

_TRIES = 3
_MOST_REWRITTEN_BYTES = 16 << 20
_OF_THE_CONTENT = "content-type", "content-encoding"  # A response without the content lacks these.
_BODILESS = 204, 304


class Delivery:
    def __init__(self, client: Client, resolver: Resolver, streams: Streams) -> None:
        self._origins, self._counters = client.origins, client.counters
        self._resolver, self._streams = resolver, streams
        self._rewriting = trio.CapacityLimiter(1)

    async def answer(
        self,
        exchange: Exchange,
        request: CacheRequest,
        root: str | None,
        for_file: Handler | None = None,
    ) -> None:
        """Start again if the file changes before its first byte. `root` is as in `Links`.

        `for_file` answers in our place if the folder turns out to have the file.
        """
        for tries_left in reversed(range(_TRIES)):
            try:
                async with self._resolver.open(request) as response:
                    if for_file and not response.from_origin:
                        await for_file(exchange)
                        return
                    if response.status == 200 and not response.is_live and request.with_body:
                        response = await self._with_playlist_learned(response)
                    if response.from_origin:
                        here = Links(self._origins.settings.routes, response.name, root)
                        response = await self._with_links_led_back(response, request, here)
                    await self._send(exchange, response)
                    return
            except FileChangedError:
                if exchange.started or not tries_left:
                    raise
            request = replace(request, counted=False, live=tries_left > 1)

    async def _with_playlist_learned(self, response: HttpResponse) -> HttpResponse:
        """Read-ahead needs the playlist, even if the reader has it already and gets a 304."""

        async def read() -> bytes:
            nonlocal response
            response, content = await _loaded(response, MAX_PLAYLIST_BYTES)
            if not (content and response.from_origin):
                return content or b""
            spell = partial(links.for_parser, self._origins.settings.routes, response.name, content)
            return await trio.to_thread.run_sync(spell, limiter=self._rewriting)

        if may_be_playlist(response.name, response.body.size or 1):
            if not response.tag:  # A response that is passed through is known only by its content.
                response, _ = await _loaded(response, MAX_PLAYLIST_BYTES)
            await self._streams.learn_playlist(response.name, response.tag, read)
        return response

    async def _with_links_led_back(
        self, response: HttpResponse, request: CacheRequest, here: Links
    ) -> HttpResponse:
        headers = combined(response.headers)
        if "location" in headers:
            location = "location", here.lead_back(dict(response.headers)["location"])
            response = response._replace(headers=replaced(response.headers, location))
        kind = headers.get("content-type", "")
        playlist = links.is_playlist(here.key, kind)
        is_fixed = "no-transform" in headers.get("cache-control", "").lower()  # RFC 9111, 5.2.2.6
        is_readable = response.status == 200 and (request.with_body or response.body.seekable)
        has_links = playlist or links.may_be_index(here.key, kind)
        if is_fixed or "content-encoding" in headers or not (is_readable and has_links):
            return response
        response, content = await _loaded(response, _MOST_REWRITTEN_BYTES)
        if content is None or not (playlist or links.is_index(here.key, kind, content)):
            return response
        rewrite = partial(here.rewrite, content, playlist=playlist)
        if (new := await trio.to_thread.run_sync(rewrite, limiter=self._rewriting)) == content:
            return response
        # The origin's ETag does not describe the changed content.
        kept = without(response.headers, "etag")
        return response._replace(headers=kept, body=InMemory(new), tag=checksum(new))

    async def _send(self, exchange: Exchange, response: HttpResponse) -> None:
        body, (status, layout) = response.body, _select(exchange, response)
        cache_status = response.cache_status
        if found := {await body.presence(span) for _, span in layout.parts if span}:
            cache_status = cache_status.given(found.pop() if len(found) == 1 else Presence.PARTIAL)
        open_ended = status == 206 and exchange.headers.get("range", "").endswith("-")

        async def write(data: Data) -> None:
            # The headers wait for the first bytes, so that an early failure gets its own status.
            if not exchange.started:
                exchange.more_headers["Cache-Status"] = str(cache_status)
                await exchange.start(status, layout.headers)
            await exchange.write(data)
            self._counters.served_bytes += len(data) * (status < 300)

        has_body = exchange.method == "GET" and status not in _BODILESS
        for heading, span in layout.parts if has_body else ():
            if heading:
                await write(heading)
            await body.copy(span, exchange.host, write, open_ended=open_ended)
        await write(layout.ending if has_body else b"")


async def _loaded(response: HttpResponse, limit: int) -> tuple[HttpResponse, bytes | None]:
    """Bring the content into memory, unless it is over the limit."""
    if response.body.size > limit:
        return response, None
    presence = await response.body.presence(range(response.body.size))
    if (content := await response.body.read(limit)) is None:
        return response, None
    status, tag = response.cache_status.given(presence), response.tag or checksum(content)
    return response._replace(body=InMemory(content), cache_status=status, tag=tag), content


def _select(exchange: Exchange, response: HttpResponse) -> tuple[int, Layout]:
    """Apply the reader's conditions and ranges. Return the status, and what to send with it."""
    status, headers, size = response.status, response.headers, response.body.size
    if not response.body.seekable or status in _BODILESS:
        return status, Layout(headers, [(b"", range(0))])
    values, spans = dict(headers), None
    if status == 200:
        etag = values.get("etag") or f'"{response.tag[:16].hex()}"'
        modified = parse_date(values.get("last-modified"))
        headers = replaced(headers, ("etag", etag), ("accept-ranges", "bytes"))
        bare = without(headers, *_OF_THE_CONTENT, "content-length")
        if refusal := precondition(exchange.headers, etag, modified):
            return refusal, Layout(bare + (("content-length", "0"),) * (refusal == 412), [])
        spans = ranges(exchange.headers, etag, modified, size) if exchange.method == "GET" else None
        if spans == []:
            text = b"the range is past the end of the file\n"
            about = ("content-type", "text/plain"), ("content-length", str(len(text)))
            return 416, Layout((*bare, ("content-range", f"bytes */{size}"), *about), [], text)
    layout = lay_out(size, spans, values.get("content-type"))
    return 206 if spans else status, layout._replace(headers=replaced(headers, *layout.headers))
