"""Answering one client's requests from any of the library's backends."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import trio

from codedcast_coding.errors import InputError
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_host.tasks import Signal, contained
from codedcast_protocol.caching.decision import CacheRequest, Reason
from codedcast_protocol.caching.keys import CacheKey, UrlError
from codedcast_protocol.caching.urls import route_for
from codedcast_protocol.control import released
from codedcast_protocol.control.live import Watch
from codedcast_protocol.control.messages import Body, Credit, Lookup, Ping, Response
from codedcast_protocol.control.resources import Origins, Request
from codedcast_protocol.limits import (
    LEAST_PASS_WINDOW_BYTES,
    MAX_ORIGIN_LOOKUPS,
    MAX_URL_LOOKUPS,
    MOST_PASS_WINDOW_BYTES,
    ONE_REQUEST_LEVEL,
    ORIGINS_LEVEL,
    PASS_BUDGET_BYTES,
    PROXY_LEVEL,
    REPEATS_LEVEL,
)

from ..components import Server
from ..library import UnavailableError
from ..library.backend import Failed, Live, NotFound, Passed, Stored, Waiting
from ..link.session import Session
from .hits import HitCounter
from .uploads import Upload

_SETTLING_SECONDS = 20.0  # A reader waits this long for a file that is being written.
_PAUSE_SECONDS = 600.0  # A gateway cuts off a reader who takes nothing for this long.
_TOO_MANY = (
    f"this client is at its limit of {MAX_URL_LOOKUPS:,} open requests for one URL, "
    f"or {MAX_ORIGIN_LOOKUPS:,} for one origin"
)


def tell_of_origins(
    server: Server, session: Session, purged: str | None = None, written: tuple[str, ...] = ()
) -> None:
    if session.level >= ORIGINS_LEVEL and session.route.peer:
        origins, has_folder = server.library.origins, server.library.has_folder
        session.send(Origins(origins.routes, has_folder, origins.marks.epoch, purged, written))


def tell_of_writes(server: Server, keys: list[CacheKey]) -> None:
    """Tell every client to invalidate URLs that were written to.

    An old client understands only purges, which also invalidate everything under the URL.
    """
    for session in server.link.sessions.values():
        if session.level >= PROXY_LEVEL:
            tell_of_origins(server, session, written=tuple(key.name for key in keys))
        else:
            for name in {key.base.name for key in keys}:
                tell_of_origins(server, session, purged=name)


@dataclass
class _Open:
    """A request that is being answered.

    `ahead` counts the bytes of a pass-through response that were sent and that the reader has not
    taken yet.
    """

    # This is the original message, if it came from a client below level 10.
    old: Request | Lookup | None
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    ahead: int = 0
    credited: Signal = field(default_factory=Signal)
    answered: bool = False
    upload: Upload | None = None


class Requests:
    """Answers each request in a task of its own. An error there fails only that request."""

    def __init__(
        self, server: Server, session: Session, nursery: trio.Nursery, hits: HitCounter
    ) -> None:
        self._server, self._session, self._nursery = server, session, nursery
        self._library, self._open = server.library, dict[int, _Open]()
        self._hits, self._ahead = hits, 0
        # Open requests are counted per URL and per origin, so that a stalled URL or origin does not
        # hold up the others.
        self._counts = Counter[tuple[str, str]]()
        # A Ping shows that the server is alive, so that the site waits for a slow file or origin.
        self._waiting = Waiting(_SETTLING_SECONDS, partial(session.send, Ping()))

    def on_request(self, message: Request | Lookup) -> None:
        it, request = _Open(None), message
        if isinstance(request, Lookup) or self._session.level < ONE_REQUEST_LEVEL:
            it.old, request = message, released.as_request(request, self._library.origins.routes)
        if request.hit:
            with contained(f"counting {request.key}"), suppress(InputError):
                parsed = self._parse(it, request)
                entry = parsed.url and self._library.origins.on_hit(parsed, parsed.url)
                self._hits.count(entry, request.counted)
            return
        route = route_for(self._library.origins.routes, request.key)
        url, origin = ("url", request.key), ("origin", route.url if route else "")
        is_full = self._counts[url] >= MAX_URL_LOOKUPS or self._counts[origin] >= MAX_ORIGIN_LOOKUPS
        if is_full or request.number in self._open:
            self._respond(it, Response(request.number, error=_TOO_MANY, status=503))
        else:
            if request.body is not None:
                it.upload = Upload(request, self._session.send)
            self._open[request.number] = it  # The reader may leave before the task has begun.
            self._counts[url] += 1
            self._counts[origin] += 1
            self._nursery.start_soon(self._answer, it, request, (url, origin))

    def on_body(self, body: Body) -> None:
        if (it := self._open.get(body.number)) and it.upload:
            it.upload.on_body(body)

    def abandon(self) -> None:
        """Abandon all unfinished uploads, because the connection has ended."""
        for it in self._open.values():
            if it.upload:
                it.upload.abandon()

    def _parse(self, it: _Open, request: Request) -> CacheRequest:
        decodes = self._session.level >= PROXY_LEVEL and request.target is not None
        # An older client would not recognise a live channel by a name that contains `_HLS_msn`.
        is_known = self._session.level >= REPEATS_LEVEL or "_HLS_" not in request.key
        parsed = self._library.parse(request)
        return replace(parsed, upload=it.upload, decodes=decodes, live=parsed.live and is_known)

    def on_credit(self, credit: Credit) -> None:
        if it := self._open.get(credit.number):
            taken = min(credit.size, it.ahead)
            it.ahead, self._ahead = it.ahead - taken, self._ahead - taken
            it.credited.notify() if credit.size else it.scope.cancel()

    async def _answer(
        self, it: _Open, request: Request, places: tuple[tuple[str, str], ...]
    ) -> None:
        number = request.number
        with it.scope, contained(f"the request for {request.key}") as outcome:
            try:
                await self._resolve(it, request)
            except InputError as error:
                status = error.status if isinstance(error, UrlError) else 400
                self._respond(it, Response(number, error=str(error), status=status))
        del self._open[number]
        self._ahead -= it.ahead
        for place in places:
            self._counts[place] -= 1
            if not self._counts[place]:
                del self._counts[place]
        if it.upload:
            it.upload.abandon()
        if outcome.error and it.answered:
            self._session.send(Body(number, error=f"the server met {outcome.error}"))
        elif outcome.error:
            self._respond(it, Response(number, error=f"the server met {outcome.error}", status=503))

    async def _resolve(self, it: _Open, request: Request) -> None:
        number = request.number
        match await self._library.resolve(self._parse(it, request), self._waiting):
            case Stored() as found:
                self._respond(it, await self._describe(it, request, found))
            case Passed() as found:
                await self._pass_on(it, request, found)
            case Live(channel, is_playlist):
                # A site that asks for a segment is assumed to have the playlist. If it lacks the
                # playlist, it will say so.
                self._server.delivery.live.on_watch(
                    self._session, Watch(channel, 0, not is_playlist)
                )
                self._respond(it, Response(number, channel=channel))
            case NotFound(reason):
                self._respond(it, Response(number, error=reason, status=404))
            case Failed(error):
                self._respond(it, Response(number, error=str(error), status=error.status))

    def _respond(self, it: _Open, response: Response) -> None:
        size = self._session.send(released.as_answer(response, it.old) if it.old else response)
        # An ordinary cache would also be sent the response headers, and any inline content.
        self._server.link.accounts.charge_ordinary(self._session, size)
        it.answered = True

    async def _describe(self, it: _Open, request: Request, found: Stored) -> Response:
        server, manifest, metadata = self._server, None, found.metadata
        if metadata and metadata.is_small:
            if request.known == metadata.tag or not request.with_body:
                metadata = replace(metadata, body=b"")
            else:
                metadata = await server.delivery.objects.send(
                    self._session,
                    metadata,
                    is_repeated=found.reason != Reason.FETCHED,
                    inline=request.inline,
                )
        if entry := found.entry:
            await server.placement.take_in(entry)
            manifest = (
                entry.manifest(CHUNK_BYTES) if request.chunks else server.caches.manifest(entry)
            )
            # For a file of the folder, an old client sends a Lookup next. That is counted instead.
            if entry.from_origin or not isinstance(it.old, Request):
                self._hits.count(entry, request.counted, is_hit=False)
        new = None if manifest and manifest.key == request.known else manifest
        rate, reason = server.link.sender.capacity, str(found.reason or "")
        return Response(request.number, metadata, new, rate=rate, reason=reason)

    def _window(self) -> int:
        is_over = self._ahead >= PASS_BUDGET_BYTES
        return LEAST_PASS_WINDOW_BYTES if is_over else MOST_PASS_WINDOW_BYTES

    async def _pass_on(self, it: _Open, request: Request, found: Passed) -> None:
        number, send = request.number, self._session.send

        async def write(data: bytes) -> None:
            link = self._server.link
            for start in range(0, len(data), size := link.frame_bytes):
                while it.ahead >= self._window():
                    await it.credited.wait()
                await self._session.connection.flush()
                piece = data[start : start + size]
                it.ahead, self._ahead = it.ahead + len(piece), self._ahead + len(piece)
                sent = send(Body(number, piece))
                self._server.delivery.on_passed(self._session, len(piece), sent)
                await trio.sleep_until(link.schedule.reserve(sent))

        # An old client accepts no Body after an error status, so it gets no long error page.
        is_heard = found.metadata.status < 400 or self._session.level >= PROXY_LEVEL
        follows = found.follows and is_heard and request.with_body
        about = number, found.metadata, None, True
        self._respond(it, Response(*about, reason=str(found.reason), follows=found.follows))
        if not follows:
            await found.copy(None)
            return
        try:
            await found.copy(write)
        except UnavailableError as error:
            send(Body(number, error=str(error)))
        else:
            send(Body(number))
        with trio.move_on_after(_PAUSE_SECONDS):
            # The site holds the rest in memory until its reader takes it or disconnects.
            while it.ahead:
                await it.credited.wait()
