"""Judging receivers that would hold up the rest. Times are in seconds.

One that stops answering is first *quiet*: no longer waited for. A verdict then drops it from the
steps that are under way.
"""

from collections.abc import Collection
from math import inf
from statistics import median_low

from .peer import Peer
from .probing import BEACON_SECONDS
from .receiver import Report

STALLED, DEAF, SLOW = "stalled", "deaf", "slow"
NARROW = "narrow"  # Its steps must be sent again, in smaller datagrams.
UNREPAIRED = "unrepaired"  # It has no code in common with this host.

HEARING_SECONDS = 1.5  # A receiver that has heard nothing for longer may be deaf.
_ANSWER_SECONDS = 0.3  # Covers receive coalescing, and one retransmission of the report.
_ANSWER_PER_PEER = 0.01  # Many receivers' reports queue behind each other.
_ANSWER_TRIPS, _VERDICT_TRIPS = 2, 4  # Round trips allowed on top, before each judgement.
_STALL_SECONDS = 10.0
_BLOCKING_STALL_SECONDS = 1.0  # When its unfinished steps leave no room for the others'.
_DEAF_SECONDS = 0.3  # Reports that an outage held back come within this, and prove nothing.
_OUTLIER_GAP = 0.3  # From the others' loss.
_OUTLIER_REPORTS = 2  # A path that has just narrowed gives one.
_BLAME_RISE, _BLAME_FALL = 0.6, 0.4  # Blame grows once it holds up 40% of the time.
_BLAME_SECONDS, _BLAME_PER_PEER = 1.0, 0.02
_LONGEST_TICK = 0.3  # A longer gap between checks was our own host's pause.


class Stragglers:
    """Finds the receivers that are too slow, silent or lossy to stay in the multicast."""

    def __init__(self, peers: Collection[Peer]) -> None:
        self._peers = peers
        self._checked_at = 0.0

    def quiet(self, now: float) -> set[Peer]:
        """Receivers whose answer is overdue."""
        asked_by = now - _ANSWER_SECONDS - _ANSWER_PER_PEER * len(self._peers)
        return {
            peer
            for peer in self._peers
            if peer.steps and peer.asked_at + _ANSWER_TRIPS * peer.round_trip < asked_by
        }

    def verdicts(self, blocking: Collection[Peer], now: float) -> list[tuple[Peer, str]]:
        """Who must be dropped now, and why. `blocking` have yet to free room that is needed."""
        quiet = self.quiet(now)
        for peer in quiet:
            # When most are quiet it is the link or the host that has paused; haste gains nothing.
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
        """Charge the time that the sender waits to the receivers that it waits for, if few."""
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
