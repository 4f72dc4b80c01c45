"""Dates in HTTP headers."""

from email.utils import formatdate, mktime_tz, parsedate_tz
from functools import lru_cache

_MOST_LENGTH = 200
_MOST_DATE = 2**40  # So that it fits wherever a time is stored.


@lru_cache(1024)
def format_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)


def parse_date(value: str | None) -> int | None:
    """Seconds since 1970, or None if it is no date. One without a zone is in GMT."""
    return _parsed(value[:_MOST_LENGTH]) if value else None


@lru_cache(256)  # Responses of one second have the same `Date`, and often the same `Expires`.
def _parsed(value: str) -> int | None:
    try:
        parsed = parsedate_tz(value)
        date = mktime_tz((*parsed[:9], parsed[9] or 0)) if parsed else None
    except (ValueError, OverflowError, IndexError):
        return None
    return date if date is not None and abs(date) < _MOST_DATE else None
