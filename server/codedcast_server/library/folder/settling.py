"""Telling a whole file from one that is still being written. No wall clock is trusted.

A file is not whole while a program on this host has it open for writing. A lease tells that for
sure, but only to the file's owner or with CAP_LEASE; otherwise inotify's events do. A closed file
must then stay the same for a moment, since some writers open it anew for each part, and those on
other hosts show only so. That is spared if the last thing done to it was no write, but a rename
or the setting of its times.
"""

import fcntl
import os
import signal
import time
from math import inf

from codedcast_protocol.limits import folders_of

from ..source import Stamp, UnsettledError

_QUIET_SECONDS, _BLIND_QUIET_SECONDS = 1.0, 3.0  # The second, if it was not seen to be closed.
_OPEN_SECONDS = 600.0  # truncate(2) makes the event of a write, and none of a closing.
_EVENT_SECONDS = 5.0  # How long other events are remembered.
_RETRY_SECONDS = 1.0


class Settling:
    """Judges by inotify's events, which come on the event loop, when a thread asks."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[Stamp, float]] = {}  # With when it was first seen so.
        # The times of inotify's events.
        self._open: dict[str, float] = {}
        self._created: dict[str, float] = {}
        self._written: dict[str, float] = {}
        self._closed: dict[str, float] = {}
        self._moved: dict[str, float] = {}

    def on_write(self, path: str) -> None:
        self._open[path] = self._written[path] = time.monotonic()

    def on_create(self, path: str) -> None:
        self._created[path] = time.monotonic()

    def on_close(self, path: str) -> None:
        self._created.pop(path, None)
        self._open.pop(path, None)
        self._closed[path] = time.monotonic()

    def on_move(self, old: str | None, new: str) -> None:
        """Of a file, or of a folder, which ends in a slash. `old` is None if it was outside."""
        self._moved[new] = time.monotonic()
        for events in (self._open, self._created):
            events.pop(new, None)
            for path in [p for p in events if old in (p, *folders_of(p))] if old else ():
                events[new + path.removeprefix(old or "")] = events.pop(path)

    def expire(self) -> None:
        self._open, self._created = (_since(e, _OPEN_SECONDS) for e in (self._open, self._created))
        self._written, self._closed, self._moved = (
            _since(each, _EVENT_SECONDS) for each in (self._written, self._closed, self._moved)
        )

    def forget(self, path: str) -> None:
        self._seen.pop(path, None)

    def check(self, path: str, stamp: Stamp, descriptor: int, *, shared: bool) -> None:
        """Raises UnsettledError unless the file is whole. Other hosts can write a `shared` one."""
        # On NFS and SMB a lease is refused for other reasons too.
        is_open = None if shared else _has_writer(descriptor)
        # A file that was linked in is created too, but is never closed.
        blank = path in self._created and not stamp.size and os.fstat(descriptor).st_nlink == 1
        if is_open or (is_open is None and (blank or path in self._open)):
            self.forget(path)
            raise UnsettledError(_RETRY_SECONDS)
        finished = stamp.tag > stamp.modified  # Samba can keep the date still while it writes.
        if self._was_moved(path) or (finished and not shared):
            return
        if (seen := self._seen.get(path)) is None or seen[0] != stamp:
            seen = self._seen[path] = stamp, time.monotonic()
        closed = finished or is_open is not None or path in self._closed
        quiet = _QUIET_SECONDS if closed else _BLIND_QUIET_SECONDS
        if (left := seen[1] + quiet - time.monotonic()) > 0:
            raise UnsettledError(left, stamp.size)

    def _was_moved(self, path: str) -> bool:
        moved = self._moved
        last = max(moved.get(each, -inf) for each in (path, *folders_of(path))) if moved else -inf
        return last > self._written.get(path, -inf)


def _since(events: dict[str, float], seconds: float) -> dict[str, float]:
    earliest = time.monotonic() - seconds
    return {path: at for path, at in events.items() if at > earliest}


def _has_writer(descriptor: int) -> bool | None:
    """None if the kernel will not say."""
    try:
        # A writer that opens the file just now breaks the lease. SIGIO would end the process.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError) or None
    return False
