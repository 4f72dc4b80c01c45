"""Stripes that readers have just had, so that nothing is sent to a site twice within seconds."""

from collections import OrderedDict

import trio

from codedcast_coding.stripes import Data

# Players re-read a stripe, and classmates ask for it, within this time of its last use.
_STAY_SECONDS = 30.0
_LEAST_BYTES = 32 << 20  # This is the minimum size, even when read-ahead has filled the memory.


class RecentStripes:
    """A small LRU cache in memory, keyed by digest and separate from the store and its policy."""

    def __init__(self) -> None:
        self._stripes: OrderedDict[bytes, tuple[bytes, float]] = OrderedDict()
        self.size, self._room = 0, _LEAST_BYTES

    def __contains__(self, digest: bytes) -> bool:
        return digest in self._stripes

    def get(self, digest: bytes) -> bytes | None:
        if digest not in self._stripes:
            return None
        data, _ = self._stripes.pop(digest)
        self._stripes[digest] = data, trio.current_time()
        return data

    def put(self, digest: bytes, data: Data) -> None:
        self.discard(digest)
        self._stripes[digest] = bytes(data), trio.current_time()
        self.size += len(data)
        self.trim(self._room)

    def discard(self, digest: bytes) -> None:
        if digest in self._stripes:
            self.size -= len(self._stripes.pop(digest)[0])

    def trim(self, room: int) -> None:
        """Keep to this many bytes from now on, and drop the stripes that have expired."""
        self._room, earliest = max(room, _LEAST_BYTES), trio.current_time() - _STAY_SECONDS
        while self._stripes:
            digest, (_, used_at) = next(iter(self._stripes.items()))
            if self.size <= self._room and used_at > earliest:
                return
            self.discard(digest)
