"""A folder as a source: `tree.py` does the blocking work, in the threads of `mounts.py`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import trio

from codedcast_host.files import open_regular
from codedcast_protocol.limits import MAX_PATH_BYTES

from ..source import Content, Result, Source, Span, Stamp, UnavailableError
from .mounts import Mounts
from .tree import Folder, Resolved
from .watching import Settling, Watcher

_Value = TypeVar("_Value")

_GATHER_SECONDS = 0.1  # Between two pieces of news, since every gateway is told of each.


class FolderSource(Source):
    """A local folder, watched through inotify where that sees every change. A volume is a mount."""

    def __init__(self, root: Path, state: Path, *, follow_links: bool = False) -> None:
        self._folder = Folder(root, state, follow_links=follow_links)
        self.name = str(self._folder.root)
        self._mounts, self._settling = Mounts(), Settling()
        self._watcher = Watcher(self._folder.root, self._settling)
        if shared := self._mounts.shared_under(self.name):
            self._watcher.give_up(shared)
        self.close, self._told_at = self._watcher.close, 0.0

    @property
    def watched(self) -> bool:
        return self._watcher.watching

    def volume(self, path: str) -> str:
        # A client can ask for a path of any length, and going up its folders takes the square.
        return self._mounts.of(self._folder.guess_real(path[:MAX_PATH_BYTES]))

    def troubles(self) -> list[str]:
        return self._mounts.troubles()

    async def present(self) -> bool:
        return await self._each([""], lambda _: self._folder.present()) != [False]

    async def stat(self, known: Mapping[str, Stamp | None]) -> Sequence[Result[Stamp]]:
        paths, stat = list(known), partial(self._stat, resolved={})
        return await self._each(paths, lambda n: stat(paths[n], known[paths[n]]))

    async def read(self, spans: Sequence[Span]) -> Sequence[Result[Content]]:
        read = partial(self._folder.read, resolved={})
        return await self._each([span.path for span in spans], lambda n: read(spans[n]))

    async def names(self, folder: str) -> Result[list[str]]:
        # It is watched before it is listed, so that no change slips between.
        watch = self._watcher.watch
        return (await self._each([folder], lambda _: self._folder.names(folder, watch)))[0]

    async def changes(self) -> list[str]:
        await trio.sleep_until(self._told_at + _GATHER_SECONDS)
        paths, made = await self._watcher.changes(denied=self._folder.denied)
        # A new folder's scan is too late to see its first file opened.
        with trio.move_on_after(_GATHER_SECONDS):
            await self._each(made, lambda n: self._watcher.watch(made[n]))
        self._told_at = trio.current_time()
        return paths

    async def _each(
        self, paths: Sequence[str], work: Callable[[int], _Value]
    ) -> list[Result[_Value]]:
        """`work` gets each path's index, in a thread."""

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
            self._watcher.give_up("links lead to where inotify does not watch")
        return results

    def _stat(self, path: str, known: Stamp | None, resolved: Resolved) -> Stamp | None:
        stamp = self._folder.stamp(path, resolved)
        if stamp and stamp != known:
            if not self._folder.is_listed(path):
                return None
            with open_regular(real := self._folder.locate(path, resolved)) as file:
                shared = self._mounts.is_shared(real)
                self._settling.check(path, stamp, file.fileno(), shared=shared)
        self._settling.forget(path)
        return stamp
