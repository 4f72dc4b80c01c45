"""The parts of a client that outlive its connections."""

import secrets
from dataclasses import dataclass, field
from pathlib import Path

import trio
from cachetools import LRUCache

from codedcast_host.tasks import keep_running

from .link.downloads import Downloads
from .link.objects import ArrivingObjects
from .link.output import Output
from .link.passed import PassedBodies
from .link.uplink import Uplink
from .link.worker import Worker
from .lookup.leases import Leases
from .lookup.live import LiveWindows
from .lookup.objects import SiteObjects
from .lookup.origins import KnownOrigins
from .lookup.recording import Recorder
from .store import Scrubber, Store

_MOST_CONTENTS = 20_000  # These take about 5 MB of memory.


@dataclass
class Counters:
    """Running totals, for the metrics and for the server's history."""

    datagrams: int = 0
    dropped_datagrams: int = 0
    served_bytes: int = 0
    hit_bytes: int = 0
    coded_bytes: int = 0
    plain_bytes: int = 0
    waited_seconds: float = 0.0
    buffer_hinted: bool = False
    # This random number lets the server tell that the client has restarted.
    run: int = field(default_factory=lambda: secrets.randbits(48))
    reread_bytes: int = 0
    _unread: LRUCache[bytes, int] = field(default_factory=lambda: LRUCache(_MOST_CONTENTS))

    def on_read(self, tag: bytes, total: int, size: int) -> None:
        """A reader has taken `size` bytes of some content. What exceeds its `total` is reread."""
        unread = self._unread.get(tag, total)
        self._unread[tag] = max(unread - size, 0)
        self.reread_bytes += max(size - unread, 0)


class Client:
    """Holds the store, the uplink and the other parts that tasks and the gateway share."""

    def __init__(self, store: Store, output: Path) -> None:
        self.store = store
        self.uplink, self.leases = Uplink(), Leases()
        self.origins, self.passed = (
            KnownOrigins(store.metadata.origins, store.clock),
            PassedBodies(self.uplink),
        )
        self.objects, self.arriving = SiteObjects(store, self.origins), ArrivingObjects()
        self.recorder = Recorder(store, self.origins, self.objects)
        self.live = LiveWindows()
        self.downloads = Downloads(self.uplink.send)
        self.output = Output(output, store, self.downloads)
        self.worker = Worker(store, self.downloads, self.uplink)
        self.scrubber = Scrubber(store)
        self.counters = Counters()

    async def run(self) -> None:
        """Do the work that goes on without a connection."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(keep_running, "keeping the time", self.store.clock.run)
            nursery.start_soon(keep_running, "saving objects", self.objects.cache.run)
            nursery.start_soon(
                keep_running, "keeping overheard objects", self.objects.keep_overheard
            )
            nursery.start_soon(keep_running, "saving responses' metadata", self.recorder.run)

    def close(self) -> None:
        self.recorder.close()
        self.objects.cache.close()
