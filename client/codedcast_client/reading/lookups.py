"""Asking the server for manifests and listings, with the cache's own catalog to fall back on."""

from contextlib import suppress
from itertools import islice, repeat
from typing import NamedTuple

import trio

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_protocol.control.messages import Browse, Found, Listing, Lookup, Manifest
from codedcast_protocol.control.resources import Request

from ..components import Client
from ..freshness import Manifests, OfflineError, Timeouts
from ..uplink import Answer

# A leased file is revalidated anyway on a path so short that nobody notices.
_SHORT_PATH_SECONDS = 0.03
_CACHED_PATIENCE = 2.5  # How long a cached file without a lease waits to hear if it is current.
_PATIENCE = 10.0  # How long an uncached file waits for a server that has just gone away.
_PAGE_FILES = 1000


class Lookups:
    """Finds files' manifests. It does the I/O for the decisions in `freshness.py`."""

    def __init__(self, client: Client) -> None:
        self._store, self._uplink, self._freshness = client.store, client.uplink, client.freshness
        self._chunked, self.distrust = Manifests(), self._freshness.distrust
        self._querying = trio.CapacityLimiter(1)  # Its own, so as not to queue behind disk reads.

    async def find(self, path: str, *, counted: bool, live: bool = False) -> Manifest:
        """The file's current manifest; without the server, that of a wholly cached copy."""
        listed = self._store.catalog.get(path)
        cached = listed if listed and self.is_whole(listed) else None
        known, epoch = self._freshness.known(path, cached), self._freshness.epoch
        if listed is None and not known.leased:
            known = known._replace(absent=await self.in_whole_folder(path))
        key = known.manifest.key if known.manifest else b""
        lookup = Lookup(next(self._uplink.numbers), path, counted, key, live=live)
        try:
            answer = await self.ask(lookup, leased=known.leased, has_fallback=known.has_fallback)
            assert isinstance(answer, Found)
            manifest = known.on_answer(answer)
        except OfflineError:
            return known.on_silence()
        except CodedcastError:
            self.distrust(path)
            raise
        if listed and listed.version != manifest.version:
            self._freshness.invalidate([path])  # The server's own invalidation is on its way.
        if not answer.busy:
            self._freshness.remember(manifest, epoch)
        return manifest

    async def in_chunks(self, file: Manifest) -> Manifest | None:
        """The same version with stripes of one chunk. None if the server cannot give that."""
        found = self._chunked.get(file.path)
        if not (found and found.version == file.version) and self._uplink.online:
            lookup = Lookup(next(self._uplink.numbers), file.path, counted=False, chunks=True)
            answer = await self.ask(lookup, leased=False, has_fallback=False)
            found = answer.manifest if isinstance(answer, Found) else None
        if found and (found.version, found.stripe_bytes) == (file.version, CHUNK_BYTES):
            self._chunked.put(found)
            return found
        return None

    def is_whole(self, file: Manifest) -> bool:
        return all(self._store.share_of(s.digest) == WHOLE for s in file.stripes)

    async def in_whole_folder(self, path: str) -> bool:
        """Whether the catalog has every file of a folder around `path`, and none named `path`."""

        def query() -> bool:
            # The file may have been cached while this waited for its thread.
            return self._store.folders.in_complete(path) and not self._store.catalog.get(path)

        return await trio.to_thread.run_sync(query, limiter=self._querying)

    async def ask(
        self, question: Lookup | Browse | Request, *, leased: bool, has_fallback: bool
    ) -> Answer:
        """Raises OfflineError if the fallback is to be used, or if there is none and no answer."""
        uplink, timeouts = self._uplink, Timeouts(_SHORT_PATH_SECONDS, _CACHED_PATIENCE, _PATIENCE)
        offline_for = None if uplink.online else uplink.offline_for
        silence, longest = timeouts.choose(
            offline_for, uplink.round_trip, leased=leased, has_fallback=has_fallback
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
