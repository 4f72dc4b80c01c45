"""The sending end of repair, without I/O: time is an argument, and datagrams are returned.

Source symbols go out once. Empty *probe* datagrams ask for reports, and a report names the last
datagram heard, so the sender knows which symbols were still in flight when it was written. It
owes a block as many fresh symbols as the neediest receiver lacks beyond those. Nothing waits for
a report: later blocks go out meanwhile, up to each receiver's socket buffer and a bound on
memory. A receiver that stops answering is first no longer waited for, and then dropped.
"""

from bisect import bisect_left
from collections.abc import Iterable
from math import ceil, inf
from statistics import median_low
from typing import NamedTuple

from codedcast_coding.stripes import Data

from .blocks import Extent
from .datagram import PROBE_ALL, PROBE_BLOCK, PROBE_BUSY, Seal
from .outgoing import Block, Outgoing, Tally
from .pacing import START_RATE, Pacer, RateFinder, Sample
from .peer import Peer
from .receiver import Report

# Why a receiver is dropped from the steps that are under way.
STALLED, DEAF, SLOW = "stalled", "deaf", "slow"

MAX_BURST_BYTES, MAX_BURST_DATAGRAMS = 65_000, 64  # What one segmented send may hold.
BURST_SECONDS = 0.004
_RETAINED_BYTES = 40 << 20
_RETAINED_STEPS = 256
_BEACON_SECONDS = 1.0
_LOCAL_SECONDS = 0.004  # A shorter round trip is mostly scheduling, and holds no data.
_LOG_LENGTH = 20_000


class Burst(NamedTuple):
    at: float  # Not to be sent earlier.
    datagrams: list[bytes]  # All but the last are of one size.


class _Sent(NamedTuple):
    sequence: int  # Of a burst's last datagram.
    at: float
    total_bytes: int


class Sender:
    def __init__(self, seal: Seal, rate: float | None, overhead: int) -> None:
        """`rate` is a cap, or None to find one. `overhead` is what the wire adds to a symbol."""
        self.seal, self._overhead = seal, overhead
        self.pacer = Pacer(rate or START_RATE)
        self._finder = None if rate else RateFinder(self.pacer)
        self.peers: dict[str, Peer] = {}
        self.steps: dict[int, Outgoing] = {}
        self._next_block = PROBE_BLOCK + 1
        self._sequence = self._total_bytes = 0
        self._log: list[_Sent] = []
        self._probed_at, self._probed_bytes, self._idle_probes = -inf, 0, 0
        self._probe_wanted = self._calling = False
        self._idle, self._checked_at = True, 0.0
        self._longest_path = 0.0

    def add_peer(self, name: str, buffer: int) -> Peer:
        peer = self.peers[name] = Peer(name, buffer)
        self.call_all()
        return peer

    def call_all(self) -> None:
        """Ask idle receivers to report too, to learn who hears the group."""
        self._calling = True

    def drop(self, peer: Peer) -> None:
        """Take a receiver out of all steps under way."""
        for number in list(peer.steps):
            self._release(peer, number)
        peer.blame, peer.verdict = 0.0, None

    def reserve_step(self) -> int:
        """A step number for a payload that travels another way."""
        self._next_block += 1
        return self._next_block - 1

    def submit(
        self,
        payload: Data,
        audience: Iterable[Peer],
        symbol_size: int,
        now: float,
        *,
        urgent: bool = True,
        tallies: Iterable[Tally] = (),
    ) -> Extent:
        extent = Extent(self.reserve_step(), len(payload), symbol_size)
        step = Outgoing(extent, urgent, set(audience), list(tallies))
        for number, span in extent.blocks():
            step.blocks.append(
                Block(number, memoryview(payload)[span], symbol_size, {*step.pending})
            )
            self._next_block = number + 1
        if self._finder and not self.steps:
            self._finder.restart(self._sequence, now)
            self._probe_wanted = True
        for peer in step.pending:
            if not peer.steps:
                peer.acknowledged, peer.asked_at = self._total_bytes, inf
            peer.steps.add(extent.first_block)
        if step.pending:
            self.steps[extent.first_block] = step
        return extent

    def wants_more(self, now: float, *, urgent: bool) -> bool:
        """Whether to make another step. As late as possible, so that late requests can join it."""
        quiet = self.quiet(now)
        rivals = (s for s in self.steps.values() if s.urgent >= urgent and s.pending - quiet)
        return not self._full() and sum(s.unsent for s in rivals) <= 100_000 + self.pacer.rate / 10

    def quiet(self, now: float) -> set[Peer]:
        """Receivers whose answer is overdue. The others do not wait for them."""
        patience = 0.3 + 0.01 * len(self.peers)
        busy = (peer for peer in self.peers.values() if peer.steps)
        return {peer for peer in busy if now - peer.asked_at > patience + 2 * peer.round_trip}

    def on_report(self, peer: Peer, report: Report, now: float) -> None:
        if peer.sequence < report.sequence <= self._sequence:
            peer.asked_at = inf
            self._measure(peer, report, now)
        for number in peer.steps.intersection(report.done):
            self._release(peer, number)
        self._judge(peer, report, now)
        complete, lacking = set(report.complete), dict(report.lacking)
        for step in [self.steps[number] for number in peer.steps if number <= report.announced]:
            for block in step.blocks:
                if block.number in complete:
                    block.pending.discard(peer)
                elif peer in block.pending and block.sent >= block.source and not peer.verdict:
                    self._owe(block, peer, min(lacking.get(block.number, inf), block.source), now)

    def poll(self, now: float) -> Burst | None:
        """What to send next, or None until `wake_at` or the next report."""
        quiet = self.quiet(now)
        arrived = self._arrived(now)
        blocked = {p for p in self.peers.values() if p.steps and p.limit <= arrived} - quiet
        found = self._sendable(quiet, blocked)
        self._blame(found is None, quiet, blocked, now)
        if found is None:
            self._idle = True
            return self._probe(now) if now >= self.wake_at() else None
        if self._idle:
            self._idle, self._idle_probes = False, 0
            self.pacer.resume(now)
        if self._probe_due(found[0], now):
            return self._probe(now)
        step, block = found
        room = min(peer.limit for peer in step.pending - quiet) - arrived
        size = min(self.pacer.rate * BURST_SECONDS, room, MAX_BURST_BYTES)
        most = min(max(1, int(size // (block.symbol_size + self._overhead))), MAX_BURST_DATAGRAMS)
        number = block.sent
        symbols = block.take(most, self._sequence + 1)
        block.taken_at = now
        self._probe_wanted |= not block.owed
        return self._burst(block.number, number, symbols, step.tallies, now)

    def on_send(self, now: float) -> None:
        """The last burst leaves now. A busy host's lateness must not pass for a queue."""
        self._log[-1] = _Sent(self._sequence, now, self._total_bytes)

    def wake_at(self) -> float:
        """When a probe is due if nothing else is sent. It is what uncovers a lost tail."""
        if not self.peers:
            return inf
        if self._calling:
            return self._probed_at + 0.05
        if not self.steps:
            return self._probed_at + _BEACON_SECONDS
        if self._probed_bytes < self._total_bytes:
            return self._probed_at + self._pause(0.002)
        return self._probed_at + self._pause(min(0.02 * 1.5**self._idle_probes, 0.25))

    def verdicts(self, now: float) -> list[tuple[Peer, str]]:
        """The receivers that must be dropped now, each with the reason."""
        quiet = self.quiet(now)
        # When most are quiet it is the link or the host that has paused, and haste gains nothing.
        crowding = 2 * len(quiet) <= len(self.peers) and self._full()
        for peer in quiet:
            silent = now - peer.asked_at - 4 * peer.round_trip
            if silent > 10 or (silent > 1 and crowding and min(self.steps) in peer.steps):
                peer.verdict = STALLED
        return [(peer, peer.verdict) for peer in self.peers.values() if peer.verdict]

    def _full(self) -> bool:
        size = sum(step.extent.size for step in self.steps.values())
        return len(self.steps) >= _RETAINED_STEPS or (
            len(self.steps) > 1 and size > _RETAINED_BYTES
        )

    def _arrived(self, now: float) -> int:
        """Wire bytes sent so long ago that they are in buffers by now, and not on the way."""
        if self._longest_path < _LOCAL_SECONDS:
            return self._total_bytes
        then = now - 2.5 * self._longest_path
        place = bisect_left(self._log, then, key=lambda sent: sent.at)
        return self._log[place - 1].total_bytes if place else 0

    def _sendable(self, quiet: set[Peer], blocked: set[Peer]) -> tuple[Outgoing, Block] | None:
        for step in sorted(self.steps.values(), key=lambda step: not step.urgent):
            if (block := step.next_block()) and block.pending - quiet:
                # Later steps wait as well: all datagrams land in every receiver's buffer.
                return None if blocked & step.pending else (step, block)
        return None

    def _probe_due(self, step: Outgoing, now: float) -> bool:
        spacing = min(peer.buffer for peer in step.pending) / 3
        if self._finder and self._finder.starting:
            spacing = min(spacing, max(24_000, self.pacer.rate * 0.003))
        elif self._finder:
            spacing = min(spacing, max(24_000 * max(len(step.pending), 2), self.pacer.rate * 0.015))
        pause = self._pause(0.04 if self._probe_wanted else 0.25)
        return self._total_bytes - self._probed_bytes >= spacing or now - self._probed_at >= pause

    def _pause(self, seconds: float) -> float:
        """Each probe brings a report from every receiver, so a crowd is asked less often."""
        return min(seconds * max(len(self.peers) / 12, 1) ** 1.5, 0.6)

    def _probe(self, now: float) -> Burst:
        kind, self._calling = PROBE_ALL if self._calling else PROBE_BUSY, False
        self._idle_probes = min(self._idle_probes + 1, 10) if self._idle else 0
        burst = self._burst(PROBE_BLOCK, kind, [b""], [], now)
        self._probed_at, self._probed_bytes, self._probe_wanted = burst.at, self._total_bytes, False
        for peer in self.peers.values():
            peer.asked_at = min(peer.asked_at, burst.at)
        return burst

    def _burst(
        self, block: int, number: int, symbols: list[Data], tallies: list[Tally], now: float
    ) -> Burst:
        datagrams = self.seal.close(self._sequence + 1, block, number, symbols)
        size = sum(map(len, symbols)) + len(symbols) * self._overhead
        for tally in tallies:
            tally.wire += size
        self._sequence += len(symbols)
        self._total_bytes += size
        at = self.pacer.reserve(size, now)
        self._log.append(_Sent(self._sequence, at, self._total_bytes))
        if len(self._log) > _LOG_LENGTH:
            del self._log[: _LOG_LENGTH // 2]
        return Burst(at, datagrams)

    def _measure(self, peer: Peer, report: Report, now: float) -> None:
        peer.count(report.sequence, report.heard)
        sent = self._log[bisect_left(self._log, (report.sequence,))]
        peer.acknowledged = max(peer.acknowledged, sent.total_bytes)
        round_trip = max(now - sent.at - max(report.age, 0), 1e-5)
        base = peer.base_round_trip
        queue = peer.time(round_trip, report.heard_at - sent.at, now)
        if peer.base_round_trip != base:
            self._longest_path = max(each.base_round_trip for each in self.peers.values())
        if self._finder and peer.steps:
            counts = report.sequence, report.heard
            sample = Sample(*counts, sent.at, sent.total_bytes, queue, peer.base_round_trip)
            voters = sum(bool(p.steps) for p in self.peers.values()) - len(self.quiet(now))
            if self._finder.observe(peer.name, sample, voters, self._sequence, now):
                self._probed_at = min(self._probed_at, now - 0.04)
                self._probe_wanted = True

    def _owe(self, block: Block, peer: Peer, lacking: float, now: float) -> None:
        short = lacking - block.in_flight(peer.sequence)
        if short <= 0:
            return
        if block.sent > (2 if lacking == block.source else 8) * block.source + 100:
            peer.verdict = DEAF  # It hears probes, but next to none of the full-sized datagrams.
            return
        few = 2 * len(block.pending) <= block.audience
        if few and short > block.source / 2 and not self._idle and now < block.taken_at + 1.5:
            return  # This may be a slow receiver, about to be dropped; let the others go first.
        loss = min(peer.loss, 0.5)
        # With nothing else to send, spare symbols are cheaper than another round trip.
        spare = 2 * (short * loss) ** 0.5 + 1 if self._idle and loss > 0.002 else 0
        block.owed = max(block.owed, ceil(short / (1 - loss) + spare))

    def _outlier(self, peer: Peer) -> bool:
        """Whether this receiver loses so much more than the rest that it would set the pace."""
        if peer.loss < 0.6:
            return False
        return median_low(p.loss for p in self.peers.values() if p.steps) < peer.loss - 0.3

    def _judge(self, peer: Peer, report: Report, now: float) -> None:
        expected_gap = 0 if peer.steps or not peer.sequence else 2 * _BEACON_SECONDS
        if report.age < 1.5 + expected_gap + 4 * peer.round_trip:
            peer.deaf_since = inf
        # Reports that an outage has held back come all at once, and say nothing about now.
        elif now - (since := min(peer.deaf_since, now)) > 0.3:
            peer.verdict = DEAF
        else:
            peer.deaf_since = since
        if peer.steps and self._outlier(peer):
            peer.verdict = peer.verdict or SLOW

    def _blame(self, waiting: bool, quiet: set[Peer], blocked: set[Peer], now: float) -> None:
        """Charge the time that the sender waits to the few receivers that it waits for."""
        elapsed, self._checked_at = min(now - self._checked_at, 0.3), now
        if waiting and not blocked and self._full():
            blocked = self.steps[min(self.steps)].pending - quiet
        if not (self._idle and 2 * len(blocked) <= len(self.peers)):
            blocked = set()
        for peer in self.peers.values():
            peer.blame = max(0.0, peer.blame + elapsed * (0.6 if peer in blocked else -0.4))
            if peer.blame > 1 + 0.02 * len(self.peers) + 2 * peer.base_round_trip:
                peer.verdict = SLOW

    def _release(self, peer: Peer, number: int) -> None:
        self.steps[number].release(peer)
        if not self.steps[number].pending:
            del self.steps[number]
