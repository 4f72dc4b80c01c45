"""Messages about the history of traffic: what sites have served, and the `report` command."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Served:
    """A client's byte counts since it started. They are totals, so a lost message loses no data."""

    run: int  # This differs after each start of the client.
    served_bytes: int
    hit_bytes: int
    reread_bytes: int = 0  # These were served of files that the site had already read in full.


@dataclass(frozen=True)
class GetReport:
    since: str = ""  # This is a day like 2026-03-01. With neither day, the report is of this month.
    until: str = ""  # The report includes this day.
    site: str = ""  # The report is of all sites if this is empty.


@dataclass(frozen=True)
class ReportRow:
    """The traffic of one day, one month or one site. A peak is the busiest ten minutes' rate."""

    name: str
    served_bytes: int = 0
    hit_bytes: int = 0
    sent_bytes: int = 0
    ordinary_bytes: int = 0  # Ordinary caches would have been sent about this much.
    peak_bits_per_second: int = 0
    ordinary_peak_bits_per_second: int = 0
    last_seen: str = ""  # A site's row has this time, in ISO 8601.
    online: bool = False

    @property
    def saved_bytes(self) -> int:
        return self.ordinary_bytes - self.sent_bytes

    @property
    def saved_share(self) -> float | None:
        return self.saved_bytes / self.ordinary_bytes if self.ordinary_bytes else None

    @property
    def hit_ratio(self) -> float | None:
        return min(self.hit_bytes / self.served_bytes, 1) if self.served_bytes else None


@dataclass(frozen=True)
class TrafficReport:
    since: str
    until: str
    site: str
    total: ReportRow
    days: tuple[ReportRow, ...]
    months: tuple[ReportRow, ...]
    sites: tuple[ReportRow, ...]
