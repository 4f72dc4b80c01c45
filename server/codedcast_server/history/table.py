"""The history's SQLite file: a row for each day and site, and one for each day. This blocks."""

import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass
from datetime import date
from itertools import starmap
from pathlib import Path
from typing import Any

from codedcast_host.database import Database
from codedcast_protocol.control.history import ReportRow, Served

WHOLE_LINK = ""  # No site can have this name.
PEAK_SECONDS = 600
_MOST_BYTES = 1 << 53  # Whatever a client claims, a sum over all days then fits in a message.
_MOST_DAYS = 400  # This is 13 months. Days are counted, so a clock that jumps deletes nothing.
_MOST_ROWS = 450_000  # This has room for the most clients on every day.
# With a write-ahead log, a crash or a power cut loses only the latest writes.
_PRAGMAS = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS days (
    day TEXT, site TEXT, served INT, hit INT, sent INT, ordinary INT,
    slot INT, slot_sent INT, slot_ordinary INT, peak INT, ordinary_peak INT,
    PRIMARY KEY (day, site)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS sites (
    site TEXT PRIMARY KEY, seen INT, run INT, served INT, hit INT, reread INT) WITHOUT ROWID;
"""
# A slot is the present ten minutes. The peak is the fullest slot so far.
_ADD = """
INSERT INTO days VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?5, ?6, ?5, ?6)
ON CONFLICT (day, site) DO UPDATE SET
    served = served + ?3, hit = hit + ?4, sent = sent + ?5, ordinary = ordinary + ?6, slot = ?7,
    slot_sent = ?5 + slot_sent * (slot = ?7),
    slot_ordinary = ?6 + slot_ordinary * (slot = ?7),
    peak = max(peak, ?5 + slot_sent * (slot = ?7)),
    ordinary_peak = max(ordinary_peak, ?6 + slot_ordinary * (slot = ?7))
"""
# SQLite 3.40 ignores the OFFSET of such a subquery if it has DISTINCT in place of GROUP BY.
_PRUNE = (
    f"""DELETE FROM days WHERE day <= (
        SELECT day FROM days GROUP BY day ORDER BY day DESC LIMIT 1 OFFSET {_MOST_DAYS})""",
    f"""DELETE FROM days WHERE day <= (
        SELECT day FROM days ORDER BY day DESC LIMIT 1 OFFSET {_MOST_ROWS})""",
    "DELETE FROM sites WHERE site NOT IN (SELECT site FROM days)",
)
# Repair and probes belong to no site, so sites' shares are scaled to add up to the day's count.
_SUMS = f"""
WITH scales AS (
    SELECT day, total(sent * (site = '')) / max(total(sent * (site != '')), 1) AS scale
    FROM days WHERE day BETWEEN ?1 AND ?2 GROUP BY day)
SELECT {{group}}, total(served), total(hit), total(sent * scale), total(ordinary),
    max(peak * scale) * 8.0 / {PEAK_SECONDS}, max(ordinary_peak) * 8.0 / {PEAK_SECONDS}
FROM (SELECT days.*, CASE site WHEN '' THEN 1 ELSE scale END AS scale
    FROM days JOIN scales USING (day) WHERE {{sites}})
GROUP BY 1 ORDER BY 1
"""


@dataclass(slots=True)
class Counts:
    served: float = 0
    hit: float = 0
    sent: float = 0
    ordinary: float = 0

    def add(self, other: "Counts") -> None:
        self.served, self.hit = self.served + other.served, self.hit + other.hit
        self.sent, self.ordinary = self.sent + other.sent, self.ordinary + other.ordinary


class HistoryTable(Database):
    def __init__(self, path: Path) -> None:
        super().__init__(path, _SCHEMA, _PRAGMAS)
        self._pruned_on, self.was_damaged = "", False

    def _discard(self, damaged: Path) -> None:
        """The history cannot be rebuilt, so the file is kept for sqlite3's `.recover`."""
        self.was_damaged = True
        with suppress(FileNotFoundError):
            damaged.replace(damaged.with_name(f"damaged-{damaged.name}"))

    def sites(self) -> dict[str, tuple[int, Served]]:
        """Return when each site was last seen, and the totals that it last reported."""
        rows = self.read("SELECT * FROM sites")
        return {site: (seen, Served(*totals)) for site, seen, *totals in rows}

    def add(
        self, at: float, counts: Mapping[str, Counts], sites: Mapping[str, tuple[int, Served]]
    ) -> None:
        """One transaction has the counts and the totals behind them, so nothing counts twice."""
        day, slot = date.fromtimestamp(at).isoformat(), int(at // PEAK_SECONDS)
        rows = [
            (day, site, *map(_bounded, (it.served, it.hit, it.sent, it.ordinary)), slot)
            for site, it in counts.items()
        ]
        seen = [(site, seen_at, *astuple(it)) for site, (seen_at, it) in sites.items()]

        def write(connection: sqlite3.Connection) -> None:
            connection.executemany(_ADD, rows)
            connection.executemany("INSERT OR REPLACE INTO sites VALUES (?, ?, ?, ?, ?, ?)", seen)
            for statement in _PRUNE if day != self._pruned_on else ():
                connection.execute(statement)

        self.transact(write)
        self._pruned_on = day

    def by_day(self, since: str, until: str, site: str) -> list[ReportRow]:
        return self._sums("day", "site = ?3", since, until, site)

    def by_site(self, since: str, until: str) -> list[ReportRow]:
        return self._sums("site", "site != ?3", since, until, WHOLE_LINK)

    def _sums(self, group: str, sites: str, *values: str) -> list[ReportRow]:
        rows = self.read(_SUMS.format(group=group, sites=sites), *values)
        bounded: Any = ((name, *map(_bounded, sums)) for name, *sums in rows)
        return list(starmap(ReportRow, bounded))


def _bounded(count: float) -> int:
    return min(round(count), _MOST_BYTES)


def combined(name: str, rows: list[ReportRow]) -> ReportRow:
    """Add up several days."""
    return ReportRow(
        name,
        sum(row.served_bytes for row in rows),
        sum(row.hit_bytes for row in rows),
        sum(row.sent_bytes for row in rows),
        sum(row.ordinary_bytes for row in rows),
        max((row.peak_bits_per_second for row in rows), default=0),
        max((row.ordinary_peak_bits_per_second for row in rows), default=0),
    )
