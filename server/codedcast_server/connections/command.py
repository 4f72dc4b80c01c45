"""Serving a control command over its connection."""

import logging
import re
from dataclasses import replace
from itertools import islice
from math import inf

import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.text import printable
from codedcast_protocol.caching.keys import path_key, usual
from codedcast_protocol.caching.urls import authority_of, target_of, url_at, url_under
from codedcast_protocol.control import admin
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.history import GetReport
from codedcast_protocol.control.jobs import Cancel, GetJobs, Push
from codedcast_protocol.sockets.connection import Connection

from ..components import Server
from ..monitoring.explaining import explain
from ..monitoring.status import status
from . import jobs, members
from .requests import tell_of_origins

log = logging.getLogger(__name__)

_MOST_NOTES = 10


async def serve_command(server: Server, connection: Connection) -> None:
    """Run one command, and send its progress and its result.

    The command is cancelled if the caller disconnects.
    """
    command = await connection.receive(admin.COMMAND)
    progress = admin.Progress("working")

    def report(latest: admin.Progress) -> None:
        nonlocal progress
        progress = latest

    async def keep_informed() -> None:
        while True:
            await trio.sleep(0.25)
            stuck = (s for s in server.link.sessions.values() if s.route.hindrance)
            notes = tuple(f"{s.name} {s.route.hindrance}" for s in islice(stuck, _MOST_NOTES))
            connection.send(
                admin.REPLY.frame(replace(progress, notes=notes + server.file_troubles()))
            )

    async def notice_leaving() -> None:
        await connection.receive(admin.COMMAND, 0, inf)
        raise ProtocolError("a connection carries one command")

    async with trio.open_nursery() as nursery:
        nursery.start_soon(keep_informed)
        nursery.start_soon(notice_leaving)
        result = await _run(server, command, report)
        nursery.cancel_scope.cancel()
    connection.send(admin.REPLY.frame(result))


async def _run(server: Server, command: admin.Command, report: admin.Reporter) -> admin.Reply:
    match command:
        case admin.GetStatus():
            await server.library.indexer.check_presence()
            return status(server)
        case admin.Place():
            return await server.planner.place(command, report)
        case admin.Round():
            return await server.rounds.run(command, report)
        case admin.Explain():
            return await explain(server, command.path)
        case admin.Purge():
            return await _purge(server, command.path)
        case Push():
            return await jobs.push(server, command, report)
        case GetJobs():
            return await jobs.list_jobs(server, command)
        case Cancel(name):
            return await jobs.cancel(server, name)
        case admin.Reload():
            return admin.Done(await server.reload())
        case admin.Remove(name):
            return await members.remove(server, name)
        case admin.GetToken(name):
            token = await trio.to_thread.run_sync(server.credentials.token_for, name)
            return admin.Done(token.dumps().decode().strip())
        case GetReport():
            return await server.history.report(command)
        case admin.Rotate(role):
            await trio.to_thread.run_sync(server.credentials.rotate, role)
            # Whoever had the old token may be connected as a client, and knows the datagram key.
            for session in server.link.sessions.values():
                session.end(admin.Refused(f"the {role} token was rotated", "busy"))
            server.link.change_key()
            log.info("the %s token was rotated", role)
            path = server.credentials.path(role)
            return admin.Done(f"The new token is {path} on the server. The old one is void.")


async def _purge(server: Server, given: str) -> admin.Done:
    # A trailing `*` means the whole folder, as it does in nginx.
    origins, given = server.library.origins, re.sub(r"(^|/)\*$", "/", given)
    if "://" in given:
        url = url_at(origins.routes, authority_of(given), target_of(given))
    else:
        url = url_under(origins.routes, "/" + given.lstrip("/"))
    # A path that belongs to no origin may still be a folder above several origins' prefixes.
    name = url.key.name if url else path_key(given.strip("/"))
    path = usual(name).removesuffix("?").removesuffix("/")
    if ("://" in given and not url) or not origins.overlaps(path and path + "/"):
        hint = "A folder's files need no purge." if server.library.has_folder else "See `status`."
        raise InputError(f"no origin serves that path. {hint}")
    count, is_saved = await origins.purge(path)
    for session in server.link.sessions.values():
        tell_of_origins(server, session, path)
    log.info("/%s was purged", printable(path))
    if not is_saved:
        raise CodedcastError(
            f"/{path} is purged, but the state folder cannot be written, so a restart of the "
            "server would undo that; free its disk, and purge again"
        )
    return admin.Done(
        f"Purged /{path}. It is fetched afresh when next asked for. Files known there: {count:,}."
    )
