"""The disk space that a store uses beyond its cached pieces. The server plans within it."""

from typing import TypeVar

from ..stripes import Ints

SMALL_SHARE_BYTES = 128 << 10  # Smaller shares are packed into a database, not a file each.
DISK_BLOCK = 4096

Count = TypeVar("Count", int, Ints)


def allowance(cache_size: int) -> int:
    """Return the space allowed for bookkeeping: 2% of the cache plus 1 MiB, less fixed files."""
    return cache_size // 50 + (768 << 10)


def share_overhead(size: Count) -> Count:
    as_row, as_file = 700 + size // 200, 400 + -size % DISK_BLOCK
    return as_row * (size < SMALL_SHARE_BYTES) + as_file * (size >= SMALL_SHARE_BYTES)


def manifest_overhead(path_length: Count, stripes: Count) -> Count:
    return 300 + 4 * path_length + 40 * stripes
