"""A block on its way in.

A client reads only its own transmissions of a coded step: a third of it, under subset(12,3).
Opening datagrams is most of a client's work, so the others stay sealed unless repair needs them.
"""

from itertools import compress, repeat

from codedcast_coding import erasure

from .datagram import SEAL_BYTES, Run, Seal


class Incoming:
    def __init__(self, seal: Seal, size: int, symbol_size: int, wanted: list[bool] | None) -> None:
        """`wanted` says which source symbols will be read; None means all."""
        self._seal, self._size, self._symbol_size = seal, size, symbol_size
        self._source = -(-size // symbol_size)
        self._wanted = wanted
        self._symbols: dict[int, bytes] = {}
        self._sealed: dict[int, bytes] = {}

    @property
    def held(self) -> int:
        return len(self._symbols) + len(self._sealed)

    @property
    def lacking(self) -> int:
        return max(self._source - self.held, 1)

    def add(self, run: Run) -> int:
        """Returns how many of the run's symbols are new."""
        before, numbered = self.held, list(enumerate(run.datagrams, run.number))
        if max(map(len, run.datagrams)) > self._symbol_size + SEAL_BYTES:
            numbered = [each for each in numbered if len(each[1]) <= self._symbol_size + SEAL_BYTES]
            self._open_all()
        if self._wanted is not None and run.number + len(numbered) <= self._source:
            wanted = self._wanted[run.number : run.number + len(numbered)]
            self._sealed.update(compress(numbered, [not each for each in wanted]))
            numbered = list(compress(numbered, wanted))
        else:
            self._open_all()
        self._symbols.update(self._seal.open(numbered))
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
        self._symbols.update(self._seal.open(self._sealed.items()))
        self._wanted, self._sealed = None, {}
