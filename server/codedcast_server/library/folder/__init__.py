"""A folder as a source: `tree.py` does the blocking work, in the threads of `mounts.py`."""

import logging
import os
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import trio

from codedcast_coding.errors import InputError
from codedcast_host.files import open_regular
from codedcast_host.text import printable
from codedcast_protocol.limits import MAX_PATH_BYTES

from ..source import Content, Result, Source, Span, Stamp, UnavailableError
from .disks import Disks
from .mounts import Mounts
from .tree import Folder, Resolved
from .watching import Settling, Watcher

log = logging.getLogger(__name__)

_Value = TypeVar("_Value")

# Change events are batched for this long, because every gateway is told of each batch.
_GATHER_SECONDS = 0.1
_LOOK_SECONDS = 0.5  # The root and the mounts are checked at this interval.


class FolderSource(Source):
    """A local folder, which inotify watches wherever it can see every change.

    Each mount is one volume.
    """

    def __init__(
        self, root: Path, state: Path, *, follow_links: bool = False, exclude: Sequence[str] = ()
    ) -> None:
        self._mounts, self._settling = Mounts(), Settling()
        self._disks, self._given = Disks(state, self._mounts.points), root.absolute()
        about = self._given, state, self._disks, self._mounts.keeps_inodes
        self._open = partial(Folder, *about, follow_links=follow_links, exclude=exclude)
        self._folder, self.name = self._open(), str(self._given)
        self._watcher = Watcher(self._folder.root, self._settling)
        self.close, self._told_at, self._looked_at = self._watcher.close, 0.0, 0.0
        self._identity, self._looking = _identity(self._given), threading.Lock()
        # This holds the changed paths that inotify does not report.
        self._news: deque[str] = deque()
        self._look_around()
        self._news.clear()

    @property
    def watched(self) -> bool:
        return self._watcher.watching

    def volume(self, path: str) -> str:
        # A client can ask for a path of any length, and walking up its folders takes quadratic
        # time, so the path is cut short.
        return self._mounts.of(self._folder.guess_real(path[:MAX_PATH_BYTES]))

    def troubles(self) -> list[str]:
        text = "no disk is mounted at {}; the caches keep its files until that folder is removed"
        away = (text.format(printable(folder)) for folder in sorted(self._disks.away))
        return [*self._mounts.troubles(), *away]

    async def present(self) -> bool:
        return await self._each([""], lambda _: self._folder.present()) != [False]

    async def stat(self, known: Mapping[str, Stamp | None]) -> Sequence[Result[Stamp]]:
        paths, stat = list(known), partial(self._stat, resolved={})
        return await self._each(paths, lambda n: stat(paths[n], known[paths[n]]))

    async def read(self, spans: Sequence[Span]) -> Sequence[Result[Content]]:
        read = partial(self._folder.read, resolved={})
        return await self._each([span.path for span in spans], lambda n: read(spans[n]))

    async def names(self, folder: str) -> Result[list[str]]:
        # The folder is watched before it is listed, so that no change is missed in between.
        watch = self._watcher.watch
        return (await self._each([folder], lambda _: self._folder.names(folder, watch)))[0]

    async def changes(self) -> list[str]:
        await trio.sleep_until(self._told_at + _GATHER_SECONDS)
        paths, made = await self._watcher.changes(denied=self._folder.denied)
        # Sites are told of changes, and must not learn the names of excluded files.
        excluded = self._folder.excluded
        paths, made = ([p for p in each if not p or p not in excluded] for each in (paths, made))
        # Watch new folders at once: their scan would be too late to see a first file opened.
        with trio.move_on_after(_GATHER_SECONDS):
            await self._each(made, lambda n: self._watcher.watch(made[n]))
            if trio.current_time() > self._looked_at + _LOOK_SECONDS:
                self._looked_at = trio.current_time()
                await self._each([""] * (not self._looking.locked()), lambda _: self._look_around())
        self._told_at = trio.current_time()
        paths += [] if "" in paths else self._folder.links_to(paths)
        return paths + [self._news.popleft() for _ in range(len(self._news))]

    def _look_around(self) -> None:
        """Check for changes that inotify does not report: a replaced root folder, and mounts."""
        with self._looking:
            if (identity := _identity(self._given)) not in (None, self._identity):
                self._replace_root()
                # The identity is set last, so that requests wait until the new root is ready.
                self._identity = identity
            self._news += self._disks.refresh(root := os.path.join(self._folder.root, ""))
            if shared := self._mounts.shared_under(root[:-1] or root):
                self._watcher.give_up(shared)

    def _replace_root(self) -> None:
        try:
            folder = self._open()
        except InputError as error:
            log.warning("%s; still serving %s", error, self._folder.root)
            return
        log.info("the library folder was replaced, and is now at %s", folder.root)
        self._watcher.move_to(folder.root)
        self._folder = folder
        self._news.append("")

    async def _each(
        self, paths: Sequence[str], work: Callable[[int], _Value]
    ) -> list[Result[_Value]]:
        """Call `work` with each path's index, in a thread, and return the results or errors."""

        def attempt(index: int) -> Result[_Value]:
            try:
                return work(index)
            except UnavailableError as error:
                return error.with_traceback(None)
            except OSError as error:
                self._settling.forget(paths[index])
                return self._folder.judge(paths[index], error)

        results = await self._mounts.run(self.volume(paths[0]), paths, attempt) if paths else []
        if self._folder.has_links:
            self._watcher.give_up("some links lead to folders that inotify does not watch")
        return results

    def _stat(self, path: str, known: Stamp | None, resolved: Resolved) -> Stamp | None:
        # A request may come just after a deploy has swapped the root's link. One check for each
        # batch is enough.
        if not resolved and _identity(self._given) != self._identity:
            self._look_around()
        stamp = self._folder.stamp(path, resolved)
        if stamp and not stamp.confirms(known):
            if not self._folder.is_listed(path):
                return None
            with open_regular(real := self._folder.locate(path, resolved)) as file:
                shared = self._mounts.is_shared(real)
                self._settling.check(path, stamp, known, file.fileno(), shared=shared)
        self._settling.forget(path)
        return stamp


def _identity(folder: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = folder.stat()
        return status.st_dev, status.st_ino
    return None
