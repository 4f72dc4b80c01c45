"""RaptorQ (RFC 6330), which recovers a block from any set of symbols of about the block's size.

raptorq panics on malformed packets, so every packet that it sees is built here.
"""

from collections.abc import Iterable

from ..stripes import Data

try:
    import raptorq
except ImportError:  # It has wheels for x86-64 only. `parity.py` then takes its place.
    raptorq = None

AVAILABLE = raptorq is not None

# Within these limits, raptorq makes one source block, whose source symbols are the data in order.
MAX_SYMBOLS = 4096
MAX_BLOCK_BYTES = 4 << 20
SYMBOL_ALIGNMENT = 8


def _check(symbols: int, symbol_size: int) -> None:
    aligned = symbol_size > 0 and symbol_size % SYMBOL_ALIGNMENT == 0
    if not (aligned and 0 < symbols <= MAX_SYMBOLS and symbols * symbol_size <= MAX_BLOCK_BYTES):
        raise ValueError(f"cannot code {symbols} symbols of {symbol_size} bytes")


def repair_symbols(block: Data, symbol_size: int, count: int) -> list[bytes]:
    """Return the first `count` repair symbols. Their numbers follow those of the source symbols."""
    symbols = -(-len(block) // symbol_size)
    _check(symbols, symbol_size)
    padded = bytes(block).ljust(symbols * symbol_size, b"\0")
    packets = raptorq.Encoder.with_defaults(padded, symbol_size).get_encoded_packets(count)
    return [packet[4:] for packet in packets[symbols:]]


def recover(received: Iterable[tuple[int, bytes]], symbols: int, symbol_size: int) -> bytes | None:
    """Return the padded block from (number, symbol) pairs, or None if they do not determine it."""
    _check(symbols, symbol_size)
    decoder = raptorq.Decoder.with_defaults(symbols * symbol_size, symbol_size)
    for number, symbol in received:
        if len(symbol) > symbol_size or not 0 <= number < 1 << 24:
            raise ValueError("a symbol is too long or has an impossible number")
        block = decoder.decode(number.to_bytes(4, "big") + symbol.ljust(symbol_size, b"\0"))
        if block is not None:
            return bytes(block)
    return None
