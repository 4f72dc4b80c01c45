"""Asking the server what a folder has, with the catalog to fall back on."""

from contextlib import suppress
from itertools import islice, repeat
from typing import NamedTuple

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.messages import Browse, Listing

from ..components import Client
from ..freshness import OfflineError
from .lookups import Lookups

_PAGE_FILES = 1000


class Child(NamedTuple):
    name: str  # A folder's ends in a slash.
    size: int = 0
    modified: int = 0


class Listings:
    """Lists folders: from the server, or from the catalog if that has all of the folder."""

    def __init__(self, client: Client, lookups: Lookups) -> None:
        self._client, self._lookups = client, lookups

    async def children(self, folder: str, *, hurry: bool = False) -> list[Child]:
        """A folder's entries, all or none. With `hurry`, give up soon on a silent server."""
        whole = await self._lookups.in_whole_folder(folder)
        try:
            return await self._ask_children(folder, has_fallback=whole, hurry=hurry)
        except CodedcastError:
            if not whole:
                raise
        return await trio.to_thread.run_sync(self._cached_children, folder)

    def has_cached(self, folder: str) -> bool:
        with suppress(OSError):
            return next(self._client.store.catalog.children(folder), None) is not None
        return False

    async def is_folder(self, folder: str) -> bool:
        whole = await self._lookups.in_whole_folder(folder)
        try:
            return bool((await self._browse(folder, "", has_fallback=whole, limit=1)).files)
        except OfflineError:
            if whole:
                return False
            raise

    async def page(self, prefix: str, after: str) -> Listing:
        """A page of all the files under a folder. It gives up soon on a silent server."""
        return await self._browse(prefix, after, shallow=False, hurry=True)

    def cached_page(self, prefix: str, after: str) -> Listing:
        whole = filter(self._lookups.is_whole, self._client.store.catalog.under(prefix, after))
        found = [(file.path, file.size) for file in islice(whole, _PAGE_FILES + 1)]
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
        question = Browse(next(self._client.uplink.numbers), prefix, after, shallow, limit)
        freshness = self._client.freshness
        leased = has_fallback and freshness.settled and freshness.leased(prefix)
        answer = await self._lookups.ask(
            question, leased=leased, has_fallback=has_fallback or hurry
        )
        assert isinstance(answer, Listing)
        if answer.error:
            raise CodedcastError(answer.error)
        return answer

    def _cached_children(self, folder: str) -> list[Child]:
        catalog, found = self._client.store.catalog, []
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
