"""The two ways in which a step can travel: to the whole group, or over one client's connection."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import trio

from codedcast_coding.codes.shares import Share
from codedcast_coding.scheduler import LinkState
from codedcast_coding.steps import Step
from codedcast_coding.stripes import Data
from codedcast_protocol.compression import CODINGS
from codedcast_protocol.control.live import LiveStep
from codedcast_protocol.control.messages import Announce, Fill, Payload
from codedcast_protocol.control.objects import ObjectStep
from codedcast_protocol.repair.blocks import Extent
from codedcast_protocol.repair.datagram import symbol_size
from codedcast_protocol.repair.outgoing import Tally

from .sending import Link
from .session import MULTICAST, UNICAST, Session

_UNICAST_WINDOW_BYTES = 12 << 20


@dataclass(frozen=True)
class Transmission:
    """A step that is ready to send, with the announcement for each of its receivers."""

    payload: Data
    announcements: Mapping[Session, tuple[Step | Fill | LiveStep | ObjectStep, int]]
    due: float  # The transmission with the earliest due time is sent first.
    tallies: list[Tally]
    keeps: Mapping[Session, tuple[tuple[int, Share], ...]] = field(default_factory=dict)
    readers: Collection[str] = ()  # These clients' gateways are waiting for the step.
    coding: str = ""  # This names the payload's compression, if it has any.
    # A deferrable step is abandoned if the fill hours end before it has been sent.
    deferrable: bool = False
    # These clients are charged for the step. If there are none, all its receivers are charged.
    wanted_by: Collection[Session] = ()


class Channel(ABC):
    """Carries transmissions to some clients.

    A caller holds `lock` while it builds and sends one.
    """

    shared: bool  # Whether one step can serve several clients, and others overhear it.

    def __init__(self, link: Link) -> None:
        self.link, self.lock = link, trio.Lock()

    def state(self) -> LinkState:
        sender = self.link.sender
        round_trip = max((peer.round_trip for peer in sender.peers.values()), default=0.0)
        return LinkState(
            trio.current_time(), sender.pacer.allowed, round_trip, self.link.quiet(), self.shared
        )

    @abstractmethod
    def receivers(self) -> list[Session]:
        """Return the clients that this channel serves now."""

    @property
    def coding(self) -> str:
        """The best compression that all receivers support, since any may overhear a step."""
        receivers = self.receivers()
        return next((c for c in CODINGS if all(c in each.codings for each in receivers)), "")

    @abstractmethod
    def has_room(self, due: float) -> bool:
        """Return whether the channel has room for another step with this due time."""

    @abstractmethod
    async def wait(self, seconds: float) -> None:
        """Wait until there may be room or work.

        A channel that is in use waits `seconds` at most.
        """

    async def send(
        self, transmission: Transmission, on_begin: Callable[[int], None] = lambda step: None
    ) -> None:
        """Announce a transmission and send it.

        `on_begin` is called with the step's number before any receiver can answer.
        """
        if transmission.announcements:
            for tally in transmission.tallies:
                tally.payload += len(transmission.payload)
            extent = self._begin(transmission)
            on_begin(extent.first_block)
            for session in transmission.announcements:
                self._announce(transmission, extent, session)
                if transmission.deferrable:
                    session.route.deferrable.add(extent.first_block)
            await self._carry(transmission)

    @abstractmethod
    def _begin(self, transmission: Transmission) -> Extent: ...

    @abstractmethod
    async def _carry(self, transmission: Transmission) -> None: ...

    def _announce(self, transmission: Transmission, extent: Extent, session: Session) -> None:
        step, role = transmission.announcements[session]
        outgoing = self.link.sender.steps.get(extent.first_block)
        parity = outgoing is not None and session.route.peer in outgoing.by_parity
        keeps = transmission.keeps.get(session, ())
        announce = Announce(extent, step, role, keeps, parity, transmission.coding)
        self._charge(session.send(announce), transmission)

    def _charge(self, size: int, transmission: Transmission) -> float:
        """Count bytes of a connection against the rate limit, and return when they are paid for."""
        for tally in transmission.tallies:
            tally.wire += size
        return self.link.schedule.reserve(size)


class Multicast(Channel):
    """Carries steps to all the clients that receive the multicast group."""

    shared = True

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._readers: dict[int, Collection[str]] = {}  # The keys are step numbers.

    def receivers(self) -> list[Session]:
        return [each for each in self.link.sessions.values() if each.route.transport == MULTICAST]

    def has_room(self, due: float) -> bool:
        return self.link.has_room(due)

    def readers(self) -> set[str]:
        """Return the clients whose gateways are waiting for a step that is still being sent."""
        steps = self.link.sender.steps
        self._readers = {n: r for n, r in self._readers.items() if n in steps and steps[n].unsent}
        return set().union(*self._readers.values())

    async def wait(self, seconds: float) -> None:
        await self.link.changed.wait(seconds)
        await self.link.throttle()

    def _begin(self, transmission: Transmission) -> Extent:
        link, audience = self.link, transmission.announcements
        extent = link.sender.submit(
            transmission.payload,
            [each.route.peer for each in audience if each.route.peer],
            symbol_size(link.mtu, link.ip_version),
            trio.current_time(),
            due=transmission.due,
            tallies=transmission.tallies,
        )
        link.accounts.share_multicast(transmission.wanted_by or audience, len(transmission.payload))
        if transmission.readers:
            self._readers[extent.first_block] = transmission.readers
        return extent

    async def _carry(self, transmission: Transmission) -> None:
        self.link.wake.notify()


class Unicast(Channel):
    """Carries steps to one client while it cannot receive multicast, or cannot keep up with it."""

    shared = False

    def __init__(self, link: Link, session: Session) -> None:
        super().__init__(link)
        self._session, self._route = session, session.route

    def receivers(self) -> list[Session]:
        return [self._session] * (self._route.transport == UNICAST)

    def has_room(self, due: float) -> bool:
        return sum(self._route.unicast_steps.values()) < _UNICAST_WINDOW_BYTES

    async def wait(self, seconds: float) -> None:
        await (self.link.changed.wait(seconds) if self.receivers() else self._route.switched.wait())

    def _begin(self, transmission: Transmission) -> Extent:
        extent = Extent(self.link.sender.reserve_step(), len(transmission.payload), 0)
        self._route.unicast_steps[extent.first_block] = extent.size
        return extent

    async def _carry(self, transmission: Transmission) -> None:
        session, size = self._session, self.link.frame_bytes
        payload, epoch = memoryview(transmission.payload), session.route.epoch
        for start in range(0, len(payload), size):
            part = Payload(bytes(payload[start : start + size]))
            await trio.sleep_until(self._charge(session.send(part), transmission))
            await session.connection.flush()
            session.route.advanced_at = trio.current_time()
            if session.route.epoch != epoch:
                return
