"""The disk space that a store uses beyond its cached pieces. The server plans within it."""

SMALL_SHARE_BYTES = 128 << 10  # Smaller shares are packed into a database, not a file each.
_DISK_BLOCK = 4096


def allowance(cache_size: int) -> int:
    """2% of the cache and 1 MiB, less the store's fixed files."""
    return cache_size // 50 + (768 << 10)


def share_overhead(size: int) -> int:
    if size < SMALL_SHARE_BYTES:
        return 700 + size // 200
    return 400 + -size % _DISK_BLOCK


def manifest_overhead(path: str, stripes: int) -> int:
    return 300 + 4 * len(path) + 40 * stripes
