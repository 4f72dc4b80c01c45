"""Uses inotify to learn which of a folder's paths have changed, and which are being written."""

import errno
import fcntl
import logging
import os
import signal
import time
from collections.abc import Collection
from contextlib import suppress
from math import inf
from pathlib import Path

import trio
from inotify_simple import INotify, flags

from codedcast_host.text import describe
from codedcast_protocol.limits import folders_of

from ..source import Stamp, UnsettledError

log = logging.getLogger(__name__)

# A file must stay unchanged for this long to count as complete. The second time applies if the file
# was not seen to be closed.
_QUIET_SECONDS, _BLIND_QUIET_SECONDS = 1.0, 3.0
# A file counts as open for at most this long after a write event, because truncate(2) causes a
# write event but no close event.
_OPEN_SECONDS = 600.0
_EVENT_SECONDS = 5.0  # Other events are remembered for this long.
# A file that is not checked again within this time has to start its quiet period again.
_SEEN_SECONDS = 30.0
_EXPIRY_SECONDS = 0.5  # Old events are forgotten this often, even if no new ones come.
_RETRY_SECONDS = 1.0
_NAMES = flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO
_EVENTS = _NAMES | flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB | flags.MOVE_SELF
_LOST = flags.Q_OVERFLOW | flags.UNMOUNT


class Settling:
    """Tells a complete file from one that is still being written, without trusting a wall clock.

    A file is incomplete while a program on this host has it open for writing. A file lease shows
    that, but only to the file's owner or with CAP_LEASE; otherwise inotify's events are used. A
    closed file must then stay unchanged for a moment, because some writers reopen it for each part,
    and because writers on other hosts can be detected in no other way. This wait is skipped if the
    last operation on the file was not a write, but a rename or a change of its times.
    """

    def __init__(self) -> None:
        # This holds each file's stamp, and the time at which that stamp was first seen.
        self._seen: dict[str, tuple[Stamp, float]] = {}
        self._leaving = 0, ""  # This holds the cookie and the path of the last MOVED_FROM event.
        # These hold the times of inotify's events, by path.
        self._open: dict[str, float] = {}
        self._created: dict[str, float] = {}
        self._written: dict[str, float] = {}
        self._closed: dict[str, float] = {}
        self._moved: dict[str, float] = {}

    def on_event(self, path: str, mask: int, cookie: int) -> None:
        """Record an inotify event. A folder's path ends in a slash."""
        now = time.monotonic()
        if mask & flags.MOVED_FROM:
            self._leaving = cookie, path
        elif mask & flags.MOVED_TO:
            self._moved[path] = now
            for events in (self._open, self._created):
                events.pop(path, None)
                if self._leaving[0] == cookie:  # Otherwise the file came from outside the library.
                    _rename(events, self._leaving[1], path)
        elif mask & flags.MODIFY:
            self._open[path] = self._written[path] = now
        elif mask & flags.CREATE and not mask & flags.ISDIR:
            self._created[path] = now
        elif mask & (flags.CLOSE_WRITE | flags.DELETE):
            self._created.pop(path, None)
            self._open.pop(path, None)
            self._closed[path] = now

    def expire(self) -> None:
        # A live channel's segments are deleted without another check, so old entries must expire.
        earliest = time.monotonic() - _SEEN_SECONDS
        for path in [path for path, (_, at) in list(self._seen.items()) if at < earliest]:
            self.forget(path)
        self._open, self._created = (_since(e, _OPEN_SECONDS) for e in (self._open, self._created))
        self._written, self._closed, self._moved = (
            _since(each, _EVENT_SECONDS) for each in (self._written, self._closed, self._moved)
        )

    def forget(self, path: str) -> None:
        self._seen.pop(path, None)

    def check(
        self, path: str, stamp: Stamp, known: Stamp | None, descriptor: int, *, shared: bool
    ) -> None:
        """Raise UnsettledError unless a file is complete.

        `shared` means that other hosts can write to the file.
        """
        # On NFS and SMB a lease is refused for other reasons too.
        is_open = None if shared else _has_writer(descriptor)
        # A new hard link also causes a create event, but no close event ever follows.
        blank = path in self._created and not stamp.size and os.fstat(descriptor).st_nlink == 1
        if is_open or (is_open is None and (blank or path in self._open)):
            self.forget(path)
            # Setting only a file's date also causes a write event, with no close event.
            touched = is_open is None and known is not None and known.size == stamp.size
            raise UnsettledError(_RETRY_SECONDS, touched=stamp if touched else None)
        finished = stamp.tag > stamp.modified
        if self._was_moved(path) or (finished and not shared):
            return
        if (seen := self._seen.get(path)) is None or seen[0] != stamp:
            seen = self._seen[path] = stamp, time.monotonic()
        closed = finished or is_open is not None or path in self._closed
        quiet = _QUIET_SECONDS if closed else _BLIND_QUIET_SECONDS
        if (left := seen[1] + quiet - time.monotonic()) > 0:
            raise UnsettledError(left, stamp.size)
        self._open.pop(path, None)

    def _was_moved(self, path: str) -> bool:
        moved = self._moved
        last = max(moved.get(each, -inf) for each in (path, *folders_of(path))) if moved else -inf
        return last > self._written.get(path, -inf)


def _rename(events: dict[str, float], old: str, new: str) -> None:
    inside = [path for path in events if path.startswith(old)] if old.endswith("/") else [old]
    for path in inside:
        if path in events:
            events[new + path.removeprefix(old)] = events.pop(path)


def _since(events: dict[str, float], seconds: float) -> dict[str, float]:
    earliest = time.monotonic() - seconds
    return {path: at for path, at in events.items() if at > earliest}


def _has_writer(descriptor: int) -> bool | None:
    """Return whether a program has the file open for writing, or None if the kernel won't say."""
    try:
        # A writer that opens the file just now breaks the lease. The default signal for that,
        # SIGIO, would end the process, so SIGURG is used.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError) or None
    return False


class Watcher:
    """Turns inotify's events into paths to look at, and tells `Settling` of writes."""

    def __init__(self, root: Path, settling: Settling) -> None:
        self._root, self._settling = root, settling
        self._folders: dict[int, str] = {}  # The keys are watch descriptors.
        self._root_watch: int | None = None
        self._inotify: INotify | None = None
        self._complete = True  # Whether inotify can see every change.
        try:
            self._inotify = INotify(nonblocking=True)
        except OSError as error:
            self.give_up(f"inotify fails ({describe(error)})")

    def close(self) -> None:
        inotify, self._inotify = self._inotify, None
        if inotify:
            inotify.close()

    @property
    def watching(self) -> bool:
        return self._complete and self._root_watch in self._folders

    def move_to(self, root: Path) -> None:
        """Switch to a folder that has replaced the whole root.

        Its sub-folders are watched as they are listed.
        """
        self._root = root
        self._follow_moves([("", None)])
        self._settling.on_event("", flags.MOVED_TO, -1)

    def give_up(self, reason: str) -> None:
        """Record that inotify will miss some changes. It still reports the others."""
        if self._complete:
            log.info("the library is scanned for changes, since %s", reason)
        self._complete = False

    def watch(self, folder: str) -> None:
        """Start watching a folder. This blocks."""
        if inotify := self._inotify:
            try:
                mask = _EVENTS | flags.ONLYDIR | flags.DONT_FOLLOW
                self._folders[watch := inotify.add_watch(self._root / folder, mask)] = folder
                self._root_watch = self._root_watch if folder else watch
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.ENOMEM):
                    self.give_up("it has more folders than fs.inotify.max_user_watches allows")

    async def changes(self, *, denied: bool) -> tuple[list[str], list[str]]:
        """Wait briefly for events, and return the paths to look at and the newly created folders.

        A change of a folder's mode or date is reported only if access to something has been
        `denied`.
        """
        if self._inotify is None:
            await trio.sleep(_EXPIRY_SECONDS)
            return [], []
        with trio.move_on_after(_EXPIRY_SECONDS):
            await trio.lowlevel.wait_readable(self._inotify)
        self._settling.expire()
        paths, made, everything = dict[str, None](), [], False
        # This holds the old and new path of each moved folder, by cookie.
        moves: dict[int, tuple[str, str | None]] = {}
        for watch, mask, cookie, name in self._inotify.read(0):
            folder = self._folders.get(watch)
            everything |= bool(mask & _LOST) or (folder == "" and not name)
            if mask & flags.IGNORED:
                self._folders.pop(watch, None)
            elif mask & flags.MOVE_SELF and folder == "":
                moves[-1] = "", None
            if folder is not None and name:
                path = folder + name + "/" * bool(mask & flags.ISDIR)
                self._settling.on_event(path, mask, cookie)
                if mask & flags.ISDIR and mask & flags.CREATE:
                    made.append(path)
                elif mask & flags.ISDIR and mask & flags.MOVED_FROM:
                    moves[cookie] = path, None
                elif mask & flags.MOVED_TO and cookie in moves:
                    moves[cookie] = moves[cookie][0], path
                # A write event is skipped, because a close event follows it.
                if (mask & _NAMES or denied) if mask & flags.ISDIR else not mask & flags.MODIFY:
                    paths[path] = None
        self._follow_moves(moves.values())
        return [""] if everything else list(paths), made

    def _follow_moves(self, moves: Collection[tuple[str, str | None]]) -> None:
        """Update the watches of folders that have moved.

        A watch moves with its folder, so it gets the new path, or is removed if the folder has left
        the library.
        """
        sources = tuple(source for source, _ in moves)
        watches = list(self._folders.items()) if sources else ()
        for watch, folder in (each for each in watches if each[1].startswith(sources)):
            name: str | None = folder
            for source, target in moves:
                if name is not None and name.startswith(source):
                    name = target and target + name.removeprefix(source)
            if name is not None:
                self._folders[watch] = name
            elif self._folders.pop(watch, None) is not None and self._inotify:
                with suppress(OSError):
                    self._inotify.rm_watch(watch)
