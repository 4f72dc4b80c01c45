"""Enrolling a site, replacing its store, and removing it from the server."""

import logging

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.admin import Done, Hello, Refused
from codedcast_protocol.control.messages import Join, Ping
from codedcast_protocol.sockets.tokens import RefusedError

from ..components import Server
from ..credentials import REMOVED
from ..registry import Enrolment

log = logging.getLogger(__name__)

# A frame may have been sent just before its client crashed. Only an answer that arrives after
# _STALE_SECONDS therefore shows that the client is alive.
_STALE_SECONDS, _DEAD_SECONDS, _LOOK_SECONDS = 1.0, 4.0, 0.1


async def enrol(server: Server, hello: Hello, join: Join) -> Enrolment:
    """Enrol a client, and return once it owns its name and no other connection uses the name."""
    registry, site = server.registry, server.credentials.check(hello)
    if site not in (None, join.name):
        raise RefusedError(f"this token is for the site {site!r}, not {join.name[:80]!r}", "input")
    if not site and join.name in server.credentials.sites and join.name not in registry.clients:
        raise RefusedError(f"the name {join.name!r} needs the token from `codedcast token`")
    if site and registry.has_other_store(join):
        await _make_way(server, site)
        if registry.has_other_store(join):
            server.credentials.check(hello)
            registry.replace_store(join)
            _forget(server, site)
            log.info("%s has a new store, which is filled afresh", site)
    if join.name not in registry.clients:
        server.credentials.check(hello)
        registry.enrol(join, server.caches.plan)
        await registry.save()  # The name must be on disk before the client learns that it has it.
    registry.verify(join)
    await _make_way(server, join.name)
    server.credentials.check(hello)  # The token may have been revoked during a wait.
    return registry.enrol(join, server.caches.plan)


async def remove(server: Server, name: str) -> Done:
    with trio.CancelScope(shield=True):  # The removal must finish even if the caller disconnects.
        had_token = await trio.to_thread.run_sync(server.credentials.sites.revoke, name)
        if not (server.registry.remove(name) or had_token):
            raise CodedcastError(f"no client is called {name!r}")
        _forget(server, name)
        if session := server.link.sessions.get(name):
            session.end(Refused(REMOVED, "removed"))
        if had_token:
            server.link.change_key()
        await server.registry.save()
    log.info("%s was removed", name)
    if not had_token:
        return Done(f"Removed {name}. It used the shared token, so it can join again.")
    return Done(
        f"Removed {name}. Its token is revoked, and it cannot read new multicasts. "
        "If you ever gave it the shared token, also run `codedcast rotate client`."
    )


def _forget(server: Server, name: str) -> None:
    server.caches.forget(name)
    server.receipts.forget(name)


async def _make_way(server: Server, name: str) -> None:
    """End an existing connection with this name, or raise RefusedError if it answers a ping."""
    while (old := server.link.sessions.get(name)) is not None:
        old.send(Ping())
        asked_at = trio.current_time()
        while server.link.sessions.get(name) is old:
            if old.heard_at > asked_at + _STALE_SECONDS:
                raise RefusedError(f"a client called {name!r} is connected already")
            if trio.current_time() > asked_at + _DEAD_SECONDS:
                old.end()
            elif trio.current_time() > asked_at + _STALE_SECONDS:
                old.send(Ping())
            await trio.sleep(_LOOK_SECONDS)
