"""Reading library files for the gateway: from the cache, and from the link as they are read."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.shares import WHOLE, MissingPiecesError
from codedcast_coding.stripes import Data, Stripe
from codedcast_protocol.control.messages import Browse, Found, Listing, Lookup, Manifest

from ..components import Components
from ..downloads import Download
from ..uplink import OfflineError

_AHEAD_BYTES = 8 << 20  # For each reader: what a stalled one can still cost the link.
_ALL_AHEAD_BYTES = 48 << 20
_RECENT_MANIFESTS = 32
_CACHED_PATIENCE = 2.5  # How long a cached file waits to hear whether it is current.
_PATIENCE = 10.0
_OUTAGE_SECONDS = 45.0  # How long a reply that has begun waits for the server to return.


class NotFoundError(CodedcastError):
    pass


class Reader:
    def __init__(self, client: Components) -> None:
        self._client = client
        self._recent: OrderedDict[str, Manifest] = OrderedDict()
        self._readers = 0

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
        paths = self._client.store.catalog.by_path.copy()
        found = sorted(p for p in paths if p.startswith(prefix) and p > after and self._cached(p))
        return Listing(0, tuple((p, paths[p].size) for p in found[:1000]), len(found) > 1000)

    async def copy(
        self, manifest: Manifest, span: range, write: Callable[[Data], Awaitable[None]]
    ) -> None:
        """Pass on these bytes of the file, stripe by stripe, asking only a little ahead."""
        if not span:
            return
        stride, downloads = manifest.stripe_bytes, self._client.downloads
        indices = range(span.start // stride, -(-span.stop // stride))
        arrived: dict[int, Data] = {}

        async def keep(index: int, data: Data) -> None:
            arrived[index] = data

        self._readers += 1
        try:
            with downloads.open(manifest, keep) as download:
                asked = indices.start
                for index in indices:
                    ahead = min(_AHEAD_BYTES, _ALL_AHEAD_BYTES // self._readers)
                    horizon = min(index + ahead // stride + (ahead < 2 * stride), indices.stop)
                    fresh = [n for n in range(asked, horizon) if not self._has(manifest.stripes[n])]
                    if fresh:
                        downloads.ask(download, fresh, first=asked == indices.start)
                    asked = max(asked, horizon)
                    data = await self._stripe(download, index, arrived)
                    start = index * stride
                    await write(memoryview(data)[max(span.start - start, 0) : span.stop - start])
        finally:
            self._readers -= 1

    async def _stripe(self, download: Download, index: int, arrived: dict[int, Data]) -> Data:
        store, uplink = self._client.store, self._client.uplink
        if index not in arrived and index not in download.pending:
            try:
                stripe = download.manifest.stripes[index]
                return await trio.to_thread.run_sync(store.read, stripe, WHOLE)
            except MissingPiecesError:
                self._client.downloads.ask(download, [index])
        while index not in arrived:
            if not uplink.online and trio.current_time() > uplink.offline_since + _OUTAGE_SECONDS:
                raise OfflineError
            await download.wait(1)
        return arrived.pop(index)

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

    def _has(self, stripe: Stripe) -> bool:
        return self._client.store.share_of(stripe.digest) == WHOLE

    def _cached(self, path: str) -> Manifest | None:
        manifest = self._client.store.catalog.by_path.get(path)
        return manifest if manifest and all(map(self._has, manifest.stripes)) else None
