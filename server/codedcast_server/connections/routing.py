"""Chooses each client's transport from its reports, and resets the client after a failure."""

import logging

import trio

from codedcast_protocol.control.admin import Refused
from codedcast_protocol.control.messages import Ready, Reset
from codedcast_protocol.repair.datagram import SAFE_MTU
from codedcast_protocol.repair.receiver import Report
from codedcast_protocol.repair.stragglers import DEAF, HEARING_SECONDS, NARROW, SLOW, STALLED
from codedcast_protocol.sockets.connection import TCP_HEADER_BYTES, limit_segments

from ..caches.cache import Phase
from ..components import Server
from ..link.diagnosis import watch_progress
from ..link.session import MULTICAST, UNICAST, Session

log = logging.getLogger(__name__)

# The clients are checked at these intervals. The second applies while a client is joining.
_CHECK_SECONDS, _JOINING_CHECK_SECONDS = 0.25, 0.1
_WATCH_SECONDS = 1.0  # The clients' progress and the interface are checked at this interval.
# Multicast failures are forgotten after the first of these times, in seconds. The second is the
# longest backoff before multicast is tried again.
_STRIKE_SECONDS, _LONGEST_BACKOFF = 600, 300


class Routing:
    """Moves clients between multicast and unicast, and keeps TCP's packets small enough."""

    def __init__(self, server: Server, listeners: list[trio.SocketListener], mtu: int) -> None:
        """`mtu` is the MTU to which the `listeners` limit their TCP segments."""
        self._server, self._link, self._listeners, self._mtu = server, server.link, listeners, mtu

    def attach(self, session: Session, ready: Ready) -> None:
        self._link.attach(session, ready)
        if ready.trouble or (self._link.outlet.loopback and not session.local):
            self._switch(session, UNICAST, DEAF)
        self._link.wake.notify()

    def detach(self, session: Session) -> None:
        self._forget(session)
        if session.route.peer:
            self._link.sender.remove_peer(session.route.peer)

    def on_report(self, session: Session, report: Report) -> None:
        link, route = self._link, session.route
        if (peer := route.peer) is None:
            return
        now, before, mtu = trio.current_time(), peer.sequence, peer.path.mtu
        link.sender.on_report(peer, report, now)
        if peer.path.mtu not in (0, mtu):
            self._narrow(session, peer.path.mtu)
        if report.done or report.complete or report.lacking != route.lacking:
            route.lacking, route.advanced_at = report.lacking, now
        was_stalled, route.stalled, route.dropped_datagrams = route.stalled, False, report.dropped
        for number in report.done:
            route.unicast_steps.pop(number, None)
            route.deferrable.discard(number)
        hears = peer.sequence > before and report.age < HEARING_SECONDS and peer.path.mtu
        cache = (caches := self._server.caches).connected[session]
        catching_up = route.reason == SLOW and (
            route.unicast_steps or (cache.phase != Phase.FULL and caches.may_fill(cache))
        )
        if hears and route.transport != MULTICAST and now >= route.retry_at and not catching_up:
            self._switch(session, MULTICAST)
        link.wake.notify()
        if was_stalled or (report.done and route.transport == UNICAST):
            link.changed.notify()
        elif report.done:
            link.offer_room()

    async def run(self) -> None:
        link, joining, watched_at = self._link, False, 0.0
        while True:
            await trio.sleep(_JOINING_CHECK_SECONDS if joining else _CHECK_SECONDS)
            if (now := trio.current_time()) > watched_at + _WATCH_SECONDS:
                watched_at = now
                link.follow_interface()
                for session in link.sessions.values():
                    watch_progress(session, link.outlet, link.sender, now)
            for peer, verdict in link.sender.verdicts(now):
                session = link.sessions[peer.name]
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
            if not link.schedule.may_fill:
                self._stop_filling()
            routes = (session.route for session in link.sessions.values())
            if joining := any(route.peer and not route.transport for route in routes):
                link.sender.call_all()
                link.wake.notify()

    def _stop_filling(self) -> None:
        """Reset the clients whose deferrable steps are still being sent.

        On a slow link one step can take minutes, and it must not run on after the fill hours.
        """
        steps = self._link.sender.steps
        for session in self._link.sessions.values():
            if any(n not in steps or steps[n].unsent for n in session.route.deferrable):
                self._reset(session)

    def _narrow(self, session: Session, mtu: int) -> None:
        """Adapt TCP to a client's path MTU.

        A connection's segment size is fixed when it is opened, so the client may have to reconnect.
        """
        log.info("the path to %s has an MTU of %d", session.name, mtu)
        if mtu < self._mtu:
            self._mtu = mtu
            limit_segments(self._listeners, mtu)
        if mtu < SAFE_MTU and session.connection.segment_bytes > mtu - TCP_HEADER_BYTES:
            reason = f"the path has an MTU of {mtu}, so smaller packets are needed"
            session.end(Refused(reason, "busy"))

    def _switch(self, session: Session, transport: str, reason: str = "") -> None:
        now, route = trio.current_time(), session.route
        if route.peer and route.peer.steps:
            # The transport failed with data in flight, so back off for longer after each failure.
            route.strikes = 1 + route.strikes * (now < route.retry_at + _STRIKE_SECONDS)
            route.retry_at = now + min(2**route.strikes, _LONGEST_BACKOFF)
        earlier, route.transport, route.reason = route.transport, transport, reason
        route.switched.notify()
        if transport == UNICAST:
            log.warning("%s is served by unicast: %s", session.name, self._link.explain(session))
        elif earlier:
            log.info("%s is back on multicast", session.name)
        self._reset(session)

    def _reset(self, session: Session) -> None:
        self._forget(session)
        session.send(Reset())

    def _forget(self, session: Session) -> None:
        """Forget a client's wants, and all the steps that are in flight to it."""
        if session.route.peer:
            self._link.sender.drop(session.route.peer)
        session.route.epoch += 1
        session.route.unicast_steps.clear()
        session.route.deferrable.clear()
        self._server.caches.connected[session].on_reset()
        self._server.delivery.forget(session)
        self._link.changed.notify()
