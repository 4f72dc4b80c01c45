"""Conditional and range requests (RFC 9110, sections 13 and 14). This module does no I/O."""

import re
import secrets
from collections.abc import Mapping
from typing import NamedTuple

from codedcast_host.http.dates import parse_date
from codedcast_protocol.caching.headers import Headers

_RANGE = re.compile(r"([0-9]{0,30})-([0-9]{0,30})")
_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')
_MAX_RANGES = 1000  # zsync asks for 20 at once, and zchunk for 255.


class Layout(NamedTuple):
    """Describes a body as spans of the content, each after a heading, and then an ending."""

    headers: Headers
    parts: list[tuple[bytes, range]]
    ending: bytes = b""


def lay_out(size: int, spans: list[range] | None, kind: str | None) -> Layout:
    """Lay out all of the content, one range, or several as `multipart/byteranges`."""
    if not spans:
        return Layout((("content-length", str(size)),), [(b"", range(size))])
    labels = [f"bytes {span.start}-{span.stop - 1}/{size}" for span in spans]
    if len(spans) == 1:
        headers = ("content-range", labels[0]), ("content-length", str(_size(spans[0])))
        return Layout(headers, [(b"", spans[0])])
    mark = secrets.token_hex(16)
    start = f"\r\n--{mark}\r\n" + f"Content-Type: {kind}\r\n" * bool(kind)
    headings = [f"{start}Content-Range: {label}\r\n\r\n".encode("latin-1") for label in labels]
    ending, kind = f"\r\n--{mark}--\r\n".encode(), f"multipart/byteranges; boundary={mark}"
    length = sum(map(len, (*headings, ending))) + sum(map(_size, spans))
    headers = ("content-type", kind), ("content-length", str(length))
    return Layout(headers, list(zip(headings, spans, strict=True)), ending)


def precondition(headers: Mapping[str, str], etag: str, modified: int | None) -> int | None:
    """Return 412 or 304 if a condition settles the request."""
    limit = parse_date(headers.get("if-unmodified-since"))
    if "if-match" in headers:
        if {"*", _strong(etag)}.isdisjoint(_tags(headers["if-match"])):
            return 412
    elif limit is not None and modified is not None and modified > limit:
        return 412
    if "if-none-match" in headers:
        tags = {tag.removeprefix("W/") for tag in _tags(headers["if-none-match"])}
        return None if tags.isdisjoint({"*", etag.removeprefix("W/")}) else 304
    # As in nginx, the date must match exactly, because a file that is rolled back gets an older
    # date.
    return 304 if _is_date(headers.get("if-modified-since"), modified) else None


def ranges(
    headers: Mapping[str, str], etag: str, modified: int | None, size: int
) -> list[range] | None:
    """Return the ranges to send, None for the whole file, or [] if all are past its end."""
    unit, _, wanted = headers.get("range", "").partition("=")
    condition = headers.get("if-range")
    holds = condition in (None, _strong(etag)) or _is_date(condition, modified)
    if unit.strip().lower() != "bytes" or not holds:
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
    # Overlapping ranges could cost the link more than the file itself.
    if not 0 < len(specs) <= _MAX_RANGES or sum(map(_size, spans)) > size:
        return None
    return [span for span in spans if span]


def _size(span: range) -> int:
    """Return the span's length. `len` would fail at 2 GiB and above on a 32-bit host."""
    return span.stop - span.start


def _tags(value: str) -> set[str]:
    return {value.strip(), *_TAG.findall(value)}


def _strong(etag: str) -> str | None:
    return None if etag.startswith("W/") else etag


def _is_date(text: str | None, date: int | None) -> bool:
    return date is not None and parse_date(text) == date
