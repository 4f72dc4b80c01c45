"""How a report of traffic reads, in the `report` command and on the status page alike."""

import re
from calendar import monthrange
from contextlib import suppress
from datetime import date

from codedcast_coding.errors import InputError
from codedcast_host.units import format_rate, format_size

from .control.history import ReportRow

TITLES = "served", "hit ratio", "sent", "ordinary*", "saved*", "peak", "ordinary peak*"
NOTE = (
    "* These are estimates of what an ordinary cache of the same size at each site would have "
    "needed. A site's sent bytes are its share of each multicast. A peak is the rate in the "
    "busiest ten minutes."
)


def days_of(text: str) -> tuple[str, str]:
    """Return the first and the last day of a month, or one day twice."""
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d", text):
            first = date.fromisoformat(f"{text}-01")
            return str(first), str(first.replace(day=monthrange(first.year, first.month)[1]))
        return str(day := date.fromisoformat(text)), str(day)
    raise InputError(f"{text[:40]!r} is not a month like 2026-03, or a day like 2026-03-14")


def cells(row: ReportRow) -> list[str]:
    """Return a cell for each of the `TITLES`."""
    sizes = map(format_size, (row.sent_bytes, row.ordinary_bytes, row.saved_bytes))
    peaks = map(format_rate, (row.peak_bits_per_second, row.ordinary_peak_bits_per_second))
    hits = "-" if row.hit_ratio is None else f"{row.hit_ratio:.0%}"
    return [format_size(row.served_bytes), hits, *sizes, *peaks]


def last_seen(row: ReportRow) -> str:
    return "now" if row.online else row.last_seen[:16].replace("T", " ") or "unknown"


def verdict(total: ReportRow) -> str:
    sent, ordinary = format_size(total.sent_bytes), format_size(total.ordinary_bytes)
    served = f"Sites served {format_size(total.served_bytes)}, and the link carried {sent}."
    if total.saved_share is None:
        return served
    size, share = format_size(abs(total.saved_bytes)), abs(total.saved_share)
    outcome = "the saving is" if total.saved_bytes >= 0 else "there is no saving, but an extra"
    return (
        f"{served} Ordinary caches would have needed an estimated {ordinary}, "
        f"so {outcome} {size} ({share:.0%})."
    )
