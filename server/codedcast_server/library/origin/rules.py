"""The rules for what a shared cache may do with a response. This module does no I/O.

Bare numbers in comments are sections of RFC 9111.

No wall clock is trusted: dates are compared only with the response's own `Date`.
"""

import re
from collections.abc import Mapping
from http.client import responses
from typing import NamedTuple

from codedcast_host.http.dates import parse_date
from codedcast_protocol.caching.decision import FOR_EVER, Pass, Reason
from codedcast_protocol.caching.forwarding import credentials
from codedcast_protocol.caching.headers import (
    Headers,
    combined,
    end_to_end,
    is_credential,
    replaced,
    without,
)
from codedcast_protocol.caching.variants import varies_by

# A guessed lifetime is this share of the time since the last change, up to this many seconds.
_HEURISTIC_SHARE, _HEURISTIC_SECONDS = 0.1, 3600.0
_MOST_SECONDS = 2**31  # 1.2.2
_DIRECTIVE = re.compile(r'([^\s=,;]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,;]*)))?')
# These statuses may get a guessed lifetime (RFC 9110, 15.1). Any other status needs a stated
# lifetime, or `public`.
_HEURISTIC = {200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501}
# These statuses say that a URL's content has gone, even if the redirect itself is not stored.
_REDIRECTS = {302, 303, 307}
_NO_STALE = {"must-revalidate", "proxy-revalidate", "s-maxage", "no-cache"}
_COOKIES = "set-cookie", "set-cookie2", "authentication-info"
# These headers are dropped, because they describe the origin's host or a site generates them.
_DROPPED = "alt-svc", "strict-transport-security", "authorization", "age", "accept-ranges"
_FRAMING = "content-length", "content-range"
_OF_THE_BYTES = "content-encoding", "content-md5", "content-digest", "etag", *_FRAMING
_NEEDED = {
    *("content-type", "content-encoding", "cache-control", "expires", "date", "vary"),
    *("etag", "last-modified", "location", "www-authenticate", "retry-after"),
}
# Each header in `_NEEDED` may take this many bytes, and all other headers share as many again.
_MOST_HEADER_BYTES = 16_384


class Verdict(NamedTuple):
    """How long a response may be shared, in seconds."""

    lifetime: float = 0
    age: float = 0
    stale_if_error: float = 0
    stale_while_revalidate: float = 0
    is_guessed: bool = False


def directives(value: str) -> dict[str, str]:
    """Parse a Cache-Control header (5.2). The first of two equal directives counts (4.2.1)."""
    found: dict[str, str] = {}
    for name, quoted, bare in _DIRECTIVE.findall(value):
        found.setdefault(name.lower(), quoted or bare)
    return found


def judge(
    status: int,
    headers: Mapping[str, str],
    delay: float,
    now: float,
    fixed: float | None = None,
    asked: Headers | None = None,
) -> Verdict | Pass:
    """Return how long a response may be shared, or why it must be passed through.

    `delay` is the time that the response took. `now` is used only if the response has no `Date`. A
    `fixed` lifetime overrides what the origin says about freshness, but never about privacy.
    `asked` holds the reader's headers if the origin has pass-through.
    """
    control, headers = _controls(headers)
    stated = (
        fixed if fixed is not None and status == 200 else _stated_lifetime(headers, control, now)
    )
    is_guessable = status in _HEURISTIC or "public" in control
    if reason := _privacy(headers, control, stated, fixed, asked):
        return Pass(reason)
    if (stated is None and not (is_guessable or status in _REDIRECTS or status == 451)) or (
        "must-understand" in control and status not in responses  # 5.2.2.3
    ):
        return Pass(Reason.STATUS)
    if fixed is not None and status == 200:
        return Verdict(fixed, delay, FOR_EVER)
    age = (_seconds(headers.get("age", "").partition(",")[0]) or 0) + delay  # 4.2.3, 5.1
    guess = _heuristic_lifetime(headers, delay * (status == 200), now) * is_guessable
    lifetime = guess if stated is None else stated
    if status != 200 or not _NO_STALE.isdisjoint(control):  # 4.2.4
        return Verdict(lifetime, age, is_guessed=stated is None)
    if_error = _seconds(control.get("stale-if-error", ""))  # RFC 5861
    while_revalidating = _seconds(control.get("stale-while-revalidate", "")) or 0
    on_error = FOR_EVER if if_error is None else if_error
    return Verdict(lifetime, age, on_error, while_revalidating, stated is None)


def _controls(headers: Mapping[str, str]) -> tuple[dict[str, str], Mapping[str, str]]:
    """Return the cache directives that apply, and the headers that still count (RFC 9213, 2.2)."""
    if control := directives(headers.get("cdn-cache-control", "")):
        return control, {name: value for name, value in headers.items() if name != "expires"}
    return directives(headers.get("cache-control", "")), headers


def _privacy(
    headers: Mapping[str, str],
    control: Mapping[str, str],
    stated: float | None,
    fixed: float | None,
    asked: Headers | None,
) -> Reason | None:
    """Return why a response must not be shared, or None if it may be.

    Every site can read what is shared, so the response to an identified reader needs explicit
    permission.
    """
    vary = varies_by((("vary", headers.get("vary", "")),))
    # Without pass-through no cookie reaches a reader, so a public response can be shared without
    # its cookie.
    may_drop_cookie = asked is None and ("public" in control or fixed is not None)
    for reason, applies in (
        (Reason.PRIVATE, "private" in control),
        (Reason.NO_STORE, "no-store" in control),
        (Reason.VARY_STAR, "*" in vary),
        (Reason.SET_COOKIE, "set-cookie" in headers and not may_drop_cookie),
    ):
        if applies:
            return reason
    identified = credentials(asked or ())
    is_for_reader = any(is_credential(name) and name in vary for name, _ in asked or ())
    is_allowed = not control.keys().isdisjoint({"public", "s-maxage", "must-revalidate"})  # 3.5
    is_shared = stated and not is_for_reader and (identified != Reason.AUTHORIZATION or is_allowed)
    return None if is_shared else identified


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
    """Guess a lifetime (4.2.2).

    A response with a validator is at least fresh for the requests that waited for it.
    """
    if (modified := parse_date(headers.get("last-modified"))) is None:
        return delay if "etag" in headers else 0
    return min(max((_date(headers, now) - modified) * _HEURISTIC_SHARE, delay), _HEURISTIC_SECONDS)


def _date(headers: Mapping[str, str], now: float) -> float:
    return now if (date := parse_date(headers.get("date"))) is None else date


def through_redirect(
    final: Verdict, status: int, headers: Mapping[str, str], now: float
) -> Verdict | Pass:
    """Limit a response's lifetime to that of a redirect that led to it.

    This is needed because the response is stored under the first address.
    """
    control, headers = _controls(headers)
    if "private" in control or "*" in headers.get("vary", ""):
        return Pass(Reason.PRIVATE if "private" in control else Reason.VARY_STAR)
    if not control.keys().isdisjoint(_NO_STALE | {"no-store"}):
        final = final._replace(stale_if_error=0)
    own = _stated_lifetime(headers, control, now)
    if own is None and status in (301, 308):
        return final
    return final._replace(lifetime=min(final.lifetime, own + final.age if own else 0))


def conditions(stored: Headers) -> Headers:
    """Return the conditional header for a revalidation (4.3.1).

    Only one is sent, since some origins let an unchanged date outweigh a changed ETag.
    """
    pairs, values = (
        (("if-none-match", "etag"), ("if-modified-since", "last-modified")),
        dict(stored),
    )
    return tuple((condition, values[name]) for condition, name in pairs if name in values)[:1]


def strong_validator(headers: Headers) -> str | None:
    """Return the validator that two ranges must share to be combined (3.4; RFC 9110, 8.8.2.2)."""
    values = combined(headers)
    if (etag := values.get("etag")) and not etag.startswith("W/"):
        return etag
    settled = (modified_ago(headers) or 0) > 0
    return values["last-modified"] + (etag or "") if settled else None


def freshened(stored: Headers, newer: Headers) -> Headers:
    """Update the stored headers from a 304 (3.2, 4.3.4), except those that describe the content."""
    return replaced(without(stored, "date"), *without(newer, *_OF_THE_BYTES))


def passed_headers(headers: Headers, *, cookies: bool) -> Headers:
    return without(end_to_end(headers), *_DROPPED, *_FRAMING, *(() if cookies else _COOKIES))


def stored_headers(headers: Headers) -> Headers:
    """Return the headers that are stored with a response (3.1)."""
    kept, room = [], dict[str, int]()
    for name, value in passed_headers(headers, cookies=False):
        group = name if name in _NEEDED else ""
        if (left := room.get(group, _MOST_HEADER_BYTES) - len(name) - len(value)) >= 0:
            kept.append((name, value))
            room[group] = left
    return tuple(kept)


def retry_after(headers: Headers, now: float) -> float | None:
    """Return the seconds to wait that `Retry-After` asks for, if any (RFC 9110, 10.2.3)."""
    values = combined(headers)
    if (seconds := _seconds(text := values.get("retry-after", ""))) is not None:
        return seconds
    return None if (date := parse_date(text)) is None else max(date - _date(values, now), 0)


def modified_ago(headers: Headers) -> int | None:
    """Return the seconds since the last change, by the origin's own clock."""
    sent, modified = (parse_date(dict(headers).get(name)) for name in ("date", "last-modified"))
    return None if sent is None or modified is None else sent - modified


def _seconds(text: str) -> int | None:
    text = text.strip()
    return min(int(text.lstrip("0")[:11] or 0), _MOST_SECONDS) if _is_digits(text) else None


def _is_digits(text: str) -> bool:
    return text.isascii() and text.isdecimal()
