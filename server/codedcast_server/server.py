"""Starting a server, and running it until it is cancelled."""

import logging
import os
from contextlib import ExitStack

import trio

from codedcast_host.files import lock_folder, write_atomically
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.connection import listen

from .components import Server, ServerSettings
from .connections.accepting import Admission
from .connections.segments import Segments
from .library import Progress
from .library.folder.tree import Folder
from .monitoring.monitor import Monitor
from .timers import replace_daily, save_demand, save_memory, save_memory_regularly

log = logging.getLogger(__name__)


async def run_server(
    settings: ServerSettings,
    progress: Progress = lambda done, total: None,
    *,
    task_status: trio.TaskStatus[Server] = trio.TASK_STATUS_IGNORED,
) -> None:
    Folder(settings.library, settings.state)  # Refuse a bad library before making any state.
    with ExitStack() as resources:
        resources.callback(os.close, lock_folder(settings.state, "state folder"))
        # Bind first: a port in use should not come to light after an hour of hashing.
        listeners = await listen(settings.listen, "control connections", resources)
        segments = Segments(listeners, settings.mtu, loopback=settings.interface.loopback)
        monitors = settings.metrics and await listen(settings.metrics, "metrics", resources)
        address = Address(settings.listen.host, listeners[0].socket.getsockname()[1])
        write_atomically(settings.state / "address", f"{address.reachable()}\n".encode())
        server = Server(settings, resources)
        server.link.on_narrow = segments.on_narrow
        await trio.to_thread.run_sync(
            server.library.scan_patiently, progress, abandon_on_cancel=True
        )
        await server.placement.resume()
        resources.callback(save_memory, server)
        async with trio.open_nursery() as nursery:
            for task in (server.link.run, server.watcher.run, server.placement.run, server.pump):
                nursery.start_soon(task)
            nursery.start_soon(server.planner.follow_concurrency)
            nursery.start_soon(server.vouching.run)
            nursery.start_soon(save_demand, server)
            nursery.start_soon(save_memory_regularly, server)
            if settings.replace_at is not None:
                nursery.start_soon(replace_daily, server, settings.replace_at)
            if monitors:
                nursery.start_soon(Monitor(server, names=settings.show_names).run, monitors)
                port = monitors[0].socket.getsockname()[1]
                host = settings.metrics.host if settings.metrics else ""
                log.info("status page at http://%s/", Address(host, port).reachable())
            nursery.start_soon(trio.serve_listeners, Admission(server).handle, listeners)
            task_status.started(server)
            log.info(
                "serving %s files (%s bytes, %s of them hashed now) on %s; multicast to %s on %s",
                *(f"{n:,}" for n in (len(server.library.entries), server.library.total_bytes)),
                f"{server.library.hashed_bytes:,}",
                address,
                settings.group,
                settings.interface.name,
            )
            log.info("clients need a copy of %s", server.credentials.path("client"))
