"""The spool: a disk cache, bounded in size, of the chunks recently fetched from origins.

The spool only saves fetches. Each chunk is stored under its digest and checked as it is read, and
any chunk can be fetched again. So the spool needs no index and no syncing, and a file that a crash
has left half written does no harm.
"""

import logging
import os
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path

import trio

from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, checksum
from codedcast_host.files import read_part
from codedcast_host.text import describe

log = logging.getLogger(__name__)

# The newest chunks also stay in memory, so they can be served even when the disk is full.
_MEMORY_BYTES, _MEMORY_CHUNKS = 48 << 20, 4096
_MOST_CHUNKS = 100_000  # Small chunks cost more in memory and inodes than in bytes.
_BLOCK_BYTES = 4096
_LEAST_OBJECT_BYTES = 16 << 20  # An object cannot be revalidated without its content.
# Small chunks wait in memory, and are written to disk together.
_SMALL_BYTES, _MOST_UNWRITTEN = 1 << 14, 1024
_RETRY_SECONDS = 10.0  # After a write has failed, the spool waits this long to try again.


class Spool:
    """Evicts the least recently used chunks first. The constructor blocks to read the folder."""

    def __init__(self, folder: Path, capacity: int) -> None:
        self._folder, self.size, self.used = folder, capacity, 0
        self.capacity = capacity  # This is the part of `size` that the objects leave to the spool.
        self._sizes: OrderedDict[bytes, int] = OrderedDict()
        self._memory: OrderedDict[bytes, bytes] = OrderedDict()
        self._in_memory, self._writing = 0, trio.Lock()
        self._unwritten: dict[bytes, bytes] = {}
        self.trouble, self._retry_at = "", 0.0
        found = []
        with suppress(OSError), os.scandir(folder) as items:
            for item in items:
                with suppress(OSError, ValueError):
                    if len(digest := bytes.fromhex(item.name)) == DIGEST_BYTES:
                        found.append((item.stat().st_mtime, digest, _charge(item.stat().st_size)))
        for _, digest, size in sorted(found):
            self._sizes[digest], self.used = size, self.used + size
        self._write(self._make_room(0), {})

    @property
    def room(self) -> int:
        """The number of bytes that the spool can be relied on to keep."""
        return _MEMORY_BYTES if self.trouble else max(self.capacity, _MEMORY_BYTES)

    def resize(self, size: int) -> None:
        """Set a new size. Chunks beyond it are evicted at the next write."""
        self.size = self.capacity = size

    def share_with(self, objects: int) -> int:
        """Divide the size between the spool and the objects, which now take `objects` bytes.

        Return the room for objects. Each side is guaranteed half of the size.
        """
        self.capacity = self.size - min(objects, self.size // 2)
        return max(self.size - self.used, self.size // 2, _LEAST_OBJECT_BYTES)

    def __contains__(self, digest: bytes) -> bool:
        return digest in self._memory or digest in self._sizes

    async def get(self, digest: bytes) -> bytes | None:
        if digest in self._sizes:
            self._sizes.move_to_end(digest)
        if digest in self._memory or digest not in self._sizes:
            return self._memory.get(digest)
        data = await trio.to_thread.run_sync(self._read, digest)
        if data is None:
            with trio.CancelScope(shield=True):
                async with self._writing:
                    self.used -= self._sizes.pop(digest, 0)
                    await trio.to_thread.run_sync(self._write, [digest], {})
        return data

    async def put(self, digest: bytes, data: bytes) -> None:
        self._in_memory += len(data) - len(self._memory.pop(digest, b""))
        self._memory[digest] = data
        while self._in_memory > _MEMORY_BYTES or len(self._memory) > _MEMORY_CHUNKS:
            self._in_memory -= len(self._memory.popitem(last=False)[1])
        self._unwritten[digest] = data
        # A response does not wait for a small write.
        if len(data) > _SMALL_BYTES or len(self._unwritten) >= _MOST_UNWRITTEN:
            await self.flush()

    async def flush(self) -> None:
        async with self._writing:
            batch, size = {}, 0
            while self._unwritten:
                digest, data = self._unwritten.popitem()
                if digest in self._sizes:
                    self._sizes.move_to_end(digest)
                elif size + _charge(len(data)) <= self.capacity:
                    batch[digest], size = data, size + _charge(len(data))
            if (batch or self.used > self.capacity) and trio.current_time() >= self._retry_at:
                with trio.CancelScope(shield=True):
                    await self._store(batch, size)

    async def _store(self, batch: dict[bytes, bytes], size: int) -> None:
        try:
            await trio.to_thread.run_sync(self._write, self._make_room(size), batch)
        except OSError as error:
            if not self.trouble:
                log.warning(
                    "cannot write the spool: %s; origins get more requests", describe(error)
                )
            self.trouble = f"the spool cannot be written: {describe(error)}"
            self._retry_at = trio.current_time() + _RETRY_SECONDS
            # Free half of the spool, because the server's state is on this disk too and matters
            # more.
            victims = self._make_room(self.capacity - self.used // 2)
            await trio.to_thread.run_sync(self._write, [*batch, *victims], {})
        else:
            self._sizes.update((digest, _charge(len(data))) for digest, data in batch.items())
            self.used, self.trouble = self.used + size, ""

    def _make_room(self, size: int) -> list[bytes]:
        victims = []
        while self._sizes and (
            self.used + size > self.capacity or len(self._sizes) >= _MOST_CHUNKS
        ):
            digest, freed = self._sizes.popitem(last=False)
            victims.append(digest)
            self.used -= freed
        return victims

    def _write(self, victims: list[bytes], chunks: dict[bytes, bytes]) -> None:
        for victim in victims:
            with suppress(OSError):
                os.unlink(f"{self._folder}/{victim.hex()}")
        if chunks:
            self._folder.mkdir(mode=0o700, exist_ok=True)
        for digest, data in chunks.items():
            with open(f"{self._folder}/{digest.hex()}", "wb") as stream:
                stream.write(data)

    def _read(self, digest: bytes) -> bytes | None:
        with suppress(OSError):
            data = read_part(f"{self._folder}/{digest.hex()}", CHUNK_BYTES)
            return data if checksum(data) == digest else None
        return None


def _charge(size: int) -> int:
    return -(-size // _BLOCK_BYTES) * _BLOCK_BYTES
