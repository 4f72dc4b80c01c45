"""Starting a server, and running it until it is cancelled."""

import logging
import os
from contextlib import ExitStack

import trio

from codedcast_protocol.address import Address
from codedcast_protocol.connection import listen
from codedcast_protocol.files import lock_folder, write_atomically
from codedcast_protocol.http import serve_http

from .core import Core, Settings
from .door import Door
from .folder import Folder
from .library import Progress
from .status import monitor
from .upkeep import replace_daily, watch_library

log = logging.getLogger(__name__)


async def run_server(
    settings: Settings,
    progress: Progress = lambda done, total: None,
    *,
    task_status: trio.TaskStatus[Core] = trio.TASK_STATUS_IGNORED,
) -> None:
    Folder(settings.library, settings.state)  # Refuse a bad library before making any state.
    with ExitStack() as resources:
        resources.callback(os.close, lock_folder(settings.state, "state folder"))
        # Bind first: a port in use should not come to light after an hour of hashing.
        listeners = await listen(settings.listen, "control connections", resources)
        monitors = settings.metrics and await listen(settings.metrics, "metrics", resources)
        address = Address(settings.listen.host, listeners[0].socket.getsockname()[1])
        write_atomically(settings.state / "address", f"{address.reachable()}\n".encode())
        core = Core(settings, resources)
        await trio.to_thread.run_sync(core.library.scan, progress, abandon_on_cancel=True)
        async with trio.open_nursery() as nursery:
            for task in (core.link.run, core.placement.run, core.pump):
                nursery.start_soon(task)
            nursery.start_soon(watch_library, core)
            if settings.replace_at is not None:
                nursery.start_soon(replace_daily, core, settings.replace_at)
            if monitors:
                nursery.start_soon(serve_http, monitors, monitor(core))
            nursery.start_soon(trio.serve_listeners, Door(core).handle, listeners)
            task_status.started(core)
            log.info(
                "serving %s files (%s bytes, %s of them hashed now) on %s; multicast to %s on %s",
                *(f"{n:,}" for n in (len(core.library.paths), core.library.total_bytes)),
                f"{core.library.hashed_bytes:,}",
                address,
                settings.group,
                settings.interface.name,
            )
            log.info("clients need a copy of %s", core.credentials.path("client"))
