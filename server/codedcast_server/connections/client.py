"""Serving a client daemon over its control connection."""

import logging

import trio

from codedcast_protocol.control import messages
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.messages import FROM_CLIENT
from codedcast_protocol.limits import (
    GREETING_SECONDS,
    MAX_CLIENT_FRAME_BYTES,
    MAX_GREETING_BYTES,
    MAX_LOOKUPS,
    SILENCE_SECONDS,
)
from codedcast_protocol.repair.receiver import Report
from codedcast_protocol.sockets.connection import Connection
from codedcast_protocol.sockets.tokens import RefusedError

from ..components import Server
from ..library import Entry, UnavailableError
from ..library.asking import settled
from ..link.session import Session

log = logging.getLogger(__name__)

_LISTING_FILES, _LISTING_CHILDREN = 1000, 4000
_SETTLING_SECONDS = 20.0  # A reader waits this long for a file that is being written.
_AWAY = "the library is empty or unmounted"


async def serve_client(server: Server, connection: Connection, *, local: bool) -> None:
    with trio.fail_after(GREETING_SECONDS):
        join = await connection.receive(FROM_CLIENT, MAX_GREETING_BYTES)
    if not isinstance(join, messages.Join):
        raise ProtocolError("a client must join first")
    server.registry.verify(join)
    await _make_way(server, join.name)
    client = server.registry.enrol(join, server.placement.plan)
    session = Session(client, connection, local, trio.current_time(), join.level, join.raptorq)
    server.sessions[join.name] = session
    server.placement.attach(session)
    log.info("%s joined, with a cache of %s bytes", join.name, f"{join.cache_size:,}")
    try:
        session.send(server.link.welcome())
        with session.scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(server.pump, session)
                nursery.start_soon(server.placement.reconcile, session)
                await _Handler(server, session, nursery).run()
    finally:
        server.link.detach(session)
        server.placement.detach(session)
        del server.sessions[join.name]
        log.info("%s left", join.name)
    if session.farewell:
        raise RefusedError(session.farewell.reason, session.farewell.kind)


async def _make_way(server: Server, name: str) -> None:
    """The same store is connected already. That is a dead connection, unless it answers."""
    while (old := server.sessions.get(name)) is not None:
        old.send(messages.Ping())
        asked_at = trio.current_time()
        while server.sessions.get(name) is old:
            # A frame that was on its way before a crash proves nothing; ask twice.
            if old.heard_at > asked_at + 1:
                raise RefusedError(f"a client called {name!r} is connected already")
            if trio.current_time() > asked_at + 4:
                old.end()
            elif trio.current_time() > asked_at + 1:
                old.send(messages.Ping())
            await trio.sleep(0.1)


class _Handler:
    def __init__(self, server: Server, session: Session, nursery: trio.Nursery) -> None:
        self._server, self._session, self._nursery = server, session, nursery
        self._lookups = 0
        self._hashing = trio.CapacityLimiter(2)

    async def run(self) -> None:
        session = self._session
        self._nursery.start_soon(self._show_life)
        self._nursery.start_soon(session.connection.watch)
        while True:
            message = await session.connection.receive(FROM_CLIENT, MAX_CLIENT_FRAME_BYTES)
            session.heard_at = trio.current_time()
            self._handle(message)

    async def _show_life(self) -> None:
        while True:
            await trio.sleep(SILENCE_SECONDS / 3)
            self._session.send(messages.Ping())

    def _handle(self, message: messages.FromClient) -> None:
        server, session = self._server, self._session
        match message:
            case Report():
                server.link.on_report(session, message)
            case messages.Holdings():
                server.placement.on_holdings(session, message)
            case messages.Sums() if session.route.peer is None:
                server.placement.on_sums(session, message)
            case messages.Want():
                server.delivery.on_want(session, message)
            case messages.Retime():
                server.delivery.on_retime(session, message)
            case messages.Unwant():
                server.delivery.on_unwant(session, message)
            case messages.Fetched():
                server.rounds.on_fetched(session, message)
            case messages.Lookup():
                self._look_up(message)
            case messages.Browse():
                self._browse(message)
            case messages.Survey(number, folders):
                session.send(messages.Surveyed(number, tuple(map(server.library.count, folders))))
            case messages.Trouble():
                server.placement.on_trouble(session, message)
            case messages.Audited():
                server.placement.on_audited(session)
            case messages.Ready() if session.route.peer is None:
                server.placement.on_ready(session, message)
                server.link.attach(session, message)
            case _:
                raise ProtocolError(f"{type(message).__name__} is out of place")

    def _look_up(self, lookup: messages.Lookup) -> None:
        entry = self._server.library.current(lookup.path)
        if entry and self._server.placement.knows(entry):
            self._answer(lookup, entry)
        elif self._lookups >= MAX_LOOKUPS:
            reason = f"this client is at its limit of {MAX_LOOKUPS} open lookups"
            self._session.send(messages.Found(lookup.number, error=reason, busy=True))
        else:
            self._lookups += 1
            self._session.send(messages.Ping())  # Hashing takes time; show that we are alive.
            self._nursery.start_soon(self._hash_and_answer, lookup)

    async def _hash_and_answer(self, lookup: messages.Lookup) -> None:
        try:
            entry = await settled(
                self._server.library, lookup.path, _SETTLING_SECONDS, self._hashing
            )
        except UnavailableError as error:
            self._session.send(messages.Found(lookup.number, error=str(error), busy=True))
        else:
            if entry:
                await self._server.placement.take_in(entry)
            self._answer(lookup, entry)
        self._lookups -= 1

    def _answer(self, lookup: messages.Lookup, entry: Entry | None) -> None:
        if entry is None:
            away = not self._server.library.folder.present()
            reason = _AWAY if away else "no such file in the library"
            self._session.send(messages.Found(lookup.number, error=reason, busy=away))
            return
        if lookup.counted:
            self._server.demand.record(entry.path)
            self._server.delivery.on_request(self._session, entry)
        manifest = self._server.placement.manifest(entry)
        known = manifest.key == lookup.known
        rate = self._server.link.sender.capacity
        self._session.send(messages.Found(lookup.number, None if known else manifest, rate=rate))

    def _browse(self, browse: messages.Browse) -> None:
        library, most = (
            self._server.library,
            _LISTING_CHILDREN if browse.shallow else _LISTING_FILES,
        )
        if browse.shallow and not library.folder.present():
            self._session.send(messages.Listing(browse.number, (), False, error=_AWAY))
            return
        look = library.children if browse.shallow else library.listing
        page = look(browse.prefix, browse.after, most + 1)
        found = [
            (p, entry) for p in page[:most] if (entry := library.entries.get(p)) or p[-1] == "/"
        ]
        files = tuple((path, entry.size if entry else 0) for path, entry in found)
        dates = (
            tuple(entry.modified if entry else 0 for _, entry in found) if browse.shallow else ()
        )
        self._session.send(messages.Listing(browse.number, files, len(page) > most, dates))
