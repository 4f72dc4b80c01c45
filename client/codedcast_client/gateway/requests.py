"""What a reader's HTTP request is for: an origin's URL, and in which way it has been reached."""

import ipaddress
import re
from contextlib import suppress
from urllib.parse import urlsplit

from codedcast_host.http import Exchange
from codedcast_protocol.caching.decision import CacheRequest
from codedcast_protocol.caching.keys import NEGOTIATED, PERSONAL, UrlError
from codedcast_protocol.caching.urls import OriginUrl, Routes, authority_of, url_at, url_under

_MOST_HEADER_BYTES = 1024
_MAX_AGE = re.compile(r"\bmax-age=\"?([0-9]{1,10})|\bno-cache\b", re.IGNORECASE)
_RANGE_PROBES = ("bytes=0-0", "bytes=0-1")  # Safari and download managers first see if ranges work.


def cache_request(exchange: Exchange, file: str | None, url: OriginUrl | None) -> CacheRequest:
    """The reader's cookies and credentials are left behind here."""
    given = ((name, exchange.headers.get(name, "")) for name in NEGOTIATED + PERSONAL)
    headers = tuple((name, value) for name, value in given if 0 < len(value) <= _MOST_HEADER_BYTES)
    limit = _MAX_AGE.search(exchange.headers.get("cache-control", ""))
    # A player asks for many ranges of one file, and only the first is a request for it.
    is_get, asked = exchange.method == "GET", exchange.headers.get("range", "bytes=0-")
    counted = is_get and asked.startswith("bytes=0-") and asked not in _RANGE_PROBES
    max_age = float(limit[1] or 0) if limit else None
    return CacheRequest(file, url, headers, max_age, counted, live=True, with_body=is_get)


def origin_url(exchange: Exchange, routes: Routes, root: str) -> tuple[OriginUrl | None, bool]:
    """Return the URL, and whether it was reached by its host. The library is at `root`."""
    if not routes or (exchange.target and not exchange.target.startswith(("/", "?"))):
        return None, False
    by_prefix = url_under(routes, exchange.target, root)
    try:
        address = exchange.proxied or "http://" + exchange.headers.get("host", "")
        authority, port = authority_of(address), urlsplit(address).port or 80
    except ValueError:
        authority, port = "", 0
    hosts = [route.authority for route in routes]
    is_ours = (by_prefix and by_prefix.route.prefix) or (
        root != "/" and exchange.path.startswith(root)
    )
    if authority not in hosts and port == exchange.port and not is_ours:
        # DNS points an origin's name at the gateway, whose port differs.
        name = _host_name(authority)
        authority = next((host for host in hosts if name and _host_name(host) == name), authority)
    if by_host := url_at(routes, authority, exchange.target):
        return by_host, True
    if exchange.proxied and port != exchange.port:
        raise UrlError("this gateway serves only its configured origins", 403)
    return by_prefix, False


def _host_name(authority: str) -> str | None:
    """Return None for an address, which may well be both the origin's and the gateway's."""
    name = authority.rpartition(":")[0] if authority.rpartition(":")[2].isdecimal() else authority
    with suppress(ValueError):
        ipaddress.ip_address(name.strip("[]"))
        return None
    return None if name == "localhost" else name
