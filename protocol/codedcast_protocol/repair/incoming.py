"""A block on its way in.

A client reads only its own transmissions of a coded step: a third of it, under subset(12,3).
Opening datagrams is most of a client's work, so the others stay sealed unless repair needs them.
"""

from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from codedcast_coding import erasure

from .datagram import SEAL_BYTES, Run, Seal


class Incoming:
    def __init__(
        self, seal: Seal, size: int, symbol_size: int, wanted: NDArray[np.bool_] | None
    ) -> None:
        """`wanted` says which source symbols will be read; None means all."""
        self._seal, self._size, self._symbol_size = seal, size, symbol_size
        self._source = -(-size // symbol_size)
        self._wanted = wanted
        self._symbols: dict[int, bytes] = {}
        self._runs: list[Run] = []  # Those with sealed datagrams, whose numbers are these bits:
        self._sealed = 0

    @property
    def held(self) -> int:
        return len(self._symbols) + self._sealed.bit_count()

    @property
    def lacking(self) -> int:
        return max(self._source - self.held, 1)

    def add(self, run: Run) -> int:
        """Returns how many of the run's symbols are new."""
        before, (count, length) = self.held, run.datagrams.shape
        if length > self._symbol_size + SEAL_BYTES:
            return 0
        if self._wanted is None or run.number + count > self._source:
            self._open_all()
            self._symbols.update(self._seal.open(run))
        else:
            wanted = self._wanted[run.number : run.number + count]
            unread = int.from_bytes(np.packbits(~wanted, bitorder="little").data, "little")
            if unread << run.number & ~self._sealed:
                self._sealed |= unread << run.number
                self._runs.append(run)
            if unread.bit_count() < count:
                self._symbols.update(self._seal.open(run, wanted.nonzero()[0]))
        return max(self.held - before, 0)

    def assemble(self) -> list[bytes] | None:
        """The block's bytes in parts, with zeros where nothing is read; None until it is whole."""
        if self.held < self._source:
            return None
        numbers = range(self._source)
        if not self._sealed and max(self._symbols) >= self._source:
            data = erasure.recover(self._symbols.items(), self._source, self._symbol_size)
            return None if data is None else [data[: self._size]]
        parts = list(map(self._symbols.get, numbers, repeat(bytes(self._symbol_size))))
        parts[-1] = parts[-1][: self._size - (self._source - 1) * self._symbol_size]
        return parts

    def _open_all(self) -> None:
        """Repair needs every symbol to be genuine, so from here on none stays sealed."""
        if self._wanted is not None:
            for run in self._runs:
                rows = ~self._wanted[run.number : run.number + len(run.datagrams)]
                self._symbols.update(self._seal.open(run, rows.nonzero()[0]))
        self._wanted, self._runs, self._sealed = None, [], 0
