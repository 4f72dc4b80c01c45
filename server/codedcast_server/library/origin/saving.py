"""When the origins' state must be saved to disk, and how long a reader waits for that."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from codedcast_host.tasks import contained
from codedcast_host.text import describe

from ..index import Index
from .marks import Marks
from .resources import Resources

log = logging.getLogger(__name__)

_SAVING_SECONDS = 0.5  # A response waits this long for a slow disk, and is then sent unsaved.
# Once this many saves wait for a disk that hangs, further responses do not wait.
_MOST_SAVES = 1024


class Saving:
    def __init__(
        self, resources: Resources, index: Index, marks: Marks, nursery: trio.Nursery
    ) -> None:
        self._resources, self._index, self._marks, self._nursery = resources, index, marks, nursery
        self._running = 0
        self._is_failing = False  # This is true while the marks cannot be saved.

    async def save_removals(self) -> bool:
        """Save all removals and purges, and return whether that succeeded.

        Otherwise a crash could bring a purged response back, and it would count as fresh.
        """
        table, is_saved = self._resources.table, await self._resources.objects.flush()
        await table.save()
        with suppress(OSError):
            await trio.to_thread.run_sync(table.sync)
        return await self.save_marks() and is_saved and not table.has_failed

    async def save_marks(self) -> bool:
        try:
            await self._marks.save()
        except OSError as error:
            if not self._is_failing:
                log.warning("cannot save purges.json: %s", describe(error))
            self._is_failing = True
        else:
            self._is_failing = False
        return not self._is_failing

    async def briefly(self, save: Callable[[], Awaitable[object]]) -> None:
        """Start a save and wait for it, but only briefly, in case the disk hangs."""

        async def run() -> None:
            with contained("saving origins' responses"):
                await save()
            saved.set()
            self._running -= 1

        saved = trio.Event()
        if self._running < _MOST_SAVES:
            self._running += 1
            self._nursery.start_soon(run)
            with trio.move_on_after(_SAVING_SECONDS):
                await saved.wait()

    async def until_saved(self) -> None:
        """Wait briefly until the responses and the index are saved.

        A site that has been told of a version must still find it here after a crash.
        """

        async def save() -> None:
            await self._resources.table.save()
            await self._index.table.save()

        if self._resources.table.is_behind or self._index.table.is_behind:
            await self.briefly(save)
