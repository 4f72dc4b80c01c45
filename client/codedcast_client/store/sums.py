"""Quick checksums of shares that have been verified, so that reading them again costs less.

The stored checksum is BLAKE3, which takes longer than reading and sending the bytes. XXH3 is
faster, and finds accidental damage just as well. The quick sums are kept only in memory, and have a
secret seed.
"""

import secrets
import threading
from collections.abc import Iterable

from cachetools import LRUCache
from xxhash import xxh3_128

from codedcast_coding.stripes import Data

_MOST_SHARES = 32_768  # This many sums take 10 MB, and cover 32 GB of stripes.


class QuickSums:
    """Maps a share's stored checksum to its quick sum. The methods are thread-safe."""

    def __init__(self) -> None:
        self._sums: LRUCache[bytes, int] = LRUCache(_MOST_SHARES)
        self._seed, self._lock = secrets.randbits(64), threading.Lock()

    def add(self, checksum: bytes, verified: Iterable[Data]) -> None:
        found = self._sum(verified)
        with self._lock:
            self._sums[checksum] = found

    def confirms(self, checksum: bytes, pieces: Iterable[Data]) -> bool:
        with self._lock:
            known = self._sums.get(checksum)
        return known is not None and known == self._sum(pieces)

    def _sum(self, pieces: Iterable[Data]) -> int:
        state = xxh3_128(seed=self._seed)
        for piece in pieces:
            state.update(piece)
        return state.intdigest()
