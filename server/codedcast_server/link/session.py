"""One connected client. The link owns its route, and placement keeps its own record of it."""

from dataclasses import dataclass, field

import trio

from codedcast_protocol.control.admin import Refused
from codedcast_protocol.control.messages import FROM_SERVER, FromServer
from codedcast_protocol.sockets.connection import Connection

from ..registry import Enrolment
from .route import Route


@dataclass(eq=False)
class Session:
    client: Enrolment
    connection: Connection
    local: bool  # Whether it is on the server's own host.
    heard_at: float
    level: int
    raptorq: bool = True  # Whether its host has that.
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    farewell: Refused | None = None
    route: Route = field(default_factory=Route)

    @property
    def name(self) -> str:
        return self.client.name

    def send(self, message: FromServer) -> int:
        frame = FROM_SERVER.frame(message)
        self.connection.send(frame)
        return len(frame)

    def end(self, farewell: Refused | None = None) -> None:
        self.farewell = farewell
        self.scope.cancel()
