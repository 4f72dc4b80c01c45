"""Learned popularity: requests for each file, each counting half as much after a half-life."""

import logging
import os
from pathlib import Path

from codedcast_host.database import Database
from codedcast_host.text import describe

log = logging.getLogger(__name__)

_SCHEMA = "CREATE TABLE IF NOT EXISTS demand (path BLOB PRIMARY KEY, count REAL, at REAL)"


class Demand:
    def __init__(self, state: Path, half_life: float) -> None:
        self._half_life = half_life
        self._table = Database(state / "demand.sqlite", _SCHEMA)
        self._counts: dict[str, tuple[float, float]] = {
            os.fsdecode(path): (count, at)
            for path, count, at in self._table.read("SELECT * FROM demand")
            if type(path) is bytes and type(count) is type(at) is float and 0 < count < 1e18
        }
        self._unsaved: set[str] = set()

    def record(self, path: str, now: float) -> None:
        count, at = self._counts.get(path, (0.0, now))
        self._counts[path] = (self._decayed(count, now - at) + 1, now)
        self._unsaved.add(path)

    def counts(self) -> dict[str, float]:
        """As of the latest request, so that they stay the same while nobody asks."""
        counts = dict(self._counts)
        latest = max((at for _, at in counts.values()), default=0)
        return {path: self._decayed(count, latest - at) for path, (count, at) in counts.items()}

    def save(self) -> None:
        paths, self._unsaved = self._unsaved, set()
        rows = [(os.fsencode(path), *self._counts[path]) for path in list(paths)]
        try:
            self._table.write("INSERT OR REPLACE INTO demand VALUES (?, ?, ?)", rows)
        except OSError as error:
            self._unsaved |= paths
            log.warning("cannot save the request counts: %s", describe(error))

    def close(self) -> None:
        self.save()
        self._table.close()

    def _decayed(self, count: float, seconds: float) -> float:
        return float(count * 0.5 ** (max(seconds, 0) / self._half_life))
