"""The shared link: it carries steps by multicast, or by unicast to clients that need that."""

import logging
import secrets
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from math import inf

import trio
from trio.lowlevel import checkpoint

from codedcast_coding.codes.shares import Share
from codedcast_coding.errors import CodedcastError
from codedcast_coding.steps import Step
from codedcast_coding.stripes import Data
from codedcast_host.tasks import Signal
from codedcast_protocol.control.admin import Refused
from codedcast_protocol.control.messages import Announce, Fill, Payload, Ready, Reset, Welcome
from codedcast_protocol.limits import LEVEL, PARITY_LEVEL
from codedcast_protocol.repair import datagram
from codedcast_protocol.repair.blocks import Extent
from codedcast_protocol.repair.outgoing import Tally
from codedcast_protocol.repair.receiver import Report
from codedcast_protocol.repair.sender import BURST_SECONDS, Sender
from codedcast_protocol.repair.stragglers import DEAF, HEARING_SECONDS, NARROW, SLOW, STALLED
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.interfaces import Interface, current_mtu, find_interface
from codedcast_protocol.sockets.multicast import GroupSender, group_version

from .diagnosis import Outlet, watch_progress, why_unicast
from .route import MULTICAST, UNICAST
from .session import Session

log = logging.getLogger(__name__)

_UNICAST_FRAME_BYTES = 32 << 10
_UNICAST_WINDOW_BYTES = 12 << 20
_SLEEP_SECONDS = 0.003  # A turn of the event loop costs as much as a burst, so send a few.
_CROWD, _BREATH_PER_PEER = 24, 1e-4  # A look at a crowd is dear, so its reports gather first.
_CHECK_SECONDS, _JOINING_CHECK_SECONDS = 0.25, 0.1  # Between looks at the clients.
_WATCH_SECONDS = 1.0  # Between looks at their progress, and at the interface.
_REOPEN_SECONDS, _WARNING_SECONDS = 2.0, 60.0  # While sends fail.
_TCP_OVERHEAD = 1.06


@dataclass(frozen=True)
class Transmission:
    """A step that is ready to go, with what each of its receivers is told."""

    payload: Data
    announcements: Mapping[Session, tuple[Step | Fill, int]]
    due: float  # The earliest is sent first.
    tallies: list[Tally]
    keeps: Mapping[Session, tuple[tuple[int, Share], ...]] = field(default_factory=dict)
    readers: Collection[str] = ()  # Those whose gateways wait for it.


class Link:
    def __init__(
        self,
        group: Address,
        interface: Interface,
        ttl: int,
        rate: float | None,
        mtu: int | None,
        sessions: Mapping[str, Session],
    ) -> None:
        self._group, self._interface, self._sessions = group, interface, sessions
        self._ip_version, self._capped = group_version(group), rate is not None
        self._given_mtu, self._mtu = mtu, min(mtu or interface.mtu, interface.mtu)
        self._warned_at = -inf
        self._socket, self._ttl, self._opened_at = GroupSender(group, interface, ttl), ttl, 0.0
        overhead = datagram.header_bytes(self._ip_version) + datagram.ETHERNET_BYTES
        self.sender = Sender(_new_seal(), rate, overhead)
        self.on_reset: list[Callable[[Session], None]] = []
        self.on_narrow: Callable[[Session, int], None] = lambda session, mtu: None
        self.is_filled: Callable[[Session], bool] = lambda session: True
        self.changed = Signal()  # There may be room, or work, for another step.
        self._wake = Signal()
        self._readers: dict[int, Collection[str]] = {}  # By step.
        self._refused: float | None = None  # The due time of a step that waits for room.

    def close(self) -> None:
        self._socket.close()

    def welcome(self) -> Welcome:
        return Welcome(
            self.sender.seal.run, self.sender.seal.key, *self._group, self._socket.source, LEVEL
        )

    def change_key(self) -> None:
        self.sender.seal = _new_seal()

    def attach(self, session: Session, ready: Ready) -> None:
        limits = max(ready.buffer, 32_000), min(ready.mtu, self._mtu)
        session.route.peer = self.sender.add_peer(
            session.name, *limits, modern=session.level >= PARITY_LEVEL, raptorq=session.raptorq
        )
        session.route.mtu, session.route.socket_trouble = ready.mtu, ready.trouble
        if ready.trouble or (self._interface.loopback and not session.local):
            self._switch(session, UNICAST, DEAF)
        self._wake.notify()

    def detach(self, session: Session) -> None:
        self._forget(session)
        if session.route.peer:
            self.sender.remove_peer(session.route.peer)

    def on_report(self, session: Session, report: Report) -> None:
        if (peer := session.route.peer) is None:
            return
        now, before, mtu = trio.current_time(), peer.sequence, peer.path.mtu
        self.sender.on_report(peer, report, now)
        if peer.path.mtu not in (0, mtu):
            log.info("the path to %s has an MTU of %d", session.name, peer.path.mtu)
            self.on_narrow(session, peer.path.mtu)
        if report.done or report.complete or report.lacking != session.route.lacking:
            session.route.lacking, session.route.advanced_at = report.lacking, now
        was_stalled, session.route.stalled = session.route.stalled, False
        session.route.dropped_datagrams = report.dropped
        for number in report.done:
            session.route.unicast_steps.pop(number, None)
        hears = peer.sequence > before and report.age < HEARING_SECONDS and peer.path.mtu
        catching_up = session.route.reason == SLOW and (
            session.route.unicast_steps or not self.is_filled(session)
        )
        if (
            hears
            and session.route.transport != MULTICAST
            and now >= session.route.retry_at
            and not catching_up
        ):
            self._switch(session, MULTICAST)
        self._wake.notify()
        if was_stalled or (report.done and session.route.transport == UNICAST):
            self.changed.notify()
        elif report.done:
            self._offer_room()

    def quiet(self) -> set[str]:
        return {peer.name for peer in self.sender.quiet(trio.current_time())}

    def readers(self) -> set[str]:
        """The clients whose gateways wait for a step that is still going out."""
        steps = self.sender.steps
        self._readers = {n: r for n, r in self._readers.items() if n in steps and steps[n].unsent}
        return set().union(*self._readers.values())

    def round_trip(self) -> float:
        return max((peer.round_trip for peer in self.sender.peers.values()), default=0.0)

    def has_room(self, session: Session | None, due: float) -> bool:
        """Whether to make another step: for the group, or for one unicast client."""
        if session is None:
            room = self.sender.wants_more(trio.current_time(), due)
            if not room:
                self._refused = min(due, inf if self._refused is None else self._refused)
            return room
        return sum(session.route.unicast_steps.values()) < _UNICAST_WINDOW_BYTES

    async def ship(self, transmission: Transmission, session: Session | None) -> None:
        if not transmission.announcements:
            return
        for tally in transmission.tallies:
            tally.payload += len(transmission.payload)
        if session is not None:
            await self._unicast(transmission, session)
            return
        audience = list(transmission.announcements)
        extent = self.sender.submit(
            transmission.payload,
            [each.route.peer for each in audience if each.route.peer],
            datagram.symbol_size(self.mtu, self._ip_version),
            trio.current_time(),
            due=transmission.due,
            tallies=transmission.tallies,
        )
        if transmission.readers:
            self._readers[extent.first_block] = transmission.readers
        for each in audience:
            self._announce(transmission, extent, each)
        self._wake.notify()

    def explain(self, session: Session) -> str:
        route = session.route
        if route.transport == UNICAST:
            return "; ".join(filter(None, (why_unicast(session, self._outlet), route.hindrance)))
        silent = route.stalled or session.name in self.quiet()
        return "not answering" if silent and not route.hindrance else route.hindrance

    @property
    def mtu(self) -> int:
        """One size serves the group: a client would take what it cannot hear for heavy loss."""
        routes = (session.route for session in self._sessions.values())
        sizes = (r.peer.path.mtu for r in routes if r.peer and r.transport == MULTICAST)
        return min(filter(None, sizes), default=self._mtu)

    @property
    def _outlet(self) -> Outlet:
        return Outlet(self._group, self._interface.loopback, self._socket.error)

    async def throttle(self) -> None:
        if len(self._sessions) > _CROWD:
            await trio.sleep((len(self._sessions) - _CROWD) * _BREATH_PER_PEER)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._supervise)
            rested_at = 0.0
            while True:
                burst = self.sender.poll(trio.current_time())
                if burst is None:
                    self._offer_room()
                    await self._wake.wait(min(self.sender.wake_at() - trio.current_time(), 1))
                    await self.throttle()
                    continue
                now = trio.current_time()
                if burst.at > now + _SLEEP_SECONDS or now > rested_at + _SLEEP_SECONDS:
                    await (trio.sleep_until(burst.at) if burst.at > now else checkpoint())
                    rested_at = trio.current_time()
                    self._offer_room()
                self.sender.on_send(trio.current_time())
                await self._socket.send(burst.datagrams)
                if self._socket.error:
                    self._on_failure(now)

    def _offer_room(self) -> None:
        if self._refused is not None and self.has_room(None, self._refused):
            self._refused = None
            self.changed.notify()

    def _on_failure(self, now: float) -> None:
        if self._follow_interface():
            return
        if now > self._warned_at + _WARNING_SECONDS:
            self._warned_at = now
            log.warning("cannot send multicast: %s", self._socket.error)
        if now > self._opened_at + _REOPEN_SECONDS:
            self._reopen(now)

    def _follow_interface(self) -> bool:
        """Returns whether its MTU has changed."""
        own = current_mtu(self._interface.name) or self._mtu
        if (mtu := min(self._given_mtu or own, own)) == self._mtu:
            return False
        log.info("the MTU of %s is now %d", self._interface.name, own)
        self._mtu = mtu
        for route in (session.route for session in self._sessions.values()):
            if route.peer:
                self.sender.set_mtu(route.peer, min(route.mtu, mtu))
        return True

    def _reopen(self, now: float) -> None:
        """A modem's interface comes back as a new one, perhaps with a new address."""
        self._opened_at, old = now, self._socket
        try:
            self._socket = GroupSender(self._group, find_interface(self._interface.name), self._ttl)
        except (CodedcastError, OSError):
            return
        self._socket.error = old.error
        old.close()
        if self._socket.source != old.source:
            for session in self._sessions.values():
                session.end(Refused("the server has a new address", "busy"))

    async def _supervise(self) -> None:
        joining, watched_at = False, 0.0
        while True:
            await trio.sleep(_JOINING_CHECK_SECONDS if joining else _CHECK_SECONDS)
            if (now := trio.current_time()) > watched_at + _WATCH_SECONDS:
                watched_at = now
                self._follow_interface()
                for session in self._sessions.values():
                    watch_progress(session, self._outlet, self.sender, now)
            for peer, verdict in self.sender.verdicts(now):
                session = self._sessions[peer.name]
                if session.route.transport == UNICAST:
                    peer.verdict = None
                elif verdict == NARROW:
                    self._reset(session)
                elif verdict == STALLED:
                    log.warning("%s does not answer; it will catch up later", session.name)
                    self._reset(session)
                    session.route.stalled = True
                else:
                    self._switch(session, UNICAST, verdict)
            routes = (session.route for session in self._sessions.values())
            if joining := any(route.peer and not route.transport for route in routes):
                self.sender.call_all()
                self._wake.notify()

    def _switch(self, session: Session, transport: str, reason: str = "") -> None:
        now, first = trio.current_time(), not session.route.transport
        if session.route.peer and session.route.peer.steps:
            # It failed with data on the way, so wait longer each time before trying again.
            session.route.strikes = 1 + session.route.strikes * (now < session.route.retry_at + 600)
            session.route.retry_at = now + min(2**session.route.strikes, 300)
        session.route.transport, session.route.reason = transport, reason
        session.route.switched.notify()
        if transport == UNICAST:
            log.warning("%s is served by unicast: %s", session.name, self.explain(session))
        elif not first:
            log.info("%s is back on multicast", session.name)
        self._reset(session)

    def _reset(self, session: Session) -> None:
        self._forget(session)
        session.send(Reset())

    def _forget(self, session: Session) -> None:
        if session.route.peer:
            self.sender.drop(session.route.peer)
        session.route.epoch += 1
        session.route.unicast_steps.clear()
        for forget in self.on_reset:
            forget(session)
        self.changed.notify()

    async def _unicast(self, transmission: Transmission, session: Session) -> None:
        payload, epoch = memoryview(transmission.payload), session.route.epoch
        extent = Extent(self.sender.reserve_step(), len(payload), 0)
        session.route.unicast_steps[extent.first_block] = len(payload)
        self._announce(transmission, extent, session)
        size = _UNICAST_FRAME_BYTES
        if self._capped:  # It takes turns with the group's bursts, so a turn must be as long.
            size = min(size, max(int(self.sender.pacer.rate * BURST_SECONDS), 1400))
        for start in range(0, len(payload), size):
            part = Payload(bytes(payload[start : start + size]))
            await trio.sleep_until(self._charge(session.send(part), transmission))
            await session.connection.flush()
            session.route.advanced_at = trio.current_time()
            if session.route.epoch != epoch:
                return

    def _announce(self, transmission: Transmission, extent: Extent, session: Session) -> None:
        step, role = transmission.announcements[session]
        outgoing = self.sender.steps.get(extent.first_block)
        parity = outgoing is not None and session.route.peer in outgoing.by_parity
        announce = Announce(extent, step, role, transmission.keeps.get(session, ()), parity)
        self._charge(session.send(announce), transmission)

    def _charge(self, size: int, transmission: Transmission) -> float:
        """Count control bytes, which come under a fixed cap too. Returns when they are paid for."""
        for tally in transmission.tallies:
            tally.wire += size
        now = trio.current_time()
        return self.sender.pacer.reserve(int(size * _TCP_OVERHEAD), now) if self._capped else now


def _new_seal() -> datagram.Seal:
    return datagram.Seal(secrets.randbits(16), secrets.token_bytes(datagram.KEY_BYTES))
