"""A block on its way in.

A client reads only its own coded packets of a coded step: a third of it, under subset(12,3).
Opening datagrams is most of a client's work, so the others stay sealed unless repair needs them.
"""

import numpy as np
from numpy.typing import NDArray

from codedcast_coding.codes import erasure, parity

from .datagram import SEAL_BYTES, Run, Seal


class Incoming:
    """A block that is being received and repaired.

    A client reads only its own coded packets of a step: a third of it, under subset(12,3).
    Decryption is most of a client's work, so the rest stays sealed unless repair needs it.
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
        self._sealed: list[Run] = []  # These have symbols that count as held, unopened.
        self._repair: dict[int, bytes] = {}
        self.held = 0

    @property
    def lacking(self) -> int:
        return max(self._source - self.held, 1)

    def add(self, run: Run) -> int:
        """Returns how many of the run's symbols are new."""
        before, sources = self.held, max(self._source - run.number, 0)
        if sources:
            self._add_source(run._replace(datagrams=run.datagrams[:sources]))
        if sources >= len(run.datagrams):
            return max(self.held - before, 0)
        rest = run._replace(number=run.number + sources, datagrams=run.datagrams[sources:])
        # RaptorQ's symbols for others are of no use, but were not lost either.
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
        """Whether all that is wanted of the block is now in its place."""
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
        """Repair needs every symbol to be genuine, so from here on none stays sealed."""
        if self._wanted is not None:
            self.held -= int(np.count_nonzero(~self._missing & ~self._wanted))
            self._missing |= ~self._wanted
            self._wanted = None
            while self._sealed:
                self._add_source(self._sealed.pop())
