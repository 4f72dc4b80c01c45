"""Estimating what ordinary caches would have been sent for the same readers.

`status` compares with caches that hold the most popular files whole (HPF), and share each step. The
history compares with caches that share nothing, and that also keep what their own site has read.
"""

from collections.abc import Iterable, Sequence

from cachetools import LRUCache

from codedcast_coding.planning.prediction import Demanded, hpf_bytes

from ..caches.group import Caches
from ..caches.traffic import Present, Traffic
from ..library import Entry, Location
from ..link.accounts import Accounts
from ..link.session import Session
from .encoding import Note

_MOST_TEXTS = 50_000
_MOST_OVERHEARD_BYTES = 1 << 32  # No true report is larger, since one comes every half second.


class Baseline:
    def __init__(self, caches: Caches, traffic: Traffic, accounts: Accounts) -> None:
        self._caches, self._traffic, self._accounts = caches, traffic, accounts
        self.hpf_bytes = 0
        # Each version of a text file has the share of its size that compression has left.
        self._compression: LRUCache[bytes, float] = LRUCache(_MOST_TEXTS)

    def on_request(self, session: Session, entry: Entry, present: Present) -> None:
        """Count a request.

        An ordinary cache would have to fetch the bytes that this site holds only because other
        sites asked for them.
        """
        place = self._caches.start(entry.path), session.client.cache_size
        self.hpf_bytes += hpf_bytes([Demanded(entry.path, present.kept, *place)])
        if missed := hpf_bytes([Demanded(entry.path, present.unasked, *place)]):
            self._accounts.charge_unasked(session, missed * self._compression.get(entry.version, 1))

    def on_wants(self, notes: Sequence[Note], compression: float) -> None:
        """Count a step for these wants. `compression` is the share left after compression."""
        demands = [self._demand(note.session, note.location) for note in notes]
        self.hpf_bytes += hpf_bytes(demands)
        for (session, _, location, of_round), demand in zip(notes, demands, strict=True):
            missed = hpf_bytes([demand]) * compression
            if compression < 1:
                self._compression[location.entry.version] = compression
            if of_round:
                self._accounts.charge_ordinary(session, missed)
            elif self._is_owed(session, location, is_wanted=True):
                self._accounts.charge_read(session, missed)

    def on_overheard(
        self, sessions: Iterable[Session], locations: Sequence[Location], compression: float
    ) -> None:
        """Charge overheard stripes now if their site is reading them, or else when it asks."""
        stripes = {location.stripe: location for location in locations}.values()
        numbers = (self._caches.table.find(location.stripe.digest) for location in stripes)
        known = [number for number in numbers if number is not None]
        for session in sessions:
            self._traffic.unasked(session).update(known)
            read = (at for at in stripes if self._is_owed(session, at, is_wanted=False))
            if missed := hpf_bytes(self._demand(session, location) for location in read):
                self._accounts.charge_unasked(session, missed * compression)

    def on_overheard_hits(self, session: Session, size: int, compression: float) -> None:
        self.hpf_bytes += (size := min(size, _MOST_OVERHEARD_BYTES))
        self._accounts.charge_unasked(session, size * compression)

    def on_passed(self, session: Session, size: int, compressed_size: int) -> None:
        self.hpf_bytes += size
        self._accounts.charge_ordinary(session, compressed_size)

    def _is_owed(self, session: Session, location: Location, *, is_wanted: bool) -> bool:
        """Return whether an ordinary cache would fetch a stripe now.

        It fetches each stripe once for each reading of the file.
        """
        reading, digest = self._traffic.reading(session, location.entry), location.stripe.digest
        if reading is None or (number := self._caches.table.find(digest)) is None:
            return is_wanted
        # If this cache kept a coded share of what its site read, an ordinary cache would have kept
        # the whole stripe.
        has_share = self._caches.connected[session].share_of(digest) is not None
        if number in reading.charged or (reading.is_repeat and (has_share or not is_wanted)):
            return False
        reading.charged.add(number)
        self._traffic.unasked(session).discard(number)
        return True

    def _demand(self, session: Session, location: Location) -> Demanded:
        stripe, start = location.stripe, self._caches.start(location.entry.path, location.offset)
        return Demanded(stripe.digest, stripe.size, start, session.client.cache_size)
