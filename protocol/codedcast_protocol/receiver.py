"""The receiving end of repair: gather symbols into payloads, and say what is lacking. No I/O."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from codedcast_coding import erasure

from .blocks import Extent
from .datagram import PROBE_ALL, PROBE_BLOCK, SEAL_BYTES, Opened, Seal

_EARLY_BYTES = 16 << 20
_SILENCE_SECONDS = 2.5  # Hearing the group again after this long is news.


@dataclass(frozen=True)
class Report:
    sequence: int  # The highest heard.
    age: float  # Seconds since then.
    heard: int  # Datagrams so far.
    dropped: int  # Short, foreign, forged and replayed ones.
    announced: int  # The latest step that this report takes into account.
    lacking: tuple[tuple[int, int], ...] = ()  # Blocks that have begun, and symbols needed.
    complete: tuple[int, ...] = ()  # Blocks, since the last report.
    done: tuple[int, ...] = ()  # Steps that were used and freed, since the last report.


@dataclass
class _Step:
    number: int
    pending: int = 0
    blocks: dict[int, bytes] = field(default_factory=dict)


@dataclass(slots=True)
class _Block:
    step: _Step
    size: int
    symbol_size: int
    needed: int
    symbols: dict[int, bytes] = field(default_factory=dict)

    def assemble(self) -> bytes | None:
        if max(self.symbols) < self.needed:  # Nothing was lost, so RaptorQ is not needed.
            ordered = [self.symbols[number] for number in range(self.needed)]
            return b"".join(ordered).ljust(self.size, b"\0")[: self.size]
        data = erasure.recover(self.symbols.items(), self.needed, self.symbol_size)
        return data and data[: self.size]


class Receiver:
    def __init__(self, seal: Seal, now: float) -> None:
        self._seal = seal
        self._blocks: dict[int, _Block] = {}
        self._busy: set[int] = set()  # Steps that are announced and not done.
        self._early: deque[Opened] = deque()  # These may have overtaken their announcement.
        self._early_bytes = 0
        self._announced = self._last_block = 0
        self._sequence, self._heard_at = 0, now
        self._complete: list[int] = []
        self._done: list[int] = []
        self.payloads: deque[tuple[int, bytes]] = deque()  # Whole ones, by step.
        self.heard = self.dropped = 0
        self.report_due = False

    @property
    def busy(self) -> bool:
        return bool(self._busy)

    def silence(self, now: float) -> float:
        return now - self._heard_at

    def expect(self, extent: Extent) -> None:
        """A step is announced."""
        step = _Step(extent.first_block)
        self._busy.add(step.number)
        self._announced = step.number
        for number, span in extent.blocks():
            size = span.stop - span.start
            needed = -(-size // extent.symbol_size)
            self._blocks[number] = _Block(step, size, extent.symbol_size, needed)
            self._last_block = number
            step.pending += 1
        if not step.pending:
            self.payloads.append((step.number, b""))
        early, self._early, self._early_bytes = self._early, deque(), 0
        self._store(early)

    def receive(self, datagrams: Sequence[bytes], now: float) -> None:
        opened = self._seal.open(datagrams)
        self.dropped += len(datagrams) - len(opened)
        if not opened:
            return
        before = self._sequence
        replayed = self._store(opened, before)
        self.dropped += replayed
        self.heard += len(opened) - replayed
        if (highest := max(opened)[0]) > before:
            self.report_due |= not before or self.silence(now) > _SILENCE_SECONDS
            self._sequence, self._heard_at = highest, now

    def finish(self, step: int) -> None:
        """A step's payload has been used, so the server may send more."""
        self._busy.discard(step)
        self._done.append(step)
        self.report_due = True

    def reset(self) -> None:
        self._blocks.clear()
        self._busy.clear()
        self.payloads.clear()

    def report(self, now: float) -> Report:
        lacking = tuple(
            (number, max(1, block.needed - len(block.symbols)))
            for number, block in self._blocks.items()
            if block.symbols
        )
        complete, done = tuple(self._complete), tuple(self._done)
        self._complete, self._done, self.report_due = [], [], False
        counts = self.heard, self.dropped, self._announced
        return Report(self._sequence, self.silence(now), *counts, lacking, complete, done)

    def _store(self, opened: Sequence[Opened], seen: int = 0) -> int:
        """File each symbol, and count those that are old and of no use."""
        replayed, blocks = 0, self._blocks
        for entry in opened:
            sequence, number, index, symbol = entry
            if block := blocks.get(number):
                symbols = block.symbols
                if index in symbols or len(symbol) > block.symbol_size:
                    replayed += 1
                    continue
                symbols[index] = symbol
                if len(symbols) >= block.needed:
                    self._assemble(number, block)
            elif sequence <= seen:
                replayed += 1
            elif number == PROBE_BLOCK:
                self.report_due |= index == PROBE_ALL or self.busy
            elif number > self._last_block:
                self._early.append(entry)
                self._early_bytes += len(symbol) + 8 * SEAL_BYTES
                while self._early_bytes > _EARLY_BYTES:
                    self._early_bytes -= len(self._early.popleft()[3]) + 8 * SEAL_BYTES
        return replayed

    def _assemble(self, number: int, block: _Block) -> None:
        data = block.assemble()
        if data is None:
            return
        del self._blocks[number]
        self._complete.append(number)
        step = block.step
        step.blocks[number] = data
        step.pending -= 1
        if not step.pending:
            self.payloads.append((step.number, b"".join(d for _, d in sorted(step.blocks.items()))))
