"""The server's settings and its parts. Each part is given the parts that it depends on."""

from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import time
from pathlib import Path

from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.scheduler import SchedulerRules
from codedcast_host.timetable import ALWAYS, Hours, Timetable
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.interfaces import Interface

from .caches.filling import Filling
from .caches.group import Caches
from .credentials import Credentials
from .delivery.rounds import Rounds
from .delivery.service import Delivery
from .history import TrafficHistory
from .jobs.book import Jobs
from .jobs.estimates import Estimator
from .jobs.receipts import ReceiptKeeper
from .library import Library, Source
from .library.origin import OriginSettings
from .link.sending import Link
from .placement.coordinator import Placement
from .placement.planner import Planner
from .prefetch.service import Prefetch
from .registry import Registry

# A Reload reads the settings again, and returns a message that says what has changed.
Reload = Callable[[], Awaitable[str]]
_MOST_TROUBLES = 10


@dataclass(frozen=True)
class ServerSettings:
    """The options of `serve`."""

    library: Path | None
    state: Path
    listen: Address
    group: Address
    interface: Interface
    ttl: int
    rate: float | Timetable | None  # The rate is in bytes per second on the wire.
    mtu: int | None
    window: float
    half_life: float
    replace_at: time | None
    metrics: Address | None
    client_token_copy: Path | None
    show_names: bool = False
    follow_links: bool = False
    origins: tuple[OriginSettings, ...] = ()
    spool_size: int = 0
    fill_hours: Hours = ALWAYS
    dscp: int = 0
    prefetch: bool = False
    exclude: tuple[str, ...] = ()


class Server:
    """Creates the server's parts and holds them.

    The constructor reads the state folder, so it blocks.
    """

    def __init__(
        self, settings: ServerSettings, source: Source, resources: ExitStack, reload: Reload
    ) -> None:
        self.state = state = settings.state
        self.settings, self.reload, self.refused_connections = settings, reload, 0
        # The registry comes first, because it checks the state folder's format version.
        self.registry = Registry(state)
        library = Library(source, state, settings.half_life, settings.origins, settings.spool_size)
        self.library = resources.enter_context(closing(library))
        self.credentials = Credentials(state, settings.client_token_copy)
        wire = settings.group, settings.interface, settings.ttl, settings.mtu, settings.dscp
        self.link = resources.enter_context(closing(Link(*wire)))
        self.link.schedule.configure(settings.rate, settings.fill_hours)
        history = TrafficHistory(state, self.link, self.registry)
        self.history = resources.enter_context(closing(history))
        self.caches = Caches(self.registry, self.link, CacheRules(), library.origins.metadata)
        self.filling = Filling(self.caches, self.library)
        rules = SchedulerRules(window=settings.window)
        self.prefetch = Prefetch(state, self.library, self.registry, self.caches, self.link)
        self.prefetch.is_on = settings.prefetch
        sending = self.library, self.link, self.caches, self.filling, self.prefetch
        self.delivery = Delivery(*sending, rules)
        self.jobs = Jobs(state, self.library, self.caches)
        self.receipts = resources.enter_context(closing(ReceiptKeeper(self.jobs, self.caches)))
        self.estimator = Estimator(self.jobs, self.caches, self.registry, self.link)
        shared = self.library, self.registry, self.caches
        self.placement = Placement(state, *shared, self.jobs, self.filling.total)
        self.planner = Planner(*shared, self.link, self.placement, self.filling)
        self.rounds = Rounds(*shared, self.link, self.delivery)

    def file_troubles(self) -> tuple[str, ...]:
        origins = self.library.origins
        saving = origins.spool.trouble, origins.resources.objects.trouble, self.history.trouble
        troubles = (
            *self.library.source.troubles(),
            *filter(None, saving),
            *self.caches.backoff.troubles(),
        )
        return (*troubles, *self.jobs.files.troubles)[:_MOST_TROUBLES]
