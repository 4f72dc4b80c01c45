"""The manifests of wholly cached files, so that the gateway can serve them without the server.

The manifests stay on disk, since there may be a million. The `paths` table is only an index of the
`manifests` table, and is rebuilt whenever the two disagree. The `folders` table holds the number of
files in each of the library's folders.
"""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice

from pyroaring import BitMap

from codedcast_host.database import Database
from codedcast_host.objects.table import mark_of
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.messages import KEY_LENGTH, MANIFEST, Manifest
from codedcast_protocol.limits import folders_of

CATALOG_SCHEMA = """
CREATE TABLE IF NOT EXISTS manifests (key BLOB PRIMARY KEY, manifest BLOB);
CREATE TABLE IF NOT EXISTS paths (path BLOB PRIMARY KEY, key BLOB) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS folders (path BLOB PRIMARY KEY, files INTEGER) WITHOUT ROWID;"""
_PAGE_ROWS = 500
# The marks (hashes) of removed paths stay in memory until there are more than this many.
_SPARE_MARKS = 100_000
# No folder has this path. Its row holds the library's edition for as long as all the counts match
# that edition.
_EDITION = b"/"
_WITHIN = "path >= ? AND path < ?"


class Catalog:
    """Stores manifests by path and by key. An unreadable one is dropped, and sets `damaged`."""

    def __init__(self, table: Database) -> None:
        self._table = table
        self._count = self._rows("manifests")
        self.damaged = False
        self._marks = BitMap()
        if self._count != self._rows("paths"):
            # If the disk cannot be written, the old index is used as it is.
            with suppress(OSError):
                self._index()
        self._mark_all()

    def may_have(self, name: str) -> bool:
        """Return whether the catalog may have this file, or any variant or slice of this URL.

        This method does not block.
        """
        return _mark(name) in self._marks

    def keys(self) -> Iterator[bytes]:
        rows = self._table.scan("key", "manifests")
        return (key for _, key in rows if type(key) is bytes and len(key) == KEY_LENGTH)

    def get(self, path: str) -> Manifest | None:
        found = self._select("path = ?", os.fsencode(path))
        return found[0] if found and found[0].path == path else None

    def under(self, prefix: str, after: str) -> Iterator[Manifest]:
        """Yield, in order, the manifests under `prefix` whose paths sort after `after`."""
        first, last = os.fsencode(prefix), os.fsencode(after)
        condition = f"path >= ? AND path > ? ORDER BY path LIMIT {_PAGE_ROWS}"
        while page := [
            m for m in self._select(condition, first, last) if m.path.startswith(prefix)
        ]:
            yield from page
            last = max(last + b"\0", os.fsencode(page[-1].path))

    def paths(self, prefix: str) -> set[str]:
        first = os.fsencode(prefix)
        with suppress(OSError):
            rows = self._table.read(
                f"SELECT path FROM paths WHERE {_WITHIN}", first, first + b"\xff"
            )
            return {os.fsdecode(path) for (path,) in rows}
        return set()

    def children(self, folder: str) -> Iterator[str]:
        """Yield the paths of a folder's files and sub-folders. A sub-folder's ends in a slash."""
        start, stop = _bounds(folder)
        query = "SELECT path FROM paths WHERE path >= ? AND path < ? ORDER BY path LIMIT 1"
        while rows := self._table.read(query, start, stop):
            name, slash, _ = os.fsdecode(rows[0][0])[len(folder) :].partition("/")
            yield (child := folder + name + slash)
            start = _bounds(child)[1] if slash else rows[0][0] + b"\0"

    def folders(self, tree: str) -> set[str]:
        """Return the folders at or under `tree` that directly hold a file."""
        (start, stop), found = _bounds(tree), set[bytes]()
        query = (
            f"SELECT path FROM paths WHERE path > ? AND path < ? ORDER BY path LIMIT {_PAGE_ROWS}"
        )
        while rows := self._table.read(query, start, stop):
            found.update(path[: path.rfind(b"/") + 1] for (path,) in rows)
            start = rows[-1][0]
        return set(map(os.fsdecode, found))

    def update(self, forget: Collection[bytes], learn: Iterable[Manifest]) -> set[str]:
        """Remove the manifests with the keys in `forget`, and add those in `learn`.

        Return the folders that contain a manifest that was removed or replaced.
        """
        table, learned = self._table, {manifest.key: manifest for manifest in learn}
        query = "SELECT key, manifest FROM manifests WHERE key = ?"
        old = [row for key in {*forget, *learned} for row in table.read(query, key)]
        paths = [(os.fsencode(m.path), key) for key, data in old if (m := _parse(key, data))]
        table.write("DELETE FROM paths WHERE path = ? AND key = ?", paths)
        table.write("DELETE FROM manifests WHERE key = ?", [(key,) for key, _ in old])
        unlisted = "NOT EXISTS (SELECT 1 FROM paths WHERE path = ?1)"
        table.write(f"DELETE FROM heads WHERE path = ?1 AND {unlisted}", [p[:1] for p in paths])
        self._count -= len(old)
        rows = [(key, MANIFEST.dumps(manifest)) for key, manifest in learned.items()]
        table.write("INSERT OR REPLACE INTO manifests VALUES (?, ?)", rows)
        self._count += len(rows)
        self._add_paths(learned.items())
        if len(self._marks) > 2 * self._count + _SPARE_MARKS:
            self._mark_all()
        return {folder for path, _ in paths for folder in folders_of(os.fsdecode(path))}

    def check(self) -> None:
        """Set `damaged` if the database has lost manifests."""
        count = self._rows("manifests")
        self.damaged |= count != self._count
        self._count = count

    def _select(self, condition: str, *values: bytes) -> list[Manifest]:
        query = f"SELECT key, manifest FROM paths JOIN manifests USING (key) WHERE {condition}"
        try:
            found = {key: _parse(key, data) for key, data in self._table.read(query, *values)}
            if bad := [key for key, manifest in found.items() if manifest is None]:
                self.damaged = True
                self.update(bad, ())
        except OSError:
            return []
        return [manifest for manifest in found.values() if manifest]

    def _index(self) -> None:
        self._table.write("DELETE FROM paths", [()])
        rows = self._table.scan("key, manifest", "manifests")
        parsed = ((key, _parse(key, data)) for _, key, data in rows)
        while page := list(islice(parsed, _PAGE_ROWS)):
            self._add_paths((key, manifest) for key, manifest in page if manifest)
        self._table.write("DELETE FROM manifests WHERE key NOT IN (SELECT key FROM paths)", [()])
        self._count = self._rows("manifests")

    def _mark_all(self) -> None:
        marks, last = BitMap(), b""
        query = f"SELECT path FROM paths WHERE path > ? ORDER BY path LIMIT {10 * _PAGE_ROWS}"
        while rows := [row for row in self._table.read(query, last) if type(row[0]) is bytes]:
            marks.update(_mark(os.fsdecode(path)) for (path,) in rows)
            if last >= (last := rows[-1][0]):
                break  # Damage has put the rows out of order.
        self._marks = marks

    def _add_paths(self, manifests: Iterable[tuple[bytes, Manifest]]) -> None:
        rows = [(os.fsencode(manifest.path), key) for key, manifest in manifests]
        self._marks.update(_mark(os.fsdecode(path)) for path, _ in rows)
        self._table.write("INSERT OR REPLACE INTO paths VALUES (?, ?)", rows)

    def _rows(self, table: str) -> int:
        return int(self._table.read(f"SELECT count(*) FROM {table}")[0][0])


def _parse(key: object, data: bytes) -> Manifest | None:
    try:
        manifest = MANIFEST.loads(data)
    except ProtocolError:
        return None
    return manifest if manifest.key == key else None


def _mark(name: str) -> int:
    return mark_of(name.partition("#")[0])


def _bounds(folder: str) -> tuple[bytes, bytes]:
    """Return the half-open range of the paths under a folder, in the tables' sort order."""
    first = os.fsencode(folder)
    return first, first[:-1] + b"0" if first else b"\xff" * 4097


class Folders:
    """Records how many files the library has under each folder that has a cached file.

    If the catalog has the same number, it has the whole folder. That folder can then be listed
    without the server, and a name that it lacks does not exist. A count that cannot be read is
    treated as unknown.
    """

    def __init__(self, table: Database) -> None:
        self._table = table

    @property
    def edition(self) -> int | None:
        return self._get(_EDITION)

    def known(self, folder: str) -> bool:
        return self._get(os.fsencode(folder)) is not None

    def in_complete(self, path: str) -> bool:
        """Return whether `path` is, or is in, a folder of which the catalog has every file."""
        around = [path] * (path[-1:] in ("", "/")) + list(folders_of(path))
        # Check only the innermost folder that has a count. If it is incomplete, so are the folders
        # around it.
        for folder in around:
            if (files := self._get(os.fsencode(folder))) is not None:
                with suppress(OSError):
                    query = f"SELECT count(*) FROM paths WHERE {_WITHIN}"
                    return bool(0 < files == self._table.read(query, *_bounds(folder))[0][0])
                break
        return False

    def record(self, counts: Mapping[str, int]) -> None:
        rows = [(os.fsencode(folder), files) for folder, files in counts.items()]
        self._table.write("INSERT OR REPLACE INTO folders VALUES (?, ?)", rows)

    def prune(self, folders: Iterable[str]) -> None:
        """Delete the counts of those of `folders` in which the catalog no longer has any file."""
        empty = f"NOT EXISTS (SELECT 1 FROM paths WHERE {_WITHIN})"
        rows = ((os.fsencode(folder), *_bounds(folder)) for folder in folders)
        self._table.write(f"DELETE FROM folders WHERE path = ? AND {empty}", rows)

    def record_edition(self, edition: int) -> None:
        if edition != self.edition:
            self.record({_EDITION.decode(): edition})

    def forget(
        self, folders: Collection[str], trees: Collection[str] = (), spared: Collection[str] = ()
    ) -> None:
        """Delete the edition, the counts of `folders`, and the counts under `trees`.

        Within `trees`, the counts under `spared` are kept.
        """
        rows = [(_EDITION,), *((os.fsencode(folder),) for folder in folders)]
        self._table.write("DELETE FROM folders WHERE path = ?", rows)
        where = _WITHIN + f" AND NOT ({_WITHIN})" * len(spared)
        bounds = [bound for folder in spared for bound in _bounds(folder)]
        self._table.write(
            f"DELETE FROM folders WHERE {where}", [(*_bounds(t), *bounds) for t in trees]
        )

    def _get(self, path: bytes) -> int | None:
        with suppress(OSError):
            for (files,) in self._table.read("SELECT files FROM folders WHERE path = ?", path):
                return files if type(files) is int else None
        return None
