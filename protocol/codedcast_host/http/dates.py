"""Dates in HTTP headers."""

from email.utils import mktime_tz, parsedate_tz

_MOST_DATE = 2**40  # So that it fits wherever a time is stored.


def parse_date(value: str | None) -> int | None:
    """Seconds since 1970, or None if it is no date. One without a zone is in GMT."""
    try:
        parsed = parsedate_tz(value or "")
        date = mktime_tz((*parsed[:9], parsed[9] or 0)) if parsed else None
    except (ValueError, OverflowError, IndexError):
        return None
    return date if date is not None and abs(date) < _MOST_DATE else None
