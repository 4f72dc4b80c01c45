"""How many files the library has under each folder of which the catalog has any.

Where the catalog has as many, it has them all. That folder can then be listed without the server,
and a name that it lacks does not exist. What cannot be read or written counts as unknown.
"""

import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from codedcast_host.database import Database
from codedcast_protocol.limits import folders_of

FOLDERS_SCHEMA = """
CREATE TABLE IF NOT EXISTS folders (path BLOB PRIMARY KEY, files INTEGER) WITHOUT ROWID;"""
_EDITION = b"/"  # No folder's path. Its row has the library's edition, while all counts match it.
_WITHIN = "path >= ? AND path < ?"


def bounds(folder: str) -> tuple[bytes, bytes]:
    """The half-open range of the paths under a folder, as the tables sort them."""
    first = os.fsencode(folder)
    return first, first[:-1] + b"0" if first else b"\xff" * 4097


class Folders:
    """The library's file counts by folder, as the server last gave them."""

    def __init__(self, table: Database) -> None:
        self._table = table

    @property
    def edition(self) -> int | None:
        return self._get(_EDITION)

    def known(self, folder: str) -> bool:
        return self._get(os.fsencode(folder)) is not None

    def in_complete(self, path: str) -> bool:
        """Whether `path` is, or is in, a folder of which the catalog has every file."""
        around = [path] * (path[-1:] in ("", "/")) + list(folders_of(path))
        # If the innermost that has any cached file is not complete, no other is.
        for folder in around:
            if (files := self._get(os.fsencode(folder))) is not None:
                with suppress(OSError):
                    query = f"SELECT count(*) FROM paths WHERE {_WITHIN}"
                    return bool(0 < files == self._table.read(query, *bounds(folder))[0][0])
                break
        return False

    def record(self, counts: Mapping[str, int]) -> None:
        rows = [(os.fsencode(folder), files) for folder, files in counts.items()]
        self._table.write("INSERT OR REPLACE INTO folders VALUES (?, ?)", rows)

    def prune(self, folders: Iterable[str]) -> None:
        """Delete the counts of those of `folders` in which the catalog no longer has any file."""
        empty = f"NOT EXISTS (SELECT 1 FROM paths WHERE {_WITHIN})"
        rows = ((os.fsencode(folder), *bounds(folder)) for folder in folders)
        self._table.write(f"DELETE FROM folders WHERE path = ? AND {empty}", rows)

    def record_edition(self, edition: int) -> None:
        if edition != self.edition:
            self.record({_EDITION.decode(): edition})

    def forget(self, folders: Collection[str], trees: Collection[str] = ()) -> None:
        """Delete the counts of `folders`, of all folders under `trees`, and the edition."""
        rows = [(_EDITION,), *((os.fsencode(folder),) for folder in folders)]
        self._table.write("DELETE FROM folders WHERE path = ?", rows)
        self._table.write(f"DELETE FROM folders WHERE {_WITHIN}", map(bounds, trees))

    def _get(self, path: bytes) -> int | None:
        with suppress(OSError):
            for (files,) in self._table.read("SELECT files FROM folders WHERE path = ?", path):
                return files if type(files) is int else None
        return None
