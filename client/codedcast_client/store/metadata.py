"""Stores the metadata of origins' files in the catalog, so that they can be served in an outage."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from codedcast_host.clock import LastingClock
from codedcast_host.database import Database
from codedcast_protocol.caching.keys import is_under
from codedcast_protocol.control.codec import Codec, ProtocolError
from codedcast_protocol.control.resources import Metadata, Origins

METADATA_SCHEMA = """
CREATE TABLE IF NOT EXISTS heads (
    path BLOB PRIMARY KEY, name BLOB, head BLOB, run INTEGER, steady REAL, wall REAL, purged INTEGER
);
CREATE INDEX IF NOT EXISTS names ON heads (name);"""
_METADATA: Codec[Metadata] = Codec(Metadata)
_ORIGINS: Codec[Origins] = Codec(Origins)
_SETTINGS = b"/"  # No file has this path. Its row holds the server's origin settings.
# This value of `run` says that `steady` is a time of the `LastingClock`. Earlier releases wrote
# other values.
_LASTING = -1


class MetadataTable:
    """Finds metadata by name. Each row belongs to a path of the catalog, and is deleted with it."""

    def __init__(self, table: Database, clock: LastingClock) -> None:
        self._table, self._clock = table, clock

    def get(self, name: str, now: float) -> tuple[Metadata, float] | None:
        """Return the metadata and its arrival time. A row from an earlier release is stale."""
        query = (
            "SELECT head, run, steady, wall, purged FROM heads WHERE name = ? ORDER BY rowid DESC"
        )
        with suppress(OSError, ProtocolError, TypeError):
            for data, run, steady, wall, purged in self._table.read(
                f"{query} LIMIT 1", os.fsencode(name)
            ):
                found = _METADATA.loads(data)
                if run == _LASTING:
                    steady = self._clock.steady(steady, now)
                else:
                    age = max(found.age + time.time() - wall, found.lifetime)
                    found, steady = replace(found, age=age, stale_while_revalidate=0), now
                found = found.voided() if purged else found
                return (found, float(steady)) if found.name == name else None
        return None

    def latest_variant(self, name: str) -> Metadata | None:
        query = "SELECT head FROM heads WHERE name > ? AND name < ? ORDER BY rowid DESC LIMIT 1"
        with suppress(OSError, ProtocolError, TypeError):
            for (data,) in self._table.read(query, *(os.fsencode(name + end) for end in "#$")):
                return _METADATA.loads(data)
        return None

    def invalidate(self, names: Iterable[str]) -> None:
        rows = [(os.fsencode(name),) for name in names]
        self._table.write("UPDATE heads SET purged = 1 WHERE name = ?", rows)

    def put(self, learned: Iterable[tuple[str, Metadata]], received_at: float) -> None:
        times = _LASTING, self._clock.lasting(received_at), time.time()
        rows = [
            (os.fsencode(p), os.fsencode(h.name), _METADATA.dumps(h), *times) for p, h in learned
        ]
        self._table.write("INSERT OR REPLACE INTO heads VALUES (?, ?, ?, ?, ?, ?, 0)", rows)

    def renew(self, answers: Iterable[tuple[Metadata, float]], now: float) -> None:
        """Record the server's later answers and their times.

        An answer that names another version invalidates the stored rows instead.
        """
        rows, outdated = [], []
        for metadata, at in answers:
            if (stored := self.get(metadata.name, now)) is None:
                continue
            if stored[0].tag == metadata.tag and stored[0].version == metadata.version:
                times = _LASTING, self._clock.lasting(at), time.time()
                rows.append((_METADATA.dumps(metadata), *times, os.fsencode(metadata.name)))
            else:
                outdated.append(metadata.name)
        self.invalidate(outdated)
        latest = "(SELECT max(rowid) FROM heads WHERE name = ?)"
        columns = "head = ?, run = ?, steady = ?, wall = ?, purged = 0"
        self._table.write(f"UPDATE heads SET {columns} WHERE rowid = {latest}", rows)

    def purge(self, path: str) -> None:
        """Mark the rows under a path as purged.

        The rows are kept, so that their files are not mistaken for the folder's own files.
        """
        name = os.fsencode(path)
        starts = [name + mark for mark in (b"/", b"?", b"#")] if path else [b""]
        ranges = [(name, name + b"\0"), *((start, start + b"\xff" * 4097) for start in starts)]
        self._table.write("UPDATE heads SET purged = 1 WHERE name >= ? AND name < ?", ranges)
        # The path is in the usual spelling, but a name with a percent escape may be in another.
        escaped = self._table.read("SELECT name FROM heads WHERE instr(name, x'25')")
        names = (os.fsdecode(name) for (name,) in escaped if type(name) is bytes)
        self.invalidate(name for name in names if is_under(name, path))

    @property
    def origins(self) -> Origins:
        with suppress(OSError, ProtocolError, TypeError):
            for (data,) in self._table.read("SELECT head FROM heads WHERE path = ?", _SETTINGS):
                return _ORIGINS.loads(data)
        return Origins()

    def record_origins(self, origins: Origins) -> None:
        if (origins := replace(origins, purged=None, written=())) != self.origins:
            row = _SETTINGS, _ORIGINS.dumps(origins)
            self._table.write("INSERT OR REPLACE INTO heads (path, head) VALUES (?, ?)", [row])
