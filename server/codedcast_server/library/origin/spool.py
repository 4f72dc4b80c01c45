"""The spool: chunks that were lately fetched from origins, by digest, within a size.

It is only a shortcut. Each chunk is checked as it is read, and any can be fetched again. So it
needs no index and no syncing, and what a crash has left half written does no harm.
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

_MEMORY_BYTES, _MEMORY_CHUNKS = 48 << 20, 4096  # The newest. On a full disk these still serve.
_MOST_CHUNKS = 100_000  # Small ones cost memory and inodes more than bytes.
_BLOCK_BYTES = 4096
_LEAST_OBJECT_BYTES = 16 << 20  # An object cannot be revalidated without its content.
_SMALL_BYTES, _MOST_UNWRITTEN = 1 << 14, 1024  # Memory has these until they are written together.
_RETRY_SECONDS = 10.0  # After a write has failed.


class Spool:
    """The least recently used go first. Making it reads its folder, and so blocks."""

    def __init__(self, folder: Path, capacity: int) -> None:
        self._folder, self.size, self.used = folder, capacity, 0
        self.capacity = capacity  # This is what the objects leave of its size.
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
        """How much it can be counted on to keep."""
        return _MEMORY_BYTES if self.trouble else max(self.capacity, _MEMORY_BYTES)

    def resize(self, size: int) -> None:
        """What is over the new size goes with the next write."""
        self.size = self.capacity = size

    def share_with(self, objects: int) -> int:
        """The objects take so many bytes now. Return their room. Each side is sure of half."""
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
                log.warning("cannot write the spool: %s; origins are asked more", describe(error))
            self.trouble = f"the spool cannot be written: {describe(error)}"
            self._retry_at = trio.current_time() + _RETRY_SECONDS
            # The server's state is on this disk too, and matters more.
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
