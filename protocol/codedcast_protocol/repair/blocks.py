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
    """A payload on the wire. A step is known by the number of its first block."""

    first_block: int
    size: int
    symbol_size: int  # 0 for a payload that comes over the control connection.

    def __post_init__(self) -> None:
        fits = 256 <= self.symbol_size <= MAX_SYMBOL_BYTES or not self.symbol_size
        if not fits or self.symbol_size % SYMBOL_ALIGNMENT or self.size > MAX_PAYLOAD_BYTES:
            raise ValueError("impossible symbol or payload size")

    @property
    def parity_offset(self) -> int:
        """The most blocks that it can have. Parity for block n is sent as block n less this.

        Clients that know only RaptorQ then ignore it, as part of another client's step.
        """
        symbols = -(-self.size // self.symbol_size)
        return -(-symbols // min(_BLOCK_SYMBOLS, _BLOCK_BYTES // self.symbol_size))

    def blocks(self) -> Iterator[tuple[int, slice]]:
        """Each block's number and bytes. They are as even as can be, since short ones cost more."""
        if not self.size:
            return
        symbols = -(-self.size // self.symbol_size)
        stride = -(-symbols // self.parity_offset) * self.symbol_size
        for n, start in enumerate(range(0, self.size, stride)):
            yield self.first_block + n, slice(start, min(start + stride, self.size))

    def symbols_in(self, starts: Ints, length: int) -> NDArray[np.bool_]:
        """For each source symbol, whether it overlaps any of these runs of the payload."""
        symbols = -(-self.size // self.symbol_size)
        begun = np.bincount(starts // self.symbol_size, minlength=symbols)
        ended = np.bincount((starts + length - 1) // self.symbol_size + 1, minlength=symbols)
        return np.cumsum(begun[:symbols] - ended[:symbols]) > 0
