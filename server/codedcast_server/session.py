"""What the server knows about one connected client."""

from dataclasses import dataclass, field

import trio

from codedcast_coding.shares import Share
from codedcast_protocol.admin import Refused
from codedcast_protocol.connection import Connection, Signal
from codedcast_protocol.messages import FROM_SERVER, FromServer
from codedcast_protocol.peer import Peer

from .blueprint import Wish
from .registry import Enrolment

MULTICAST, UNICAST = "multicast", "unicast"


@dataclass(eq=False)
class Session:
    client: Enrolment
    connection: Connection
    local: bool  # Whether it is on the server's own host.
    heard_at: float
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    farewell: Refused | None = None

    # Its transport. `epoch` rises each time that its wants and open steps are forgotten.
    peer: Peer | None = None
    mtu: int = 0
    transport: str = ""  # Empty until we know whether it hears the group.
    switched: Signal = field(default_factory=Signal)
    reason: str = ""  # Why it is served by unicast.
    socket_trouble: str | None = None
    retry_at: float = 0.0
    strikes: int = 0
    stalled: bool = False
    epoch: int = 0
    unicast_steps: dict[int, int] = field(default_factory=dict)  # Sizes of those not yet done.
    dropped_datagrams: int = 0

    # Its cache.
    holdings: dict[bytes, Share] = field(default_factory=dict)
    catalog: set[bytes] = field(default_factory=set)
    cached_bytes: int = 0
    planned_bytes: int = 0
    stale: bool = True  # `missing` must be worked out again.
    missing: dict[bytes, Wish] = field(default_factory=dict)
    filling: set[bytes] = field(default_factory=set)
    audits: int = 0
    store_trouble: str | None = None
    store_retry_at: float = 0.0

    @property
    def name(self) -> str:
        return self.client.name

    @property
    def full(self) -> bool:
        return not (self.stale or self.missing or self.filling)

    def send(self, message: FromServer) -> int:
        frame = FROM_SERVER.frame(message)
        self.connection.send(frame)
        return len(frame)

    def end(self, farewell: Refused | None = None) -> None:
        self.farewell = farewell
        self.scope.cancel()
