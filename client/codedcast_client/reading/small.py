"""Small files that are wholly cached. They need no read-ahead, and the hot ones need no disk."""

from contextlib import suppress

import trio
from cachetools import LRUCache

from codedcast_coding.codes.shares import WHOLE, MissingPiecesError
from codedcast_protocol.control.messages import Manifest
from codedcast_protocol.limits import OBJECT_BYTES

from ..store import Store

_MEMORY_BYTES, _ENTRY_BYTES = 16 << 20, 300


class SmallFiles:
    """Checks a small file as it is read from disk, and keeps the recently used ones in memory."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._memory = LRUCache[bytes, bytes](_MEMORY_BYTES, lambda data: len(data) + _ENTRY_BYTES)

    def has(self, file: Manifest) -> bool:
        return 0 < file.size <= OBJECT_BYTES and self._store.share_of(file.digests) == WHOLE

    async def read(self, file: Manifest) -> bytes | None:
        """Return the content, or None if the file is large, not cached, or damaged."""
        if not self.has(file):
            return None
        if (data := self._memory.get(file.digests)) is None:
            with suppress(MissingPiecesError):
                read = await trio.to_thread.run_sync(self._store.read, file.stripes[0], WHOLE)
                data = self._memory[file.digests] = bytes(read)
        return data
