"""Leases: a gateway that holds one serves its cached files without asking, until told of a change.

On the wire a lease is `Vouch`, and an invalidation is `Changed`.
"""

from collections.abc import Collection
from functools import cache
from itertools import islice

from codedcast_protocol.control.messages import Changed, Vouch
from codedcast_protocol.limits import ORIGINS_LEVEL, PUSHING_LEVEL

from ..caches.group import Caches
from ..library import Library
from ..link.session import Session

# Each client gets its own message, so longer lists of paths are replaced by their folders.
_MOST_PATHS, _MOST_FOLDERS = 50, 10


class Leases:
    """Grants leases while the library is settled, and invalidates what may have changed."""

    def __init__(self, library: Library, caches: Caches) -> None:
        self._library, self._caches = library, caches
        # These sessions have got a lease since the last change.
        self._holders: set[Session] = set()
        self._watched = False

    async def run(self) -> None:
        """Tell the gateways of each change before it is indexed, since hashing can take minutes."""
        async for paths in self._library.indexer.news:
            self.invalidate(paths)

    def invalidate(self, paths: Collection[str]) -> None:
        if len(paths) > _MOST_PATHS:
            folders = {"".join(path.rstrip("/").rpartition("/")[:2]) for path in paths}
            paths = folders if len(folders) <= _MOST_FOLDERS else [""]
        self._holders.clear()

        @cache
        def touched(pins: tuple[str, ...]) -> list[str]:
            folders = (pin and pin + "/" for pin in pins)
            return [f for f in folders if any(p.startswith(f) or f.startswith(p) for p in paths)]

        for session in self._caches.connected:
            if session.level >= PUSHING_LEVEL and session.route.peer:
                held = (f for each in self._caches.sets(session).all for f in touched(each.folders))
                session.send(Changed(tuple(paths), tuple(islice(held, _MOST_PATHS))))

    def grant(self) -> None:
        """Grant leases to the clients that have none.

        The targets must already include every change that was taken from the journal.
        """
        library, caches, targets = self._library, self._caches.connected, self._caches.targets
        if self._watched != library.source.watched:
            self._watched = library.source.watched
            if self._holders:
                self.invalidate([""])
        self._holders &= caches.keys()
        if (
            not (targets and library.indexer.settled and library.indexer.present)
            or targets.orphaned
        ):
            return
        for session in caches.keys() - self._holders:
            if session.level >= PUSHING_LEVEL and session.route.transport:
                has_sets = bool((sets := self._caches.sets(session)).all or sets.refused)
                if tidy := caches[session].forget_outdated(targets, has_sets=has_sets):
                    session.send(tidy)
                if caches[session].is_current(targets, has_sets=has_sets):
                    # An older client would take the lease to cover origins' files too.
                    covered = session.level >= ORIGINS_LEVEL or not library.origins.routes
                    session.send(Vouch(library.index.edition, self._watched and covered))
                    self._holders.add(session)
