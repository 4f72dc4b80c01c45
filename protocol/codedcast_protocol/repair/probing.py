"""When to send probes: empty ones that ask for reports, and padded ones that find the MTU.

Times are in seconds. `path.py` explains the search for the MTU.
"""

from collections import Counter
from collections.abc import Collection
from math import inf

from .datagram import PROBE_ALL, PROBE_BUSY
from .outgoing import History
from .pacing import RateFinder
from .peer import Peer

# An idle group still gets a probe this often, which shows that multicast works.
BEACON_SECONDS = 1.0
_POLL_PAUSE = 0.05  # This is the pause between polls of receivers that have only just joined.
_TAIL_PAUSE = 0.002  # This pause follows the last data, whose loss only a probe can reveal.
# This pause applies when a report is wanted because a block has ended or the rate has changed.
_PROMPT_PAUSE = 0.04
_BUSY_PAUSE = 0.25  # This pause applies at other times while steps are open.
# While there is nothing else to send, probes repeat with this exponential backoff.
_FIRST_IDLE_PAUSE, _IDLE_BACK_OFF, _MOST_BACK_OFFS = 0.02, 1.5, 10
_LONGEST_PAUSE = 0.6  # This is well below the silence after which a receiver counts as deaf.
_FEW_PEERS, _SLOW_DOWN_POWER = 12, 1.5  # With more receivers than this, probes are spaced out.
# This many probes go out for each receive buffer's worth of data, so that the flow-control window
# never closes.
_PER_BUFFER = 2
_REPORT_BYTES = 24_000  # The rate finder asks for at most one report for this much data.
# Probes are this far apart, because the rate finder needs several reports in each epoch.
_STARTING_SPACING, _STEADY_SPACING = 0.003, 0.015
# This is the pause between rounds of MTU probes. It outlasts most full queues, whose losses could
# be mistaken for a narrow path.
_MTU_PAUSE = 0.25


class Prober:
    """Schedules the empty datagrams that ask receivers for a report."""

    def __init__(self, history: History, peers: Collection[Peer], finder: RateFinder | None):
        self._history, self._peers, self.finder = history, peers, finder
        self._probed_at, self._probed_bytes, self._idle_probes = -inf, 0, 0
        self._wanted = self._polling_all = False

    def call_all(self) -> None:
        self._polling_all = True

    def end_mtu_probes(self) -> None:
        self._polling_all, self._probed_at = True, -inf

    def ask_soon(self) -> None:
        self._wanted = True

    def ask_now(self, now: float) -> None:
        self._probed_at = min(self._probed_at, now - self._pause(_PROMPT_PAUSE))
        self._wanted = True

    def resume(self) -> None:
        self._idle_probes = 0

    def idle_until(self, *, open_steps: bool) -> float:
        """Return when a probe is due if nothing else is sent."""
        if not self._peers:
            return inf
        if self._polling_all:
            return self._probed_at + self._pause(_POLL_PAUSE)
        if not open_steps:
            return self._probed_at + BEACON_SECONDS
        if self._probed_bytes < self._history.total_bytes:
            return self._probed_at + self._pause(_TAIL_PAUSE)
        backed_off = _FIRST_IDLE_PAUSE * _IDLE_BACK_OFF**self._idle_probes
        return self._probed_at + self._pause(min(backed_off, _BUSY_PAUSE))

    def due(self, audience: Collection[Peer], rate: float, now: float) -> bool:
        """Return whether a probe must go before the next data for `audience`."""
        spacing = min(peer.buffer for peer in audience) / _PER_BUFFER
        if self.finder and self.finder.starting:
            spacing = min(spacing, max(_REPORT_BYTES, rate * _STARTING_SPACING))
        elif self.finder:
            reports = _REPORT_BYTES * max(len(audience), 2)
            spacing = min(spacing, max(reports, rate * _STEADY_SPACING))
        pause = self._pause(_PROMPT_PAUSE if self._wanted else _BUSY_PAUSE)
        unprobed = self._history.total_bytes - self._probed_bytes
        return unprobed >= spacing or now - self._probed_at >= pause

    @property
    def kind(self) -> int:
        return PROBE_ALL if self._polling_all else PROBE_BUSY

    def on_probe(self, at: float, *, idle: bool) -> None:
        self._idle_probes = min(self._idle_probes + 1, _MOST_BACK_OFFS) if idle else 0
        self._probed_at, self._probed_bytes = at, self._history.total_bytes
        self._wanted = self._polling_all = False
        for peer in self._peers:
            peer.asked_at = min(peer.asked_at, at)

    def _pause(self, seconds: float) -> float:
        """Lengthen a pause for a large group, because every receiver answers each probe."""
        slow_down: float = max(len(self._peers) / _FEW_PEERS, 1) ** _SLOW_DOWN_POWER
        return min(seconds * slow_down, _LONGEST_PAUSE)


class MtuProber:
    """Schedules MTU probes for all paths together, since each probe reaches them all."""

    def __init__(self, peers: Collection[Peer]) -> None:
        self._peers = peers
        self.due_at, self._ended_at = inf, -inf
        self._sizes: list[int] = []
        self._probed: list[Peer] = []
        self._span = range(0)  # These are the sequence numbers of the last round of probes.

    @property
    def probing(self) -> bool:
        return bool(self._sizes)

    def consider(self, peer: Peer) -> None:
        """Bring the next round forward if this receiver's path now needs one."""
        self.due_at = min(self.due_at, max(peer.path.due_at(), self._ended_at + _MTU_PAUSE))

    def overlaps(self, after: int, sequence: int) -> bool:
        """Return whether this range of datagrams includes MTU probes, whose loss is expected."""
        return after + 1 < self._span.stop and sequence >= self._span.start

    def next_size(self, sequence: int, now: float) -> int | None:
        """Return the size of the probe to send as `sequence`, or None if no probe is due."""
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
