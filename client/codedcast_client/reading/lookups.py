"""Asking the server for a file's manifest, with the cache's own catalog to fall back on."""

from collections import OrderedDict

import trio

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.messages import Browse, Found, Lookup, Manifest

from ..components import Client
from ..freshness import OfflineError, Timeouts
from ..uplink import Answer

_RECENT_MANIFESTS = 32
# A leased file is revalidated anyway on a path so short that nobody notices.
_SHORT_PATH_SECONDS = 0.03
_CACHED_PATIENCE = 2.5  # How long a cached file without a lease waits to hear if it is current.
_PATIENCE = 10.0  # How long an uncached file waits for a server that has just gone away.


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
