"""Sounding the receivers' paths together, since every probe reaches them all. See `path.py`."""

from collections import Counter
from collections.abc import Collection
from math import inf

from .peer import Peer

_MTU_PAUSE = 0.25  # Between rounds. It outlasts most queues, which could pass for a narrow path.


class MtuProber:
    """Schedules MTU probes for all paths together, since each probe reaches them all."""

    def __init__(self, peers: Collection[Peer]) -> None:
        self._peers = peers
        self.due_at, self._ended_at = inf, -inf
        self._sizes: list[int] = []
        self._probed: list[Peer] = []
        self._span = range(0)  # The sequence numbers of the last round.

    @property
    def probing(self) -> bool:
        return bool(self._sizes)

    def consider(self, peer: Peer) -> None:
        """Bring the next round forward if this receiver's path now needs one."""
        self.due_at = min(self.due_at, max(peer.path.due_at(), self._ended_at + _MTU_PAUSE))

    def overlaps(self, after: int, sequence: int) -> bool:
        """Whether these datagrams had probes among them that were meant to be lost."""
        return after + 1 < self._span.stop and sequence >= self._span.start

    def next_size(self, sequence: int, now: float) -> int | None:
        """The size of the probe to send as `sequence`, if one is due."""
        if now < self.due_at:
            return None
        if not self._sizes:
            self._probed = [peer for peer in self._peers if peer.path.due_at() <= now]
            sizes = Counter[int]()
            for peer in self._probed:
                sizes |= Counter(peer.path.sizes())
            self._sizes = sorted(sizes.elements())  # The largest go first, while a queue has room.
            self._span = range(sequence, sequence + len(self._sizes))
        size = self._sizes.pop() if self._sizes else None
        if not self._sizes:
            self.due_at, self._ended_at = inf, now
            for peer in self._probed:
                peer.path.on_probed(sequence, now)
            for peer in self._peers:
                self.consider(peer)
        return size
