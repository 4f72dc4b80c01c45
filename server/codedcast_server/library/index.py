"""The index of the library's files and their hashes, kept across restarts. It is thread-safe."""

import logging
import os
import threading
import time
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from itertools import islice, takewhile
from math import inf
from operator import xor
from pathlib import Path

from sortedcontainers import SortedList

from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, checksum
from codedcast_host.database import Database
from codedcast_host.text import describe

from .entry import Entry
from .journal import Moves, Renames

log = logging.getLogger(__name__)

Changes = dict[str, Entry | None]
_SCHEMA = """CREATE TABLE IF NOT EXISTS files (
    path BLOB PRIMARY KEY, size INTEGER, mtime INTEGER, ctime INTEGER, chunks BLOB, version BLOB
)"""


class Index:
    def __init__(self, state: Path) -> None:
        self.entries: dict[str, Entry] = {}
        self.on_move: Callable[[str, str], None] = lambda old, new: None
        self._changing = threading.Lock()
        self._changes: set[str] = set()
        self._moves: Moves = []
        self._renames = Renames()
        # Caches hear of these only once it is clear that they were not renamed. Sizes and times.
        self._leaving: dict[str, tuple[int, float]] = {}
        self._table = Database(state / "index.sqlite", _SCHEMA)
        for path, size, mtime, ctime, chunks, version in self._table.read("SELECT * FROM files"):
            sound = type(path) is type(chunks) is bytes and type(size) is int
            sound = sound and len(chunks) == -(-size // CHUNK_BYTES) * DIGEST_BYTES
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
        return bool(self._changes or self._leaving)

    def take_changes(self) -> tuple[Changes, Moves]:
        """The files that came, changed or went since the last call, and which were renamed."""
        with self._changing:
            paths, self._changes, moves, self._moves = self._changes, set(), self._moves, []
            return {path: self.entries.get(path) for path in paths}, moves

    def begin(self) -> Moves:
        """After the first scan. Returns what was renamed while the server was down."""
        self._release(inf, ())
        self._renames.forget_arrivals()  # Two equal files that were both there are no rename.
        return self.take_changes()[1]

    def close(self) -> None:
        self._table.close()

    def _release(self, before: float, awaited_sizes: Collection[int]) -> None:
        with self._changing:
            for path, (size, at) in list(self._leaving.items()):
                if at <= before and size not in awaited_sizes:
                    self._changes.add(path)
                    del self._leaving[path]

    def _commit(self, changes: Mapping[str, Entry | None]) -> None:
        with self._changing:
            for path, entry in changes.items():
                if entry != (old := self.entries.get(path)):
                    self._replace(path, old, entry)
        try:
            gone = [(os.fsencode(path),) for path, entry in changes.items() if entry is None]
            self._table.write("DELETE FROM files WHERE path = ?", gone)
            self._table.write(
                "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?)",
                [
                    (os.fsencode(e.path), *e.stamp, e.chunks, e.version)
                    for e in changes.values()
                    if e
                ],
            )
        except OSError as error:
            log.warning("cannot save the index, so a restart will hash again: %s", describe(error))

    def _replace(self, path: str, old: Entry | None, entry: Entry | None) -> None:
        self.total_bytes += (entry.size if entry else 0) - (old.size if old else 0)
        self.edition ^= 0 if entry and old else _mark(path)
        if entry is None:
            assert old is not None
            del self.entries[path]
            self._paths.remove(path)
            self._changes.discard(path)
            self._leaving[path] = old.size, time.monotonic()
        else:
            self.entries[path] = entry
            self._leaving.pop(path, None)
            self._changes.add(path)
            if old is None:
                self._paths.add(path)
        for move in self._renames.on_change(path, old, entry):
            self._moves.append(move)
            self._changes.update(move)
            self._leaving.pop(move[0], None)
            self.on_move(*move)


def _past(folder: str) -> str:
    """What sorts just after all that is in a folder."""
    return folder[:-1] + chr(ord("/") + 1)


def _mark(path: str) -> int:
    return int.from_bytes(checksum(os.fsencode(path))[:7], "little")
