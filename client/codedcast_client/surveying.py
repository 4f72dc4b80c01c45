"""Keeping the store's counts of the library's folders current, while there is a server to ask."""

import logging
from collections.abc import Collection, Iterable
from itertools import islice

import trio

from codedcast_host.tasks import Signal
from codedcast_host.text import describe
from codedcast_protocol.control.messages import Survey, Surveyed
from codedcast_protocol.limits import MAX_SURVEYED_FOLDERS, SILENCE_SECONDS, folders_of

from .freshness import Freshness
from .store import Store
from .uplink import Uplink

log = logging.getLogger(__name__)


class Surveyor:
    """Asks the server how many files each cached folder has, for one connection."""

    def __init__(self, store: Store, uplink: Uplink, freshness: Freshness) -> None:
        self._store, self._uplink, self._freshness = store, uplink, freshness
        self._edition: int | None = None
        self._folders: set[str] = set()  # To ask about.
        self._trees: set[str] = set()  # To ask about, with every cached folder under them.
        self._work = Signal()

    def on_changed(self, paths: Collection[str], pinned: tuple[str, ...] = ()) -> None:
        """The counts of `pinned` folders stay, since the catalog keeps their old set for now."""
        trees = {path for path in paths if path[-1:] in ("", "/")}
        around = {folder for path in paths for folder in folders_of(path)}
        self._folders.update(filter(self._store.folders.known, around))
        self._forget([folder for folder in around if not folder.startswith(pinned)], trees, pinned)

    def on_learned(self, paths: Iterable[str]) -> None:
        around = {folder for path in paths for folder in folders_of(path)} - self._folders
        if new := [folder for folder in around if not self._store.folders.known(folder)]:
            self._folders.update(new)
            self._forget((), ())
            self._work.notify()

    def on_lease(self, edition: int) -> None:
        if self._edition is None and edition != self._store.folders.edition:
            self._forget((), {""})  # The library changed while we were away.
        self._edition = edition
        self._work.notify()

    async def run(self) -> None:
        while True:
            try:
                while self._freshness.settled and self._edition is not None:
                    if not (self._trees or self._folders):
                        self._store.folders.record_edition(self._edition)
                        break
                    await (self._expand_tree() if self._trees else self._ask())
            except OSError as error:
                log.warning("cannot record which folders are whole: %s", describe(error))
            await self._work.wait()

    async def _expand_tree(self) -> None:
        found = await trio.to_thread.run_sync(self._store.catalog.folders, self._trees.pop())
        self._folders.update(found, *map(folders_of, found))

    async def _ask(self) -> None:
        folders, epoch = tuple(islice(self._folders, MAX_SURVEYED_FOLDERS)), self._freshness.epoch
        answer = await self._uplink.ask(
            Survey(next(self._uplink.numbers), folders), SILENCE_SECONDS
        )
        if isinstance(answer, Surveyed) and self._freshness.epoch == epoch:
            self._store.folders.record(dict(zip(folders, answer.counts, strict=False)))
            self._store.folders.prune(folders)  # Some may have been emptied meanwhile.
            self._folders.difference_update(folders)

    def _forget(
        self, folders: Collection[str], trees: Collection[str], spared: Collection[str] = ()
    ) -> None:
        self._trees.update(trees)
        try:
            self._store.folders.forget(folders, trees, spared)
        except OSError as error:
            log.warning("cannot record which folders have changed: %s", describe(error))
