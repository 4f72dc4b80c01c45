"""The stripes that are requested, or in memory and not yet read. Readers of a file share them."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from weakref import WeakValueDictionary

import trio

from codedcast_coding.codes.shares import WHOLE, MissingPiecesError, RandomShare, SlotShare
from codedcast_coding.scheduler import Urgency
from codedcast_coding.stripes import Data
from codedcast_protocol.control.messages import Manifest, Offer

from ..components import Client
from ..errors import OfflineError
from ..link.downloads import SOON, Deadline, Download, Sink, most_urgent
from .blocks import CheckedBlocks

_OUTAGE_SECONDS = 45.0  # A response that has begun waits this long for the server to return.
_SILENCE_SECONDS = 30.0  # A response that has not begun waits this long for a silent server.


class BufferedFile:
    """Holds one file version's stripes in memory, and the readers' claims on them."""

    def __init__(self, client: Client, manifest: Manifest) -> None:
        self.manifest, self._client = manifest, client
        self.arrived: dict[int, bytes] = {}
        self.claims: dict[int, dict[Hashable, Deadline | None]] = {}
        self.download = Download(manifest, _sink_into(self.arrived), 0)
        self._recent = client.downloads.recent
        # These claimed stripes have already been read from the store.
        self._loaded: dict[int, CheckedBlocks | None] = {}

    def cached(self, index: int) -> bool:
        return self._client.store.share_of(self.manifest.stripes[index].digest) == WHOLE

    def is_only_cached(self, index: int) -> bool:
        """Return whether a stripe is in the store, and neither in memory nor requested."""
        in_memory = index in self.arrived or self.manifest.stripes[index].digest in self._recent
        return not (in_memory or index in self.download.pending) and self.cached(index)

    def coded(self, index: int) -> bool:
        share = self._client.store.share_of(self.manifest.stripes[index].digest)
        return isinstance(share, SlotShare | RandomShare)

    def is_free(self, index: int) -> bool:
        """Return whether a stripe is here or requested, so that it costs the link no more."""
        return index in self.download.pending or self.is_here(index)

    def is_here(self, index: int) -> bool:
        in_memory = index in self.arrived or self.manifest.stripes[index].digest in self._recent
        return in_memory or self.cached(index)

    async def read(self, index: int, start: int, size: int, *, begun: bool) -> bytes | None:
        """Return bytes of a stripe that the caller has claimed, or None if it has not arrived.

        The call may wait up to a second for the stripe. The bytes are a copy, so that a reader that
        pauses does not keep the whole stripe in memory.
        """
        client, download, stripe = self._client, self.download, self.manifest.stripes[index]
        if data := self.arrived.get(index) or self._recent.get(stripe.digest):
            return data[start : start + size]
        if index not in download.pending:
            try:
                return await self._read_cached(index, start, size)
            except MissingPiecesError:
                if index in self.arrived:
                    return None
                client.downloads.need(download, {index: SOON})
        uplink = client.uplink
        lost = not uplink.online and uplink.offline_for > _OUTAGE_SECONDS
        if lost or (not begun and uplink.silent_for > _SILENCE_SECONDS):
            raise OfflineError
        await download.wait(1)
        return None

    async def _read_cached(self, index: int, start: int, size: int) -> bytes:
        store, stripe = self._client.store, self.manifest.stripes[index]
        blocks = self._loaded.get(index)
        if blocks and (part := await trio.to_thread.run_sync(blocks.read, start, size)):
            return part
        data = bytes(await trio.to_thread.run_sync(store.read, stripe, WHOLE))
        # The stripe was evicted from memory while still in use, so read it by blocks from now on.
        if index in self._loaded:
            self._loaded[index] = CheckedBlocks(store, stripe, data)
        else:
            self._recent.put(stripe.digest, data)
            self._loaded[index] = None
        return data[start : start + size]

    def offer(self) -> None:
        """Tell the server's cache policy which uncached stripes a new request finds in memory."""
        file, recent = self.manifest, self._recent
        here = (n for n, stripe in enumerate(file.stripes) if stripe.digest in recent)
        if recent.size and (indices := tuple(n for n in here if not self.cached(n))):
            self._client.uplink.send(Offer(file.path, file.version, file.stripe_bytes, indices))

    def reconcile(self, indices: set[int], undated: Urgency) -> None:
        """Request, cancel or free these stripes, according to their current claims."""
        needs, unneeded, download = {}, [], self.download
        for index in sorted(indices):
            deadlines = [each for each in self.claims[index].values() if each]
            if not self.claims[index]:
                self._release(index)
            if not deadlines and index in download.pending:
                unneeded.append(index)
            elif deadlines and not (index in self.arrived or self.cached(index) or download.error):
                data = self._recent.get(self.manifest.stripes[index].digest)
                if data is None or index in download.pending:
                    needs[index] = most_urgent(deadlines)
                else:
                    self.arrived[index] = data
        self._client.downloads.cancel(download, unneeded)
        self._client.downloads.need(download, needs, undated)

    def _release(self, index: int) -> None:
        del self.claims[index]
        self._loaded.pop(index, None)
        digest, data = self.manifest.stripes[index].digest, self.arrived.pop(index, None)
        if self.cached(index):
            self._recent.discard(digest)
        elif data is not None:
            self._recent.put(digest, data)


# This maps a file and a stripe's index to one reader's deadline. A deadline of None keeps the
# stripe if it has arrived, but does not request it.
Claims = Mapping[tuple[BufferedFile, int], Deadline | None]


class Buffer:
    """The read-ahead buffer. It fetches and keeps a stripe while any reader claims it."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._files: WeakValueDictionary[Manifest, BufferedFile] = WeakValueDictionary()
        self._claims: dict[Hashable, Claims] = {}

    @property
    def size(self) -> int:
        return sum(len(data) for file in self._files.values() for data in file.arrived.values())

    def open(self, manifest: Manifest) -> BufferedFile:
        file = self._files.get(manifest)
        if file is None or file.download.error:
            file = self._files[manifest] = BufferedFile(self._client, manifest)
        return file

    def claim(self, reader: Hashable, claims: Claims, undated: Urgency = Urgency.BULK) -> None:
        """Replace all of a reader's claims. New ones with no due time get the urgency `undated`."""
        touched: dict[BufferedFile, set[int]] = defaultdict(set)
        for (file, index), deadline in claims.items():
            file.claims.setdefault(index, {})[reader] = deadline
            touched[file].add(index)
        for file, index in self._claims.pop(reader, {}).keys() - claims.keys():
            del file.claims[index][reader]
            touched[file].add(index)
        if claims:
            self._claims[reader] = claims
        for file, indices in touched.items():
            file.reconcile(indices, undated)


def _sink_into(arrived: dict[int, bytes]) -> Sink:
    async def keep(index: int, data: Data) -> None:
        arrived[index] = bytes(data)  # A view would keep its whole step in memory.

    return keep
