"""Running a daemon: logging, limits, a reload on SIGHUP, and a clean stop on SIGINT or SIGTERM."""

import ctypes
import gc
import logging
import os
import resource
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_host.tasks import contained, first_error

from .commands.options import Daemon
from .reloading import Reloader

log = logging.getLogger(__name__)

_LONGEST_START_SECONDS = 15.0  # Hashing a new library can take hours, and must not hold up a boot.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def run_daemon(command: Callable[..., Daemon], options: dict[str, Any]) -> None:
    daemon = command(**options)
    logging.basicConfig(
        level=logging.DEBUG if options["verbose"] else logging.INFO,
        format="%(asctime)s %(levelname)-7s %(message)s",
        datefmt="%Y-%m-%d %H:%M:%S",
    )
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    _tune_process()
    try:
        trio.run(_until_signalled, daemon, Reloader(command, options | daemon.parsed))
    except BaseExceptionGroup as group:
        error = first_error(group)
        if isinstance(error, CodedcastError | OSError):
            raise error from None
        raise


def _tune_process() -> None:
    # The socket loop releases the GIL at every system call, and must get it back quickly.
    sys.setswitchinterval(0.001)
    gc.freeze()
    gc.set_threshold(10_000)
    # Every step allocates a few buffers of megabytes. By default glibc would hand each back to
    # the kernel and fault it in again, which costs more than the decoding itself.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
        mallopt(_M_ARENA_MAX, 1)


async def _return_memory() -> None:
    """Return the heap's free gaps to the kernel regularly, or the process would slowly grow."""
    while trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        await trio.sleep(20)
        trim(0)


async def _tell_systemd(started: trio.Event) -> None:
    """`systemctl start` waits for this message, and so fails if the daemon cannot start."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with trio.move_on_after(_LONGEST_START_SECONDS):
            await started.wait()
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
            notices.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)


async def _start(daemon: Daemon, reloader: Reloader, nursery: trio.Nursery) -> None:
    """Start the daemon, and reload it on each SIGHUP, even one that came during the start."""
    with trio.open_signal_receiver(signal.SIGHUP) as hangups:
        nursery.start_soon(_tell_systemd, started := trio.Event())
        reloader.apply = await daemon.start(nursery, reloader.reload)
        started.set()
        async for _ in hangups:
            with contained("reloading"), suppress(CodedcastError):  # The reloader logs its errors.
                await reloader.reload()


async def _until_signalled(daemon: Daemon, reloader: Reloader) -> None:
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_start, daemon, reloader, nursery)
            nursery.start_soon(_return_memory)
            log.info("stopping on %s", signal.Signals(await anext(signals)).name)
            nursery.cancel_scope.cancel()
