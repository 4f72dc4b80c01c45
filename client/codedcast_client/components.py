"""The parts of a client that outlive its connections."""

from dataclasses import dataclass
from pathlib import Path

from .downloads import Downloads
from .freshness import Freshness
from .live import Windows
from .origins import KnownOrigins
from .output import Output
from .relays import Relays
from .scrubbing import Scrubber
from .store import Store
from .uplink import Uplink
from .worker import Worker


@dataclass
class Counters:
    """Running totals, for the metrics."""

    datagrams: int = 0
    dropped_datagrams: int = 0
    served_bytes: int = 0
    hit_bytes: int = 0
    coded_bytes: int = 0
    plain_bytes: int = 0
    waited_seconds: float = 0.0
    buffer_hinted: bool = False


class Client:
    """Holds the store, the uplink and the other parts that tasks and the gateway share."""

    def __init__(self, store: Store, output: Path) -> None:
        self.store = store
        self.uplink, self.freshness = Uplink(), Freshness()
        self.origins, self.relays = KnownOrigins(store.heads), Relays(self.uplink)
        self.live = Windows()
        self.downloads = Downloads(self.uplink.send)
        self.output = Output(output, store, self.downloads)
        self.worker = Worker(store, self.downloads, self.uplink)
        self.scrubber = Scrubber(store)
        self.counters = Counters()
