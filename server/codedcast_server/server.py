"""Starting a server, and running it until it is cancelled."""

import logging
import os
from contextlib import ExitStack, closing
from functools import partial

import trio

from codedcast_host.files import lock_folder, write_atomically
from codedcast_protocol.repair.datagram import SAFE_MTU
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.connection import limit_segments, listen

from .components import Server, ServerSettings
from .connections.accepting import Acceptor
from .connections.routing import Routing
from .library import Progress
from .library.folder import FolderSource
from .monitoring.monitor import Monitor
from .timers import replace_daily, save_finally, save_regularly

log = logging.getLogger(__name__)


async def run_server(
    settings: ServerSettings,
    progress: Progress = lambda done, total: None,
    *,
    task_status: trio.TaskStatus[Server] = trio.TASK_STATUS_IGNORED,
) -> None:
    state, in_thread = settings.state, trio.to_thread.run_sync
    # First, so that a bad library is refused before any state is made.
    folder = partial(FolderSource, settings.library, state, follow_links=settings.follow_links)
    with ExitStack() as resources:
        source = resources.enter_context(closing(await in_thread(folder, abandon_on_cancel=True)))
        resources.callback(os.close, await in_thread(lock_folder, state, "state folder"))
        # Bind next: a port in use should not come to light after an hour of hashing.
        listeners = await listen(settings.listen, "control connections", resources)
        mtu = min(settings.mtu or SAFE_MTU, SAFE_MTU)  # It costs unicast 1%.
        if settings.mtu or not settings.interface.loopback:
            limit_segments(listeners, mtu)
        monitors = settings.metrics and await listen(settings.metrics, "metrics", resources)
        address = Address(settings.listen.host, listeners[0].socket.getsockname()[1])
        await in_thread(write_atomically, state / "address", f"{address.reachable()}\n".encode())
        server = await in_thread(Server, settings, source, resources)
        routing, library = Routing(server, listeners, mtu), server.library
        async with trio.open_nursery() as nursery:
            await nursery.start(library.run, progress)
            await nursery.start(server.placement.run)
            await nursery.start(server.filling.run)
            resources.callback(save_finally, server)
            for task in (server.link.run, routing.run, server.delivery.run_multicast):
                nursery.start_soon(task)
            nursery.start_soon(server.planner.follow_concurrency)
            nursery.start_soon(server.registry.run)
            nursery.start_soon(save_regularly, server)
            if settings.replace_at is not None:
                nursery.start_soon(replace_daily, server, settings.replace_at)
            if monitors:
                nursery.start_soon(Monitor(server, names=settings.show_names).run, monitors)
                port = monitors[0].socket.getsockname()[1]
                host = settings.metrics.host if settings.metrics else ""
                log.info("status page at http://%s/", Address(host, port).reachable())
            nursery.start_soon(trio.serve_listeners, Acceptor(server, routing).handle, listeners)
            task_status.started(server)
            log.info(
                "serving %s files (%s bytes, %s of them hashed now) on %s; multicast to %s on %s",
                *(f"{n:,}" for n in (len(library.entries), library.index.total_bytes)),
                f"{library.hasher.hashed_bytes:,}",
                address,
                settings.group,
                settings.interface.name,
            )
            log.info("clients need a copy of %s", server.credentials.path("client"))
