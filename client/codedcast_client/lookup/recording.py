"""Saves what the server says about origins, so that it still holds after a restart."""

from contextlib import suppress

import trio

from codedcast_host.tasks import Signal
from codedcast_protocol.caching.keys import CacheKey, group_of
from codedcast_protocol.control.resources import Origins

from ..store import Store
from .objects import SiteObjects
from .origins import KnownOrigins, Record

# Renewals beyond this many are not saved. Each then costs one more revalidation after a restart.
_MOST_UNSAVED = 10_000
_RESTING_SECONDS = 0.2


class Recorder:
    """Saves renewed metadata in the background.

    Renewals and purges are written one at a time, so that no renewal can undo a later purge.
    """

    def __init__(self, store: Store, origins: KnownOrigins, objects: SiteObjects) -> None:
        self._store, self._origins, self._objects = store, origins, objects.cache
        # This maps each unsaved response's name to its key.
        self._unsaved: dict[str, CacheKey] = {}
        # These messages are kept until they are recorded, even if their connection ends.
        self._unrecorded: list[Origins] = []
        self._changed, self._turn = Signal(), trio.Lock()

    def on_change(self, key: CacheKey, name: str) -> None:
        """Schedule a save, since a ranked response's metadata has changed in memory."""
        if len(self._unsaved) < _MOST_UNSAVED and self._store.catalog.may_have(name):
            self._unsaved[name] = key
            self._changed.notify()

    def on_origins(self, origins: Origins) -> None:
        """Apply the message in memory. The caller must then call `record`."""
        self._origins.on_origins(origins, now := trio.current_time())
        if origins.purged is not None:
            self._objects.purge(origins.purged)
        for name in origins.written:
            self._objects.discard(group_of(name))
        if len(self._unrecorded) >= _MOST_UNSAVED:
            self._store.clock.doubt(now)
        elif origins.purged is not None or origins.written:
            self._unrecorded.append(origins)

    async def record(self) -> None:
        """Save the pending purges and writes, and then the settings with their epoch.

        The epoch is saved last, so that if the rest is lost, the next connection finds an old one.
        """
        table = self._store.metadata

        def invalidate(messages: list[Origins]) -> None:
            for origins in messages:
                if origins.purged is not None:
                    table.purge(origins.purged)
                table.invalidate(origins.written)

        async with self._turn:
            settings, messages = self._origins.settings, list(self._unrecorded)
            # If the store cannot be written, that is reported elsewhere, when it matters.
            with suppress(OSError):
                await trio.to_thread.run_sync(invalidate, messages)
                if not self._store.clock.is_saved:
                    await self._store.clock.save()
                if not messages or await self._objects.flush():
                    del self._unrecorded[: len(messages)]
                    await trio.to_thread.run_sync(table.record_origins, settings)

    async def run(self) -> None:
        while True:
            while not self._unsaved:
                await self._changed.wait()
            async with self._turn:
                answers, now = self._take(), trio.current_time()
                with suppress(OSError):
                    await trio.to_thread.run_sync(self._store.metadata.renew, answers, now)
            await trio.sleep(_RESTING_SECONDS)

    def close(self) -> None:
        with suppress(OSError):
            self._store.metadata.renew(self._take(), trio.current_time())

    def _take(self) -> list[Record]:
        keys, self._unsaved, answers = self._unsaved, {}, []
        for name, record in self._origins.recall(keys).items():
            if self._origins.is_outdated(keys[name], record.received_at):
                record = Record(record.metadata.voided(), trio.current_time())
            answers.append(record)
        return answers
