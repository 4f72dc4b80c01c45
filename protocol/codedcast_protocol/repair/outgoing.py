"""What the sender has sent and when, and what it still owes of each block."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from codedcast_coding.codes import erasure, parity
from codedcast_coding.stripes import Data

from .blocks import Extent
from .peer import Peer

_BURSTS = 20_000  # This many bursts cover many round trips, whatever the rate.


class Sent(NamedTuple):
    sequence: int  # This is the sequence number of the burst's last datagram.
    at: float
    total_bytes: int
    short: int  # This many datagrams so far were shorter than the full size.


class History:
    """A log of recent bursts, to tell when a reported datagram was sent."""

    def __init__(self) -> None:
        self.sequence = self.total_bytes = self._short = 0
        self._bursts: list[Sent] = []

    def add(self, datagrams: int, short: int, size: int, at: float) -> None:
        self._short += short
        self.sequence += datagrams
        self.total_bytes += size
        self._bursts.append(Sent(self.sequence, at, self.total_bytes, self._short))
        if len(self._bursts) > _BURSTS:
            del self._bursts[: _BURSTS // 2]

    def redate_last(self, at: float) -> None:
        self._bursts[-1] = Sent(self.sequence, at, self.total_bytes, self._short)

    def burst_of(self, sequence: int) -> Sent:
        return self._bursts[bisect_left(self._bursts, (sequence,))]

    def bytes_before(self, time: float) -> int:
        place = bisect_left(self._bursts, time, key=lambda sent: sent.at)
        return self._bursts[place - 1].total_bytes if place else 0


@dataclass(eq=False)
class Tally:
    """A count of the bytes that were actually sent on someone's behalf."""

    payload: int = 0
    wire: int = 0


class Series:
    """A block's symbols of one kind: source, RaptorQ repair or parity. No symbol is sent twice."""

    def __init__(
        self, block: int, first: int, make: Callable[[int, int, int], Sequence[Data]]
    ) -> None:
        """`make` is called with the numbers of symbols already sent, wanted now, and owed."""
        self.block, self._first, self._make = block, first, make
        self.sent = 0
        self.owed = 0  # This many symbols are to be sent without waiting for another report.
        # Each burst is recorded as its last sequence number and its number of symbols.
        self._runs: list[tuple[int, int]] = []

    def in_flight(self, heard: int) -> int:
        """Return how many symbols were sent after the datagram with sequence number `heard`."""
        total = 0
        for last, count in reversed(self._runs):
            if last <= heard:
                break
            total += min(count, last - heard)
        return total

    def take(self, most: int, sequence: int) -> tuple[int, Sequence[Data]]:
        """Take up to `most` owed symbols, and return the first one's number and the symbols.

        The caller must send them with sequence numbers from `sequence` on.
        """
        number = self._first + self.sent
        symbols = self._make(self.sent, min(most, self.owed), self.owed)
        self.sent += len(symbols)
        self.owed -= len(symbols)
        self._runs.append((sequence + len(symbols) - 1, len(symbols)))
        return number, symbols


class _Symbols:
    def __init__(self, data: memoryview, size: int) -> None:
        self._data, self._size = data, size
        self._repair: list[bytes] = []

    def source(self, start: int, count: int, owed: int) -> list[Data]:
        size = self._size
        data = self._data[start * size : (start + count) * size]
        symbols: list[Data] = np.frombuffer(data, f"V{size}", len(data) // size).tolist()
        if rest := len(data) % size:
            symbols.append(data[-rest:])
        return symbols

    def raptorq(self, start: int, count: int, owed: int) -> list[bytes]:
        if start + owed > len(self._repair):
            # Setting up the encoder is the costly part, so make some for later as well.
            self._repair = erasure.repair_symbols(self._data, self._size, 2 * (start + owed) + 32)
        return self._repair[start : start + count]

    def parity(self, start: int, count: int, owed: int) -> list[bytes]:
        return parity.parity_symbols(self._data, self._size, range(start, start + count))


class Block:
    """A block that is being sent, and the receivers that have yet to complete it."""

    def __init__(self, number: int, data: memoryview, extent: Extent, pending: set[Peer]) -> None:
        self.number, self.symbol_size = number, extent.symbol_size
        self.pending, self.audience = pending, len(pending)
        self.taken_at = 0.0
        self.symbols, make = -(-len(data) // self.symbol_size), _Symbols(data, self.symbol_size)
        self.source = Series(number, 0, make.source)
        self.raptorq = Series(number, self.symbols, make.raptorq)
        self.parity = Series(number - extent.parity_offset, 0, make.parity)
        self.source.owed = self.symbols

    def next_series(self) -> Series | None:
        if self.source.owed:
            return self.source
        return self.raptorq if self.raptorq.owed else self.parity if self.parity.owed else None


@dataclass(eq=False)
class Outgoing:
    """A step, kept until each of its receivers has used it or has been dropped."""

    extent: Extent
    due: float  # The step that is due earliest goes first. For placement, this is infinite.
    pending: set[Peer]
    tallies: list[Tally]
    by_parity: set[Peer]
    blocks: list[Block] = field(default_factory=list)

    @property
    def unsent(self) -> int:
        return sum(b.source.owed * b.symbol_size for b in self.blocks if b.pending)

    def next_block(self) -> Block | None:
        return next((each for each in self.blocks if each.pending and each.next_series()), None)

    def release(self, peer: Peer) -> None:
        self.pending.discard(peer)
        peer.steps.discard(self.extent.first_block)
        for block in self.blocks:
            block.pending.discard(peer)


def parity_takers(audience: set[Peer]) -> set[Peer]:
    """Return the receivers to repair with parity.

    If one receiver needs parity and all of them support it, all of them get it.
    """
    needing = {p for p in audience if p.modern and not (p.raptorq and erasure.AVAILABLE)}
    if needing and all(peer.modern for peer in audience):
        return set(audience)
    return needing
