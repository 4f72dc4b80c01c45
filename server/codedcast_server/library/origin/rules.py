"""What a shared cache may do with a response. Numbers are sections of RFC 9111. It does no I/O.

No wall clock is trusted: dates are compared only with the response's own `Date`.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from codedcast_host.http.dates import parse_date
from codedcast_protocol.caching.decision import FOR_EVER, Pass, Reason
from codedcast_protocol.caching.headers import Headers, combined, replaced, without
from codedcast_protocol.caching.keys import NEGOTIATED

_HEURISTIC_SHARE, _HEURISTIC_SECONDS = 0.1, 3600.0  # Of the time since the last change; at most.
_MOST_SECONDS = 2**31  # 1.2.2
_DIRECTIVE = re.compile(r'([^\s=,;]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,;]*)))?')
_STORABLE = {200, 203, 204, 300, 301, 302, 303, 307, 308, 404, 405, 410, 414, 451, 501}
_NO_STALE = {"must-revalidate", "proxy-revalidate", "s-maxage", "no-cache"}
# These belong to one connection (3.1), one reader or the origin's host, or a site makes them anew.
_DROPPED = {
    *("connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding"),
    *("upgrade", "proxy-authenticate", "proxy-authentication-info", "proxy-authorization"),
    *("set-cookie", "set-cookie2", "authentication-info", "authorization"),
    *("alt-svc", "strict-transport-security", "server", "age", "accept-ranges"),
    *("content-length", "content-range", "content-md5", "content-digest"),
}
_NEEDED = {
    *("content-type", "content-encoding", "cache-control", "expires", "date", "vary"),
    *("etag", "last-modified", "location", "www-authenticate", "retry-after"),
}
_MOST_HEADER_BYTES = 4096  # Each needed name has this much room, and so have all others together.


class Verdict(NamedTuple):
    """How long a response may be shared, in seconds."""

    lifetime: float = 0
    age: float = 0
    stale_if_error: float = 0


def directives(value: str) -> dict[str, str]:
    """Parse a Cache-Control header (5.2). The first of two equal directives counts (4.2.1)."""
    found: dict[str, str] = {}
    for name, quoted, bare in _DIRECTIVE.findall(value):
        found.setdefault(name.lower(), quoted or bare)
    return found


def judge(
    status: int, headers: Mapping[str, str], delay: float, now: float, fixed: float | None = None
) -> Verdict | Pass:
    """`delay` is the time that the response took. `now` counts only if it has no `Date`.

    A `fixed` lifetime replaces the origin's word on freshness, and never its word on privacy.
    """
    control = directives(headers.get("cache-control", ""))
    for reason, applies in (
        (Reason.PRIVATE, "private" in control),
        (Reason.NO_STORE, "no-store" in control),
        (Reason.VARY_STAR, "*" in varies_by(headers)),
        (Reason.SET_COOKIE, "set-cookie" in headers and "public" not in control and fixed is None),
        (Reason.STATUS, status not in _STORABLE),
    ):
        if applies:
            return Pass(reason)
    if fixed is not None and status == 200:
        return Verdict(fixed, delay, FOR_EVER)
    age = (_seconds(headers.get("age", "").partition(",")[0]) or 0) + delay  # 4.2.3, 5.1
    stale_if_error = _seconds(control.get("stale-if-error", ""))  # RFC 5861
    if status != 200 or not _NO_STALE.isdisjoint(control):  # 4.2.4
        stale_if_error = 0
    if (lifetime := _stated_lifetime(headers, control, now)) is None:
        # A lifetime is not guessed for a 404, which may be over the next moment.
        lifetime = _heuristic_lifetime(headers, delay, now) if status == 200 else 0
    return Verdict(lifetime, age, FOR_EVER if stale_if_error is None else stale_if_error)


def _stated_lifetime(
    headers: Mapping[str, str], control: Mapping[str, str], now: float
) -> float | None:
    if "no-cache" in control or "no-store" in control:  # 5.2.2.4
        return 0
    for name in ("s-maxage", "max-age"):  # 4.2.1
        if name in control:
            return _seconds(control[name]) or 0
    if "expires" in headers:  # 5.3
        left = (parse_date(headers["expires"]) or 0) - _date(headers, now)
        return min(max(left, 0), _MOST_SECONDS)
    return None


def _heuristic_lifetime(headers: Mapping[str, str], delay: float, now: float) -> float:
    """4.2.2. A response with a validator is at least fresh for the requests that waited for it."""
    if (modified := parse_date(headers.get("last-modified"))) is None:
        return delay if "etag" in headers else 0
    return min(max((_date(headers, now) - modified) * _HEURISTIC_SHARE, delay), _HEURISTIC_SECONDS)


def _date(headers: Mapping[str, str], now: float) -> float:
    return now if (date := parse_date(headers.get("date"))) is None else date


def through_redirect(
    final: Verdict, status: int, headers: Mapping[str, str], now: float
) -> Verdict | Pass:
    """What is stored under the first address lasts no longer than the redirect that led on."""
    control = directives(headers.get("cache-control", ""))
    if "private" in control or "*" in varies_by(headers):
        return Pass(Reason.PRIVATE if "private" in control else Reason.VARY_STAR)
    if not control.keys().isdisjoint(_NO_STALE | {"no-store"}):
        final = final._replace(stale_if_error=0)
    own = _stated_lifetime(headers, control, now)
    if own is None and status in (301, 308):
        return final
    return final._replace(lifetime=min(final.lifetime, own + final.age if own else 0))


def varies_by(headers: Mapping[str, str]) -> set[str]:
    """4.1. All readers' requests are alike in the headers that are not passed on."""
    names = {name.strip() for name in headers.get("vary", "").lower().split(",")}
    return names & {*NEGOTIATED, "*"}


def conditions(stored: Headers) -> Headers:
    """4.3.1. Only one is sent, since some origins let an unchanged date outweigh a changed tag."""
    pairs, values = (
        (("if-none-match", "etag"), ("if-modified-since", "last-modified")),
        dict(stored),
    )
    return tuple((condition, values[name]) for condition, name in pairs if name in values)[:1]


def strong_validator(headers: Headers) -> str | None:
    """Return what two ranges must share to be combined (3.4; RFC 9110, 8.8.2.2)."""
    values = combined(headers)
    if (etag := values.get("etag")) and not etag.startswith("W/"):
        return etag
    settled = (modified_ago(headers) or 0) > 0
    return values["last-modified"] if settled and not etag else None


def freshened(stored: Headers, newer: Headers) -> Headers:
    """Apply a 304 (3.2, 4.3.4). The content stays, and so does what says how it is encoded."""
    return replaced(without(stored, "date"), *without(newer, "content-encoding"))


def stored_headers(headers: Headers) -> Headers:
    """3.1"""
    named = {name.strip() for name in combined(headers).get("connection", "").lower().split(",")}
    kept, room = [], dict[str, int]()
    for name, value in without(headers, *_DROPPED, *named):
        group = name if name in _NEEDED else ""
        if (left := room.get(group, _MOST_HEADER_BYTES) - len(name) - len(value)) >= 0:
            kept.append((name, value))
            room[group] = left
    return tuple(kept)


def modified_ago(headers: Headers) -> int | None:
    """Return the seconds since the last change, by the origin's own clock."""
    sent, modified = (parse_date(dict(headers).get(name)) for name in ("date", "last-modified"))
    return None if sent is None or modified is None else sent - modified


def _seconds(text: str) -> int | None:
    text = text.strip()
    return min(int(text.lstrip("0")[:11] or 0), _MOST_SECONDS) if _is_digits(text) else None


def _is_digits(text: str) -> bool:
    return text.isascii() and text.isdecimal()
