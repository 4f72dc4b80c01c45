"""News of a folder's changes, from inotify."""

import errno
import logging
from pathlib import Path

import trio
from inotify_simple import INotify, flags

from codedcast_host.text import describe

from .settling import Settling

log = logging.getLogger(__name__)

_NAMES = flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO
_EVENTS = _NAMES | flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB | flags.MOVE_SELF
_LOST = flags.Q_OVERFLOW | flags.UNMOUNT


class Watcher:
    """Turns inotify's events into paths to look at, and tells `Settling` of writes."""

    def __init__(self, root: Path, settling: Settling) -> None:
        self._root, self._settling = root, settling
        self._folders: dict[int, str] = {}  # By watch.
        self._root_watch: int | None = None
        self._leaving = 0, ""  # The cookie and the path of the last move's first half.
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

    def give_up(self, reason: str) -> None:
        """Some changes will go unseen. The others are still told."""
        if self._complete:
            log.info("the library is scanned for changes, since %s", reason)
        self._complete = False

    def watch(self, folder: str) -> None:
        """This blocks."""
        if inotify := self._inotify:
            try:
                mask = _EVENTS | flags.ONLYDIR | flags.DONT_FOLLOW
                self._folders[watch := inotify.add_watch(self._root / folder, mask)] = folder
                self._root_watch = self._root_watch if folder else watch
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.ENOMEM):
                    self.give_up("it has more folders than fs.inotify.max_user_watches allows")

    async def changes(self, *, denied: bool) -> tuple[list[str], list[str]]:
        """Waits for events. Returns the paths to look at, and the folders that were just made.

        A folder's new mode or date is news only if access to something has been `denied`.
        """
        if self._inotify is None:
            await trio.sleep_forever()
        await trio.lowlevel.wait_readable(self._inotify)
        self._settling.expire()
        paths, made, everything = dict[str, None](), [], False
        for watch, mask, cookie, name in self._inotify.read(0):
            folder = self._folders.get(watch)
            everything |= bool(mask & _LOST) or (folder == "" and not name)
            if mask & flags.IGNORED or (mask & flags.MOVE_SELF and folder == ""):
                self._folders.pop(watch, None)
            if folder is not None and name:
                self._note(path := folder + name + "/" * bool(mask & flags.ISDIR), mask, cookie)
                if mask & flags.ISDIR and mask & flags.CREATE:
                    made.append(path)
                # A write is followed by a closing.
                if (mask & _NAMES or denied) if mask & flags.ISDIR else not mask & flags.MODIFY:
                    paths[path] = None
        return [""] if everything else list(paths), made

    def _note(self, path: str, mask: int, cookie: int) -> None:
        if mask & flags.MOVED_FROM:
            self._leaving = cookie, path
        elif mask & flags.MOVED_TO:
            self._settling.on_move(self._leaving[1] if self._leaving[0] == cookie else None, path)
        elif mask & flags.MODIFY:
            self._settling.on_write(path)
        elif mask & flags.CREATE:
            self._settling.on_create(path)
        elif mask & (flags.CLOSE_WRITE | flags.DELETE):
            self._settling.on_close(path)
