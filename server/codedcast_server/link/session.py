"""One connected client, and its route."""

from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from codedcast_host.tasks import Signal
from codedcast_protocol.compression import DEFLATE
from codedcast_protocol.control.admin import Refused
from codedcast_protocol.control.deflating import Deflater
from codedcast_protocol.control.messages import FROM_SERVER, FromServer
from codedcast_protocol.control.objects import Counted
from codedcast_protocol.repair.peer import Peer
from codedcast_protocol.sockets.connection import Connection

from ..registry import Enrolment

MULTICAST, UNICAST = "multicast", "unicast"


@dataclass(eq=False)
class Route:
    """How the link reaches one client."""

    peer: Peer | None = None
    mtu: int = 0  # Of its interface.
    transport: str = ""  # Empty until we know whether it hears the group.
    switched: Signal = field(default_factory=Signal)
    reason: str = ""  # Why it is served by unicast.
    socket_trouble: str | None = None
    retry_at: float = 0.0  # It stays on unicast until then.
    strikes: int = 0  # How often multicast has failed it lately.
    stalled: bool = False  # It has stopped answering, and is left out until it reports.
    epoch: int = 0  # Rises each time that its wants and open steps are forgotten.
    unicast_steps: dict[int, int] = field(default_factory=dict)  # Sizes of those not yet done.
    deferrable: set[int] = field(default_factory=set)  # These open steps need the fill hours.
    dropped_datagrams: int = 0
    lacking: tuple[tuple[int, int], ...] = ()  # As last reported.
    # When it last got further with a step, or had none.
    advanced_at: float = field(default_factory=trio.current_time)
    hindrance: str = ""  # Why it makes no progress, if it makes none.


@dataclass(eq=False)
class Session:
    """One control connection of one client daemon."""

    client: Enrolment
    connection: Connection
    local: bool  # Whether it is on the server's own host.
    heard_at: float
    level: int
    raptorq: bool = True  # Whether its host has that.
    codings: tuple[str, ...] = ()
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    farewell: Refused | None = None
    route: Route = field(default_factory=Route)
    deflater: Deflater = field(default_factory=Deflater)
    inquiries: dict[int, Callable[[Counted], None]] = field(default_factory=dict)  # By number.

    @property
    def name(self) -> str:
        return self.client.name

    def send(self, message: FromServer) -> int:
        frame = FROM_SERVER.frame(
            self.deflater.pack(message) if DEFLATE in self.codings else message
        )
        self.connection.send(frame)
        return len(frame)

    def end(self, farewell: Refused | None = None) -> None:
        self.farewell = farewell
        self.scope.cancel()
