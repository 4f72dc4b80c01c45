"""Conditional and range requests, as RFC 9110 sections 13 and 14 define them."""

import re
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz

_RANGE = re.compile(r"([0-9]{0,30})-([0-9]{0,30})")
_MAX_RANGES = 16


def precondition(headers: Mapping[str, str], etag: str, modified: int) -> int | None:
    """412 or 304 if a condition settles the request."""
    if "if-match" in headers:
        if _tags(headers["if-match"]).isdisjoint({"*", etag}):
            return 412
    elif (limit := _date(headers.get("if-unmodified-since"))) is not None and modified > limit:
        return 412
    if "if-none-match" in headers:
        return None if _tags(headers["if-none-match"]).isdisjoint({"*", etag, f"W/{etag}"}) else 304
    # Only the very date will do, as in nginx: a file that is rolled back has an older one.
    return 304 if _date(headers.get("if-modified-since")) == modified else None


def ranges(headers: Mapping[str, str], etag: str, modified: int, size: int) -> list[range] | None:
    """The byte ranges to send: None for the whole file, and none if all are past its end."""
    unit, _, wanted = headers.get("range", "").partition("=")
    condition = headers.get("if-range", etag)
    if unit.strip().lower() != "bytes" or not (condition == etag or _date(condition) == modified):
        return None
    specs = [spec.strip() for spec in wanted.split(",") if spec.strip()]
    spans = []
    for spec in specs:
        found = _RANGE.fullmatch(spec)
        if found is None or spec == "-":
            return None
        first, last = found.groups()
        if not first:
            spans.append(range(max(size - int(last), 0), size))
        elif last and int(last) < int(first):
            return None
        else:
            spans.append(range(min(int(first), size), min(int(last) + 1, size) if last else size))
    # Many or overlapping ranges could cost the link more than the file itself.
    if not 0 < len(specs) <= _MAX_RANGES or sum(map(len, spans)) > size:
        return None
    return [span for span in spans if span]


def _tags(value: str) -> set[str]:
    return {tag.strip() for tag in value.split(",")}


def _date(value: str | None) -> int | None:
    try:
        parsed = parsedate_tz(value or "")
        return mktime_tz(parsed) if parsed else None
    except (ValueError, OverflowError):
        return None
