"""What is kept of each file across restarts: its digests, and how often it was asked for."""

import logging
import os
import time
from collections.abc import Callable, Container, Iterable, Sequence
from functools import reduce
from itertools import chain, islice, takewhile
from operator import xor
from pathlib import Path
from typing import Any

import trio
from sortedcontainers import SortedList

from codedcast_coding.errors import InputError
from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, checksum
from codedcast_host.database import Database
from codedcast_host.tasks import contained
from codedcast_host.text import describe
from codedcast_protocol.limits import MAX_FILES, check_path

from .entry import Entry
from .journal import Journal
from .source import Stamp

log = logging.getLogger(__name__)


# The counts of this many deleted files stay in memory, in case the files come back.
_MOST_DEPARTED = 10_000
_RETRY_SECONDS = 5.0  # A failed save is tried again after this time.
_STATEMENT_ROWS = 150  # An older SQLite takes 999 values at most.
_COLUMNS = "size INTEGER, mtime INTEGER, ctime INTEGER, chunks BLOB, version BLOB"
_ORIGIN_CTIME = -(1 << 62) - 1  # In the table, an origin's file has this ctime or a lower one.


class Table(Database):
    """Stores a row for each path. Changed paths are marked, and later written in a thread."""

    def __init__(self, file: Path, name: str, columns: str, row: Callable[[str], Any]) -> None:
        """`row` returns a path's current columns, or None if the path should have no row."""
        super().__init__(
            file, f"CREATE TABLE IF NOT EXISTS {name} (path BLOB PRIMARY KEY, {columns})"
        )
        self._name, self._row, self._marks = name, row, ", ?" * (columns.count(",") + 1)
        self.unsaved: set[str] = set()
        self._saving, self._retry_at = trio.Lock(), 0.0

    @property
    def has_failed(self) -> bool:
        return bool(self._retry_at)

    @property
    def is_behind(self) -> bool:
        return bool(self.unsaved) or self._saving.locked()

    async def save(self) -> None:
        async with self._saving:
            if not self.unsaved or time.monotonic() < self._retry_at:
                return
            paths, self.unsaved, saved = self.unsaved, set(), False
            try:
                saved = await trio.to_thread.run_sync(self._write, paths)
            finally:
                if not saved:  # The next save, or else `close`, takes these paths too.
                    self.unsaved |= paths

    def close(self) -> None:
        self._write(self.unsaved)
        super().close()

    def _write(self, paths: set[str]) -> bool:
        rows = []
        for path in paths:
            with contained(f"saving {path}"):
                rows.append((os.fsencode(path), self._row(path)))
        try:
            gone = [(path,) for path, row in rows if not row]
            self._write_rows(f"DELETE FROM {self._name} WHERE path IN ({{}})", "?", gone)
            present = [(path, *row) for path, row in rows if row]
            insert = f"INSERT OR REPLACE INTO {self._name} VALUES {{}}"
            self._write_rows(insert, f"(?{self._marks})", present)
        except OSError as error:
            if not self._retry_at:
                log.warning("cannot save %s; it will be tried again", describe(error))
            self._retry_at = time.monotonic() + _RETRY_SECONDS
            return False
        self._retry_at = 0
        return True

    def _write_rows(self, statement: str, marks: str, rows: Sequence[tuple[Any, ...]]) -> None:
        """Write many rows with each statement.

        After each statement, this thread has to wait for the GIL if the event loop is busy.
        """
        full = len(rows) - len(rows) % _STATEMENT_ROWS
        for some, size in ((rows[:full], _STATEMENT_ROWS), (rows[full:], len(rows) - full or 1)):
            groups = (list(chain(*some[n : n + size])) for n in range(0, len(some), size))
            self.write(statement.format(", ".join([marks] * size)), groups)


class RequestCounts:
    """Counts how often each file was asked for lately, for `place --popularity learned`.

    A request's weight halves with each half-life. The clock resumes from the latest saved request,
    and runs only while the server does, so changing the wall clock cannot age the counts.
    """

    def __init__(self, state: Path, half_life: float) -> None:
        self._half_life = half_life
        self._counts: dict[str, tuple[float, float]] = {}
        self._departed: dict[str, tuple[float, float]] = {}
        self.table = Table(
            state / "demand.sqlite", "demand", "count REAL, at REAL", self._counts.get
        )
        self._counts |= {
            os.fsdecode(path): (count, at)
            for path, count, at in self.table.read("SELECT * FROM demand")
            if type(path) is bytes and type(count) is type(at) is float and 0 < count < 1e18
        }
        self._origin = max((at for _, at in self._counts.values()), default=0) - time.monotonic()

    def record(self, path: str, count: int = 1) -> None:
        self._add(path, count, self._origin + time.monotonic())

    def rename(self, old: str, new: str) -> None:
        self.restore(old)
        if moved := self._counts.pop(old, None):
            self.table.unsaved.add(old)
            self._add(new, *moved)

    def forget(self, paths: Iterable[str]) -> None:
        """Forget the counts of deleted files, but keep the latest in memory for `restore`."""
        for path in filter(self._counts.__contains__, list(paths)):
            self._departed[path] = self._counts.pop(path)
            self.table.unsaved.add(path)
        for path in list(islice(self._departed, max(len(self._departed) - _MOST_DEPARTED, 0))):
            del self._departed[path]

    def restore(self, path: str) -> None:
        if departed := self._departed.pop(path, None):
            self._add(path, *departed)

    def forget_old(self, present: Container[str]) -> None:
        """Forget the counts of files that disappeared while the server was down.

        Counts younger than a half-life stay, because the server may have been given the wrong
        folder.
        """
        old = self._origin + time.monotonic() - self._half_life
        self.forget([p for p, (_, at) in self._counts.items() if at < old and p not in present])

    def counts(self) -> dict[str, float]:
        """Return the counts as of the latest request, so that they are stable while nobody asks."""
        counts = dict(self._counts)
        latest = max((at for _, at in counts.values()), default=0)
        return {path: self._decayed(count, latest - at) for path, (count, at) in counts.items()}

    def _add(self, path: str, more: float, when: float) -> None:
        count, at = self._counts.get(path, (0.0, when))
        latest = max(at, when)
        total = self._decayed(count, latest - at) + self._decayed(more, latest - when)
        self._counts[path] = total, latest
        self.table.unsaved.add(path)

    def _decayed(self, count: float, seconds: float) -> float:
        return float(count * 0.5 ** (max(seconds, 0) / self._half_life))


class Index:
    """Holds the entries by path, in memory. It changes on the event loop; a thread saves it."""

    def __init__(self, state: Path, requests: RequestCounts) -> None:
        self.entries: dict[str, Entry] = {}
        self.journal, self._requests = Journal(), requests
        self.table = Table(state / "index.sqlite", "files", _COLUMNS, self._row)
        for path, size, mtime, ctime, chunks, tail in self.table.read("SELECT * FROM files"):
            sound = type(path) is type(chunks) is type(tail) is bytes
            sound = sound and type(size) is type(mtime) is type(ctime) is int
            sound = sound and len(chunks) == -(-size // CHUNK_BYTES) * DIGEST_BYTES
            # The file's identity follows the version, so that format 1 needs no new column.
            if sound and tail.startswith(version := checksum(chunks)):
                try:
                    name = check_path(os.fsdecode(path))
                except InputError as error:
                    log.warning("skipping a row of index.sqlite: %s", error)
                    self.table.unsaved.add(os.fsdecode(path))
                    continue
                stamp = Stamp(size, mtime, ctime, int.from_bytes(tail[len(version) :][:8]))
                from_origin = ctime <= _ORIGIN_CTIME
                self.entries[name] = Entry(name, stamp, chunks, version, from_origin)
        self._paths = SortedList(self.entries)
        # The edition changes whenever the set of paths does.
        self.edition = reduce(xor, map(_mark, self.entries), 0)
        self.total_bytes = self.origin_bytes = self.origin_files = 0
        for entry in self.entries.values():
            self._add_up(entry, 1)

    def listing(self, prefix: str = "", after: str = "", limit: int | None = None) -> list[str]:
        """Return the paths with this prefix that follow `after`, in sorted order."""
        later = self._paths.irange(max(prefix, after), inclusive=(prefix > after, True))
        return list(islice(takewhile(lambda path: path.startswith(prefix), later), limit))

    def children(self, folder: str, after: str = "", limit: int = MAX_FILES) -> list[str]:
        """List a folder as `listing` does, but with each sub-folder in place of its files."""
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
        """Add or replace a file's entry, or remove the file if `entry` is None."""
        if entry == (old := self.entries.get(path)):
            return
        self._add_up(old, -1)
        self._add_up(entry, 1)
        self.edition ^= 0 if entry and old else _mark(path)
        self.table.unsaved.add(path)
        if entry is None:
            del self.entries[path]
            self._paths.remove(path)
        else:
            self.entries[path] = entry
            if old is None:
                self._paths.add(path)
                self._requests.restore(path)
        if (changed := entry or old) and changed.from_origin:  # Origins' files are never renamed.
            self.journal.record_final(path, entry)
            self._requests.forget([] if entry else [path])
            return
        for move in self.journal.record(path, old, entry):
            self._requests.rename(*move)

    def _add_up(self, entry: Entry | None, sign: int) -> None:
        if entry:
            self.total_bytes += sign * entry.size
            self.origin_bytes += sign * entry.size * entry.from_origin
            self.origin_files += sign * entry.from_origin

    def _row(self, path: str) -> tuple[int, int, int, bytes, bytes] | None:
        if (entry := self.entries.get(path)) is None:
            return None
        ctime = _ORIGIN_CTIME if entry.from_origin else entry.stamp.tag
        identity = entry.stamp.identity.to_bytes(8) if entry.stamp.identity else b""
        return entry.size, entry.stamp.modified, ctime, entry.chunks, entry.version + identity


def _past(path: str) -> str:
    """Return the string that sorts just after a file, or after everything in a folder."""
    return path[:-1] + chr(ord("/") + 1) if path.endswith("/") else path + "\0"


def _mark(path: str) -> int:
    return int.from_bytes(checksum(os.fsencode(path))[:7], "little")
