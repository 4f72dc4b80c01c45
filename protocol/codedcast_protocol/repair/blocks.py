"""How a step's payload is cut into blocks, the units of repair."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from codedcast_coding.codes.erasure import SYMBOL_ALIGNMENT
from codedcast_coding.stripes import Ints

MAX_SYMBOL_BYTES = 8000
MAX_PAYLOAD_BYTES = 16 << 30
_BLOCK_SYMBOLS = 1024
_BLOCK_BYTES = 2 << 20


@dataclass(frozen=True)
class Extent:
    """How a payload is laid out on the wire. Its first block's number also identifies its step."""

    first_block: int
    size: int
    symbol_size: int  # This is 0 for a payload that comes over the control connection.

    def __post_init__(self) -> None:
        fits = 256 <= self.symbol_size <= MAX_SYMBOL_BYTES or not self.symbol_size
        if not fits or self.symbol_size % SYMBOL_ALIGNMENT or self.size > MAX_PAYLOAD_BYTES:
            raise ValueError("the symbol size or the payload size is invalid")

    @property
    def parity_offset(self) -> int:
        """Return how far below a block's number its parity is numbered.

        The offset is the most blocks that the payload can have. Clients that know only RaptorQ
        therefore take the parity for part of another client's step, and ignore it.
        """
        symbols = -(-self.size // self.symbol_size)
        return -(-symbols // min(_BLOCK_SYMBOLS, _BLOCK_BYTES // self.symbol_size))

    def blocks(self) -> Iterator[tuple[int, slice]]:
        """Yield each block's number and its slice of the payload.

        The blocks are as equal in size as possible, because short blocks cost more.
        """
        if not self.size:
            return
        symbols = -(-self.size // self.symbol_size)
        stride = -(-symbols // self.parity_offset) * self.symbol_size
        for n, start in enumerate(range(0, self.size, stride)):
            yield self.first_block + n, slice(start, min(start + stride, self.size))

    def symbols_in(self, starts: Ints, length: int) -> NDArray[np.bool_]:
        """Return whether each source symbol overlaps any `length` bytes from one of `starts`."""
        symbols = -(-self.size // self.symbol_size)
        begun = np.bincount(starts // self.symbol_size, minlength=symbols)
        ended = np.bincount((starts + length - 1) // self.symbol_size + 1, minlength=symbols)
        return np.cumsum(begun[:symbols] - ended[:symbols]) > 0
