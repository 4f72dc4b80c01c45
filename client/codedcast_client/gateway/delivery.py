"""The handler for all content: it opens a response, filters it, and writes it to the reader."""

from dataclasses import replace

from codedcast_coding.stripes import Data
from codedcast_host.http import Exchange, Handler
from codedcast_host.http.dates import parse_date
from codedcast_protocol.caching.decision import CacheRequest
from codedcast_protocol.caching.forwarding import PERSONAL
from codedcast_protocol.caching.headers import replaced, without
from codedcast_protocol.caching.status import Presence

from ..components import Counters
from ..errors import FileChangedError
from .bodies import InMemory, InObject
from .conditions import Layout, lay_out, precondition, ranges
from .filters import Filters
from .requests import Way
from .resolver import HttpResponse, Resolver

_TRIES = 3
# A response that omits the content also omits these headers.
_OF_THE_CONTENT = "content-type", "content-encoding"
_BODILESS = 204, 304
_SELECTING = frozenset(PERSONAL)  # These are the conditional and range headers.


class Delivery:
    def __init__(self, resolver: Resolver, filters: Filters, counters: Counters) -> None:
        self._resolver, self._filters, self._counters = resolver, filters, counters

    async def answer(
        self,
        exchange: Exchange,
        request: CacheRequest,
        way: Way | None = None,
        for_file: Handler | None = None,
    ) -> None:
        """Answer a request, and retry if the file changes before its first byte is sent.

        Only a GET or HEAD without a body is retried. If `for_file` is given and the folder turns
        out to have the file, `for_file` answers instead.
        """

        async def send(response: HttpResponse) -> None:
            if for_file and not response.from_origin:
                await for_file(exchange)
            else:
                await self._send(exchange, await self._filters.apply(response, request, way))

        for tries_left in reversed(range(_TRIES if request.is_repeatable else 1)):
            try:
                await self._resolver.respond(request, send)
                return
            except FileChangedError:
                if exchange.started or not tries_left:
                    raise
            request = replace(request, counted=False, live=tries_left > 1)

    async def _send(self, exchange: Exchange, response: HttpResponse) -> None:
        body, (status, layout) = response.body, _select(exchange, response)
        cache_status = response.cache_status
        if not isinstance(body, InMemory):
            found = [await body.presence(span) for _, span in layout.parts if span]
            is_mixed = len(found) > 1 and len(set(found)) > 1
            presence = Presence.PARTIAL if is_mixed else found[0] if found else Presence.WHOLE
            cache_status = cache_status.given(presence)
        open_ended = status == 206 and exchange.headers.get("range", "").endswith("-")

        is_hit = isinstance(body, InObject) and not cache_status.forward

        async def write(data: Data) -> None:
            # The headers wait for the first bytes, so that an early failure gets its own status.
            if not exchange.started:
                exchange.more_headers["Cache-Status"] = str(cache_status)
                exchange.start(status, layout.headers)
            await exchange.write(data)
            self._counters.served_bytes += (size := len(data) * (status < 300))
            self._counters.hit_bytes += size * is_hit
            if response.tag and body.seekable:
                self._counters.on_read(response.tag, body.size, size)

        has_body = exchange.method != "HEAD" and status not in _BODILESS
        if not body.seekable and "text/event-stream" in dict(layout.headers).get(
            "content-type", ""
        ):
            await write(b"")  # Send the headers now, since the first event may take long.
        for heading, span in layout.parts if has_body else ():
            if heading:
                await write(heading)
            await body.copy(span, exchange.host, write, open_ended=open_ended)
        if layout.ending or not exchange.started:
            await write(layout.ending if has_body else b"")


def _select(exchange: Exchange, response: HttpResponse) -> tuple[int, Layout]:
    """Apply the reader's conditions and ranges. Return the status, and what to send with it."""
    status, headers, size = response.status, response.headers, response.body.size
    values, spans, seekable = dict(headers), None, response.body.seekable
    # The origin has applied the conditions of a request that was passed through.
    if status == 200 and response.tag and exchange.method in ("GET", "HEAD"):
        etag = values.get("etag") or f'"{response.tag[:16].hex()}"'
        own = ("etag", etag), *(("accept-ranges", "bytes"),) * seekable
        if seekable and _SELECTING.isdisjoint(exchange.headers):
            whole = replaced(headers, *own, ("content-length", str(size)))
            return status, Layout(whole, [(b"", range(size))])
        headers, modified = replaced(headers, *own), parse_date(values.get("last-modified"))
        bare = without(headers, *_OF_THE_CONTENT, "content-length")
        if refusal := precondition(exchange.headers, etag, modified):
            return refusal, Layout(bare + (("content-length", "0"),) * (refusal == 412), [])
        spans = (
            ranges(exchange.headers, etag, modified, size)
            if seekable and exchange.method == "GET"
            else None
        )
        if spans == []:
            text = b"the range is past the end of the file\n"
            about = ("content-type", "text/plain"), ("content-length", str(len(text)))
            return 416, Layout((*bare, ("content-range", f"bytes */{size}"), *about), [], text)
    if not seekable or status in _BODILESS:
        return status, Layout(headers, [(b"", range(0))])
    layout = lay_out(size, spans, values.get("content-type"))
    return 206 if spans else status, layout._replace(headers=replaced(headers, *layout.headers))
