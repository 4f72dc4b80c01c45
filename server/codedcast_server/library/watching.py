"""Noticing changes to the library: through inotify where that sees them, and else by scanning."""

import errno
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil
import trio
from inotify_simple import INotify, flags

from codedcast_coding.errors import CodedcastError
from codedcast_host.text import describe

from .index import Library

log = logging.getLogger(__name__)

_SCAN_SECONDS = 15.0
_WATCHED_SCAN_SECONDS = 3600.0  # inotify misses writes through mmap, and to a link's target.
_SCANNING_SHARE = 0.01  # Of the time, at most.
_SETTLE_SECONDS = 0.3  # Changes come in bursts, and a file that is replaced is first deleted.
# inotify reports only what this host does. These can be changed from others, or behind its back.
_SHARED = ("nfs", "cifs", "smb", "fuse", "9p", "virtiofs", "ceph", "gfs", "ocfs", "lustre", "afs")
_NAMES = flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO
_EVENTS = _NAMES | flags.CLOSE_WRITE | flags.ATTRIB | flags.MOVE_SELF
_LOST = flags.Q_OVERFLOW | flags.UNMOUNT


class Watcher:
    """Folders are watched as the library's scans come to them, so that no change slips between."""

    def __init__(self, library: Library) -> None:
        self._library, self._root = library, library.folder.root
        self._folders: dict[int, str] = {}  # By watch.
        self._inotify: INotify | None = None
        self._obstacle = _shared_file_system(self._root)
        try:
            self._inotify = INotify(nonblocking=True)
        except OSError as error:
            self._obstacle = f"inotify fails ({describe(error)})"
        library.folder.on_folder = self._watch

    def close(self) -> None:
        self._library.folder.on_folder = lambda folder: None
        if self._inotify:
            self._inotify.close()

    async def run(self) -> None:
        scanned_at, rest, told = trio.current_time(), 0.0, None
        while True:
            if self._obstacle != told:
                log.info("the library is scanned for changes, since %s", told := self._obstacle)
            watched = not self._obstacle and "" in self._folders.copy().values()
            pause = max(_WATCHED_SCAN_SECONDS if watched else _SCAN_SECONDS, rest)
            with trio.move_on_at(scanned_at + pause):
                await self._next_event()
            if trio.current_time() < scanned_at + pause and (paths := self._changes()) is not None:
                await self._in_thread(lambda: self._library.update(paths))
                continue
            started, hashed = trio.current_time(), self._library.hashed_bytes
            await self._in_thread(self._library.scan)
            scanned_at = trio.current_time()
            if self._library.hashed_bytes == hashed:
                rest = (scanned_at - started) / _SCANNING_SHARE

    async def _next_event(self) -> None:
        if self._inotify is None:
            await trio.sleep_forever()
        else:
            await trio.lowlevel.wait_readable(self._inotify)
            await trio.sleep(_SETTLE_SECONDS)

    async def _in_thread(self, work: Callable[[], None]) -> None:
        try:
            await trio.to_thread.run_sync(work, abandon_on_cancel=True)
        except CodedcastError as error:
            log.error("%s", error)

    def _watch(self, folder: str) -> None:
        if self._inotify is None:
            return
        try:
            mask = _EVENTS | flags.ONLYDIR | flags.DONT_FOLLOW
            self._folders[self._inotify.add_watch(self._root / folder, mask)] = folder
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.ENOMEM):
                self._obstacle = "it has more folders than fs.inotify.max_user_watches allows"

    def _changes(self) -> list[str] | None:
        """The files and folders to look at again, or None for everything."""
        assert self._inotify is not None
        paths: dict[str, None] = {}
        everything = False
        for watch, mask, _, name in self._inotify.read(0):
            folder = self._folders.get(watch)
            everything |= bool(mask & _LOST) or (folder == "" and not name)
            if mask & flags.IGNORED or (mask & flags.MOVE_SELF and folder == ""):
                self._folders.pop(watch, None)
            if folder is None or not name:
                continue
            if mask & flags.ISDIR:
                if mask & _NAMES or not self._library.listing(f"{folder}{name}/", limit=1):
                    paths[f"{folder}{name}/"] = None
            elif not mask & flags.CREATE or _is_link(self._root / folder / name):
                paths[folder + name] = None  # Any other new file is still being written.
        return None if everything else list(paths)


def _is_link(path: Path) -> bool:
    with suppress(OSError):
        return path.is_symlink() or path.stat().st_nlink > 1
    return False


def _shared_file_system(root: Path) -> str | None:
    """Why inotify may miss changes, going by the mount that has the root and those inside it."""
    inside = os.path.join(root, "")
    kinds = {os.path.join(m.mountpoint, ""): m.fstype for m in psutil.disk_partitions(all=True)}
    own = max((point for point in kinds if inside.startswith(point)), key=len, default="")
    for point, kind in kinds.items():
        if (point == own or point.startswith(inside)) and kind.startswith(_SHARED):
            return f"{point} is mounted as {kind}"
    return None
