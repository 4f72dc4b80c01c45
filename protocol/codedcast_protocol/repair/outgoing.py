"""Payloads on their way out: what of each block has been sent, and what is still owed."""

from dataclasses import dataclass, field

import numpy as np

from codedcast_coding import erasure
from codedcast_coding.stripes import Data

from .blocks import Extent
from .peer import Peer


@dataclass(eq=False)
class Tally:
    """Bytes really sent on someone's behalf."""

    payload: int = 0
    wire: int = 0


class Block:
    def __init__(self, number: int, data: memoryview, symbol_size: int, pending: set[Peer]) -> None:
        self.number, self.symbol_size = number, symbol_size
        self.pending, self.audience = pending, len(pending)
        self.taken_at = 0.0
        self.source = -(-len(data) // symbol_size)
        self.sent = 0
        self.owed = self.source  # Symbols to send before hearing more from the receivers.
        self._data = data
        self._repair: list[bytes] = []
        self._runs: list[tuple[int, int]] = []  # The last sequence number and size of each burst.

    def in_flight(self, heard: int) -> int:
        """How many symbols were sent after the datagram with sequence number `heard`."""
        total = 0
        for last, count in reversed(self._runs):
            if last <= heard:
                break
            total += min(count, last - heard)
        return total

    def take(self, most: int, sequence: int) -> list[Data]:
        """The next symbols, to go out from `sequence` on. None is ever sent twice."""
        first, size = self.sent, self.symbol_size
        symbols: list[Data]
        if first < self.source:
            data = self._data[first * size : (first + most) * size]
            symbols = np.frombuffer(data, f"V{size}", len(data) // size).tolist()
            if rest := len(data) % size:
                symbols.append(data[-rest:])
        else:
            start = first - self.source
            if start + self.owed > len(self._repair):
                # Setting up the encoder is the costly part, so make some for later as well.
                self._repair = erasure.repair_symbols(
                    self._data, size, 2 * (start + self.owed) + 32
                )
            symbols = list(self._repair[start : start + min(most, self.owed)])
        self.sent += len(symbols)
        self.owed -= len(symbols)
        self._runs.append((sequence + len(symbols) - 1, len(symbols)))
        return symbols


@dataclass(eq=False)
class Outgoing:
    """A step, kept until each of its receivers has used it or has been dropped."""

    extent: Extent
    due: float  # The earliest goes first. Placement's is infinite.
    pending: set[Peer]
    tallies: list[Tally]
    blocks: list[Block] = field(default_factory=list)

    @property
    def unsent(self) -> int:
        return sum(max(b.source - b.sent, 0) * b.symbol_size for b in self.blocks if b.pending)

    def next_block(self) -> Block | None:
        return next((block for block in self.blocks if block.owed and block.pending), None)

    def release(self, peer: Peer) -> None:
        self.pending.discard(peer)
        peer.steps.discard(self.extent.first_block)
        for block in self.blocks:
            block.pending.discard(peer)
