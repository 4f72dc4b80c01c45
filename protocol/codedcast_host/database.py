"""SQLite for data that can be rebuilt. A damaged file is replaced, and is not an error."""

import logging
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from .files import is_read_only, read_part, sync_path

log = logging.getLogger(__name__)

_Value = TypeVar("_Value")
_PAGE_ROWS = 2000
# Small pages and vacuuming keep a file close to the size of its content. Without syncing, a power
# cut can damage it, which costs only a rebuild.
_PRAGMAS = "PRAGMA page_size = 1024; PRAGMA auto_vacuum = FULL; PRAGMA synchronous = OFF;"
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_IOERR)
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class Database:
    """An SQLite file that threads can share. Failures other than damage are raised as OSError."""

    def __init__(self, path: Path, schema: str, pragmas: str = _PRAGMAS) -> None:
        self._path, self._schema, self._pragmas = path, schema, pragmas
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        # This is set if the file is damaged and cannot be replaced, since its disk is read-only.
        self._abandoned = False

    def read(self, query: str, *values: Any) -> list[Any]:
        return self.transact(lambda connection: connection.execute(query, values).fetchall())

    def scan(self, columns: str, table: str) -> Iterator[Any]:
        """Yield each row's id and these columns, without holding the whole table in memory."""
        query = f"SELECT rowid, {columns} FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT ?"
        last = 0
        while (page := self.read(query, last, _PAGE_ROWS)) and page[-1][0] > last:
            yield from page
            last = page[-1][0]

    def write(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        if batch := list(rows):
            self.transact(lambda connection: connection.executemany(statement, batch))

    def sync(self) -> None:
        """Sync the file, so that what has been written survives a power cut."""
        with self._lock:
            sync_path(self._path)

    def close(self) -> None:
        with self._lock:
            self._disconnect()

    def transact(self, work: Callable[[sqlite3.Connection], _Value]) -> _Value:
        """Run `work` in one transaction. If the file is damaged, run it again on a new file."""
        with self._lock:
            for last in (False, True):
                try:
                    with self._connect() as connection:
                        return work(connection)
                except (sqlite3.Error, UnicodeDecodeError, MemoryError) as error:
                    self._disconnect()
                    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
                    if last or not (code in _DAMAGE or self._bad_header(code)):
                        raise OSError(f"{self._path.name}: {error}") from None
                    log.warning("%s is damaged (%s); starting it afresh", self._path, error)
                    self._abandoned = is_read_only(self._path)
                    for suffix in () if self._abandoned else ("", "-journal", "-wal", "-shm"):
                        self._discard(self._path.with_name(self._path.name + suffix))
        raise AssertionError("unreachable")

    def _discard(self, damaged: Path) -> None:
        damaged.unlink(missing_ok=True)

    def _bad_header(self, code: int) -> bool:
        """Return whether a read-only error is really due to a damaged version byte."""
        return code == sqlite3.SQLITE_READONLY and read_part(str(self._path), 1, 18) > b"\2"

    def _connect(self) -> sqlite3.Connection:
        if not self._path.exists():
            self._disconnect()
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if self._connection is None and is_read_only(self._path):
            self._connection = self._connect_read_only()
        elif self._connection is None:
            self._connection = sqlite3.connect(self._path, check_same_thread=False)
            try:
                self._connection.executescript(self._pragmas + self._schema)
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF not in _NO_ROOM or not self._path.stat().st_size:
                    raise
                # A full disk can still be read. The next write fails, and then connects anew.
                self._disconnect()
                self._connection = self._connect_read_only()
        return self._connection

    def _connect_read_only(self) -> sqlite3.Connection:
        """Open the file as immutable, or an empty database in memory if it was abandoned.

        This ignores any journal that a failing card has left, since it cannot be rolled back.
        """
        address = ":memory:" if self._abandoned else self._path.absolute().as_uri() + "?immutable=1"
        connection = sqlite3.connect(address, uri=True, check_same_thread=False)
        connection.execute("PRAGMA temp_store = MEMORY")
        # Create empty temporary tables for any that an earlier release did not make.
        tables = connection.execute("SELECT name FROM sqlite_master").fetchall()
        for statement in self._schema.split(";"):
            if "TABLE" in statement and not any(f" {n} (" in statement for (n,) in tables):
                connection.execute(statement.replace("CREATE", "CREATE TEMP"))
        return connection

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None
