"""Noticing changes to the library: through inotify where that sees them, and else by scanning."""

import errno
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio
from inotify_simple import INotify, flags

from codedcast_coding.errors import CodedcastError
from codedcast_host.tasks import Signal
from codedcast_host.text import describe

from ..library import Library
from .mounts import shared_under

log = logging.getLogger(__name__)

_SCAN_SECONDS = 15.0
_WATCHED_SCAN_SECONDS = 3600.0  # inotify misses writes through mmap, and to a link's target.
_SCANNING_SHARE = 0.01  # Of the time, at most.
_SETTLE_SECONDS = 0.3  # Changes come in bursts, and a file that is replaced is first deleted.
_GATHER_SECONDS = 0.1  # Between two messages to the gateways.
_TICK_SECONDS = 0.2  # Other threads postpone files, and find some gone.
_NAMES = flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO
_EVENTS = _NAMES | flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB | flags.MOVE_SELF
_LOST = flags.Q_OVERFLOW | flags.UNMOUNT


class Watcher:
    """Folders are watched as the library's scans come to them, so that no change slips between."""

    def __init__(self, library: Library) -> None:
        self._library, self._root = library, library.folder.root
        self._folders: dict[int, str] = {}  # By watch.
        self._root_watch: int | None = None
        self._pending: dict[str, None] = {}
        self._leaving = 0, ""  # The cookie and the path of the last move's first half.
        self._noticed = Signal()
        self.settled = True  # Whether the index has all the changes that were noticed.
        self.on_doubt: Callable[[list[str]], None] = lambda paths: None
        self._inotify: INotify | None = None
        self._obstacle = shared_under(str(self._root))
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
        return (
            not (self._obstacle or self._library.folder.has_links)
            and self._root_watch in self._folders
        )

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
        library, scanned_at, rest, told = self._library, trio.current_time(), 0.0, None
        while True:
            if library.folder.has_links:
                self._obstacle = self._obstacle or "links lead to where inotify does not watch"
            if self._obstacle != told:
                log.info("the library is scanned for changes, since %s", told := self._obstacle)
            if not self._pending:
                self.settled = not library.awaiting
                if self.watching:
                    library.release(time.monotonic() - _SETTLE_SECONDS)
                await self._noticed.wait(_TICK_SECONDS)
            if self._pending:
                await trio.sleep(_SETTLE_SECONDS)
            library.settling.expire()
            paths, self._pending = [*self._pending, *library.due()], {}
            pause = max(_WATCHED_SCAN_SECONDS if self.watching else _SCAN_SECONDS, rest)
            if trio.current_time() < scanned_at + pause and "" not in paths:
                if paths:
                    await self._in_thread(partial(library.update, set(paths)))
                continue
            started, hashed = trio.current_time(), library.hashed_bytes
            await self._in_thread(library.scan)
            library.release(time.monotonic())
            scanned_at = trio.current_time()
            if library.hashed_bytes == hashed:
                rest = (scanned_at - started) / _SCANNING_SHARE

    async def _in_thread(self, work: Callable[[], None]) -> None:
        try:
            await trio.to_thread.run_sync(work, abandon_on_cancel=True)
        except (CodedcastError, OSError) as error:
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
        for watch, mask, cookie, name in self._inotify.read(0):
            folder = self._folders.get(watch)
            everything |= bool(mask & _LOST) or (folder == "" and not name)
            if mask & flags.IGNORED or (mask & flags.MOVE_SELF and folder == ""):
                self._folders.pop(watch, None)
            if folder is None or not name:
                continue
            path = folder + name + "/" * bool(mask & flags.ISDIR)
            if self._note(path, mask, cookie):
                paths[path] = None
        return {"": None} if everything else paths

    def _note(self, path: str, mask: int, cookie: int) -> bool:
        """Returns whether the path is to be looked at now."""
        settling = self._library.settling
        if mask & flags.MOVED_FROM:
            self._leaving = cookie, path
        elif mask & flags.MOVED_TO:
            settling.on_move(self._leaving[1] if self._leaving[0] == cookie else None, path)
        if mask & flags.ISDIR:
            if mask & flags.CREATE:
                self._watch(path)  # Its scan is too late to see the first file opened.
            return bool(mask & _NAMES) or not self._library.listing(path, limit=1)
        if mask & flags.MODIFY or (mask & flags.CREATE and _is_blank(self._root / path)):
            settling.on_write(path)
            return False
        if mask & (flags.CLOSE_WRITE | flags.DELETE):
            settling.on_close(path)
        return True


def _is_blank(path: Path) -> bool:
    """Whether a new file has only been opened so far. One that was linked in is never closed."""
    with suppress(OSError):
        status = path.lstat()
        return not status.st_size and status.st_nlink == 1
    return False
