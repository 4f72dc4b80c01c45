"""Telling gateways what has changed, so that they can serve cached files without asking."""

from collections.abc import Collection

import trio

from codedcast_protocol.control.messages import KEY_LENGTH, Changed, Tidy, Vouch
from codedcast_protocol.limits import PUSHING_LEVEL

from ..library import Library
from ..library.folder.watching import Watcher
from ..link.session import Session
from .coordinator import Placement

_LOOK_SECONDS = 0.5
_MOST_PATHS, _MOST_FOLDERS = 50, 10  # Every client is told by itself, so more are summed up.
_MOST_FORGOTTEN = 2000


class Vouching:
    def __init__(self, library: Library, watcher: Watcher, placement: Placement) -> None:
        self._library, self._watcher, self._placement = library, watcher, placement
        self._vouched: set[Session] = set()  # Since the last change.
        self._watched = False
        watcher.on_doubt = placement.on_doubt = self._doubt

    async def run(self) -> None:
        while True:
            await trio.sleep(_LOOK_SECONDS)
            if self._watched != self._watcher.watching:
                self._watched = self._watcher.watching
                self._doubt([""] if self._vouched else [])
            self._vouched &= self._placement.caches.keys()
            if self._watcher.settled and self._placement.settled and not self._library.changing:
                for session in self._placement.caches.keys() - self._vouched:
                    self._vouch(session)

    def _doubt(self, paths: Collection[str]) -> None:
        if len(paths) > _MOST_PATHS:
            folders = {"".join(path.rstrip("/").rpartition("/")[:2]) for path in paths}
            paths = folders if len(folders) <= _MOST_FOLDERS else [""]
        self._vouched.clear()
        for session in self._placement.caches if paths else ():
            if session.level >= PUSHING_LEVEL and session.route.peer:
                session.send(Changed(tuple(paths)))

    def _vouch(self, session: Session) -> None:
        cache, targets = self._placement.caches[session], self._placement.targets
        if session.level < PUSHING_LEVEL or not session.route.transport:
            return
        if targets is None or targets.orphaned or not self._library.folder.present():
            return
        outdated = cache.catalog - targets.ranked.keys
        if forget := outdated[:_MOST_FORGOTTEN]:
            cache.catalog -= forget
            session.send(Tidy(forget=tuple(cache.table.digest(n)[:KEY_LENGTH] for n in forget)))
        if len(outdated) <= _MOST_FORGOTTEN:
            session.send(Vouch(self._library.edition, self._watched))
            self._vouched.add(session)
