"""The library: an index of a folder's files and their hashes, kept across restarts.

The methods that touch the disk block, and are called from worker threads.
"""

import logging
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, Stripe, checksum, combine
from codedcast_host.database import Database
from codedcast_host.files import open_regular
from codedcast_host.text import describe
from codedcast_protocol.control.messages import Manifest
from codedcast_protocol.limits import MAX_FILES

from .folder import Folder, Stamp, stamp_of

log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]  # Bytes hashed, and bytes to hash.
_SCHEMA = """CREATE TABLE IF NOT EXISTS files (
    path BLOB PRIMARY KEY, size INTEGER, mtime INTEGER, ctime INTEGER, chunks BLOB, version BLOB
)"""


@dataclass(frozen=True, slots=True)
class Entry:
    """One version of one file."""

    path: str
    stamp: Stamp
    chunks: bytes  # The digests of its chunks.
    version: bytes

    @property
    def size(self) -> int:
        return self.stamp[0]

    def source(self, index: int, stripe_bytes: int) -> "Source":
        offset, span = index * stripe_bytes, stripe_bytes // CHUNK_BYTES * DIGEST_BYTES
        digest = combine(self.chunks[index * span : (index + 1) * span])
        return Source(Stripe(digest, min(stripe_bytes, self.size - offset)), self, offset)

    def sources(self, stripe_bytes: int) -> list["Source"]:
        return [self.source(n, stripe_bytes) for n in range(-(-self.size // stripe_bytes))]

    def manifest(self, stripe_bytes: int) -> Manifest:
        digests = self.chunks
        if stripe_bytes > CHUNK_BYTES:
            digests = b"".join(source.stripe.digest for source in self.sources(stripe_bytes))
        modified = max(self.stamp[1] // 10**9, 0)
        return Manifest(self.path, self.size, modified, self.version, stripe_bytes, digests)


@dataclass(frozen=True, slots=True)
class Source:
    """Where a stripe is read from."""

    stripe: Stripe
    entry: Entry
    offset: int


class ChangedError(Exception):
    """A file no longer has the content that it was indexed with."""

    def __init__(self, entry: Entry) -> None:
        super().__init__(entry.path)
        self.entry = entry


class Library:
    def __init__(self, root: Path, state: Path) -> None:
        self.folder = Folder(root, state)
        self.entries: dict[str, Entry] = {}
        self.generation = 0  # Rises whenever any content or name changes.
        self.hashed_bytes = 0
        self.stopping = threading.Event()
        self._scanning = threading.Lock()
        self._summary: tuple[int, list[str], int] = (-1, [], 0)
        self._index = Database(state / "index.sqlite", _SCHEMA)
        for path, size, mtime, ctime, chunks, version in self._index.read("SELECT * FROM files"):
            sound = type(path) is type(chunks) is bytes and type(size) is int
            if sound and checksum(chunks) == version:
                name = os.fsdecode(path)
                self.entries[name] = Entry(name, (size, mtime, ctime), chunks, version)

    @property
    def paths(self) -> list[str]:
        """In sorted order."""
        return self._summarise()[1]

    @property
    def total_bytes(self) -> int:
        return self._summarise()[2]

    def close(self) -> None:
        self.stopping.set()
        self._index.close()

    def scan(self, progress: Progress = lambda done, total: None) -> None:
        """Bring the index up to date, hashing only files whose size or times have changed."""
        with self._scanning:
            known = dict(self.entries)
            if known and not self.folder.present():
                # Forgetting the files would empty every cache.
                self.folder.skip(".", "the library is empty or unmounted; its index is kept")
                return
            changed, unreadable = [], list[str]()
            for count, (path, stamp) in enumerate(self.folder.walk(unreadable), 1):
                if count > MAX_FILES:
                    raise CodedcastError(f"the library is over the limit of {MAX_FILES:,} files")
                if (entry := known.pop(path, None)) is None or entry.stamp != stamp:
                    changed.append((path, stamp[0]))
            self._commit({path: None for path in known if not path.startswith(tuple(unreadable))})
            start, total = self.hashed_bytes, sum(size for _, size in changed)
            for first in range(0, len(changed), 200):
                batch: dict[str, Entry | None] = {}
                try:
                    for path, _ in changed[first : first + 200]:
                        batch[path] = self._hash(
                            path, lambda: progress(self.hashed_bytes - start, total)
                        )
                finally:
                    self._commit(batch)

    def current(self, path: str) -> Entry | None:
        """The entry, if the file is there and has not changed. This only looks at its times."""
        entry = self.entries.get(path)
        return entry if entry and entry.stamp == self.folder.stamp(path) else None

    def refresh(self, path: str, *, distrust: Entry | None = None) -> Entry | None:
        """The file as it is now, hashed again if need be. None if there is no such file."""
        entry = self.current(path)
        if entry is None or entry == distrust:
            entry = self._hash(path) if self.folder.stamp(path) else None
            if entry or (path in self.entries and self.folder.present()):
                self._commit({path: entry})
        return entry

    def read(self, source: Source) -> bytes:
        try:
            with open_regular(self.folder.locate(source.entry.path)) as stream:
                data = os.pread(stream.fileno(), source.stripe.size, source.offset)
        except OSError:
            raise ChangedError(source.entry) from None
        if not source.stripe.matches(data):
            raise ChangedError(source.entry)
        return data

    def _hash(self, path: str, progress: Callable[[], None] = lambda: None) -> Entry | None:
        try:
            for _ in range(3):
                with open_regular(self.folder.locate(path)) as stream:
                    stamp, digests = stamp_of(os.fstat(stream.fileno())), []
                    while stamp and (chunk := stream.read(CHUNK_BYTES)):
                        if self.stopping.is_set():
                            raise CodedcastError("the server is stopping")
                        digests.append(checksum(chunk))
                        self.hashed_bytes += len(chunk)
                        progress()
                    steady = stamp == stamp_of(os.fstat(stream.fileno()))
                    if stamp and steady and stream.tell() == stamp[0]:
                        chunks = b"".join(digests)
                        return Entry(path, stamp, chunks, checksum(chunks))
            self.folder.skip(path, "it keeps changing while it is read")
        except OSError as error:
            self.folder.skip(path, describe(error))
        return None

    def _commit(self, changes: dict[str, Entry | None]) -> None:
        news = False
        for path, entry in changes.items():
            news |= entry != self.entries.get(path)
            if entry is None:
                self.entries.pop(path, None)
            else:
                self.entries[path] = entry
        self.generation += news
        try:
            gone = [(os.fsencode(path),) for path, entry in changes.items() if entry is None]
            self._index.write("DELETE FROM files WHERE path = ?", gone)
            self._index.write(
                "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?)",
                [
                    (os.fsencode(e.path), *e.stamp, e.chunks, e.version)
                    for e in changes.values()
                    if e
                ],
            )
        except OSError as error:
            log.warning("cannot save the index, so a restart will hash again: %s", describe(error))

    def _summarise(self) -> tuple[int, list[str], int]:
        if (generation := self.generation) != self._summary[0]:
            entries = dict(self.entries)
            self._summary = generation, sorted(entries), sum(e.size for e in entries.values())
        return self._summary
