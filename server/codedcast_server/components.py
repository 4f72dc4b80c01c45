"""The parts of a server, wired together, and the pump that feeds the link."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import time
from math import inf
from pathlib import Path

from codedcast_host.text import printable
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.interfaces import Interface

from .caches.coordinator import Placement
from .caches.filling import Filling
from .caches.leases import Vouching
from .caches.traffic import Keeping
from .credentials import Credentials
from .delivery.rounds import Rounds
from .delivery.service import Delivery
from .library import Library
from .library.folder.watching import Watcher
from .library.requests import RequestCounts
from .link.multicast import Link
from .link.route import UNICAST
from .link.session import Session
from .placement.planner import Planner
from .registry import Registry

_MOST_TROUBLES = 10


@dataclass(frozen=True)
class ServerSettings:
    library: Path
    state: Path
    listen: Address
    group: Address
    interface: Interface
    ttl: int
    rate: float | None  # Wire bytes a second.
    mtu: int | None
    window: float
    half_life: float
    replace_at: time | None
    metrics: Address | None
    client_token_copy: Path | None
    show_names: bool = False
    follow_links: bool = False


class Server:
    def __init__(self, settings: ServerSettings, resources: ExitStack) -> None:
        self.state = state = settings.state
        self.sessions: dict[str, Session] = {}
        self.refused_connections = 0
        self.registry = Registry(state)  # First, since it checks the folder's format version.
        library = Library(settings.library, state, follow_links=settings.follow_links)
        self.library = resources.enter_context(closing(library))
        self.watcher = resources.enter_context(closing(Watcher(self.library)))
        self.credentials = Credentials(state, settings.client_token_copy)
        self.demand = resources.enter_context(closing(RequestCounts(state, settings.half_life)))
        self.library.on_move = self.demand.rename
        wire = settings.group, settings.interface, settings.ttl, settings.rate, settings.mtu
        self.link = resources.enter_context(closing(Link(*wire, self.sessions)))
        self.placement = Placement(state, self.library, self.registry, self.link)
        self.vouching = Vouching(self.library, self.watcher, self.placement)
        self.keeping = Keeping(self.placement, self.link, self.sessions)
        self.filling = Filling(self.placement, self.library, self.link)
        self.delivery = Delivery(
            self.library, self.link, self.placement, self.keeping, self.sessions, settings.window
        )
        shared = self.library, self.registry, self.demand, self.placement
        self.planner = Planner(state, *shared, self.link, self.sessions)
        self.rounds = Rounds(*shared, self.delivery, self.sessions)

    def file_troubles(self) -> tuple[str, ...]:
        hung = (
            f"reading {printable(path)} makes no progress: its disk or its mount hangs"
            for path in self.library.reader.overdue()
        )
        return (*hung, *self.placement.backoff.troubles())[:_MOST_TROUBLES]

    async def pump(self, session: Session | None = None) -> None:
        """Make steps for the group, or for one unicast client, as the link has room for them."""
        link, delivery = self.link, self.delivery
        while True:
            if session is not None and session.route.transport != UNICAST:
                await session.route.switched.wait()
                continue
            transmission = await delivery.next_shipment(session)
            gives_way = session is not None and delivery.busy()
            if transmission is None and not gives_way and link.has_room(session, inf):
                transmission = await self.filling.next_shipment(session)
            if transmission is None:
                await link.changed.wait(delivery.pause())
                await link.throttle()
            else:
                await link.ship(transmission, session)
