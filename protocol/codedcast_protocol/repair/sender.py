"""The sending end of repair. It does no I/O: it takes the time, and returns datagrams.

Source symbols go out once. Empty *probe* datagrams ask for reports. A report names the last
datagram heard, so the sender knows which symbols were still in flight when the report was written.
For each block, the sender owes as many new symbols as the neediest receiver lacks beyond those in
flight. The sender does not wait for reports. It goes on with later blocks, as far as each
receiver's socket buffer and its own limit on memory allow.
"""

from collections.abc import Iterable, Sequence
from math import ceil, inf
from typing import NamedTuple

from codedcast_coding.codes import erasure
from codedcast_coding.stripes import Data

from .blocks import MAX_SYMBOL_BYTES, Extent
from .datagram import ETHERNET_BYTES, MIN_MTU, PROBE_BLOCK, PROBE_BUSY, Seal
from .outgoing import Block, History, Outgoing, Tally, parity_takers
from .pacing import START_RATE, Pacer, RateFinder, Sample
from .path import Path
from .peer import Peer
from .probing import MtuProber, Prober
from .receiver import Report
from .stragglers import DEAF, NARROW, UNREPAIRED, Stragglers

_CAPPED_BURST_SECONDS = 0.01  # At a fixed rate, a burst only has to fit in the link's buffer.
_BURST_BYTES, _BURSTS_PER_BUFFER = 65_000, 12  # A burst is larger only if buffers are large.
_RETAINED_BYTES = 40 << 20
_RETAINED_STEPS = 256
# This backlog keeps the link busy while the next step is encoded.
_BACKLOG_BYTES, BACKLOG_SECONDS = 100_000, 0.1
# A shorter round trip is mostly the hosts' scheduling delay, so no data is in flight.
_LOCAL_SECONDS = 0.004
_FLIGHT_TRIPS = 2.5  # Data may be this many round trips old before its report is back.
# This is well above the queueing delay that the rate finder allows, even on a long path.
_FULL_QUEUE_SECONDS = 0.1
_LEAST_ROUND_TRIP = 1e-5
# The sender gives up on a block after sending this many times its size, plus the extra symbols.
_MOST_COPIES, _GRACE_SYMBOLS = 8, 100
_SPARE_PARITY = 3  # Each spare parity symbol halves the chance that the repair is not enough.
_DEFERRAL_SECONDS = 1.5  # A large repair for a few receivers gives way to new data for this long.
_MOST_LOSS = 0.5  # Repair is sized for at most this loss. Any more takes another round trip.
# Above this loss, repair may add this many standard deviations of spare symbols, which is nearly
# always enough.
_NOTABLE_LOSS, _SPARE_DEVIATIONS = 0.002, 2


class Burst(NamedTuple):
    at: float  # The burst must not be sent before this time.
    datagrams: list[bytes]  # All but the last datagram have the same size.


class Sender:
    """Multicasts steps reliably: it paces them, and repairs what receivers report as lost."""

    def __init__(self, seal: Seal, rate: float | None, overhead: int) -> None:
        """`rate` is fixed, or None to find it. `overhead` is what the wire adds to a symbol."""
        self.seal, self._overhead, self._headers = seal, overhead, overhead - ETHERNET_BYTES
        self.pacer = Pacer(START_RATE)
        self._finder: RateFinder | None = None
        self.peers: dict[str, Peer] = {}
        self.steps: dict[int, Outgoing] = {}
        self._next_block = PROBE_BLOCK + 1
        self._history = History()
        self._prober = Prober(self._history, self.peers.values(), self._finder)
        self._stragglers = Stragglers(self.peers.values())
        self._mtu_prober = MtuProber(self.peers.values())
        self._symbol_size = MAX_SYMBOL_BYTES  # This is the latest step's symbol size.
        self._idle = True
        self._longest_path = 0.0
        self.fix_rate(rate)

    @property
    def capacity(self) -> float | None:
        """Return the lower of the link's rate and the ceiling, or None if neither is known."""
        rate = min(self.link_rate or inf, self.pacer.ceiling)
        return rate if rate < inf else None

    @property
    def link_rate(self) -> float | None:
        """Return the rate that is fixed or has been found, regardless of the ceiling."""
        return self._finder.limit if self._finder else self.pacer.rate

    @property
    def sent_bytes(self) -> int:
        """Return the bytes of all datagrams so far, with their headers."""
        return self._history.total_bytes

    def fix_rate(self, rate: float | None) -> None:
        """Set a fixed rate. With None, find the rate from feedback."""
        self.pacer.rate = rate or self.pacer.rate
        self.pacer.is_shallow &= not rate
        self._finder = None if rate else self._finder or RateFinder(self.pacer)
        self._prober.finder = self._finder

    def add_peer(
        self, name: str, buffer: int, mtu: int, *, modern: bool = True, raptorq: bool = True
    ) -> Peer:
        path = Path(self._usable(mtu), reporting=modern)
        peer = self.peers[name] = Peer(name, buffer, path, modern, raptorq)
        self._mtu_prober.consider(peer)
        self.call_all()
        return peer

    def set_mtu(self, peer: Peer, mtu: int) -> None:
        """Record a change in the MTU that the hosts' interfaces allow."""
        peer.path.set_ceiling(self._usable(mtu))
        self._check_steps(peer)

    def remove_peer(self, peer: Peer) -> None:
        if self.peers.get(peer.name) is peer:
            del self.peers[peer.name]
            self._longest_path = max((p.base_round_trip for p in self.peers.values()), default=0)

    def call_all(self) -> None:
        """Ask idle receivers to report too, to learn who hears the group."""
        self._prober.call_all()

    def drop(self, peer: Peer) -> None:
        """Take a receiver out of all steps under way."""
        for number in list(peer.steps):
            self._release(peer, number)
        peer.blame, peer.verdict = 0.0, None
        if self._finder:
            self._finder.on_leave(peer.name)

    def reserve_step(self) -> int:
        """Return a new step number. A payload that is not multicast needs one too."""
        self._next_block += 1
        return self._next_block - 1

    def submit(
        self,
        payload: Data,
        audience: Iterable[Peer],
        symbol_size: int,
        now: float,
        *,
        due: float = 0.0,
        tallies: Iterable[Tally] = (),
    ) -> Extent:
        pending, self._symbol_size = set(audience), symbol_size
        if by_parity := parity_takers(pending):
            self._next_block += Extent(0, len(payload), symbol_size).parity_offset
        extent = Extent(self.reserve_step(), len(payload), symbol_size)
        step = Outgoing(extent, due, pending, list(tallies), by_parity)
        for number, span in extent.blocks():
            step.blocks.append(Block(number, memoryview(payload)[span], extent, {*pending}))
            self._next_block = number + 1
        if self._finder and not self.steps:
            self._finder.restart(self._history.sequence, now)
            self._prober.ask_soon()
        for peer in step.pending:
            if not peer.steps:
                peer.acknowledged, peer.asked_at = self._history.total_bytes, inf
            peer.steps.add(extent.first_block)
        if step.pending:
            self.steps[extent.first_block] = step
        return extent

    def wants_more(self, now: float, due: float) -> bool:
        """Return whether to encode a step with this due time now.

        Waiting lets more requests join the step.
        """
        quiet = self.quiet(now)
        rivals = (s for s in self.steps.values() if s.due <= due and s.pending - quiet)
        backlog = _BACKLOG_BYTES + self.pacer.allowed * BACKLOG_SECONDS
        return not self._full() and sum(s.unsent for s in rivals) <= backlog

    def quiet(self, now: float) -> set[Peer]:
        """Return the receivers whose answer is overdue. The others do not wait for them."""
        return self._stragglers.quiet(now)

    def on_report(self, peer: Peer, report: Report, now: float) -> None:
        if peer.sequence < report.sequence <= self._history.sequence:
            peer.asked_at = inf
            self._measure(peer, report, now)
        self._follow_path(peer, report, now)
        for number in peer.steps.intersection(report.done):
            self._release(peer, number)
        self._stragglers.on_report(peer, report, now)
        complete, lacking = set(report.complete), dict(report.lacking)
        excused = peer.verdict or peer.path.black_holed
        for step in [self.steps[number] for number in peer.steps if number <= report.announced]:
            for block in step.blocks:
                if block.number in complete:
                    block.pending.discard(peer)
                elif peer in block.pending and not (block.source.owed or excused):
                    self._owe(step, block, peer, lacking.get(block.number, block.symbols), now)

    def poll(self, now: float) -> Burst | None:
        """Return the next burst. None means to wait for `wake_at` or the next report."""
        if mtu := self._mtu_prober.next_size(self._history.sequence + 1, now):
            return self._probe_mtu(mtu, now)
        # Send nothing just for receivers that may be about to be dropped, since it would be wasted.
        quiet = self.quiet(now) | {
            p for p in self.peers.values() if p.verdict or p.path.black_holed
        }
        arrived = self._arrived(now)
        blocked = {p for p in self.peers.values() if p.steps and p.limit <= arrived} - quiet
        found = self._sendable(quiet, blocked)
        awaited = blocked or (self._blocking() - quiet if found is None else set())
        self._stragglers.blame(awaited if self._idle else (), now)
        if found is None:
            self._idle = True
            due = now >= self._prober.idle_until(open_steps=bool(self.steps))
            return self._probe(now) if due else None
        if self._idle:
            self._idle = False
            self._prober.resume()
            self.pacer.resume(now)
        step, block = found
        if self._prober.due(step.pending, self.pacer.allowed, now):
            return self._probe(now)
        room = min(peer.limit for peer in step.pending - quiet) - arrived
        largest = max(_BURST_BYTES, min(p.buffer for p in step.pending) / _BURSTS_PER_BUFFER)
        seconds = self.pacer.burst_seconds if self._finder else _CAPPED_BURST_SECONDS
        size = min(self.pacer.allowed * seconds, room, largest)
        most = max(1, int(size // (block.symbol_size + self._overhead)))
        series = block.next_series()
        assert series is not None
        number, symbols = series.take(most, self._history.sequence + 1)
        block.taken_at = now
        if not series.owed and any(peer.loss > _NOTABLE_LOSS for peer in block.pending):
            self._prober.ask_soon()
        return self._burst(series.block, number, symbols, step.tallies, now)

    def on_send(self, now: float) -> None:
        """Record that the last burst leaves now.

        Otherwise a busy host's lateness would be mistaken for a queue on the link.
        """
        self._history.redate_last(now)

    def wake_at(self) -> float:
        """Return when a probe is due if nothing else is sent. Only a probe reveals tail loss."""
        return min(self._prober.idle_until(open_steps=bool(self.steps)), self._mtu_prober.due_at)

    def verdicts(self, now: float) -> list[tuple[Peer, str]]:
        """Return the receivers that must be dropped now, each with the reason."""
        return self._stragglers.verdicts(self._blocking(), now)

    def _blocking(self) -> set[Peer]:
        """Return the receivers that have not finished the oldest step, if no new step has room."""
        return self.steps[min(self.steps)].pending if self._full() else set()

    def _full(self) -> bool:
        size = sum(step.extent.size for step in self.steps.values())
        return len(self.steps) >= _RETAINED_STEPS or (
            len(self.steps) > 1 and size > _RETAINED_BYTES
        )

    def _arrived(self, now: float) -> int:
        """Return the wire bytes that were sent long enough ago to have reached the receivers."""
        if self._longest_path < _LOCAL_SECONDS:
            return self._history.total_bytes
        return self._history.bytes_before(now - _FLIGHT_TRIPS * self._longest_path)

    def _sendable(self, quiet: set[Peer], blocked: set[Peer]) -> tuple[Outgoing, Block] | None:
        for step in sorted(self.steps.values(), key=lambda step: step.due):
            if (block := step.next_block()) and block.pending - quiet:
                # Later steps must wait too, because every datagram lands in every receiver's
                # buffer.
                return None if blocked & step.pending else (step, block)
        return None

    def _probe(self, now: float) -> Burst:
        burst = self._burst(PROBE_BLOCK, self._prober.kind, [b""], [], now)
        self._prober.on_probe(burst.at, idle=self._idle)
        return burst

    def _probe_mtu(self, mtu: int, now: float) -> Burst:
        burst = self._burst(PROBE_BLOCK, PROBE_BUSY, [bytes(mtu - self._headers)], [], now)
        if not self._mtu_prober.probing:
            self._prober.end_mtu_probes()
            if self._finder:
                self._finder.restart(self._history.sequence, now)
        return burst

    def _usable(self, mtu: int) -> int:
        return min(max(mtu, MIN_MTU), MAX_SYMBOL_BYTES + self._headers)

    def _follow_path(self, peer: Peer, report: Report, now: float) -> None:
        if peer.path.on_report(peer.sequence, report.widest + self._headers, now):
            self._check_steps(peer)
            peer.forget_loss()
            if not peer.path.mtu:
                peer.verdict = DEAF
                peer.path.give_up()
        self._mtu_prober.consider(peer)

    def _check_steps(self, peer: Peer) -> None:
        sizes = (self.steps[number].extent.symbol_size for number in peer.steps)
        if max(sizes, default=0) + self._headers > peer.path.mtu > 0:
            peer.verdict = NARROW

    def _burst(
        self, block: int, number: int, symbols: Sequence[Data], tallies: list[Tally], now: float
    ) -> Burst:
        datagrams = self.seal.close(self._history.sequence + 1, block, number, symbols)
        size = sum(map(len, symbols)) + len(symbols) * self._overhead
        for tally in tallies:
            tally.wire += size
        at = self.pacer.reserve(size, now)
        self._history.add(len(symbols), len(symbols[-1]) < self._symbol_size, size, at)
        return Burst(at, datagrams)

    def _measure(self, peer: Peer, report: Report, now: float) -> None:
        sent = self._history.burst_of(report.sequence)
        short, peer.short = sent.short - peer.short, sent.short
        if peer.sequence and report.sequence - peer.sequence > short:
            if peer.modern:
                peer.path.on_data(heard=report.widest >= self._symbol_size)
            elif peer.steps:
                peer.path.on_data(heard=report.heard - peer.heard > short)
        probed = self._mtu_prober.overlaps(peer.sequence, report.sequence)
        representative = not (probed or peer.path.suspect or peer.verdict == NARROW)
        peer.record_loss(report.sequence, report.heard, representative=representative)
        peer.acknowledged = max(peer.acknowledged, sent.total_bytes)
        round_trip = max(now - sent.at - max(report.age, 0), _LEAST_ROUND_TRIP)
        base = peer.base_round_trip
        queue = peer.record_delay(round_trip, report.heard_at - sent.at, now)
        if peer.base_round_trip < base == self._longest_path:
            self._longest_path = max(each.base_round_trip for each in self.peers.values())
        self._longest_path = max(self._longest_path, peer.base_round_trip)
        # A full queue can also drop everything but the probes, but it then shows in their delay.
        if self._finder and not (representative or queue > _FULL_QUEUE_SECONDS):
            self._finder.discard(peer.name)
        elif self._finder and peer.steps and not peer.path.black_holed:
            counts = report.sequence, report.heard
            sample = Sample(*counts, sent.at, sent.total_bytes, queue, peer.base_round_trip)
            voters = sum(bool(p.steps) for p in self.peers.values()) - len(self.quiet(now))
            if self._finder.observe(peer.name, sample, voters, self._history.sequence, now):
                self._prober.ask_now(now)

    def _owe(self, step: Outgoing, block: Block, peer: Peer, lacking: int, now: float) -> None:
        repair = block.parity if peer in step.by_parity else block.raptorq
        coming = block.source.in_flight(peer.sequence) + repair.in_flight(peer.sequence)
        if (short := min(lacking, block.symbols) - coming) <= 0:
            return
        if repair is block.raptorq and not erasure.AVAILABLE:
            peer.verdict = UNREPAIRED
            return
        if block.symbols + repair.sent > _MOST_COPIES * block.symbols + _GRACE_SYMBOLS:
            # The receiver hears probes, but almost none of the full-sized datagrams.
            peer.verdict = DEAF
            return
        few = 2 * len(block.pending) <= block.audience
        deferrable = not self._idle and now < block.taken_at + _DEFERRAL_SECONDS
        if few and short > block.symbols / 2 and deferrable:
            return  # This may be a slow receiver, about to be dropped; let the others go first.
        loss = min(peer.loss, _MOST_LOSS)
        # With nothing else to send, spare symbols are cheaper than another round trip.
        generous = self._idle and loss > _NOTABLE_LOSS
        spare = _SPARE_DEVIATIONS * (short * loss) ** 0.5 + 1 if generous else 0
        if repair is block.parity:
            spare = max(spare, min(_SPARE_PARITY, block.symbols - 1))
        repair.owed = max(repair.owed, ceil(short / (1 - loss) + spare))

    def _release(self, peer: Peer, number: int) -> None:
        self.steps[number].release(peer)
        if not self.steps[number].pending:
            del self.steps[number]
