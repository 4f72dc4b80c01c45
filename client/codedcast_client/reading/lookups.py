"""Asking the server for manifests and listings, with the cache's own catalog to fall back on."""

from collections import OrderedDict
from contextlib import suppress
from itertools import islice, repeat
from typing import NamedTuple

import trio

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.messages import Browse, Found, Listing, Lookup, Manifest

from ..components import Client
from ..freshness import OfflineError, Timeouts
from ..uplink import Answer

_RECENT_MANIFESTS = 32
# A leased file is revalidated anyway on a path so short that nobody notices.
_SHORT_PATH_SECONDS = 0.03
_CACHED_PATIENCE = 2.5  # How long a cached file without a lease waits to hear if it is current.
_PATIENCE = 10.0  # How long an uncached file waits for a server that has just gone away.
_PAGE_FILES = 1000


class Lookups:
    """Finds files' manifests. It does the I/O for the decisions in `freshness.py`."""

    def __init__(self, client: Client) -> None:
        self._store, self._uplink, self._freshness = client.store, client.uplink, client.freshness
        self._recent: OrderedDict[str, Manifest] = OrderedDict()
        self._querying = trio.CapacityLimiter(1)  # Its own, so as not to queue behind disk reads.

    async def find(self, path: str, *, counted: bool) -> Manifest:
        """The file's current manifest; without the server, that of a wholly cached copy."""
        listed = self._store.catalog.get(path)
        cached = listed if listed and self.is_whole(listed) else None
        known = self._freshness.known(path, cached, self._recent.get(path))
        if known.manifest and path in self._recent:
            self._recent[path] = known.manifest
        if listed is None:
            known = known._replace(absent=await self.in_whole_folder(path))
        key = known.manifest.key if known.manifest else b""
        lookup = Lookup(next(self._uplink.numbers), path, counted, key)
        try:
            answer = await self.ask(lookup, leased=known.leased, has_fallback=known.has_fallback)
            assert isinstance(answer, Found)
            manifest = known.on_answer(answer)
        except OfflineError:
            return known.on_silence()
        except CodedcastError:
            self._recent.pop(path, None)
            raise
        if listed and listed.version != manifest.version:
            self._freshness.invalidate([path])  # The server's own invalidation is on its way.
        if not answer.busy:
            self._recent[path] = manifest
            self._recent.move_to_end(path)
        if len(self._recent) > _RECENT_MANIFESTS:
            self._recent.popitem(last=False)
        return manifest

    def is_whole(self, file: Manifest) -> bool:
        return all(self._store.share_of(s.digest) == WHOLE for s in file.stripes)

    async def in_whole_folder(self, path: str) -> bool:
        """Whether the catalog has every file of a folder around `path`, and none named `path`."""

        def query() -> bool:
            # The file may have been cached while this waited for its thread.
            return self._store.folders.in_complete(path) and not self._store.catalog.get(path)

        return await trio.to_thread.run_sync(query, limiter=self._querying)

    async def ask(self, question: Lookup | Browse, *, leased: bool, has_fallback: bool) -> Answer:
        """Raises OfflineError if the fallback is to be used, or if there is none and no answer."""
        uplink, timeouts = self._uplink, Timeouts(_SHORT_PATH_SECONDS, _CACHED_PATIENCE, _PATIENCE)
        offline_for = None if uplink.online else uplink.offline_for
        silence, longest = timeouts.choose(
            offline_for, uplink.answer_seconds, leased=leased, has_fallback=has_fallback
        )
        with trio.move_on_after(longest):
            return await uplink.ask(question, silence)
        raise OfflineError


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
