"""Stores objects on disk, and evicts some when room is short. Methods block, and raise OSError.

Rows are ordered by their ids, which consist of a tier and a serial number. So the next victim is
the first row, and eviction needs no index and no memory. A hit writes nothing: it sets a *mark* in
memory, and a marked victim goes to the back of the queue once (FIFO with reinsertion, or CLOCK).
"""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from itertools import chain
from math import exp
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple
from zlib import crc32

from blake3 import blake3
from pyroaring import BitMap

from ..database import Database

_SCHEMA = """
CREATE TABLE IF NOT EXISTS objects (
    id INTEGER PRIMARY KEY, url BLOB, size INTEGER, content INTEGER, checksum BLOB, data BLOB
);
CREATE INDEX IF NOT EXISTS urls ON objects (url, content);
CREATE TABLE IF NOT EXISTS state (name TEXT PRIMARY KEY, checksum BLOB, data BLOB);"""
# Millions of objects are too costly to lose in a power cut, so this file is synced.
_PRAGMAS = """PRAGMA page_size = 4096; PRAGMA auto_vacuum = FULL; PRAGMA synchronous = NORMAL;
PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_size_limit = 0; PRAGMA secure_delete = OFF;
PRAGMA cache_size = -8000;"""
_SERIAL_BITS = 48
_STATEMENT_ROWS = 160  # An older SQLite takes at most 999 values in a statement.
_ROW_BYTES = 300  # A row takes this much in half-filled pages, in addition to its data and its URL.
# Objects that only other sites have asked for may keep this share of a full cache.
OVERHEARD_SHARE = 0.1
# Lookups must wait for a transaction, so each transaction evicts only about this much extra.
_WORK_BYTES = 16 << 20
_MOST_EVICTED = 8_000_000  # The marks of this many evicted URLs take 25 MB.
_JOURNAL_BYTES = 1 << 20  # Even deleting needs some free space.
_PURGE_ROWS, _SURVEY_ROWS = 1000, 5000
# Reinsertion may rewrite this many times the bytes that must be freed. This bounds the wear of the
# disk.
_MOST_REINSERTED = 4


class Tier(IntEnum):
    """A lower tier is evicted first, so that it cannot push out a higher one."""

    ERROR = 0
    OVERHEARD = 1  # The object was sent to another site, and nobody here has asked for it.
    ASKED = 2


class Row(NamedTuple):
    url: str
    tier: Tier
    data: bytes
    content: int | None = None  # This is the size of its content, if its status is 200.


@dataclass
class Totals:
    """Holds the totals, which are saved with each change, since counting would delay a start."""

    rows: list[int] = field(default_factory=lambda: [0] * len(Tier))
    sizes: list[int] = field(default_factory=lambda: [0] * len(Tier))
    serial: int = 0
    # Each purge has a path, the serial number up to which its rows are void, and the next URL to
    # delete.
    purges: list[tuple[str, int, str]] = field(default_factory=list)

    def is_purged(self, row_id: int, url: str) -> bool:
        serial = row_id % (1 << _SERIAL_BITS)
        return any(serial <= last and is_under(url, path) for path, last, _ in self.purges)


def is_under(url: str, path: str) -> bool:
    return not path or url == path or url.startswith((path + "/", path + "?"))


def mark_of(url: str) -> int:
    """Return a URL's hash. A collision only lets one of the two URLs stay longer."""
    return crc32(_encoded(url))


class ObjectTable:
    """Stores objects in SQLite. Only one thread at a time may call its methods.

    The event loop may read `totals` and add to `marks` at any time.
    """

    def __init__(self, path: Path, *, remembers_evicted: bool = False) -> None:
        self._database, self._folder = Database(path, _SCHEMA, _PRAGMAS), path.parent
        self.totals, self.marks = Totals(), BitMap()
        self.evicted = BitMap()  # These are the marks of URLs that were evicted for lack of room.
        self._remembers_evicted = remembers_evicted
        # The caller counts events here. The count decays as rows are replaced, so it approaches the
        # number of events during one object's stay in the cache.
        self.stay = 0.0
        self._saved_marks, self._added, self._has_failed = 0, 0, False
        if path.exists() and path.stat().st_size:  # A full disk may have left an empty file.
            self._database.transact(self._restore)
        # With the marks of all stored URLs, a miss need not touch the disk. This is None until the
        # first survey has collected them.
        self._present = None if any(self.totals.rows) else BitMap()
        self._surveyed, self._survey_at = BitMap(), b""

    def may_have(self, url: str) -> bool:
        """Return whether the table may have a URL. This method does not block."""
        return self._present is None or mark_of(url) in self._present

    @property
    def needs_survey(self) -> bool:
        """Return whether the marks of the stored URLs should be collected again.

        That is needed from time to time, since the marks of evicted URLs stay in the set.
        """
        spare = sum(self.totals.rows) + 20 * _SURVEY_ROWS
        is_due = self._present is None or self._added > spare or self._survey_at
        return bool(is_due) and not self._has_failed

    def survey(self) -> None:
        """Collect the marks of the next page of URLs. This method never raises OSError."""
        query = f"SELECT url FROM objects WHERE url > ? ORDER BY url LIMIT {_SURVEY_ROWS}"
        try:
            urls = [
                url for (url,) in self._database.read(query, self._survey_at) if type(url) is bytes
            ]
        except OSError:
            self._has_failed = True
            return
        self._surveyed.update(map(crc32, urls))
        if urls and urls[-1] > self._survey_at:
            self._survey_at = urls[-1]
        else:
            self._present, self._surveyed, self._survey_at = self._surveyed, BitMap(), b""
            self._added = 0

    def close(self) -> None:
        self._database.close()

    def load(self, urls: Sequence[str]) -> list[Row]:
        """Return the undamaged, unpurged rows of these URLs, the oldest first."""

        def read(connection: Connection) -> list[Any]:
            query = "SELECT id, url, checksum, data FROM objects WHERE url IN ({})"
            return list(_each(connection, query, list(map(_encoded, urls))))

        rows = []
        for row_id, url, checksum, data in sorted(self._database.transact(read), key=_serial):
            is_sound = type(url) is type(data) is bytes and _checksum(url, data) == checksum
            if is_sound and not self.totals.is_purged(row_id, name := _text(url)):
                rows.append(Row(name, _tier(row_id), data))
        return rows

    def measure(self, path: str) -> tuple[int, int]:
        """Return how many of the rows under a path have content, and that content's total size."""
        query = "SELECT count(content), total(content) FROM objects WHERE url >= ? AND url < ?"
        found = [self._database.read(query, *bounds)[0] for bounds in _ranges(path)]
        return sum(rows for rows, _ in found), int(sum(size for _, size in found))

    def urls(self, path: str, most: int) -> list[str]:
        query = (
            "SELECT DISTINCT url FROM objects WHERE url >= ? AND url < ? AND content >= 0 LIMIT ?"
        )
        found = (self._database.read(query, *bounds, most) for bounds in _ranges(path))
        return [_text(url) for (url,) in chain(*found) if type(url) is bytes][:most]

    def write(
        self, purges: Sequence[str], urls: Sequence[str], rows: Sequence[Row], room: int
    ) -> None:
        """In one transaction, purge these paths, replace the rows of `urls`, and fit `room`."""

        def change(connection: Connection) -> _Transaction:
            it = _Transaction(connection, self.marks)
            it.totals.purges += [(path, it.totals.serial, path) for path in purges]
            query = "SELECT id, size FROM objects WHERE url IN ({})"
            it.delete(list(_each(connection, query, list(map(_encoded, urls)))))
            it.go_on_purging()
            it.trim(room - sum(_size(row) for row in rows if row.tier == Tier.ASKED))
            it.insert(rows)
            it.trim(room)
            _put(connection, "totals", json.dumps(asdict(it.totals)).encode())
            return it

        with suppress(OSError):  # On a disk that is nearly full, new rows replace old ones.
            if (disk := os.statvfs(self._folder)).f_blocks:
                free = disk.f_bavail * disk.f_frsize - _JOURNAL_BYTES - sum(map(_size, rows))
                room = min(room, sum(self.totals.sizes) + max(free, 0))
        marks, self._added = [mark_of(row.url) for row in rows], self._added + len(rows)
        self._surveyed.update(marks if self._survey_at else ())
        if self._present is not None:
            self._present.update(marks)
        done = self._database.transact(change)
        self.totals, written = done.totals, done.written
        if len(self.evicted) > _MOST_EVICTED:
            self.evicted.clear()
        self.evicted.update(done.evicted if self._remembers_evicted else ())
        self._has_failed = False
        self.stay *= exp(-written / max(self.totals.sizes[Tier.ASKED], 1))
        if len(self.marks) > 2 * sum(self.totals.rows) + _PURGE_ROWS:
            self.marks.clear()  # Most of the marks belong to rows that were removed in other ways.

    def save_marks(self) -> None:
        def save(connection: Connection) -> None:
            _put(connection, "marks", self.marks.serialize())
            _put(connection, "evicted", self.evicted.serialize())
            _put(connection, "stay", repr(self.stay).encode())

        if any(self.totals.rows) and self._saved_marks != (
            count := len(self.marks) + len(self.evicted)
        ):
            self._database.transact(save)
            self._saved_marks = count

    def _restore(self, connection: Connection) -> None:
        self.totals = _totals(connection)
        if marks := _get(connection, "marks"):
            self.marks, self.stay = BitMap.deserialize(marks), float(_get(connection, "stay") or 0)
        if evicted := _get(connection, "evicted"):
            self.evicted = BitMap.deserialize(evicted)
        self._saved_marks = len(self.marks) + len(self.evicted)


class _Transaction:
    """Changes rows, and updates its own copy of the totals to match."""

    def __init__(self, connection: Connection, marks: BitMap) -> None:
        self._connection, self._marks, self.totals = connection, marks, _totals(connection)
        self.evicted: list[int] = []
        self.written = 0  # This many bytes have joined the back of the highest tier.

    def insert(self, rows: Sequence[Row]) -> None:
        values = []
        for row in rows:
            url, size = _encoded(row.url), _size(row)
            about = self._add(row.tier, size), url, size, row.content
            values.append((*about, _checksum(url, row.data), row.data))
        # Insert many rows in each statement, since after each one this thread may have to wait for
        # a busy event loop to release the GIL.
        for start in range(0, len(values), _STATEMENT_ROWS):
            marks = ", ".join(
                ["(?, ?, ?, ?, ?, ?)"] * len(some := values[start:][:_STATEMENT_ROWS])
            )
            self._connection.execute(f"INSERT INTO objects VALUES {marks}", list(chain(*some)))

    def delete(self, rows: Sequence[tuple[int, Any]]) -> None:
        for row_id, size in rows:
            self._count(_tier(row_id), -1, size)
        list(_each(self._connection, "DELETE FROM objects WHERE id IN ({})", [r[0] for r in rows]))

    def go_on_purging(self) -> None:
        """Delete some of the rows that the oldest purge has made void."""
        if self.totals.purges:
            path, last, start = self.totals.purges.pop(0)
            query = "SELECT id, size, url FROM objects WHERE url >= ? AND url < ? ORDER BY url"
            bounds = _encoded(start), _ranges(path)[-1][1]
            page = self._connection.execute(f"{query} LIMIT {_PURGE_ROWS}", bounds).fetchall()
            void = (r for r in page if _serial(r) <= last and is_under(_text(r[2]), path))
            self.delete([row[:2] for row in void])
            if len(page) == _PURGE_ROWS and (following := _text(page[-1][2])) != start:
                self.totals.purges.insert(0, (path, last, following))

    def trim(self, room: int) -> None:
        totals, sizes = self.totals, self.totals.sizes
        goal = max(room, sum(sizes) - _WORK_BYTES, 0)
        may_reinsert = _MOST_REINSERTED * (sum(sizes) - goal) + (_WORK_BYTES >> 6)
        while sum(sizes) > goal:
            is_crowded = sizes[Tier.OVERHEARD] > OVERHEARD_SHARE * room or sizes[Tier.ASKED] <= 0
            tier = Tier.OVERHEARD if is_crowded and sizes[Tier.OVERHEARD] > 0 else Tier.ASKED
            tier = Tier.ERROR if sizes[Tier.ERROR] > 0 else tier
            least = int(OVERHEARD_SHARE * room) * (tier == Tier.OVERHEARD and sizes[Tier.ASKED] > 0)
            excess, victims = min(sum(sizes) - goal, sizes[tier] - least), []
            if not (page := self._front(tier)):
                totals.rows[tier] = sizes[tier] = 0  # Damage has left the totals wrong.
            for row_id, url, size in page:
                if tier == Tier.ASKED and (mark := mark_of(url)) in self._marks:
                    self._marks.discard(mark)
                    if (may_reinsert := may_reinsert - size) > 0 and self._reinsert(
                        row_id, url, size
                    ):
                        continue
                victims.append((row_id, size))
                self.evicted.append(mark_of(url))
                if (excess := excess - size) <= 0:
                    break
            self.delete(victims)

    def _front(self, tier: Tier) -> list[tuple[int, str, int]]:
        query = "SELECT id, url, size FROM objects WHERE id >= ? AND id < ? ORDER BY id LIMIT 64"
        rows = self._connection.execute(query, (tier << _SERIAL_BITS, tier + 1 << _SERIAL_BITS))
        return [
            (row_id, _text(url), size if type(size) is int else 0) for row_id, url, size in rows
        ]

    def _reinsert(self, row_id: int, url: str, size: int) -> bool:
        if self.totals.is_purged(row_id, url):  # A new serial number would revive a purged row.
            return False
        self._count(Tier.ASKED, -1, size)
        values = self._add(Tier.ASKED, size), row_id
        self._connection.execute("UPDATE objects SET id = ? WHERE id = ?", values)
        return True

    def _add(self, tier: Tier, size: int) -> int:
        """Count a new row, and return its id."""
        self._count(tier, 1, size)
        self.totals.serial += 1
        self.written += size * (tier == Tier.ASKED)
        return tier << _SERIAL_BITS | self.totals.serial

    def _count(self, tier: Tier, sign: int, size: object) -> None:
        self.totals.rows[tier] += sign
        self.totals.sizes[tier] += sign * size if type(size) is int else 0


def _totals(connection: Connection) -> Totals:
    if data := _get(connection, "totals"):
        return Totals(**json.loads(data))
    # Without the totals, nothing says which rows have been purged, so all must be deleted.
    if connection.execute("SELECT 1 FROM objects LIMIT 1").fetchall():
        connection.execute("DELETE FROM objects")
    return Totals()


def _get(connection: Connection, name: str) -> bytes:
    rows = connection.execute("SELECT checksum, data FROM state WHERE name = ?", (name,))
    return next((d for c, d in rows.fetchall() if type(d) is bytes and c == _checksum(b"", d)), b"")


def _put(connection: Connection, name: str, data: bytes) -> None:
    values = name, _checksum(b"", data), data
    connection.execute("INSERT OR REPLACE INTO state VALUES (?, ?, ?)", values)


def _each(connection: Connection, statement: str, values: Sequence[Any]) -> Iterator[Any]:
    """Run a statement for a list of values, in batches that SQLite accepts."""
    for start in range(0, len(values), _STATEMENT_ROWS):
        some = values[start : start + _STATEMENT_ROWS]
        yield from connection.execute(statement.format(",".join("?" * len(some))), some).fetchall()


def _ranges(path: str) -> list[tuple[bytes, bytes]]:
    """Return the half-open ranges of the URLs that are under a path, in their order."""
    if not (name := _encoded(path)):
        return [(b"", b"\xff" * 4097)]
    return [(name, name + b"\0"), (name + b"/", name + b"0"), (name + b"?", name + b"@")]


def _checksum(url: bytes, data: bytes) -> bytes:
    return blake3(url).update(data).digest(16)


def _size(row: Row) -> int:
    return len(row.data) + 2 * len(row.url) + _ROW_BYTES


def _serial(row: Sequence[Any]) -> int:
    return int(row[0] % (1 << _SERIAL_BITS))


def _tier(row_id: int) -> Tier:
    return Tier(min(max(row_id >> _SERIAL_BITS, 0), Tier.ASKED))


def _text(url: object) -> str:
    return url.decode("utf-8", "surrogateescape") if type(url) is bytes else ""


def _encoded(url: str) -> bytes:
    return url.encode("utf-8", "surrogateescape")
