"""The receiving end of repair, which gathers symbols into payloads and reports what is missing.

This module does no I/O.
"""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from codedcast_coding.codes import erasure, parity
from codedcast_coding.stripes import Ints

from .blocks import Extent
from .datagram import PROBE_ALL, PROBE_BLOCK, SEAL_BYTES, Run, Seal, Train

_EARLY_BYTES = 16 << 20
_RUN_BYTES = 400  # Python needs about this much extra memory for each run that is kept.
_REORDERING = 4096
_SILENCE_SECONDS = 2.5  # Hearing the group again after this long prompts a report.


class Incoming:
    """A block that is being received and repaired.

    A client reads only its own coded packets of a step, which are a third of the step under
    subset(12,3). Decryption is most of a client's work, so the other packets stay sealed unless
    repair needs them.
    """

    def __init__(
        self,
        seal: Seal,
        out: memoryview,
        symbol_size: int,
        wanted: NDArray[np.bool_] | None,
        *,
        by_parity: bool,
    ) -> None:
        """`wanted` says which source symbols of `out` will be read; None means all."""
        self._seal, self._out, self.symbol_size = seal, out, symbol_size
        self._source = -(-len(out) // symbol_size)
        self._wanted, self._by_parity = wanted, by_parity
        self._missing = np.ones(self._source, bool)
        # These runs have symbols that count as held, but have not been decrypted.
        self._sealed: list[Run] = []
        self._repair: dict[int, bytes] = {}
        self.held = 0

    @property
    def lacking(self) -> int:
        return max(self._source - self.held, 1)

    def add(self, run: Run) -> int:
        """Add a run's symbols, and return how many of them are new."""
        before, sources = self.held, max(self._source - run.number, 0)
        if sources:
            self._add_source(run._replace(datagrams=run.datagrams[:sources]))
        if sources >= len(run.datagrams):
            return max(self.held - before, 0)
        rest = run._replace(number=run.number + sources, datagrams=run.datagrams[sources:])
        # A parity receiver cannot use the RaptorQ symbols meant for others, but must not count them
        # as lost.
        return max(self.held - before, 0) + (
            len(rest.datagrams) if self._by_parity else self.add_repair(rest)
        )

    def add_repair(self, run: Run) -> int:
        if run.datagrams.shape[1] != self.symbol_size + SEAL_BYTES:
            return 0
        self._open_all()
        before = self.held
        for number, datagram in enumerate(run.datagrams, run.number):
            if number not in self._repair and (symbol := self._seal.open(datagram)):
                self._repair[number] = symbol
                self.held += 1
        return self.held - before

    def complete(self) -> bool:
        """Repair the block if possible, and return whether all its wanted bytes are in place."""
        if self.held < self._source:
            return False
        if not self._missing.any():
            return True
        out, size = self._out, self.symbol_size
        if self._by_parity:
            data = parity.recover(out, size, self._missing, self._repair)
        else:
            numbers = (~self._missing).nonzero()[0].tolist()
            symbols = [(n, bytes(out[n * size : (n + 1) * size])) for n in numbers]
            data = erasure.recover([*symbols, *self._repair.items()], self._source, size)
        if data is not None:
            out[:] = data[: len(out)]
        return data is not None

    def _add_source(self, run: Run) -> None:
        (count, length), start = run.datagrams.shape, run.number * self.symbol_size
        out = self._out[start : start + count * self.symbol_size]
        if len(out) != count * (length - SEAL_BYTES) or length - SEAL_BYTES > self.symbol_size:
            return
        if count > 1 and length - SEAL_BYTES < self.symbol_size:
            return
        missing = self._missing[run.number : run.number + count]
        fresh = int(np.count_nonzero(missing))
        rows = missing if self._wanted is None else missing & self._wanted[run.number :][:count]
        opened = rows.nonzero()[0].tolist()
        if len(opened) < fresh:
            self._sealed.append(run)
        missing[:] = False
        if forged := self._seal.open_into(run.datagrams, opened, out):
            missing[forged] = True
        self.held += fresh - len(forged)

    def _open_all(self) -> None:
        """Decrypt all symbols from now on, because repair needs every symbol to be authentic."""
        if self._wanted is not None:
            self.held -= int(np.count_nonzero(~self._missing & ~self._wanted))
            self._missing |= ~self._wanted
            self._wanted = None
            while self._sealed:
                self._add_source(self._sealed.pop())


@dataclass(frozen=True)
class Report:
    sequence: int  # This is the highest sequence number heard.
    heard_at: float  # That datagram arrived at this time, on any monotonic clock.
    age: float  # That datagram arrived this many seconds ago.
    heard: int  # This many datagrams have been received so far.
    dropped: int  # This counts the short, foreign, forged and replayed datagrams.
    announced: int  # This is the latest step that the report takes into account.
    # Each entry is a block that has begun to arrive, and the number of symbols that it still needs.
    lacking: tuple[tuple[int, int], ...] = ()
    complete: tuple[int, ...] = ()  # These blocks were completed since the last report.
    done: tuple[int, ...] = ()  # These steps were used and freed since the last report.
    widest: int = 0  # This is the length of the longest symbol since the last report.


@dataclass
class _Step:
    number: int
    payload: memoryview
    parity_offset: int
    pending: int = 0


class _Recent:
    """Which recent sequence numbers were seen, to tell a late datagram from a repeated one."""

    def __init__(self) -> None:
        self._oldest = self._bits = 0

    def add(self, run: Run) -> int:
        """Record a run, and count its new datagrams. Those older than the window are not new."""
        if (excess := run.sequence + len(run.datagrams) - self._oldest - _REORDERING) > 0:
            self._oldest, self._bits = self._oldest + excess, self._bits >> excess
        if run.sequence < self._oldest:
            return 0
        new = ((1 << len(run.datagrams)) - 1 << run.sequence - self._oldest) & ~self._bits
        self._bits |= new
        return new.bit_count()


class Receiver:
    """Turns datagrams into the payloads of announced steps, and writes the reports."""

    def __init__(self, seal: Seal, now: float) -> None:
        self._seal = seal
        self._blocks: dict[int, tuple[_Step, Incoming]] = {}
        # This maps the number that a block's parity is sent under to the block's own number.
        self._parity: dict[int, int] = {}
        self._busy: set[int] = set()  # These steps are announced and not yet done.
        # These runs may have overtaken their step's announcement.
        self._early: deque[Run] = deque()
        self._early_bytes = 0
        self._others = _Recent()
        self._announced = self._last_block = self._widest = 0
        self._sequence, self._heard_at = 0, now
        self._complete: list[int] = []
        self._done: list[int] = []
        # These are the complete payloads, each with its step's number.
        self.payloads: deque[tuple[int, memoryview]] = deque()
        self.heard = self.dropped = 0
        self.report_due = False

    @property
    def busy(self) -> bool:
        return bool(self._busy)

    @property
    def expected(self) -> int:
        """Return the bytes still missing from the step that is closest to complete."""
        lacking: Counter[int] = Counter()
        for step, block in self._blocks.values():
            lacking[step.number] += block.lacking * block.symbol_size
        return min(lacking.values(), default=0)

    def silence(self, now: float) -> float:
        return now - self._heard_at

    def expect(
        self, extent: Extent, spans: tuple[Ints, int] | None = None, *, parity: bool = False
    ) -> None:
        """Prepare for an announced step. If `spans` is given, only those parts will be read."""
        step = _Step(
            extent.first_block, np.empty(extent.size, np.uint8).data, extent.parity_offset * parity
        )
        self._busy.add(step.number)
        self._announced = step.number
        wanted, size = None if spans is None else extent.symbols_in(*spans), extent.symbol_size
        for number, span in extent.blocks():
            own = None if wanted is None else wanted[span.start // size : -(-span.stop // size)]
            by_parity = parity or not erasure.AVAILABLE
            block = Incoming(self._seal, step.payload[span], size, own, by_parity=by_parity)
            self._blocks[number] = step, block
            if parity:
                self._parity[number - step.parity_offset] = number
            self._last_block = number
            step.pending += 1
        if not step.pending:
            self.payloads.append((step.number, step.payload))
        early = self._early
        self._early = deque(run for run in early if run.block > self._last_block)
        self._early_bytes = sum(map(_weight, self._early))
        for run in early:
            if self._parity.get(run.block, run.block) in self._blocks:
                self._store(run)

    def receive(self, trains: Sequence[Train], now: float) -> None:
        """Process received datagrams. `now` is when the last of them arrived."""
        runs = [run for train in trains for run in self._seal.runs(train)]
        heard = sum(map(self._store, runs))
        self.heard += heard
        self.dropped += sum(map(len, trains)) - heard
        # The highest sequence number decides what counts as lost, so it must be genuine.
        for run in sorted(runs, key=_last, reverse=True):
            if _last(run) > self._sequence and self._seal.open(run.datagrams[-1]) is not None:
                self.report_due |= not self._sequence or self.silence(now) > _SILENCE_SECONDS
                self._sequence, self._heard_at = _last(run), now
            size = run.datagrams.shape[1] - SEAL_BYTES
            if size > self._widest and self._seal.open(run.datagrams[0]) is not None:
                self._widest = size

    def finish(self, step: int) -> None:
        """Record that a step's payload has been used, so that the server may send more."""
        self._busy.discard(step)
        self._done.append(step)
        self.report_due |= not self.busy  # If steps are still open, a probe will soon ask.

    def reset(self) -> None:
        self._blocks.clear()
        self._parity.clear()
        self._busy.clear()
        self.payloads.clear()

    def report(self, now: float) -> Report:
        lacking = tuple((n, block.lacking) for n, (_, block) in self._blocks.items() if block.held)
        complete, done = tuple(self._complete), tuple(self._done)
        self._complete, self._done, self.report_due = [], [], False
        counts = self.heard, self.dropped, self._announced
        latest, widest, self._widest = (self._sequence, self._heard_at), self._widest, 0
        return Report(*latest, self.silence(now), *counts, lacking, complete, done, widest)

    def _store(self, run: Run) -> int:
        """Store a run's datagrams, and count those that are new and not found to be forged."""
        if (number := self._parity.get(run.block, run.block)) in self._blocks:
            step, block = self._blocks[number]
            fresh = block.add(run) if number == run.block else block.add_repair(run)
            if fresh and block.complete():
                self._complete_block(step, number)
            return fresh
        late = run.sequence <= self._sequence and PROBE_BLOCK < run.block <= self._last_block
        if late or self._seal.open(run.datagrams[0]) is None:
            return 0
        if not (fresh := self._others.add(run)):
            return 0
        if run.block == PROBE_BLOCK:
            self.report_due |= run.number + len(run.datagrams) > PROBE_ALL or self.busy
        elif run.block > self._last_block:
            # The copy lets the rest of the train be freed.
            self._early.append(run._replace(datagrams=run.datagrams.copy()))
            self._early_bytes += _weight(run)
            while self._early_bytes > _EARLY_BYTES:
                self._early_bytes -= _weight(self._early.popleft())
        return fresh

    def _complete_block(self, step: _Step, number: int) -> None:
        del self._blocks[number]
        self._parity.pop(number - step.parity_offset, None)
        self._complete.append(number)
        step.pending -= 1
        if not step.pending:
            self.payloads.append((step.number, step.payload))


def _last(run: Run) -> int:
    return run.sequence + len(run.datagrams) - 1


def _weight(run: Run) -> int:
    return run.datagrams.size + _RUN_BYTES
