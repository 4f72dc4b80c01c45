"""SQLite for data that can be rebuilt, so a damaged file is replaced and not an error."""

import logging
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from .files import is_read_only

log = logging.getLogger(__name__)

_PAGE_ROWS = 2000
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class Database:
    """An SQLite file that threads can share. Failures other than damage are raised as OSError."""

    def __init__(self, path: Path, schema: str) -> None:
        self._path, self._schema = path, schema
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._abandoned = False  # It is damaged, and on a disk where it cannot be replaced.

    def read(self, query: str, *values: Any) -> list[Any]:
        return self._run(query, [values], many=False)

    def scan(self, columns: str, table: str) -> Iterator[Any]:
        """Each row's id and these columns, without ever holding a whole table."""
        query = f"SELECT rowid, {columns} FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT ?"
        last = 0
        while (page := self.read(query, last, _PAGE_ROWS)) and page[-1][0] > last:
            yield from page
            last = page[-1][0]

    def write(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        if batch := list(rows):
            self._run(statement, batch, many=True)

    def close(self) -> None:
        with self._lock:
            self._disconnect()

    def _run(self, sql: str, rows: list[Sequence[Any]], *, many: bool) -> list[Any]:
        with self._lock:
            for last in (False, True):
                try:
                    with self._connect() as connection:
                        if many:
                            return connection.executemany(sql, rows).fetchall()
                        return connection.execute(sql, rows[0]).fetchall()
                except (sqlite3.Error, UnicodeDecodeError, MemoryError) as error:
                    self._disconnect()
                    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
                    if last or not (code in _DAMAGE or self._bad_header(code)):
                        raise OSError(f"{self._path.name}: {error}") from None
                    log.warning("%s is damaged (%s); starting it afresh", self._path, error)
                    self._abandoned = is_read_only(self._path)
                    for suffix in () if self._abandoned else ("", "-journal"):
                        self._path.with_name(self._path.name + suffix).unlink(missing_ok=True)
        raise AssertionError("unreachable")

    def _bad_header(self, code: int) -> bool:
        """SQLite takes a damaged version byte for a file that it may only read."""
        return code == sqlite3.SQLITE_READONLY and self._path.read_bytes()[18:19] > b"\2"

    def _connect(self) -> sqlite3.Connection:
        if not self._path.exists():
            self._disconnect()
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if self._connection is None and is_read_only(self._path):
            self._connection = self._connect_read_only()
        elif self._connection is None:
            self._connection = sqlite3.connect(self._path, check_same_thread=False)
            # Small pages and vacuuming keep the file close to the size of its content. Without
            # syncing, a power cut can damage it, which costs only a rebuild.
            self._connection.executescript(
                "PRAGMA page_size = 1024; PRAGMA auto_vacuum = FULL; PRAGMA synchronous = OFF;"
                + self._schema
            )
        return self._connection

    def _connect_read_only(self) -> sqlite3.Connection:
        """A journal that a failing card has left cannot be rolled back, so it is ignored."""
        address = ":memory:" if self._abandoned else self._path.absolute().as_uri() + "?immutable=1"
        connection = sqlite3.connect(address, uri=True, check_same_thread=False)
        connection.execute("PRAGMA temp_store = MEMORY")
        # Tables that an earlier release did not make are empty.
        tables = connection.execute("SELECT name FROM sqlite_master").fetchall()
        for statement in self._schema.split(";"):
            if "TABLE" in statement and not any(f" {n} (" in statement for (n,) in tables):
                connection.execute(statement.replace("CREATE", "CREATE TEMP"))
        return connection

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None
