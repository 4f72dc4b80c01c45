"""Stripes in memory: asked for, or arrived and not yet read. Readers of one file share them."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from weakref import WeakValueDictionary

import trio

from codedcast_coding.codes.shares import WHOLE, MissingPiecesError
from codedcast_coding.stripes import Data
from codedcast_protocol.control.messages import Manifest

from ..components import Client
from ..downloads import SOON, Deadline, Download, Sink, most_urgent
from ..freshness import OfflineError

_OUTAGE_SECONDS = 45.0  # How long a reply that has begun waits for the server to return.


class BufferedFile:
    """The stripes in memory of one version of one file, and the readers' claims on them."""

    def __init__(self, client: Client, manifest: Manifest) -> None:
        self.manifest, self._client = manifest, client
        self.arrived: dict[int, bytes] = {}
        self.claims: dict[int, dict[Hashable, Deadline | None]] = {}
        self.download = Download(manifest, _sink_into(self.arrived), 0)

    def cached(self, index: int) -> bool:
        return self._client.store.share_of(self.manifest.stripes[index].digest) == WHOLE

    async def stripe(self, index: int) -> Data:
        """A stripe that the caller has claimed."""
        client, download = self._client, self.download
        if index not in self.arrived and index not in download.pending:
            try:
                stripe = self.manifest.stripes[index]
                return await trio.to_thread.run_sync(client.store.read, stripe, WHOLE)
            except MissingPiecesError:
                if index not in self.arrived:
                    client.downloads.need(download, {index: SOON})
        while index not in self.arrived:
            if not client.uplink.online and client.uplink.offline_for > _OUTAGE_SECONDS:
                raise OfflineError
            await download.wait(1)
        return self.arrived[index]

    def reconcile(self, indices: set[int], *, first: bool) -> None:
        """Ask for, give up or free these stripes, as their claims now say."""
        needs, unneeded, download = {}, [], self.download
        for index in sorted(indices):
            deadlines = [each for each in self.claims[index].values() if each]
            if not self.claims[index]:
                del self.claims[index]
                self.arrived.pop(index, None)
            if not deadlines and index in download.pending:
                unneeded.append(index)
            elif deadlines and not (index in self.arrived or self.cached(index) or download.error):
                needs[index] = most_urgent(deadlines)
        self._client.downloads.cancel(download, unneeded)
        self._client.downloads.need(download, needs, first=first)


# One reader's deadlines, by file and index. None keeps a stripe that has come, but asks for none.
Claims = Mapping[tuple[BufferedFile, int], Deadline | None]


class Buffer:
    """The read-ahead buffer: a stripe is fetched and kept while some reader claims it."""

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

    def claim(self, reader: Hashable, claims: Claims, *, first: bool = False) -> None:
        """Replace all that a reader has claimed."""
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
            file.reconcile(indices, first=first)


def _sink_into(arrived: dict[int, bytes]) -> Sink:
    async def keep(index: int, data: Data) -> None:
        arrived[index] = bytes(data)  # A view would keep its whole step in memory.

    return keep
