"""Explains why a client is on unicast or makes no progress, as far as the server can tell."""

import logging
from collections.abc import Collection
from dataclasses import dataclass

from codedcast_coding.codes import erasure
from codedcast_host.text import abridged
from codedcast_protocol.repair.sender import Sender
from codedcast_protocol.repair.stragglers import SLOW, UNREPAIRED
from codedcast_protocol.sockets.address import Address

from .session import UNICAST, Session

log = logging.getLogger(__name__)

_PROGRESS_SECONDS = 5.0
_BUSY = "the link is taken up by steps that are due earlier"
_HEAVY_LOSS = 0.3


@dataclass(frozen=True)
class Outlet:
    """The server's own end of the link."""

    group: Address
    loopback: bool
    error: str | None  # This is the error of the last send, if it failed.


def why_unicast(session: Session, outlet: Outlet) -> str:
    route = session.route
    if route.reason == SLOW:
        return "much slower than the others, so it catches up over its own connection"
    if route.reason == UNREPAIRED:
        return "its release needs raptorq on the server to repair its losses; upgrade the client"
    if route.socket_trouble:
        return route.socket_trouble
    if outlet.loopback and not session.local:
        return "hears no multicast: the server sends it only on loopback; use serve --interface"
    if outlet.error:
        return f"hears no multicast: the server cannot send it ({outlet.error})"
    if route.peer and not route.peer.path.mtu:
        return (
            "hears only the smallest datagrams: a filter drops the rest, or the path's MTU is tiny"
        )
    return (
        f"hears no multicast on {outlet.group}: UDP is probably blocked by a firewall or by "
        "IGMP snooping; otherwise check --interface and --ttl"
    )


def watch_progress(session: Session, outlet: Outlet, sender: Sender, now: float) -> None:
    """Keep the route's `hindrance` current, and log it when it begins."""
    route, cause = session.route, ""
    if not (route.unicast_steps or (route.peer and route.peer.steps)):
        route.advanced_at = now
    if now > route.advanced_at + _PROGRESS_SECONDS or session.connection.stuck:
        cause = _why_stuck(session, outlet, sender, now)
        if cause != _BUSY and (not route.hindrance or route.hindrance.endswith(_BUSY)):
            log.warning("%s makes no progress: %s", session.name, cause)
    route.hindrance = cause and f"makes no progress: {cause}"


def _why_stuck(session: Session, outlet: Outlet, sender: Sender, now: float) -> str:
    route, peer = session.route, session.route.peer
    if session.connection.stuck:
        return (
            "its control connection gets nothing through: the link is down, or drops large packets"
        )
    if route.transport == UNICAST or peer is None:
        return "it does not accept the data it is sent: its link, disk or processor is very slow"
    if outlet.error:
        return f"the server cannot send multicast ({outlet.error})"
    if peer in sender.quiet(now):
        return "it is not answering: it is frozen, or its link is down"
    if peer.path.suspect:
        return "it hears probes but no data: the path's MTU has probably shrunk"
    blocks = [b for number in peer.steps for b in sender.steps[number].blocks if peer in b.pending]
    if not blocks:
        return "it has the data, and has not stored it: its disk or its processor is very slow"
    if peer.loss > _HEAVY_LOSS:
        return "it loses many of its datagrams"
    return _BUSY


def remarks(sessions: Collection[Session]) -> tuple[str, ...]:
    """Return remarks for `status` about things that work, but not as an operator may assume."""
    paths = {s.name: s.route.peer.path for s in sessions if s.route.peer}
    lines = []
    if narrow := {name: path.mtu for name, path in paths.items() if 0 < path.mtu < path.ceiling}:
        lines.append(
            f"The path to {abridged(narrow)} is narrower than the hosts' interfaces. "
            f"Datagrams are sized for an MTU of {min(narrow.values())}."
        )
    hosts = ["the server"] * (not erasure.AVAILABLE)
    if hosts := hosts + sorted(session.name for session in sessions if not session.raptorq):
        lines.append(
            f"No raptorq on {abridged(hosts)}: losses are repaired with XOR parity instead."
        )
    return tuple(lines)
