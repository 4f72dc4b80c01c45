"""Numbers and times, as people and programs write them."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache
from math import isfinite

from ...errors import InputError

_GAPS = re.compile(r"(?<=\d)[ '\u2019_](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"
# Each decimal mark has its own pattern. Groups of two digits allow lakhs and crores: 12,34,567.
_FORMS = {
    point: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{mark}]\d{{2,3}})*[{mark}]\d{{3}}|\d+|(?=[{point}]\d))"
        rf"(?:[{point}]\d*)?{_EXPONENT}"
    )
    for point, mark in (".,", ",.")
}
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_COMMON = re.compile(r"\[?(\d\d?)/([A-Za-z]{3})/(\d{4})[: ](\d\d:\d\d:\d\d(?:\.\d+)?) ?([^\]]*)\]?")
_LATEST = 1e11  # This is in the year 5138. A larger number is in milliseconds, or is not a time.


def _read(text: str, point: str) -> float | None:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    text = _GAPS.sub("", text.lstrip("'=").strip('"').removesuffix("%").strip())
    if len(text) > 40 or not _FORMS[point].fullmatch(text):
        return None
    value = float(text.replace("," if point == "." else ".", "").replace(",", "."))
    return value if isfinite(value) else None


def is_number(text: str) -> bool:
    return any(_read(text, point) is not None for point in ".,")


def read_column(cells: Sequence[tuple[int, str]], what: str, whole: str) -> list[float]:
    """Return the values of (line, text) cells, which must all use one decimal mark.

    `whole` lists the marks that, in a value like 1,234, may be taken to separate thousands when
    nothing else in the column settles it.
    """
    readings = {point: [_read(text, point) for _, text in cells] for point in ".,"}
    for (line, text), dot, comma in zip(cells, *readings.values(), strict=True):
        value = comma if dot is None else dot
        if value is None:
            raise InputError(f"line {line}: the {what} {text!r} is not a number")
        if value < 0:
            raise InputError(f"line {line}: the {what} {text!r} is negative")
    complete = [
        [v for v in read if v is not None] for read in readings.values() if None not in read
    ]
    if not complete:
        first, second = sorted(cells[read.index(None)] for read in readings.values())
        raise InputError(
            f"line {second[0]}: the {what} {second[1]!r} has another decimal mark than "
            f"{first[1]!r} on line {first[0]}; use one throughout"
        )
    if complete[0] == complete[-1]:
        return complete[0]
    for mark, values in zip(",.", complete, strict=True):
        if mark in whole and all(value.is_integer() for value in values):
            return values
    line, text = next(c for c, a, b in zip(cells, *complete, strict=True) if a != b)
    raise InputError(
        f"line {line}: the {what} {text!r} could have a thousands mark or a decimal mark; "
        "write it without thousands marks, or with a number of decimals other than three"
    )


@lru_cache(maxsize=256)
def parse_time(text: str) -> tuple[float, bool]:
    """Return a time in seconds, and whether the text was a date."""
    try:
        seconds = float(text)
    except ValueError:
        return _date(text), True
    if not 0 <= seconds < _LATEST:
        raise InputError(f"the time {text[:40]!r} is not a number of seconds from 0 to 10^11")
    return seconds, False


@lru_cache(maxsize=4096)
def log_time(text: str) -> float:
    """Return a log's time in seconds since 1970. It may be logged in ms, microseconds or ns too."""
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
