"""Lists folders from the server, or from the catalog if it has the whole folder."""

from contextlib import suppress
from itertools import islice, repeat
from typing import NamedTuple

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.messages import Browse, Listing

from ..errors import OfflineError
from ..link.uplink import Uplink
from ..store import Store
from .asking import ask
from .leases import Leases

_PAGE_FILES = 1000


class Child(NamedTuple):
    name: str  # A folder's name ends in a slash.
    size: int = 0
    modified: int = 0


class Listings:
    def __init__(self, store: Store, uplink: Uplink, leases: Leases) -> None:
        self._store, self._uplink, self._leases = store, uplink, leases
        self._querying = trio.CapacityLimiter(1)  # A slow count must not take the store's threads.

    async def is_complete(self, folder: str) -> bool:
        """Return whether the catalog has every file of a folder."""
        query = self._store.folders.in_complete
        return await trio.to_thread.run_sync(query, folder, limiter=self._querying)

    async def children(self, folder: str, *, hurry: bool = False) -> list[Child]:
        """Return all of a folder's entries. With `hurry`, give up soon on a silent server."""
        whole = await self.is_complete(folder)
        try:
            return await self._ask_children(folder, has_fallback=whole, hurry=hurry)
        except CodedcastError:
            if not whole:
                raise
        return await trio.to_thread.run_sync(self._cached_children, folder)

    async def has_cached(self, folder: str) -> bool:
        with suppress(OSError):
            children = self._store.catalog.children(folder)
            return await trio.to_thread.run_sync(any, children, limiter=self._querying)
        return False

    async def is_folder(self, folder: str) -> bool:
        whole = await self.is_complete(folder)
        try:
            return bool((await self._browse(folder, "", has_fallback=whole, limit=1)).files)
        except OfflineError:
            if whole:
                return False
            raise

    async def page(self, prefix: str, after: str) -> Listing:
        """Return a page of all the files under a folder. Give up soon on a silent server."""
        return await self._browse(prefix, after, shallow=False, hurry=True)

    async def cached_page(self, prefix: str, after: str) -> Listing:
        whole = filter(self._store.is_whole, self._store.catalog.under(prefix, after))
        files = ((file.path, file.size) for file in islice(whole, _PAGE_FILES + 1))
        found = await trio.to_thread.run_sync(lambda: list(files), limiter=self._querying)
        return Listing(0, tuple(found[:_PAGE_FILES]), len(found) > _PAGE_FILES)

    async def _ask_children(self, folder: str, *, has_fallback: bool, hurry: bool) -> list[Child]:
        found: dict[str, Child] = {}
        after, more = "", True
        while more:
            page = await self._browse(folder, after, has_fallback=has_fallback, hurry=hurry)
            for (path, size), date in zip(page.files, page.dates or repeat(0), strict=False):
                name, slash, _ = path[len(folder) :].partition("/")
                found[name + slash] = Child(name + slash) if slash else Child(name, size, date)
                after = path
            more = page.more and bool(page.files)
        return list(found.values())

    async def _browse(
        self,
        prefix: str,
        after: str,
        *,
        shallow: bool = True,
        has_fallback: bool = False,
        hurry: bool = False,
        limit: int = 0,
    ) -> Listing:
        question = Browse(next(self._uplink.numbers), prefix, after, shallow, limit)
        leased = has_fallback and self._leases.settled and self._leases.leased(prefix)
        answer = await ask(
            self._uplink, question, leased=leased, has_fallback=has_fallback or hurry
        )
        assert isinstance(answer, Listing)
        if answer.error:
            raise CodedcastError(answer.error)
        return answer

    def _cached_children(self, folder: str) -> list[Child]:
        catalog, found = self._store.catalog, []
        try:
            for path in list(catalog.children(folder)):
                if path.endswith("/"):
                    found.append(Child(path[len(folder) :]))
                elif file := catalog.get(path):
                    found.append(Child(path[len(folder) :], file.size, file.modified))
                else:
                    raise OfflineError
        except OSError:
            raise OfflineError from None
        return found
