"""Keeps apart the cookies of origins that share the gateway's host. This module does no I/O.

Each origin has a path prefix. A cookie's path is moved under its origin's prefix, so a browser
sends it only there. That is not enough when one prefix contains another, as the root does. In that
case each cookie gets a companion cookie, which names its owner. Renaming the cookie itself would
hide it from the origin's own scripts.
"""

from collections import Counter
from urllib.parse import quote, urlsplit

from codedcast_coding.stripes import checksum
from codedcast_protocol.caching.urls import OriginRoute, Routes

_COMPANION = "codedcast-"


def under_prefix(cookie: str, route: OriginRoute, routes: Routes, root: str) -> list[str]:
    """Return the `Set-Cookie` values that replace one from the origin.

    `root` is the library's path at the gateway.
    """
    pair, *given = (each.strip() for each in cookie.split(";"))
    base, folder, attributes = urlsplit(route.url).path, root + quote(route.prefix), []
    for attribute in given:
        name, _, value = (each.strip() for each in attribute.partition("="))
        if name.lower() == "path" and value.startswith("/"):
            attributes.append(f"Path={folder}{value.removeprefix(base) * value.startswith(base)}")
        elif name.lower() != "domain":
            attributes.append(attribute)
    pairs = [pair]
    if any(r != route and r.pass_through and r.prefix.startswith(route.prefix) for r in routes):
        name = _mark(route.prefix, pair.partition("=")[0])
        pairs.append(f"{_COMPANION}{name}={_mark(route.prefix)}.{_mark(pair)}")
    return ["; ".join([each, *attributes]) for each in pairs]


def own(header: str, route: OriginRoute) -> str:
    """Return a `Cookie` value without the companions, and without other origins' cookies."""
    if _COMPANION not in header:
        return header
    pairs = [each.strip() for each in header.split(";")]
    claims = [p.partition("=")[2].partition(".")[::2] for p in pairs if p.startswith(_COMPANION)]
    kept = [(_mark(pair), pair) for pair in pairs if not pair.startswith(_COMPANION)]
    # Two origins may have set an identical cookie, so each companion removes only one copy.
    foreign = Counter(cookie for owner, cookie in claims if owner != _mark(route.prefix))
    foreign.subtract(mark for mark, _ in kept)
    return "; ".join(dict.fromkeys(pair for mark, pair in kept if foreign[mark] < 0))


def _mark(*texts: str) -> str:
    """Hash the texts without spaces, since browsers drop those around a cookie's name and value."""
    return checksum(repr([text.replace(" ", "") for text in texts]).encode())[:6].hex()
