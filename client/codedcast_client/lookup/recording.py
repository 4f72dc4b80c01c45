"""Saving what the server says of origins, so that it still holds after a restart."""

from contextlib import suppress

import trio

from codedcast_host.tasks import Signal
from codedcast_protocol.caching.keys import CacheKey, group_of
from codedcast_protocol.control.resources import Origins

from ..store import Store
from .objects import SiteObjects
from .origins import KnownOrigins, Record

_MOST_UNSAVED = 10_000  # Beyond this, a renewal is lost, which costs one more after a restart.
_RESTING_SECONDS = 0.2


class Recorder:
    """Writes renewals behind. They take turns with purges, so that none can undo a later purge."""

    def __init__(self, store: Store, origins: KnownOrigins, objects: SiteObjects) -> None:
        self._store, self._origins, self._objects = store, origins, objects.cache
        self._unsaved: dict[str, CacheKey] = {}  # By name.
        self._unrecorded: list[Origins] = []  # These outlast the connection that brought them.
        self._changed, self._turn = Signal(), trio.Lock()

    def on_change(self, key: CacheKey, name: str) -> None:
        """What is known of a ranked response has changed in memory."""
        if len(self._unsaved) < _MOST_UNSAVED and self._store.catalog.may_have(name):
            self._unsaved[name] = key
            self._changed.notify()

    def on_origins(self, origins: Origins) -> None:
        """Apply the message in memory. `record` must follow."""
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
        """The epoch comes last. If the rest is lost, the next connection then finds it old."""
        table = self._store.metadata

        def invalidate(messages: list[Origins]) -> None:
            for origins in messages:
                if origins.purged is not None:
                    table.purge(origins.purged)
                table.invalidate(origins.written)

        async with self._turn:
            settings, messages = self._origins.settings, list(self._unrecorded)
            with suppress(OSError):  # A store that cannot be written says so when it matters.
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
