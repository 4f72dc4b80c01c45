"""Times as logs and tables write them. A date without a zone is taken as UTC."""

import re
from datetime import UTC, datetime
from functools import lru_cache

from ...errors import InputError

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_COMMON = re.compile(r"\[?(\d\d?)/([A-Za-z]{3})/(\d{4})[: ](\d\d:\d\d:\d\d(?:\.\d+)?) ?([^\]]*)\]?")
_LATEST = 1e11  # In the year 5138. A larger number is milliseconds, or no time at all.


@lru_cache(maxsize=256)
def parse_time(text: str) -> tuple[float, bool]:
    """Seconds, and whether it was a date."""
    try:
        seconds = float(text)
    except ValueError:
        return _date(text), True
    if not 0 <= seconds < _LATEST:
        raise InputError(f"the time {text[:40]!r} is not a number of seconds from 0 to 10^11")
    return seconds, False


@lru_cache(maxsize=4096)
def log_time(text: str) -> float:
    """Seconds since 1970. A log may also count in thousandths, millionths or billionths."""
    if ":" in text or not text[:1].isdecimal():
        return _date(text)
    try:
        seconds = float(text)
    except ValueError:
        return _date(text)
    for _ in range(3):
        seconds /= 1000 if seconds >= _LATEST else 1
    return parse_time(text)[0] if seconds >= _LATEST else seconds


def _date(text: str) -> float:
    try:
        standard = text.removesuffix(" UTC").replace("/", "-", 2)
        if common := _COMMON.fullmatch(text):
            day, month, year, clock, zone = common.groups()
            standard = f"{year}-{MONTHS.index(month.lower()) + 1:02}-{day:0>2}T{clock}{zone}"
        date = datetime.fromisoformat(standard)
        return (date if date.tzinfo else date.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise InputError(
            f"the time {text[:40]!r} is neither seconds nor a date like 2026-03-03T10:00:00Z"
        ) from None
