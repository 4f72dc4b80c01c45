"""Reads a cached stripe block by block, when many readers' stripes do not all fit in memory."""

from codedcast_coding.stripes import Stripe, checksum

from ..store import Store

_BLOCK_BYTES = 1 << 15


class CheckedBlocks:
    """Checks each block of a stripe, since the store checks only whole ones. It waits for I/O."""

    def __init__(self, store: Store, stripe: Stripe, checked: bytes) -> None:
        self._store, self._stripe, self._sums = store, stripe, _sums(checked)

    def read(self, start: int, size: int) -> bytes | None:
        """Return these bytes of the stripe, or None if they are gone or damaged."""
        first, stop = start // _BLOCK_BYTES, -(-(start + size) // _BLOCK_BYTES)
        data = self._store.peek(self._stripe, first * _BLOCK_BYTES, (stop - first) * _BLOCK_BYTES)
        sound = _sums(data) == self._sums[first:stop]
        return data[start % _BLOCK_BYTES :][:size] if sound else None


def _sums(data: bytes) -> list[bytes]:
    view = memoryview(data)
    return [checksum(view[n : n + _BLOCK_BYTES]) for n in range(0, len(view), _BLOCK_BYTES)]
