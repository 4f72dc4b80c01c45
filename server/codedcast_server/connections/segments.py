"""Keeping the control connections' packets small enough for the path."""

import trio

from codedcast_protocol.control.admin import Refused
from codedcast_protocol.sockets.connection import TCP_HEADER_BYTES, limit_segments

from ..link.session import Session

_SAFE_MTU = 1280  # IPv6's least, which tunnels therefore keep to. It costs unicast 1%.


class Segments:
    def __init__(
        self, listeners: list[trio.SocketListener], mtu: int | None, *, loopback: bool
    ) -> None:
        self._listeners, self._mtu = listeners, min(mtu or _SAFE_MTU, _SAFE_MTU)
        if mtu or not loopback:
            limit_segments(listeners, self._mtu)

    def on_narrow(self, session: Session, mtu: int) -> None:
        """A connection's segment size is fixed when it is made."""
        if mtu < self._mtu:
            self._mtu = mtu
            limit_segments(self._listeners, mtu)
        if mtu < _SAFE_MTU and session.connection.segment_bytes > mtu - TCP_HEADER_BYTES:
            session.end(
                Refused(f"the path has an MTU of {mtu}, so smaller packets are needed", "busy")
            )
