"""The index of the library's files and their hashes, kept across restarts."""

import logging
import os
from functools import reduce
from itertools import islice, takewhile
from operator import xor
from pathlib import Path

import trio
from sortedcontainers import SortedList

from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, checksum
from codedcast_host.database import Database
from codedcast_host.text import describe
from codedcast_protocol.limits import MAX_FILES

from .entry import Entry
from .journal import Journal
from .requests import RequestCounts
from .source import Stamp

log = logging.getLogger(__name__)

_SCHEMA = """CREATE TABLE IF NOT EXISTS files (
    path BLOB PRIMARY KEY, size INTEGER, mtime INTEGER, ctime INTEGER, chunks BLOB, version BLOB
)"""


class Index:
    """The entries by path, in memory. It is changed on the event loop, and saved in a thread."""

    def __init__(self, state: Path, requests: RequestCounts) -> None:
        self.entries: dict[str, Entry] = {}
        self.journal, self._requests = Journal(), requests
        self._unsaved: set[str] = set()
        self._saving = trio.Lock()
        self._table = Database(state / "index.sqlite", _SCHEMA)
        for path, size, mtime, ctime, chunks, version in self._table.read("SELECT * FROM files"):
            sound = type(path) is type(chunks) is bytes and type(size) is int
            sound = sound and len(chunks) == -(-size // CHUNK_BYTES) * DIGEST_BYTES
            if sound and checksum(chunks) == version:
                name = os.fsdecode(path)
                self.entries[name] = Entry(name, Stamp(size, mtime, ctime), chunks, version)
        self._paths = SortedList(self.entries)
        # It differs whenever the set of paths does.
        self.edition = reduce(xor, map(_mark, self.entries), 0)
        self.total_bytes = sum(entry.size for entry in self.entries.values())

    def listing(self, prefix: str = "", after: str = "", limit: int | None = None) -> list[str]:
        """The paths with this prefix that follow `after`, in sorted order."""
        later = self._paths.irange(max(prefix, after), inclusive=(prefix > after, True))
        return list(islice(takewhile(lambda path: path.startswith(prefix), later), limit))

    def children(self, folder: str, after: str = "", limit: int = MAX_FILES) -> list[str]:
        """As `listing`, with each sub-folder in place of its files."""
        found: list[str] = []
        later = self._paths.irange(max(folder, _past(after)))
        while len(found) < limit and (path := next(later, "")) and path.startswith(folder):
            name, slash, _ = path[len(folder) :].partition("/")
            found.append(folder + name + slash)
            if slash:
                later = self._paths.irange(_past(found[-1]))
        return found

    def count(self, folder: str) -> int:
        stop = self._paths.bisect_left(_past(folder)) if folder else len(self._paths)
        return int(stop - self._paths.bisect_left(folder))

    def put(self, path: str, entry: Entry | None) -> None:
        """None removes the file."""
        if entry == (old := self.entries.get(path)):
            return
        self.total_bytes += (entry.size if entry else 0) - (old.size if old else 0)
        self.edition ^= 0 if entry and old else _mark(path)
        self._unsaved.add(path)
        if entry is None:
            del self.entries[path]
            self._paths.remove(path)
        else:
            self.entries[path] = entry
            if old is None:
                self._paths.add(path)
        for move in self.journal.record(path, old, entry):
            self._requests.rename(*move)

    async def save(self) -> None:
        async with self._saving:
            paths, self._unsaved = self._unsaved, set()
            if paths:
                await trio.to_thread.run_sync(self._write, paths)

    def close(self) -> None:
        self._write(self._unsaved)
        self._table.close()

    def _write(self, paths: set[str]) -> None:
        found = [(os.fsencode(path), self.entries.get(path)) for path in paths]
        try:
            self._table.write("DELETE FROM files WHERE path = ?", [(p,) for p, e in found if not e])
            rows = [(path, *e.stamp, e.chunks, e.version) for path, e in found if e]
            self._table.write("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?)", rows)
        except OSError as error:
            log.warning("cannot save the index, so a restart will hash again: %s", describe(error))


def _past(path: str) -> str:
    """What sorts just after a file, or after all that is in a folder."""
    return path[:-1] + chr(ord("/") + 1) if path.endswith("/") else path + "\0"


def _mark(path: str) -> int:
    return int.from_bytes(checksum(os.fsencode(path))[:7], "little")
