"""The server's end of the link: the group's socket, and the loop that feeds it."""

import logging
import secrets
from functools import partial
from math import inf

import trio
from trio.lowlevel import checkpoint

from codedcast_coding.errors import CodedcastError
from codedcast_host.tasks import Signal
from codedcast_protocol.control.admin import Refused
from codedcast_protocol.control.messages import Ready, Rekey, Welcome
from codedcast_protocol.limits import HISTORY_LEVEL, LEVEL, PARITY_LEVEL
from codedcast_protocol.repair import datagram
from codedcast_protocol.repair.pacing import BURST_SECONDS
from codedcast_protocol.repair.sender import Sender
from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.interfaces import Interface, current_mtu, find_interface
from codedcast_protocol.sockets.multicast import GroupSender, group_version

from .accounts import Accounts
from .compressing import Compressor
from .diagnosis import Outlet, why_unicast
from .schedule import Schedule
from .session import MULTICAST, UNICAST, Session

log = logging.getLogger(__name__)

_FRAME_BYTES = 32 << 10
# One turn of the event loop costs as much as sending a burst. To save turns, a burst may be sent
# early by this share of its duration.
_EARLY_SHARE = 0.75
# Each turn looks at every client. With more than _MANY_CLIENTS, the loop therefore first pauses for
# _THROTTLE_SECONDS per extra client, so that their reports accumulate.
_MANY_CLIENTS, _THROTTLE_SECONDS = 24, 1e-4
# While sends fail, the socket is reopened and a warning is logged at these intervals.
_REOPEN_SECONDS, _WARNING_SECONDS = 2.0, 60.0


class Link:
    """Paces the group's datagrams onto the socket, and follows changes of the interface."""

    def __init__(
        self, group: Address, interface: Interface, ttl: int, mtu: int | None, dscp: int
    ) -> None:
        self._group, self._interface = group, interface
        self.sessions: dict[str, Session] = {}
        self.ip_version = group_version(group)
        self._given_mtu, self._mtu = mtu, min(mtu or interface.mtu, interface.mtu)
        self._warned_at = -inf
        self._open = partial(GroupSender, group, ttl=ttl, dscp=dscp)
        self._socket, self._opened_at = self._open(interface), 0.0
        overhead = datagram.header_bytes(self.ip_version) + datagram.ETHERNET_BYTES
        seal = datagram.Seal(secrets.randbits(16), secrets.token_bytes(datagram.KEY_BYTES))
        self.sender = Sender(seal, None, overhead)
        self.schedule, self.accounts = Schedule(self.sender), Accounts(self._mtu)
        self.compressor = Compressor()
        self.changed = Signal()  # This fires when there may be room, or work, for another step.
        self.wake = Signal()  # This fires when there may be a datagram to send.
        # This is the earliest due time of a step that is waiting for room.
        self._refused: float | None = None

    def close(self) -> None:
        self._socket.close()

    def welcome(self) -> Welcome:
        return Welcome(
            self.sender.seal.run, self.sender.seal.key, *self._group, self._socket.source, LEVEL
        )

    def change_key(self) -> None:
        """Replace the datagram key, and send the new key to the clients.

        A client that is being disconnected does not get it. One that cannot change keys while
        connected has to reconnect.
        """
        self.sender.seal.rekey(key := secrets.token_bytes(datagram.KEY_BYTES))
        for session in [each for each in self.sessions.values() if not each.scope.cancel_called]:
            if session.level >= HISTORY_LEVEL and session.route.peer:
                session.send(Rekey(key))
            else:
                session.end(Refused("the server has a new datagram key", "busy"))

    def count_connections(self) -> int:
        """Return the bytes that all clients' connections have sent so far."""
        for session in self.sessions.values():
            self.accounts.count_connection(session)
        return self.accounts.connection_bytes

    def attach(self, session: Session, ready: Ready) -> None:
        limits = max(ready.buffer, 32_000), min(ready.mtu, self._mtu)
        session.route.peer = self.sender.add_peer(
            session.name, *limits, modern=session.level >= PARITY_LEVEL, raptorq=session.raptorq
        )
        session.route.mtu, session.route.socket_trouble = ready.mtu, ready.trouble

    def quiet(self) -> set[str]:
        """Return the names of the clients whose report is overdue."""
        return {peer.name for peer in self.sender.quiet(trio.current_time())}

    def has_room(self, due: float) -> bool:
        """Return whether there is room for a multicast step with this due time.

        If there is none, `changed` fires once there is.
        """
        if not (room := self.sender.wants_more(trio.current_time(), due)):
            self._refused = min(due, inf if self._refused is None else self._refused)
        return room

    def explain(self, session: Session) -> str:
        route = session.route
        if route.transport == UNICAST:
            return "; ".join(filter(None, (why_unicast(session, self.outlet), route.hindrance)))
        silent = route.stalled or session.name in self.quiet()
        return "not answering" if silent and not route.hindrance else route.hindrance

    @property
    def mtu(self) -> int:
        """The smallest path MTU among the multicast clients.

        The whole group uses one size, because a client would report datagrams that are too large
        for its path as heavy loss.
        """
        routes = (session.route for session in self.sessions.values())
        sizes = (r.peer.path.mtu for r in routes if r.peer and r.transport == MULTICAST)
        return min(filter(None, sizes), default=self._mtu)

    @property
    def outlet(self) -> Outlet:
        return Outlet(self._group, self._interface.loopback, self._socket.error)

    @property
    def frame_bytes(self) -> int:
        """The size of the frames in which a body is sent over a connection.

        The frames take turns with the multicast bursts.
        """
        return int(min(_FRAME_BYTES, max(self.sender.pacer.ceiling * BURST_SECONDS, 1400)))

    async def throttle(self) -> None:
        if len(self.sessions) > _MANY_CLIENTS:
            await trio.sleep((len(self.sessions) - _MANY_CLIENTS) * _THROTTLE_SECONDS)

    async def run(self) -> None:
        rested_at = 0.0
        while True:
            burst = self.sender.poll(trio.current_time())
            if burst is None:
                self.offer_room()
                await self.wake.wait(min(self.sender.wake_at() - trio.current_time(), 1))
                await self.throttle()
                continue
            now, slack = trio.current_time(), _EARLY_SHARE * self.sender.pacer.burst_seconds
            if burst.at > now + slack or now > rested_at + slack:
                await (trio.sleep_until(burst.at) if burst.at > now else checkpoint())
                rested_at = trio.current_time()
                self.offer_room()
            self.sender.on_send(trio.current_time())
            await self._socket.send(burst.datagrams)
            if self._socket.error:
                self._on_failure(now)

    def offer_room(self) -> None:
        if self._refused is not None and self.has_room(self._refused):
            self._refused = None
            self.changed.notify()

    def _on_failure(self, now: float) -> None:
        if self.follow_interface():
            return
        if now > self._warned_at + _WARNING_SECONDS:
            self._warned_at = now
            log.warning("cannot send multicast: %s", self._socket.error)
        if now > self._opened_at + _REOPEN_SECONDS:
            self._reopen(now)

    def follow_interface(self) -> bool:
        """Adopt the interface's current MTU, and return whether the link's MTU has changed."""
        own = current_mtu(self._interface.name) or self._mtu
        if (mtu := min(self._given_mtu or own, own)) == self._mtu:
            return False
        log.info("the MTU of %s is now %d", self._interface.name, own)
        self._mtu = mtu
        for route in (session.route for session in self.sessions.values()):
            if route.peer:
                self.sender.set_mtu(route.peer, min(route.mtu, mtu))
        return True

    def _reopen(self, now: float) -> None:
        """Open the socket again.

        A modem's interface comes back as a new interface, and perhaps with a new address.
        """
        self._opened_at, old = now, self._socket
        try:
            self._socket = self._open(find_interface(self._interface.name))
        except (CodedcastError, OSError):
            return
        self._socket.error = old.error
        old.close()
        if self._socket.source != old.source:
            for session in self.sessions.values():
                session.end(Refused("the server has a new address", "busy"))
