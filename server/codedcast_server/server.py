"""Starts a server, and runs it and its periodic tasks until it is cancelled."""

import errno
import logging
import os
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from datetime import datetime, time
from functools import partial
from itertools import count
from math import inf
from pathlib import Path

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_host.files import lock_folder, write_atomically
from codedcast_host.tasks import keep_running
from codedcast_host.text import describe
from codedcast_protocol.control.admin import MIN_GAIN, Place
from codedcast_protocol.repair.datagram import SAFE_MTU
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.connection import limit_segments, listen
from codedcast_protocol.sockets.dscp import mark

from .components import Reload, Server, ServerSettings
from .connections.accepting import Acceptor
from .connections.requests import tell_of_origins, tell_of_writes
from .connections.routing import Routing
from .library import NoSource, Progress, Source
from .library.folder import FolderSource
from .library.folder.excluding import warn_of_secrets
from .monitoring.monitor import Monitor
from .plan.targets import ORPHANED

log = logging.getLogger(__name__)


_SAVE_SECONDS = 15.0
_CHECKPOINT_SAVES = 40  # A checkpoint is large, so only one save in this many takes one.
_DAY, _LOOK_SECONDS = 86_400, 5.0
# Daylight saving time can skip an hour or repeat it, so daily placement may start late, but never
# twice within a few hours. After a longer jump of the clock, it must not start at noon.
_LATE_SECONDS, _APART_SECONDS = 2 * 3600, 3 * 3600


async def run_server(
    settings: ServerSettings,
    reload: Reload,
    progress: Progress = lambda done, total: None,
    *,
    task_status: trio.TaskStatus[Server] = trio.TASK_STATUS_IGNORED,
) -> None:
    state, in_thread = settings.state, trio.to_thread.run_sync
    with ExitStack() as resources:
        source: Source = NoSource()
        # The library comes first, so that a bad one is refused before any state is created.
        if settings.library:
            folder = partial(
                FolderSource,
                settings.library,
                state,
                follow_links=settings.follow_links,
                exclude=settings.exclude,
            )
            source = resources.enter_context(
                closing(await in_thread(folder, abandon_on_cancel=True))
            )
        resources.callback(os.close, await in_thread(lock_folder, state, "state folder"))
        # Bind the ports now, so that a port in use is not reported only after an hour of hashing.
        listeners = await listen(settings.listen, "control connections", resources)
        for listener in listeners:
            mark(listener.socket.fileno(), settings.dscp)
        # TCP uses this MTU. Such a conservative size costs it only 1%.
        mtu = min(settings.mtu or SAFE_MTU, SAFE_MTU)
        if settings.mtu or not settings.interface.loopback:
            limit_segments(listeners, mtu)
        monitors = settings.metrics and await listen(settings.metrics, "metrics", resources)
        address = Address(settings.listen.host, listeners[0].socket.getsockname()[1])
        await in_thread(_publish, state / "address", address)
        server = await in_thread(Server, settings, source, resources, reload)
        routing, library = Routing(server, listeners, mtu), server.library
        library.origins.on_written = partial(tell_of_writes, server)
        library.origins.on_restored = server.caches.tell_again
        async with trio.open_nursery() as nursery:
            await nursery.start(library.run, progress)
            await nursery.start(server.placement.run)
            await nursery.start(server.filling.run)
            await nursery.start(server.delivery.live.run)
            await nursery.start(server.prefetch.run, server.delivery.traffic, server.delivery.total)
            resources.callback(save_finally, server)
            for task in (server.link.run, routing.run, server.delivery.run_multicast):
                nursery.start_soon(task)
            timing = partial(server.link.schedule.run, server.link.count_connections)
            nursery.start_soon(keep_running, "following the timetable", timing)
            nursery.start_soon(keep_running, "planning", server.planner.follow_concurrency)
            nursery.start_soon(server.registry.run)
            nursery.start_soon(keep_running, "keeping the history", server.history.run)
            nursery.start_soon(keep_running, "the jobs' receipts", server.receipts.run)
            nursery.start_soon(keep_running, "predicting jobs", server.estimator.run)
            nursery.start_soon(keep_running, "saving", partial(save_regularly, server))
            nursery.start_soon(keep_running, "daily placement", partial(replace_daily, server))
            if monitors:
                nursery.start_soon(Monitor(server).run, monitors)
                port = monitors[0].socket.getsockname()[1]
                host = settings.metrics.host if settings.metrics else ""
                log.info("status page at http://%s/", Address(host, port).reachable())
            nursery.start_soon(trio.serve_listeners, Acceptor(server, routing).handle, listeners)
            task_status.started(server)
            log.info(
                "serving %s files (%s bytes, %s of them hashed now) on %s; multicast to %s on %s",
                *(f"{n:,}" for n in (len(library.entries), library.index.total_bytes)),
                f"{library.indexer.hasher.hashed_bytes:,}",
                address,
                settings.group,
                settings.interface.name,
            )
            own = [path for path, entry in library.entries.items() if not entry.from_origin]
            await in_thread(warn_of_secrets, own)
            for route in library.origins.routes:
                log.info("serving %s at /%s", route.url, route.prefix)
            shared = server.credentials.path("client")
            log.info("each client needs `codedcast token NAME`, or a copy of %s", shared)


async def reconfigure(server: Server, settings: ServerSettings) -> None:
    """Apply the settings that can change while the server runs.

    After an error, none of them is applied.
    """
    await server.library.configure(settings.origins, settings.spool_size)
    server.link.schedule.configure(settings.rate, settings.fill_hours)
    server.settings, server.prefetch.is_on = settings, settings.prefetch
    for session in server.link.sessions.values():
        tell_of_origins(server, session)


def _publish(path: Path, address: Address) -> None:
    try:
        write_atomically(path, f"{address.reachable()}\n".encode())
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        log.warning("cannot write %s: %s; run commands with --server", path, describe(error))


async def save_regularly(server: Server) -> None:
    saved = 0.0
    for tick in count(1):
        await trio.sleep(_SAVE_SECONDS)
        await server.library.requests.table.save()
        asked = server.caches.learned.concurrency.asked
        due = tick % _CHECKPOINT_SAVES == 0 and asked != saved
        if due and (taken := server.caches.checkpoint()):
            saved = asked
            await trio.to_thread.run_sync(taken.save, server.state)


def save_finally(server: Server) -> None:
    with suppress(OSError):
        server.registry.flush()
    if checkpoint := server.caches.checkpoint():
        checkpoint.save(server.state)
    server.prefetch.save_finally()


class Daily:
    """Detects that a time of day has come.

    It ignores dates, because somebody may set the clock to any date.
    """

    def __init__(self, at: time, now: datetime) -> None:
        self._at, self._last = at, -inf
        self._within = self.since(now) < _LATE_SECONDS

    def since(self, now: datetime) -> float:
        return (now - datetime.combine(now.date(), self._at)).total_seconds() % _DAY

    def has_come(self, now: datetime, steady: float) -> bool:
        was_within, self._within = self._within, self.since(now) < _LATE_SECONDS
        if due := self._within and not was_within and steady > self._last + _APART_SECONDS:
            self._last = steady
        return due


async def replace_daily(server: Server) -> None:
    """Run placement daily by learned popularity, with the current plan's scheme and options."""
    at, clock = None, None
    while True:
        if at != (at := server.settings.replace_at):
            clock = None if at is None else Daily(at, datetime.now())
        await trio.sleep(min(_DAY - clock.since(datetime.now()) if clock else inf, _LOOK_SECONDS))
        if not (clock and clock.has_come(datetime.now(), trio.current_time())):
            continue
        request = Place(popularity="learned", min_gain=MIN_GAIN, check=False, measure=True)
        if targets := server.caches.targets:
            if targets.orphaned:
                log.warning("daily placement skipped: %s", ORPHANED)
                continue
            saved = targets.saved
            request = replace(request, scheme=saved.plan.scheme, measure=saved.follows_concurrency)
            request = replace(request, active=saved.active, batch=saved.batch)
        try:
            result = await server.planner.place(request, lambda progress: None, by_hand=False)
        except (CodedcastError, OSError) as error:
            log.warning("daily placement skipped: %s", error)
        else:
            outcome = "kept the plan" if result.kept else "made a new plan"
            log.info("daily placement %s and sent %s bytes", outcome, f"{result.wire_bytes:,}")
