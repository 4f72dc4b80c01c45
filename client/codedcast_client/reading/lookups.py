"""Asking the server what the library has, with the cache's own catalog to fall back on."""

from collections import OrderedDict
from itertools import islice

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.shares import WHOLE
from codedcast_protocol.control.messages import Browse, Found, Listing, Lookup, Manifest

from ..components import Components
from ..uplink import OfflineError

_RECENT_MANIFESTS = 32
_LISTING_FILES = 1000
_CACHED_PATIENCE = 2.5  # How long a cached file waits to hear whether it is current.
_PATIENCE = 10.0


class NotFoundError(CodedcastError):
    pass


class Lookups:
    def __init__(self, client: Components) -> None:
        self._client = client
        self._recent: OrderedDict[str, Manifest] = OrderedDict()

    async def find(self, path: str, *, counted: bool) -> Manifest:
        """The file's current manifest; without the server, that of a wholly cached copy."""
        uplink, cached = self._client.uplink, self._cached(path)
        known = self._recent.get(path) or cached
        lookup = Lookup(next(uplink.numbers), path, counted, known.key if known else b"")
        try:
            answer = await uplink.ask(lookup, self._patience(has_fallback=cached is not None))
        except OfflineError:
            if cached is None or (known and known.version != cached.version):
                raise
            return cached
        assert isinstance(answer, Found)
        manifest = answer.manifest or known
        if answer.error or manifest is None:
            raise (CodedcastError if answer.busy else NotFoundError)(answer.error)
        self._recent[path] = manifest
        self._recent.move_to_end(path)
        if len(self._recent) > _RECENT_MANIFESTS:
            self._recent.popitem(last=False)
        return manifest

    async def browse(self, prefix: str, after: str) -> Listing | None:
        uplink = self._client.uplink
        try:
            answer = await uplink.ask(
                Browse(next(uplink.numbers), prefix, after), self._patience(has_fallback=True)
            )
        except OfflineError:
            return None
        assert isinstance(answer, Listing)
        return answer

    def browse_cache(self, prefix: str, after: str) -> Listing:
        whole = filter(self._is_whole, self._client.store.catalog.under(prefix, after))
        found = [(file.path, file.size) for file in islice(whole, _LISTING_FILES + 1)]
        return Listing(0, tuple(found[:_LISTING_FILES]), len(found) > _LISTING_FILES)

    def _patience(self, *, has_fallback: bool) -> float:
        uplink = self._client.uplink
        if has_fallback:
            return _CACHED_PATIENCE if uplink.online else 0
        # The server may only be restarting; once it has been away for a while, say so at once.
        return (
            3 * _PATIENCE
            if uplink.online
            else uplink.offline_since + _PATIENCE - trio.current_time()
        )

    def _is_whole(self, file: Manifest) -> bool:
        return all(self._client.store.share_of(s.digest) == WHOLE for s in file.stripes)

    def _cached(self, path: str) -> Manifest | None:
        manifest = self._client.store.catalog.get(path)
        return manifest if manifest and self._is_whole(manifest) else None
