"""What a shared cache may do with a reply, by RFC 9111. No I/O. Numbers are its sections.

No wall clock is trusted: dates are compared only with the reply's own `Date`.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from codedcast_host.http.dates import parse_date
from codedcast_protocol.control.resources import FOR_EVER
from codedcast_protocol.origins.keys import NEGOTIATED, Headers

_HEURISTIC_SHARE, _HEURISTIC_SECONDS = 0.1, 3600.0  # Of the time since the last change; at most.
_MOST_SECONDS = 2**31  # 1.2.2
_DIRECTIVE = re.compile(r'([^\s=,;]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,;]*)))?')
_STORABLE = {200, 203, 204, 300, 301, 302, 303, 307, 308, 404, 405, 410, 414, 451, 501}
_NO_STALE = {"must-revalidate", "proxy-revalidate", "s-maxage", "no-cache"}
# Those of one connection (3.1), of one reader, of the origin's host, and those that we make anew.
_DROPPED = {
    *("connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding"),
    *("upgrade", "proxy-authenticate", "proxy-authentication-info", "proxy-authorization"),
    *("set-cookie", "set-cookie2", "www-authenticate", "authentication-info", "authorization"),
    *("alt-svc", "strict-transport-security", "server", "age", "accept-ranges"),
    *("content-length", "content-range", "content-md5", "content-digest"),
}
_NEEDED = {
    *("content-type", "content-encoding", "cache-control", "expires", "date", "vary"),
    *("etag", "last-modified", "location"),
}
_MOST_HEADER_BYTES = 4096  # Of the others, since tens of thousands of replies are remembered.


class Verdict(NamedTuple):
    shared: bool  # Whether others may have it too. Otherwise the rest means nothing.
    lifetime: float = 0
    age: float = 0
    grace: float = 0  # For this long past its lifetime, it may serve in an outage.


def directives(value: str) -> dict[str, str]:
    """Of a Cache-Control header (5.2). The first of two counts (4.2.1)."""
    found: dict[str, str] = {}
    for name, quoted, bare in _DIRECTIVE.findall(value):
        found.setdefault(name.lower(), quoted or bare)
    return found


def judge(
    status: int, headers: Mapping[str, str], delay: float, now: float, fixed: float | None = None
) -> Verdict:
    """`delay` is the time that the reply took. `now` counts only if it has no `Date`.

    A `fixed` lifetime replaces the origin's word on freshness, and never its word on privacy.
    """
    control = directives(headers.get("cache-control", ""))
    personal = "set-cookie" in headers and "public" not in control and fixed is None
    if "no-store" in control or "private" in control or "*" in varies_by(headers) or personal:
        return Verdict(shared=False)
    if status not in _STORABLE:
        return Verdict(shared=True)  # For the crowd that waits for it, and no longer.
    if fixed is not None and status == 200:
        return Verdict(True, fixed, delay, FOR_EVER)
    age = (_seconds(headers.get("age", "").partition(",")[0]) or 0) + delay  # 4.2.3, 5.1
    grace = _seconds(control.get("stale-if-error", ""))  # RFC 5861
    if status != 200 or not _NO_STALE.isdisjoint(control):  # 4.2.4
        grace = 0
    lifetime = _lifetime(status, headers, control, now)
    return Verdict(True, lifetime, age, FOR_EVER if grace is None else grace)


def _lifetime(
    status: int, headers: Mapping[str, str], control: Mapping[str, str], now: float
) -> float:
    if "no-cache" in control:  # 5.2.2.4
        return 0
    for name in ("s-maxage", "max-age"):  # 4.2.1
        if name in control:
            return _seconds(control[name]) or 0
    sent = now if (date := parse_date(headers.get("date"))) is None else date
    if "expires" in headers:  # 5.3
        return min(max((parse_date(headers["expires"]) or 0) - sent, 0), _MOST_SECONDS)
    # 4.2.2. It is not guessed for a 404, which may be over the next moment.
    if status == 200 and (modified := parse_date(headers.get("last-modified"))) is not None:
        return min(max(sent - modified, 0) * _HEURISTIC_SHARE, _HEURISTIC_SECONDS)
    return 0


def through_redirect(
    final: Verdict, status: int, headers: Mapping[str, str], now: float
) -> Verdict:
    """What is stored under the first address lasts no longer than the redirect that led on."""
    control = directives(headers.get("cache-control", ""))
    stated = "expires" in headers or not control.keys().isdisjoint(_NO_STALE | {"max-age"})
    if "private" in control or "*" in varies_by(headers):
        return Verdict(shared=False)
    final = final if _NO_STALE.isdisjoint(control) else final._replace(grace=0)
    if status in (301, 308) and not (stated or "no-store" in control):
        return final
    own = 0 if "no-store" in control else _lifetime(status, headers, control, now)
    return final._replace(lifetime=min(final.lifetime, own + final.age))


def varies_by(headers: Mapping[str, str]) -> set[str]:
    """4.1. All readers' requests are alike in the headers that are not passed on."""
    return {name.strip() for name in headers.get("vary", "").lower().split(",")} & {
        *NEGOTIATED,
        "*",
    }


def conditions(stored: Mapping[str, str]) -> dict[str, str]:
    """4.3.1"""
    pairs = ("if-none-match", "etag"), ("if-modified-since", "last-modified")
    given = {condition: stored[name] for condition, name in pairs if name in stored}
    # Some origins would let an unchanged date outweigh a changed tag.
    return dict(list(given.items())[:1])


def strong_validator(headers: Mapping[str, str]) -> str | None:
    """What two ranges must share to be combined (3.4; RFC 9110, 8.8.2.2)."""
    if (etag := headers.get("etag")) and not etag.startswith("W/"):
        return etag
    settled = (modified_ago(headers) or 0) > 0
    return headers["last-modified"] if settled and not etag else None


def freshened(stored: Headers, newer: Mapping[str, str]) -> dict[str, str]:
    """After a 304 (3.2, 4.3.4). The content stays, and so does what says how it is encoded."""
    updates = {name: value for name, value in newer.items() if name != "content-encoding"}
    return {name: value for name, value in stored if name != "date"} | updates


def stored_headers(headers: Mapping[str, str]) -> Headers:
    """3.1"""
    named = {name.strip() for name in headers.get("connection", "").lower().split(",")}
    kept, room = [], _MOST_HEADER_BYTES
    for name, value in headers.items():
        if name not in _DROPPED and name not in named:
            if name in _NEEDED and len(value) <= _MOST_HEADER_BYTES:
                kept.append((name, value))
            elif len(name) + len(value) <= room:
                kept.append((name, value))
                room -= len(name) + len(value)
    return tuple(kept)


def modified_ago(headers: Mapping[str, str]) -> int | None:
    sent, modified = (parse_date(headers.get(name)) for name in ("date", "last-modified"))
    return None if sent is None or modified is None else sent - modified


def _seconds(text: str) -> int | None:
    text = text.strip()
    return min(int(text.lstrip("0")[:11] or 0), _MOST_SECONDS) if _is_digits(text) else None


def _is_digits(text: str) -> bool:
    return text.isascii() and text.isdecimal()
