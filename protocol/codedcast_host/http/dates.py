"""Dates in HTTP headers."""

from email.utils import formatdate, mktime_tz, parsedate_tz
from functools import lru_cache

_MOST_LENGTH = 200
_MOST_DATE = 2**40  # Dates are limited so that they fit wherever a time is stored.


@lru_cache(1024)
def format_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)


def parse_date(value: str | None) -> int | None:
    """Return the seconds since 1970, or None if invalid. A date without a zone is in GMT."""
    return _parsed(value[:_MOST_LENGTH]) if value else None


@lru_cache(256)  # Responses sent in the same second share their `Date`, and often their `Expires`.
def _parsed(value: str) -> int | None:
    try:
        parsed = parsedate_tz(value)
        date = mktime_tz((*parsed[:9], parsed[9] or 0)) if parsed else None
    except (ValueError, OverflowError, IndexError):
        return None
    return date if date is not None and abs(date) < _MOST_DATE else None
