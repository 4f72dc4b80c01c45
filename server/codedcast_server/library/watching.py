"""Noticing changes to the library: through inotify where that sees them, and else by scanning."""

import errno
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil
import trio
from inotify_simple import INotify, flags

from codedcast_coding.errors import CodedcastError
from codedcast_host.tasks import Signal
from codedcast_host.text import describe

from .index import Library

log = logging.getLogger(__name__)

_SCAN_SECONDS = 15.0
_WATCHED_SCAN_SECONDS = 3600.0  # inotify misses writes through mmap, and to a link's target.
_SCANNING_SHARE = 0.01  # Of the time, at most.
_SETTLE_SECONDS = 0.3  # Changes come in bursts, and a file that is replaced is first deleted.
_GATHER_SECONDS = 0.1  # Between two messages to the gateways.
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
        self._root_watch: int | None = None
        self._pending: dict[str, None] = {}
        self._noticed = Signal()
        self.settled = True  # Whether the index has all the changes that were noticed.
        self.on_doubt: Callable[[list[str]], None] = lambda paths: None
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

    @property
    def watching(self) -> bool:
        return not self._obstacle and self._root_watch in self._folders

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._listen)
            await self._follow()

    async def _listen(self) -> None:
        """Hashing can take minutes, and meanwhile the gateways must hear of every change."""
        while self._inotify is not None:
            await trio.lowlevel.wait_readable(self._inotify)
            if paths := self._changes():
                self.settled = False
                self._pending.update(paths)
                self._noticed.notify()
                self.on_doubt(list(paths))
            await trio.sleep(_GATHER_SECONDS)

    async def _follow(self) -> None:
        scanned_at, rest, told = trio.current_time(), 0.0, None
        while True:
            if self._obstacle != told:
                log.info("the library is scanned for changes, since %s", told := self._obstacle)
            pause = max(_WATCHED_SCAN_SECONDS if self.watching else _SCAN_SECONDS, rest)
            if not self._pending:
                self.settled = True
                await self._noticed.wait(scanned_at + pause - trio.current_time())
            if self._pending:
                await trio.sleep(_SETTLE_SECONDS)
            paths, self._pending = self._pending, {}
            if trio.current_time() < scanned_at + pause and "" not in paths:
                await self._in_thread(partial(self._library.update, paths))
                continue
            started, hashed = trio.current_time(), self._library.hashed_bytes
            await self._in_thread(self._library.scan)
            scanned_at = trio.current_time()
            if self._library.hashed_bytes == hashed:
                rest = (scanned_at - started) / _SCANNING_SHARE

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
            self._folders[watch := self._inotify.add_watch(self._root / folder, mask)] = folder
            self._root_watch = self._root_watch if folder else watch
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.ENOMEM):
                self._obstacle = "it has more folders than fs.inotify.max_user_watches allows"

    def _changes(self) -> dict[str, None]:
        """The files and folders to look at again. The empty path is everything."""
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
        return {"": None} if everything else paths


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
