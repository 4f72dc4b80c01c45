"""Revalidating origins' pinned files, so that they are current when the link fails."""

from collections.abc import Awaitable, Callable, Collection

import trio

from codedcast_host.tasks import contained
from codedcast_protocol.caching.keys import CacheKey, usual

from ..entry import Entry
from ..index import Index
from .resource import Resource
from .resources import Resources

_PIN_SECONDS = 60.0  # Every pinned file is checked this often.
_BURST_SECONDS = 1.0  # Purges and writes come in bursts, and one refresh serves a burst.


class Pins:
    """Keeps the pinned paths current. Jobs' paths are among them."""

    def __init__(
        self, resources: Resources, index: Index, fetch: Callable[[str], Awaitable[object]]
    ) -> None:
        self._resources, self._index, self._fetch = resources, index, fetch
        self._paths: frozenset[str] = frozenset()
        self._usual_paths = self._paths
        self._voided: set[str] = set()
        self._refresh = trio.Event()

    def replace(self, paths: Collection[str]) -> None:
        self._paths, self._usual_paths = frozenset(paths), frozenset(map(usual, paths))

    def covers(self, key: CacheKey) -> bool:
        return key.is_under_any(self._usual_paths)

    def refresh_soon(self) -> None:
        self._refresh.set()

    def on_voided(self, resource: Resource) -> None:
        if resource.entry and self.covers(resource.key):
            self._voided.add(resource.key.name)
            self.refresh_soon()

    async def run(self, on_restored: Callable[[Entry], None]) -> None:
        """Revalidate the pinned files regularly.

        Missing pins are fetched too, since a file that the origin has lost or made private may come
        back.
        """
        while True:
            with trio.move_on_after(_PIN_SECONDS):
                await self._refresh.wait()
                await trio.sleep(_BURST_SECONDS)
            self._refresh = trio.Event()
            pins, index = self._paths, self._index
            held = (r.key for r in self._resources if r.entry) if pins else ()
            names = [key.name for key in held if self.covers(key)]
            lost = (pin for pin in pins if pin not in index.entries and not index.count(pin + "/"))
            for name in [*names, *filter(None, lost)]:
                with contained(f"revalidating {name}"):
                    await self._fetch(name)
            voided, self._voided = self._voided, set()
            for name in voided:
                if (resource := self._resources.of(name)) and resource.purged:
                    self._voided.add(name)
                elif resource and resource.entry:
                    on_restored(resource.entry)
