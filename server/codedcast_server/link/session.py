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
    mtu: int = 0  # This is the MTU of the client's interface.
    transport: str = ""  # This is empty until the server knows whether the client gets multicast.
    switched: Signal = field(default_factory=Signal)
    reason: str = ""  # This says why the client is served by unicast.
    socket_trouble: str | None = None
    retry_at: float = 0.0  # The client stays on unicast until this time.
    strikes: int = 0  # This counts the client's recent multicast failures.
    # A stalled client has stopped answering, and is left out until it reports again.
    stalled: bool = False
    # The epoch rises each time that the client's wants and open steps are forgotten.
    epoch: int = 0
    # This maps each unfinished unicast step to its size.
    unicast_steps: dict[int, int] = field(default_factory=dict)
    # These open steps may be sent only during the fill hours.
    deferrable: set[int] = field(default_factory=set)
    dropped_datagrams: int = 0
    lacking: tuple[tuple[int, int], ...] = ()  # This is copied from the client's last report.
    # This is the last time at which the client made progress with a step, or had no open step.
    advanced_at: float = field(default_factory=trio.current_time)
    hindrance: str = ""  # This says why the client makes no progress, and is otherwise empty.


@dataclass(eq=False)
class Session:
    """One control connection of one client daemon."""

    client: Enrolment
    connection: Connection
    local: bool  # Whether the client is on the server's own host.
    heard_at: float
    level: int
    raptorq: bool = True  # Whether the client's host has the raptorq package.
    codings: tuple[str, ...] = ()
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    farewell: Refused | None = None
    route: Route = field(default_factory=Route)
    deflater: Deflater = field(default_factory=Deflater)
    # This maps the number of each open Inquiry to the callback for its answer.
    inquiries: dict[int, Callable[[Counted], None]] = field(default_factory=dict)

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
