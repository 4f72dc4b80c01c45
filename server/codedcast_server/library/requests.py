"""Learned popularity: requests for each file, each counting half as much after a half-life.

Its clock goes on from the latest request that was saved, and runs only while the server does. So
no setting of the wall clock can age the counts.
"""

import logging
import os
import time
from pathlib import Path

import trio

from codedcast_host.database import Database
from codedcast_host.text import describe

log = logging.getLogger(__name__)

_SCHEMA = "CREATE TABLE IF NOT EXISTS demand (path BLOB PRIMARY KEY, count REAL, at REAL)"


class RequestCounts:
    """How often each file was asked for lately, for `place --popularity learned`."""

    def __init__(self, state: Path, half_life: float) -> None:
        self._half_life = half_life
        self._table = Database(state / "demand.sqlite", _SCHEMA)
        self._counts: dict[str, tuple[float, float]] = {
            os.fsdecode(path): (count, at)
            for path, count, at in self._table.read("SELECT * FROM demand")
            if type(path) is bytes and type(count) is type(at) is float and 0 < count < 1e18
        }
        self._unsaved: set[str] = set()
        self._origin = max((at for _, at in self._counts.values()), default=0) - time.monotonic()

    def record(self, path: str) -> None:
        self._add(path, 1, self._origin + time.monotonic())

    def rename(self, old: str, new: str) -> None:
        if moved := self._counts.pop(old, None):
            self._unsaved.add(old)
            self._add(new, *moved)

    def counts(self) -> dict[str, float]:
        """As of the latest request, so that they stay the same while nobody asks."""
        counts = dict(self._counts)
        latest = max((at for _, at in counts.values()), default=0)
        return {path: self._decayed(count, latest - at) for path, (count, at) in counts.items()}

    async def save(self) -> None:
        paths, self._unsaved = self._unsaved, set()
        if not await trio.to_thread.run_sync(self._write, paths):
            self._unsaved |= paths

    def close(self) -> None:
        self._write(self._unsaved)
        self._table.close()

    def _write(self, paths: set[str]) -> bool:
        rows = [(os.fsencode(path), self._counts.get(path)) for path in paths]
        try:
            self._table.write("DELETE FROM demand WHERE path = ?", [(p,) for p, c in rows if not c])
            present = [(path, *count) for path, count in rows if count]
            self._table.write("INSERT OR REPLACE INTO demand VALUES (?, ?, ?)", present)
        except OSError as error:
            log.warning("cannot save the request counts: %s", describe(error))
            return False
        return True

    def _add(self, path: str, more: float, when: float) -> None:
        count, at = self._counts.get(path, (0.0, when))
        latest = max(at, when)
        total = self._decayed(count, latest - at) + self._decayed(more, latest - when)
        self._counts[path] = total, latest
        self._unsaved.add(path)

    def _decayed(self, count: float, seconds: float) -> float:
        return float(count * 0.5 ** (max(seconds, 0) / self._half_life))
