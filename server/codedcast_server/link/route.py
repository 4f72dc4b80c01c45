"""How the link reaches one client. Only the link changes it."""

from dataclasses import dataclass, field

import trio

from codedcast_host.tasks import Signal
from codedcast_protocol.repair.peer import Peer

MULTICAST, UNICAST = "multicast", "unicast"


@dataclass(eq=False)
class Route:
    peer: Peer | None = None
    mtu: int = 0  # Of its interface.
    transport: str = ""  # Empty until we know whether it hears the group.
    switched: Signal = field(default_factory=Signal)
    reason: str = ""  # Why it is served by unicast.
    socket_trouble: str | None = None
    retry_at: float = 0.0
    strikes: int = 0
    stalled: bool = False
    epoch: int = 0  # Rises each time that its wants and open steps are forgotten.
    unicast_steps: dict[int, int] = field(default_factory=dict)  # Sizes of those not yet done.
    dropped_datagrams: int = 0
    lacking: tuple[tuple[int, int], ...] = ()  # As last reported.
    # When it last got further with a step, or had none.
    advanced_at: float = field(default_factory=trio.current_time)
    hindrance: str = ""  # Why it makes no progress, if it makes none.
