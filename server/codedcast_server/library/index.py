"""The library: an index of a folder's files and their hashes, kept across restarts.

The methods that touch the disk block, and are called from worker threads.
"""

import logging
import os
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import islice, takewhile
from operator import xor
from pathlib import Path

import numpy as np
from sortedcontainers import SortedList

from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, Data, Stripe, checksum, combine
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

    @property
    def modified(self) -> int:
        return max(self.stamp[1] // 10**9, 0)

    def source(self, index: int, stripe_bytes: int) -> "Source":
        offset, span = index * stripe_bytes, stripe_bytes // CHUNK_BYTES * DIGEST_BYTES
        digest = combine(self.chunks[index * span : (index + 1) * span])
        return Source(Stripe(digest, min(stripe_bytes, self.size - offset)), self, offset)

    def manifest(self, stripe_bytes: int) -> Manifest:
        digests, span = self.chunks, stripe_bytes // CHUNK_BYTES * DIGEST_BYTES
        if stripe_bytes > CHUNK_BYTES:
            digests = b"".join(combine(digests[n : n + span]) for n in range(0, len(digests), span))
        return Manifest(self.path, self.size, self.modified, self.version, stripe_bytes, digests)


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
        self.hashed_bytes = 0
        self.stopping = threading.Event()
        self._scanning = threading.Lock()
        self._changing = threading.Lock()
        self._changes: set[str] = set()
        self._index = Database(state / "index.sqlite", _SCHEMA)
        for path, size, mtime, ctime, chunks, version in self._index.read("SELECT * FROM files"):
            sound = type(path) is type(chunks) is bytes and type(size) is int
            if sound and checksum(chunks) == version:
                name = os.fsdecode(path)
                self.entries[name] = Entry(name, (size, mtime, ctime), chunks, version)
        self._paths = SortedList(self.entries)
        self.edition = reduce(xor, map(_mark, self.entries), 0)
        self.total_bytes = sum(entry.size for entry in self.entries.values())

    def listing(self, prefix: str = "", after: str = "", limit: int | None = None) -> list[str]:
        """The paths with this prefix that follow `after`, in sorted order."""
        with self._changing:
            later = self._paths.irange(max(prefix, after), inclusive=(prefix > after, True))
            return list(islice(takewhile(lambda path: path.startswith(prefix), later), limit))

    def children(self, folder: str, after: str, limit: int) -> list[str]:
        """As `listing`, with each sub-folder in place of its files."""
        found: list[str] = []
        with self._changing:
            while len(found) < limit:
                start = _past(after) if after.endswith("/") else after + "\0"
                path = next(self._paths.irange(max(folder, start)), None)
                if path is None or not path.startswith(folder):
                    break
                name, slash, _ = path[len(folder) :].partition("/")
                found.append(after := folder + name + slash)
        return found

    def count(self, folder: str) -> int:
        with self._changing:
            stop = self._paths.bisect_left(_past(folder)) if folder else len(self._paths)
            return int(stop - self._paths.bisect_left(folder))

    @property
    def changing(self) -> bool:
        return bool(self._changes)

    def take_changes(self) -> dict[str, Entry | None]:
        """The files that came, changed or went since the last call."""
        with self._changing:
            paths, self._changes = self._changes, set()
            return {path: self.entries.get(path) for path in paths}

    def close(self) -> None:
        self.stopping.set()
        self._index.close()

    def scan(self, progress: Progress = lambda done, total: None, top: str = "") -> None:
        """Index a folder, hashing only files whose size or times have changed."""
        with self._scanning:
            known = {path: self.entries.get(path) for path in self.listing(top)}
            elsewhere = len(self.entries) - len(known)
            if known and not self.folder.present():
                # Forgetting the files would empty every cache.
                self.folder.skip(".", "the library is empty or unmounted; its index is kept")
                return
            changed, unreadable = [], list[str]()
            for count, (path, stamp) in enumerate(self.folder.walk(unreadable, top), elsewhere + 1):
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

    def update(self, paths: Iterable[str]) -> None:
        """Look again at these files, and at the folders among them, which end in a slash."""
        for path in paths:
            if path.endswith("/"):
                self.scan(top=path)
            elif path in self.entries or len(self.entries) < MAX_FILES:
                self.refresh(path)
            else:
                self.folder.skip(path, f"the library is at its limit of {MAX_FILES:,} files")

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

    def read_unchecked(self, source: Source, padded: int) -> Data:
        """With zeros up to `padded` bytes. It trusts the file's times, for a client that checks."""
        data, size = np.empty(padded, np.uint8), source.stripe.size
        data[size:] = 0
        try:
            with open_regular(self.folder.locate(source.entry.path)) as file:
                read = os.preadv(file.fileno(), [data[:size].data], source.offset)
                if read == size and stamp_of(os.fstat(file.fileno())) == source.entry.stamp:
                    return data.data
        except OSError:
            pass
        return self.read(source)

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
        with self._changing:
            for path, entry in changes.items():
                if entry == (old := self.entries.get(path)):
                    continue
                self._changes.add(path)
                self.total_bytes += (entry.size if entry else 0) - (old.size if old else 0)
                self.edition ^= 0 if entry and old else _mark(path)
                if entry is None:
                    del self.entries[path]
                    self._paths.remove(path)
                else:
                    self.entries[path] = entry
                    if old is None:
                        self._paths.add(path)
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


def _past(folder: str) -> str:
    """What sorts just after all that is in a folder."""
    return folder[:-1] + chr(ord("/") + 1)


def _mark(path: str) -> int:
    return int.from_bytes(checksum(os.fsencode(path))[:7], "little")
