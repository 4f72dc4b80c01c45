"""What the link carries for each site, and what an ordinary cache at that site would be sent.

An ordinary cache shares nothing with other sites. It is charged only for what it could not have
held, and at the size that is left after compression.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from codedcast_protocol.limits import HISTORY_LEVEL

from .session import Session

_ETHERNET_BYTES, _TCP_IP_BYTES = 14, 52  # The second includes TCP's time stamps.


@dataclass(slots=True)
class Account:
    """One site's bytes on the wire since the history last collected them."""

    # `sent` counts the site's connection, and an equal share of each multicast that it wanted.
    sent: float = 0
    ordinary: float = 0
    ordinary_if_read: float = 0  # These bytes count only if the site's readers take them.


class Accounts:
    """Holds each site's account.

    The history empties the accounts every second, so only recently connected sites have one.
    """

    def __init__(self, mtu: int) -> None:
        # A byte of payload takes this many bytes on the wire, in full TCP segments.
        self.headers = (mtu + _ETHERNET_BYTES) / (mtu - _TCP_IP_BYTES)
        self._by_site: defaultdict[str, Account] = defaultdict(Account)
        self.connection_bytes = 0

    def take(self) -> dict[str, Account]:
        taken, self._by_site = self._by_site, defaultdict(Account)
        return taken

    def count_connection(self, session: Session) -> None:
        if size := session.connection.take_wire_bytes():
            self._by_site[session.name].sent += size
            self.connection_bytes += size

    def share_multicast(self, sessions: Collection[Session], payload: int) -> None:
        for session in sessions:
            self._by_site[session.name].sent += self.headers * payload / len(sessions)

    def charge_ordinary(self, session: Session, payload: float) -> None:
        self._by_site[session.name].ordinary += self.headers * payload

    def charge_read(self, session: Session, payload: float) -> None:
        """Charge an ordinary cache for content that is sent for a reader.

        An older client cannot report how much its readers took, so all of its content counts.
        """
        if session.level >= HISTORY_LEVEL:
            self._by_site[session.name].ordinary_if_read += self.headers * payload
        else:
            self.charge_ordinary(session, payload)

    def charge_unasked(self, session: Session, payload: float) -> None:
        """Charge for content that a site had without asking, if its client can confirm the use."""
        if session.level >= HISTORY_LEVEL:
            self.charge_read(session, payload)
