"""Serving a client daemon over its control connection."""

import logging
from contextlib import ExitStack

import trio

from codedcast_host.tasks import contained
from codedcast_protocol.caching.urls import route_for
from codedcast_protocol.control import messages
from codedcast_protocol.control.admin import Hello
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.history import Served
from codedcast_protocol.control.live import Watch
from codedcast_protocol.control.messages import FROM_CLIENT
from codedcast_protocol.control.objects import Counted, Usage
from codedcast_protocol.control.resources import Request
from codedcast_protocol.limits import (
    GREETING_SECONDS,
    MAX_CLIENT_FRAME_BYTES,
    MAX_GREETING_BYTES,
    MAX_PATH_BYTES,
    SILENCE_SECONDS,
)
from codedcast_protocol.repair.receiver import Report
from codedcast_protocol.sockets.connection import Connection
from codedcast_protocol.sockets.tokens import RefusedError

from ..caches.cache import Phase
from ..components import Server
from ..library import AWAY
from ..link.session import Session
from .hits import HitCounter
from .members import enrol
from .requests import Requests, tell_of_origins
from .routing import Routing

log = logging.getLogger(__name__)

_LISTING_FILES, _LISTING_CHILDREN = 1000, 4000


async def serve_client(
    server: Server, routing: Routing, connection: Connection, hello: Hello, *, local: bool
) -> None:
    with trio.fail_after(GREETING_SECONDS):
        join = await connection.receive(FROM_CLIENT, MAX_GREETING_BYTES)
    if not isinstance(join, messages.Join):
        raise ProtocolError("a client must join first")
    client = await enrol(server, hello, join)
    session = Session(
        client, connection, local, trio.current_time(), join.level, join.raptorq, join.codings
    )
    with ExitStack() as undo:
        server.link.sessions[join.name] = session
        undo.callback(server.link.sessions.pop, join.name)
        undo.callback(server.link.accounts.count_connection, session)
        server.caches.attach(session)
        undo.callback(server.caches.detach, session)
        undo.callback(routing.detach, session)
        undo.callback(server.receipts.count, session)
        log.info("%s joined, with a cache of %s bytes", join.name, f"{join.cache_size:,}")
        undo.callback(log.info, "%s left", join.name)
        session.send(server.link.welcome())
        with session.scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(server.delivery.run_unicast, session)
                nursery.start_soon(server.caches.reconcile, session)
                await _Handler(server, routing, session, nursery).run()
    if session.farewell:
        raise RefusedError(session.farewell.reason, session.farewell.kind)


class _Handler:
    """Passes each message from one client to the part of the server that handles it."""

    def __init__(self, server: Server, routing: Routing, session: Session, nursery: trio.Nursery):
        self._server, self._session, self._nursery = server, session, nursery
        self._routing, self._cache = routing, server.caches.connected[session]
        self._hits = HitCounter(server, session, nursery)
        self._requests = Requests(server, session, nursery, self._hits)

    async def run(self) -> None:
        session = self._session
        self._nursery.start_soon(self._show_life)
        self._nursery.start_soon(session.connection.watch)
        try:
            while True:
                message = await session.connection.receive(FROM_CLIENT, MAX_CLIENT_FRAME_BYTES)
                session.heard_at = trio.current_time()
                self._handle(message)
        finally:
            self._requests.abandon()

    async def _show_life(self) -> None:
        while True:
            await trio.sleep(SILENCE_SECONDS / 3)
            self._session.send(messages.Ping())

    def _handle(self, message: messages.FromClient) -> None:
        server, session, cache = self._server, self._session, self._cache
        match message:
            case Report():
                self._routing.on_report(session, message)
                if message.done:
                    server.delivery.live.on_done(session, message.done)
            case Watch():
                server.delivery.live.on_watch(session, message)
            case messages.Holdings():
                cache.on_holdings(message)
                with contained("the jobs' receipts"):
                    server.receipts.check(session)
            case messages.Synced():
                server.receipts.on_synced(session, message)
            case messages.Sums() if cache.phase == Phase.JOINING:
                session.send(cache.on_sums(message))
            case messages.Want():
                with contained(f"queueing {message.path}", ProtocolError) as outcome:
                    server.delivery.on_want(session, message)
                if outcome.error:
                    reason = f"the server met {outcome.error}"
                    session.send(messages.Gone(message.path, message.version, reason, False))
            case messages.Retime():
                server.delivery.on_retime(session, message)
            case messages.Unwant():
                server.delivery.on_unwant(session, message)
            case messages.Offer():
                server.delivery.on_offer(session, message)
            case messages.Fetched():
                server.rounds.on_fetched(session, message)
            case Request() | messages.Lookup():
                self._requests.on_request(message)
            case messages.Hits():
                self._hits.on_hits(message)
            case Usage():
                with contained("the cache policy"):
                    server.delivery.on_usage(session, message)
            case Served():
                server.history.on_served(session.name, message)
            case Counted(number):
                session.inquiries.pop(number, lambda counted: None)(message)
            case messages.Body():
                self._requests.on_body(message)
            case messages.Credit():
                self._requests.on_credit(message)
            case messages.Browse():
                with contained(f"listing /{message.prefix}") as outcome:
                    session.send(self._browse(message))
                if outcome.error:
                    reason = f"the server met {outcome.error}"
                    session.send(messages.Listing(message.number, (), False, error=reason))
            case messages.Survey(number, folders):
                # An origin may have files in a folder that the index lacks. Such a folder's count
                # is 0, so that no site believes that it holds the whole folder.
                count, open_ended = server.library.index.count, server.library.origins.overlaps
                counts = tuple(0 if open_ended(folder) else count(folder) for folder in folders)
                session.send(messages.Surveyed(number, counts))
            case messages.Trouble(reason):
                if cache.trouble is None:
                    log.warning("%s cannot store its placement: %s", session.name, reason)
                cache.on_trouble(reason, trio.current_time())
            case messages.Audited():
                cache.on_audited()
            case messages.Ready() if cache.phase == Phase.JOINING:
                cache.on_ready(message.catalog)
                self._routing.attach(session, message)
                tell_of_origins(server, session)
            case _:
                raise ProtocolError(f"{type(message).__name__} is out of place")

    def _browse(self, browse: messages.Browse) -> messages.Listing:
        library = self._server.library
        most = _LISTING_CHILDREN if browse.shallow else _LISTING_FILES
        most = min(browse.limit or most, most)
        if browse.shallow and library.indexer.is_away(browse.prefix[:MAX_PATH_BYTES]):
            return messages.Listing(browse.number, (), False, error=AWAY)
        route = route_for(library.origins.routes, browse.prefix)
        if browse.shallow and route and route.prefix:
            return messages.Listing(browse.number, (), False, error="an origin cannot be listed")
        look = library.index.children if browse.shallow else library.index.listing
        page = look(browse.prefix, browse.after, most + 1)
        found = [(path, library.entries.get(path)) for path in page[:most]]
        files = tuple((path, entry.size if entry else 0) for path, entry in found)
        dates = tuple(entry.modified if entry else 0 for _, entry in found if browse.shallow)
        return messages.Listing(browse.number, files, len(page) > most, dates)
