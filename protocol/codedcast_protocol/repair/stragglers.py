"""Finding the receivers that would hold up the rest. Times are in seconds.

A receiver that stops answering first becomes *quiet*, which means that the sender no longer waits
for it. A *verdict* then drops it from the steps that are under way.
"""

from collections.abc import Collection
from math import inf
from statistics import median_low

from .peer import Peer
from .probing import BEACON_SECONDS
from .receiver import Report

STALLED, DEAF, SLOW = "stalled", "deaf", "slow"
NARROW = "narrow"  # The receiver's steps must be sent again, in smaller datagrams.
UNREPAIRED = "unrepaired"  # The receiver and this host have no erasure code in common.

HEARING_SECONDS = 1.5  # A receiver that has heard nothing for longer may be deaf.
_ANSWER_SECONDS = 0.3  # This allows for receive coalescing, and one retransmission of the report.
_ANSWER_PER_PEER = 0.01  # Many receivers' reports queue behind each other.
# A receiver gets this many extra round trips before it counts as quiet, and before a verdict.
_ANSWER_TRIPS, _VERDICT_TRIPS = 2, 4
_STALL_SECONDS = 10.0
# This applies instead if the receiver's unfinished steps leave no room for other receivers' steps.
_BLOCKING_STALL_SECONDS = 1.0
# Reports that an outage delayed all arrive within this time, and do not prove deafness.
_DEAF_SECONDS = 0.3
_OUTLIER_GAP = 0.3  # An outlier's loss is this far above the median loss.
_OUTLIER_REPORTS = 2  # A path that has just narrowed gives only one lossy report.
# A receiver's blame grows once it holds up the sender for over 40% of the time.
_BLAME_RISE, _BLAME_FALL = 0.6, 0.4
_BLAME_SECONDS, _BLAME_PER_PEER = 1.0, 0.02
_LONGEST_TICK = 0.3  # A longer gap between checks was our own host's pause.


class Stragglers:
    """Finds the receivers that are too slow, silent or lossy to stay in the multicast."""

    def __init__(self, peers: Collection[Peer]) -> None:
        self._peers = peers
        self._checked_at = 0.0

    def quiet(self, now: float) -> set[Peer]:
        """Return the receivers whose answer is overdue."""
        asked_by = now - _ANSWER_SECONDS - _ANSWER_PER_PEER * len(self._peers)
        return {
            peer
            for peer in self._peers
            if peer.steps and peer.asked_at + _ANSWER_TRIPS * peer.round_trip < asked_by
        }

    def verdicts(self, blocking: Collection[Peer], now: float) -> list[tuple[Peer, str]]:
        """Return the receivers that must be dropped now, each with the reason.

        `blocking` has the receivers whose unfinished steps take up room that is needed.
        """
        quiet = self.quiet(now)
        for peer in quiet:
            # If most receivers are quiet, the link or this host has paused, so hurrying gains
            # nothing.
            hurry = self._few(quiet) and peer in blocking
            silent = now - peer.asked_at - _VERDICT_TRIPS * peer.round_trip
            if silent > (_BLOCKING_STALL_SECONDS if hurry else _STALL_SECONDS):
                peer.verdict = STALLED
        return [(peer, peer.verdict) for peer in self._peers if peer.verdict]

    def on_report(self, peer: Peer, report: Report, now: float) -> None:
        expected_gap = 0 if peer.steps or not peer.sequence else 2 * BEACON_SECONDS
        if report.age < HEARING_SECONDS + expected_gap + _VERDICT_TRIPS * peer.round_trip:
            peer.deaf_since = inf
        elif now - (since := min(peer.deaf_since, now)) > _DEAF_SECONDS:
            peer.verdict = DEAF
        else:
            peer.deaf_since = since
        if peer.steps and self._outlier(peer):
            peer.verdict = peer.verdict or SLOW

    def blame(self, awaited: Collection[Peer], now: float) -> None:
        """Charge the sender's waiting time to the receivers that it waits for, if they are few."""
        elapsed, self._checked_at = min(now - self._checked_at, _LONGEST_TICK), now
        guilty = awaited if self._few(awaited) else ()
        allowed = _BLAME_SECONDS + _BLAME_PER_PEER * len(self._peers)
        for peer in [peer for peer in self._peers if peer.blame or peer in guilty]:
            change = _BLAME_RISE if peer in guilty else -_BLAME_FALL
            peer.blame = max(0.0, peer.blame + elapsed * change)
            if peer.blame > allowed + _ANSWER_TRIPS * peer.base_round_trip:
                peer.verdict = SLOW

    def _few(self, some: Collection[Peer]) -> bool:
        return 2 * len(some) <= len(self._peers)

    def _outlier(self, peer: Peer) -> bool:
        if peer.lossy_reports < _OUTLIER_REPORTS:
            return False
        return median_low(p.loss for p in self._peers if p.steps) < peer.loss - _OUTLIER_GAP
