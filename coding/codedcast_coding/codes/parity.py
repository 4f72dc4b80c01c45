"""An erasure code for hosts without raptorq: each parity symbol is the XOR of half a block.

As with RaptorQ, any parity symbols will do, so one symbol serves receivers that have lost different
datagrams. Recovery takes 1.6 extra symbols on average, and each symbol takes time in proportion to
the block's size.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from ..stripes import Data

_Words = NDArray[np.uint64]
_Choice = NDArray[np.bool_]


def parity_symbols(block: Data, symbol_size: int, numbers: Iterable[int]) -> list[bytes]:
    words = _words(block, symbol_size)
    return [_xor(words, _choice(number, len(words))).tobytes() for number in numbers]


def recover(
    block: Data, symbol_size: int, missing: _Choice, parity: Mapping[int, bytes]
) -> bytes | None:
    """Return the padded block, or None if `parity` does not determine its `missing` symbols."""
    choices = np.array([_choice(number, len(missing)) for number in parity])
    if (recipes := _solve(choices[:, missing])) is None:
        return None
    words, sums = _words(block, symbol_size), _words(b"".join(parity.values()), symbol_size)
    for row, choice in zip(sums, choices & ~missing, strict=True):
        row ^= _xor(words, choice)
    words[missing] = [_xor(sums, recipe) for recipe in recipes]
    return words.tobytes()


def _choice(number: int, symbols: int) -> _Choice:
    bits = blake3(b"codedcast parity" + number.to_bytes(4, "big")).digest(-(-symbols // 8))
    choice = np.unpackbits(np.frombuffer(bits, np.uint8), count=symbols).view(bool)
    choice[number % symbols] = True  # Without this, a short block's choice would often be empty.
    return choice


def _solve(equations: _Choice) -> list[_Choice] | None:
    """Return, for each unknown, the equations whose XOR gives that unknown alone.

    This is Gauss-Jordan elimination, with each row held as an int. It returns None if the equations
    do not determine every unknown.
    """
    count, unknowns = equations.shape
    rows = np.packbits(np.hstack([equations, np.eye(count, dtype=bool)]), 1, "little")
    free, solved = [int.from_bytes(row.tobytes(), "little") for row in rows], list[int]()
    for bit in (1 << unknown for unknown in range(unknowns)):
        if (pivot := next((row for row in free if row & bit), None)) is None:
            return None
        free.remove(pivot)
        free, solved = (
            [row ^ pivot if row & bit else row for row in each] for each in (free, solved)
        )
        solved.append(pivot)
    packed = ((row >> unknowns).to_bytes(-(-count // 8), "little") for row in solved)
    return [
        np.unpackbits(np.frombuffer(row, np.uint8), None, count, "little").view(bool)
        for row in packed
    ]


def _words(data: Data, symbol_size: int) -> _Words:
    words = np.zeros((-(-len(data) // symbol_size), symbol_size // 8), np.uint64)
    words.reshape(-1).view(np.uint8)[: len(data)] = np.frombuffer(data, np.uint8)
    return words


def _xor(words: _Words, choice: _Choice) -> _Words:
    total: _Words = np.bitwise_xor.reduce(words[choice])
    return total
