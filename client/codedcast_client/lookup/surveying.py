"""Keeps the store's file counts of the library's folders current while the server is connected."""

import logging
from collections.abc import Callable, Collection, Iterable
from functools import partial
from itertools import islice
from typing import TypeVar

import trio

from codedcast_host.tasks import Signal
from codedcast_host.text import describe
from codedcast_protocol.control.messages import Survey, Surveyed
from codedcast_protocol.limits import MAX_SURVEYED_FOLDERS, SILENCE_SECONDS, folders_of

from ..link.uplink import Uplink
from ..store import Store
from .leases import Leases

log = logging.getLogger(__name__)

_Value = TypeVar("_Value")


class Surveyor:
    """Asks the server how many files each cached folder has. It lasts for one connection."""

    def __init__(self, store: Store, uplink: Uplink, leases: Leases) -> None:
        self._store, self._uplink, self._leases = store, uplink, leases
        self._edition: int | None = None
        self._folders: set[str] = set()  # The server has yet to be asked about these folders.
        # The server has yet to be asked about these folders and every cached folder under them.
        self._trees: set[str] = set()
        self._work = Signal()
        # This counts the calls of `_forget`, each of which deletes the recorded edition.
        self._forgettings = 0
        self._turn = trio.Lock()  # Counts must be recorded and forgotten in the order of events.

    async def on_changed(self, paths: Collection[str], pinned: tuple[str, ...] = ()) -> None:
        """Forget the counts that these changes affect, and plan to ask for them again.

        The counts of `pinned` folders stay, since the catalog keeps their old files for now.
        """
        trees = {path for path in paths if path[-1:] in ("", "/")}
        around = {folder for path in paths for folder in folders_of(path)}
        self._folders.update(await self._counted(around))
        await self._forget([each for each in around if not each.startswith(pinned)], trees, pinned)

    async def on_learned(self, paths: Iterable[str]) -> None:
        around = {folder for path in paths for folder in folders_of(path)} - self._folders
        if around and (new := around - await self._counted(around)):
            self._folders |= new
            await self._forget((), ())
            self._work.notify()

    async def on_lease(self, edition: int) -> None:
        counts = self._store.folders
        if self._edition is None and edition != await self._in_turn(lambda: counts.edition):
            await self._forget((), {""})  # The library changed while we were away.
        self._edition = edition
        self._work.notify()

    async def run(self) -> None:
        recorded, counts = None, self._store.folders
        while True:
            try:
                while self._leases.settled and self._edition is not None:
                    if self._trees or self._folders:
                        await (self._expand_tree() if self._trees else self._ask())
                    elif recorded != (recorded := (self._edition, self._forgettings)):
                        await self._in_turn(partial(counts.record_edition, self._edition))
                    else:
                        break
            except OSError as error:
                log.warning("cannot record which folders are whole: %s", describe(error))
            await self._work.wait()

    async def _expand_tree(self) -> None:
        found = await trio.to_thread.run_sync(self._store.catalog.folders, self._trees.pop())
        self._folders.update(found, *map(folders_of, found))

    async def _ask(self) -> None:
        def record(counts: tuple[int, ...]) -> None:
            self._store.folders.record(dict(zip(folders, counts, strict=False)))
            self._store.folders.prune(folders)  # Some may have been emptied meanwhile.

        folders, epoch = tuple(islice(self._folders, MAX_SURVEYED_FOLDERS)), self._leases.epoch
        question = Survey(next(self._uplink.numbers), folders)
        answer = await self._uplink.ask(question, SILENCE_SECONDS)
        if isinstance(answer, Surveyed) and self._leases.epoch == epoch:
            self._folders.difference_update(folders)
            await self._in_turn(partial(record, answer.counts))

    async def _counted(self, folders: set[str]) -> set[str]:
        return await self._in_turn(lambda: set(filter(self._store.folders.known, folders)))

    async def _forget(
        self, folders: Collection[str], trees: Collection[str], spared: Collection[str] = ()
    ) -> None:
        self._trees.update(trees)
        self._forgettings += 1
        try:
            await self._in_turn(partial(self._store.folders.forget, folders, trees, spared))
        except OSError as error:
            log.warning("cannot record which folders have changed: %s", describe(error))

    async def _in_turn(self, work: Callable[[], _Value]) -> _Value:
        async with self._turn:
            return await trio.to_thread.run_sync(work)
